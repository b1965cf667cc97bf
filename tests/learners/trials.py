"""Simulated logs for the learners' tests."""

from typing import NamedTuple

import numpy as np


class Trial(NamedTuple):
    exog: np.ndarray
    arm: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    n_arms: int


def simulate(seed, n=120, n_covariates=3, n_arms=2, largest=1):
    """A linear outcome, in groups of 1 to ``largest`` units."""
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=(n, n_covariates)), rng.integers(n_arms, size=n)
    y = arm + 2 * x[:, 0] + rng.normal(size=n)
    ends = np.cumsum(rng.integers(1, largest + 1, size=n))
    return Trial(x, arm, y, np.concatenate([[0], ends[ends < n], [n]]), n_arms)


class LastSeen:
    """A user's learner that reads both ends of what it is given."""

    def predict_arms(self, exog, arm, endog, new_exog, n_arms):
        return np.full((len(new_exog), n_arms), endog[0] + endog[-1] + arm.mean() + exog.sum())
