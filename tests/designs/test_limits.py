"""A block is taken on or refused by the work that its rule and covariates imply."""

import numpy as np
import pandas as pd
import pytest

from adaptrand.designs import SequentialRerandomization
from adaptrand.designs._rerandomization.limits import check_pair_counting
from adaptrand.exceptions import BlockTooLargeError

X = np.random.default_rng(0).normal(size=(60, 5))


def plan(exog, **rule):
    design = SequentialRerandomization(**rule)
    return design._steps(design._begin(1), design._units(exog, None))


@pytest.mark.parametrize(
    ("exog", "rule"),
    [
        (X[:50], {"best": 1000}),
        (X[:50, :1], {"accept": 0.1}),
        (pd.DataFrame(X[:50, :3] > 0), {"accept": 0.1}),
        (np.tile(X[:40], 8), {"accept": 0.5}),
    ],
)
def test_cheap_jobs_are_taken_on(exog, rule):
    assert len(plan(exog, **rule)) == 1


@pytest.mark.parametrize(
    ("size", "rule", "message"),
    [
        (50, {"accept": 0.1}, r"about [\d,]+ minutes.*best=1000.*groups=.*candidates="),
        (56, {"best": 10}, r"would need [\d.]+ GB.*groups=.*candidates="),
    ],
)
def test_costly_ones_are_refused_with_the_estimate_and_the_remedies(size, rule, message):
    with pytest.raises(BlockTooLargeError, match=message):
        plan(X[:size], **rule)


@pytest.mark.parametrize(
    ("units", "width", "candidates"), [(5000, 50, 10**5), (100_000, 20, 10**7), (40, 2, 10**7)]
)
def test_candidates_need_not_fit_in_a_list(units, width, candidates):
    assert len(plan(np.zeros((units, width)), accept=0.01, candidates=candidates)) == 1


@pytest.mark.parametrize(
    ("shape", "settings", "message"),
    [
        ((100, 1), {"candidates": 10**9}, r"limit is 2e\+08 candidates"),
        ((2000, 1), {"candidates": 10**400}, r"limit is 2e\+08 candidates"),
        ((2000, 500), {"candidates": 10**8, "arms": range(10)}, r"about [\d,]+ minutes"),
        ((5000, 1), {"candidates": 10**5, "metric": np.sum}, "function as the metric"),
        ((28, 1), {"candidates": 10**8}, "no other assignments"),
    ],
)
def test_too_many_candidates_are_refused_with_the_remedy(shape, settings, message):
    with pytest.raises(BlockTooLargeError, match=f"{message}.*fewer candidates"):
        plan(np.zeros(shape), accept=0.01, **settings)


def test_a_check_of_too_many_pairs_is_refused_with_the_remedy():
    design = SequentialRerandomization(accept=0.01, candidates=10**7)
    with pytest.raises(ValueError, match=r"pairs of 1,000,000 units.*GB.*sample.*groups="):
        design.check(np.arange(1e6))
    (step,) = plan(np.zeros((10_000, 1)), accept=0.5, candidates=10**7)
    check_pair_counting(step, n_arms=2, n_accepted=20_000)
    with pytest.raises(BlockTooLargeError, match=r"minutes.*accept fewer"):
        check_pair_counting(step, n_arms=2, n_accepted=5_000_000)
