"""Tracking against the default learners, on simulated bandits with and without a drift.

``python -m tests.learners.drift`` prints the table in docs/learners.md.
"""

import warnings
from typing import NamedTuple

import numpy as np

import adaptrand as ar

DRIFTS = {
    "none": lambda t: 0 * t,
    "trend": lambda t: 10 * t,
    "cycle": lambda t: 4 * np.sin(6 * np.pi * t),
    "jump": lambda t: 6.0 * (t > 0.5),
}
OUTCOMES = {
    "normal": lambda rng, n: rng.normal(10, 3, (n, 1)) + np.array([0, 1]),
    "binary": lambda rng, n: 1.0 * (rng.random((n, 1)) < [0.3, 0.4]),
    "rare": lambda rng, n: 1.0 * (rng.random((n, 1)) < [0.02, 0.04]),
    "skewed": lambda rng, n: rng.lognormal(0, 1.5, (n, 1)) + np.array([0, 1]),
}


class Case(NamedTuple):
    n: int
    outcome: str = "normal"
    drift: str = "none"
    n_covariates: int = 0


class Comparison(NamedTuple):
    ratio: float  # of the intervals' mean lengths
    ratio_se: float
    coverage: float
    default_coverage: float


STEADY = [Case(n, outcome) for outcome in OUTCOMES for n in (120, 400, 2000)]
STEADY += [Case(n, n_covariates=3) for n in (120, 2000)]
DRIFTING = [Case(2000, drift=drift) for drift in ("trend", "cycle", "jump")]
DRIFTING += [Case(120, drift="trend"), Case(2000, drift="trend", n_covariates=3)]


def bandit_model(case, rng):
    """A new population and its log, as a function from the learner to AIPW; and the true effect."""
    potential = OUTCOMES[case.outcome](rng, case.n)
    x = rng.normal(size=(case.n, case.n_covariates))
    potential += (DRIFTS[case.drift](np.linspace(0, 1, case.n)) + 2 * x.sum(axis=1))[:, None]
    if case.outcome in ("binary", "rare"):
        design = ar.designs.Thompson(floor=0.15)
    else:
        design = ar.designs.Thompson(model="gaussian", sigma=5, floor=0.15)
    log = design.assign(outcomes=potential, rng=rng)

    def model(learner=None):
        exog = x if case.n_covariates else None
        return ar.AIPW(log["y"], log["arm"], {1: log["p_1"]}, exog, learner=learner, arms=[0, 1])

    return model, np.diff(potential).mean()


def compare(case, replications):
    """Both learners analyse the same logs. A fit without an interval does not cover."""
    rng = np.random.default_rng(0)
    lengths = np.empty((replications, 2))
    covers = np.empty((replications, 2))
    with warnings.catch_warnings(action="ignore", category=ar.exceptions.AdaptrandWarning):
        for run in range(replications):
            model, truth = bandit_model(case, rng)
            for j, learner in enumerate(["tracking", None]):
                low, high = model(learner).fit(cov_type="pooled").conf_int().iloc[0]
                lengths[run, j] = high - low
                covers[run, j] = low <= truth <= high
    tracking, default = lengths[np.isfinite(lengths).all(axis=1)].T
    ratio = tracking.mean() / default.mean()
    ratio_se = (tracking - ratio * default).std() / default.mean() / np.sqrt(len(default))
    return Comparison(ratio, ratio_se, *covers.mean(axis=0))


if __name__ == "__main__":
    for case in STEADY + DRIFTING:
        found = compare(case, 2000)
        print(
            f"| {case.drift} | {case.outcome} | {case.n:,} | {case.n_covariates} "
            f"| {found.ratio:.3f} | {found.coverage:.3f} | {found.default_coverage:.3f} |"
        )
