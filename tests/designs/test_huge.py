"""Sizes that are counted, and refused, before anything is built."""

import math
from itertools import combinations

import numpy as np
import pytest

import adaptrand as ar
from adaptrand import designs
from adaptrand.designs._allocation import expected_counts, roundings
from adaptrand.exceptions import BlockTooLargeError, TooManyPathsError

MILLION = np.arange(1e6)


def test_a_block_of_a_million_is_refused_with_its_count():
    # By Stirling's formula, 2^n / sqrt(pi n / 2).
    with pytest.raises(BlockTooLargeError, match=r"7\.90e\+301026 assignments"):
        designs.SequentialRerandomization(accept=0.01).assign(MILLION)
    with pytest.raises(BlockTooLargeError, match="candidates"):
        designs.SequentialRerandomization(accept=0.01, candidates=10**30).assign(MILLION)


@pytest.mark.parametrize("design", [designs.CompleteRandomization(), designs.Bernoulli()])
def test_a_million_units_are_sampled_and_not_listed(design):
    with pytest.raises(TooManyPathsError):
        ar.exact_distribution(design, {0: MILLION, 1: MILLION})
    assert not ar.randomization_test(design, MILLION, np.arange(10**6) % 2, draws=2, rng=0).exact


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: designs.PermutedBlocks(block_size=10**30), "block_size"),
        (lambda: designs.Thompson(batch=10**30), "batch"),
        (lambda: designs.SequentialRerandomization(best=1, arms=range(1000)).assign([1.0]), "arms"),
        (lambda: designs.CompleteRandomization(arms=range(5000)).assign(n=2500), "ways"),
        (lambda: ar.simulate(designs.Efron(), np.eye(2), replications=10**13), "replications"),
        (
            lambda: ar.randomization_test(
                designs.Efron(), [1, 2], [0, 1], exact=False, draws=10**13
            ),
            "draws",
        ),
        (lambda: ar.exact_distribution(designs.Efron(), np.ones((50, 2)), max_paths=10**20), "GB"),
    ],
)
def test_sizes_beyond_any_machine_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("size", range(1, 23))
def test_roundings_are_sampfords_in_lexicographic_order(size):
    ratio = (1, 2, 3, 4, 6, 7)
    expected = expected_counts(size, ratio)
    p = [count % 1 for count in expected]
    weights = {
        tuple(int(count) + (z in up) for z, count in enumerate(expected)): sum(1 - p[z] for z in up)
        * math.prod(p[z] / (1 - p[z]) for z in up)
        for up in combinations(range(6), int(sum(p)))
    }
    total = sum(weights.values())
    assert roundings(size, ratio) == tuple((c, float(w / total)) for c, w in weights.items())


def test_the_accepted_candidates_of_a_huge_block_are_not_listed():
    design = designs.SequentialRerandomization(best=90_000, candidates=10**6)
    with pytest.raises(TooManyPathsError, match="sample the paths"):
        ar.exact_distribution(design, {0: MILLION, 1: MILLION}, exog=MILLION)
