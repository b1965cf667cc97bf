"""A block is taken on or refused by the work that its rule and covariates imply."""

import numpy as np
import pandas as pd
import pytest

from adaptrand.designs import SequentialRerandomization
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
