import json
from collections import Counter
from dataclasses import asdict
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import adaptrand as ar
from adaptrand.designs import Bernoulli, CompleteRandomization, PermutedBlocks
from adaptrand.designs._walk import walk_all
from adaptrand.exceptions import ImpossibleAssignmentError
from tests.designs.numbers import Given


def listed_law(design, n, groups=None):
    state = design._begin(1)
    steps = design._steps(state, design._units(None, groups, n=n))
    run, chance = walk_all(design, state, steps, None, 10_000)
    law = Counter()
    for arm, group, probability in zip(run.arm.tolist(), run.group.tolist(), chance, strict=True):
        law[tuple(arm), tuple(group)] += probability
    return dict(law)


def block_lists(sizes, pattern, n, number=0):
    """The law of (arms, blocks) when whole shuffled blocks are joined and cut off at n."""
    if n <= 0:
        return {((), ()): 1.0}
    law = Counter()
    for size in sizes:
        orders = set(permutations(pattern * (size // len(pattern))))
        for (arm, block), chance in block_lists(sizes, pattern, n - size, number + 1).items():
            for order in orders:
                key = (order + arm)[:n], ((number,) * size + block)[:n]
                law[key] += chance / len(orders) / len(sizes)
    return dict(law)


@pytest.mark.parametrize(
    ("design", "second"),
    [
        (Bernoulli(), [0.5, 0.5]),
        (Bernoulli(p=0.2), [0.2, 0.2]),
        (Bernoulli(arms=(0, 1, 2)), [1 / 3, 1 / 3]),
        (Bernoulli(p={1: 0.3, 0: 0.7}), [0.3, 0.3]),
        (Bernoulli(p={1: 0.3, 0: 0.7}, by="flag"), [0.7, 0.3]),
        (Bernoulli(p={0: (0.9, 0.1), 1: {1: 0.6, 0: 0.4}}, by="flag"), [0.1, 0.6]),
        (Bernoulli(p="risk"), [0.25, 0.9]),
    ],
)
def test_bernoulli_spellings(design, second):
    assert_allclose(design.assign({"flag": [0, 1], "risk": [0.25, 0.9]}, rng=0)["p_1"], second)
    assert {Bernoulli(**json.loads(json.dumps(asdict(design))))} == {design}


def test_complete_randomization_is_uniform_within_groups_and_rounds_at_random():
    law = listed_law(CompleteRandomization(), 5, groups=list("abaab"))
    allowed = [z for z in product((0, 1), repeat=5) if z[1] != z[4] and 0 < z[0] + z[2] + z[3] < 3]
    assert law == pytest.approx({(z, (0, 1, 0, 0, 1)): 1 / 12 for z in allowed})


@pytest.mark.parametrize(
    ("sizes", "pattern"), [((4,), (0, 1)), ((2, 4), (0, 1)), ((6, 3), (0, 1, 1)), ((3,), (0, 1, 2))]
)
def test_permuted_blocks_are_shuffled_blocks_joined(sizes, pattern):
    ratio, n, draws = np.bincount(pattern), 7, 50_000
    design = PermutedBlocks(block_size=sizes, ratio=ratio, arms=range(len(ratio)))
    law = block_lists(sizes, pattern, n)
    assert listed_law(design, n) == pytest.approx(law)

    state, rng = design._begin(draws), np.random.default_rng(0)
    units = design._units(None, None, n=n)
    run = design._assign(state, units, Given(lambda k: rng.random((draws, k))), None)
    seen = Counter(zip(map(tuple, run.arm.tolist()), map(tuple, run.group.tolist()), strict=True))
    assert set(seen) == set(law)
    assert all(abs(seen[key] - draws * p) < 5 * (draws * p) ** 0.5 for key, p in law.items())


def replays(design, arm, groups=None):
    try:
        design.propensities(arm, groups=groups)
    except ImpossibleAssignmentError:
        return False
    return True


@pytest.mark.parametrize("sizes", [(4,), (2, 4)])
def test_replay_accepts_exactly_the_possible_histories(sizes):
    design, law = PermutedBlocks(block_size=sizes), block_lists(sizes, (0, 1), 5)
    histories = list(product((0, 1), repeat=5))
    groupings = [tuple(np.cumsum((0, *ends)).tolist()) for ends in product((0, 1), repeat=4)]
    assert {arm for arm in histories if replays(design, arm)} == {arm for arm, _ in law}
    assert {key for key in product(histories, groupings) if replays(design, *key)} == set(law)


def test_analysis_keeps_blocks_together_and_never_guesses_them():
    rng = np.random.default_rng(0)
    exog, y = pd.DataFrame({"site": rng.choice(list("abc"), 300)}), rng.normal(size=300)
    design = PermutedBlocks(block_size=(2, 4))
    plan = design.assign(exog, rng=1)
    named = "block " + plan["group"].astype(str)
    replayed = ar.IPW(y, plan["arm"], design, design_exog=exog, groups=named).fit()
    assert_allclose(replayed.bse, ar.IPW(y, plan["arm"], 0.5, groups=plan["group"]).fit().bse)
    with pytest.raises(ValueError, match="Pass the group column"):
        ar.IPW(y, plan["arm"], design, design_exog=exog)
    with pytest.raises(ImpossibleAssignmentError, match="strata"):
        design.propensities(plan["arm"], exog, groups=exog["site"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Bernoulli(p=1), "positivity"),
        (lambda: Bernoulli(p=(0.5, 0.6)), "sums to 1.1"),
        (lambda: Bernoulli(p=0.5, arms=range(3)), "for each arm"),
        (lambda: Bernoulli(p={"north": 0.5}), "by="),
        (lambda: Bernoulli(p=0.5, by="site"), "must map each level"),
        (lambda: Bernoulli(covariates=["site"]), "would not use"),
        (lambda: Bernoulli(p={"a": 0.5}, by="s").assign({"s": ["a", "b"]}), "'b' at row 1"),
        (lambda: Bernoulli(p="e").assign({"e": [0.5, 1]}), "is 1 at row 1"),
        (lambda: Bernoulli(p="e").assign({"e": [0.5, None]}), "is nan at row 1"),
        (lambda: CompleteRandomization(covariates=["site"]), "groups="),
        (lambda: CompleteRandomization().propensities([1, 1, 1, 0]), "arm counts"),
        (lambda: PermutedBlocks(ratio=(1, 2)), "multiple of 3"),
        (lambda: PermutedBlocks(block_size=(4, 4)), "different sizes"),
        (lambda: PermutedBlocks(block_size=2.5), "whole number"),
        (lambda: PermutedBlocks().assign(groups=[1, 1]), "strata are covariates"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
