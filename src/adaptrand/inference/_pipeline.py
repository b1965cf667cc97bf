"""Log -> predictions -> moments -> estimate, on arrays alone."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from adaptrand._kernels.moments import Moments
from adaptrand._typing import FloatArray
from adaptrand._validation import first_true, require_choice, require_room
from adaptrand.inference._estimate import Estimate
from adaptrand.inference._within import CovarianceRefusal, with_alternatives, within_covariance
from adaptrand.inference.data import Log
from adaptrand.learners import Learner

COV_TYPES = {
    "score": "sample covariance of the scores",
    "residual": "sample covariance of the scores less their predictions",
    "score-b": "covariance of the groups' mean scores, weighted for their sizes",
    "residual-b": "covariance of the groups' mean residuals, weighted for their sizes",
    "within": "Neyman's variance within completely randomized groups",
}


def check_cov_type(cov_type: str) -> None:
    require_choice(cov_type, "cov_type", list(COV_TYPES))


def predict(
    log: Log, learner: Learner, start: float | str = "backfill", frame: pd.DataFrame | None = None
) -> FloatArray:
    """The learner's N x K predictions, with the first group's set from ``start``."""
    what = f"Predicting {log.n_arms:,} values of arm for {len(log.y):,} units"
    require_room(2 * len(log.y) * log.n_arms, what, "Check that arm is no identifier, or use IPW.")
    starts = log.group_starts
    predictions = learner.predict(log.exog, log.arm, log.y, starts, log.n_arms, frame=frame)
    if start != "backfill":
        predictions[: starts[1]] = start
        return predictions
    # Weighted or not, the later groups' mean has a fixed expectation given the first group.
    later = Moments(log.n_arms, residual=True)
    later.add(log.arm, log.y, log.propensity, starts[1:], log.weights, predictions)
    if later.n_groups == 0:
        raise ValueError(
            "start='backfill' needs a group of positive weight after the first, and a learner "
            "needs earlier groups. For one completely randomized trial, pass "
            "propensity='shares' with order='random' and no groups. Otherwise use IPW, or a "
            "number as start."
        )
    parts = later.mean()
    predictions[: starts[1]] = parts[:-1] + parts[-1]
    return predictions


def estimate(log: Log, predictions: FloatArray | None, cov_type: str) -> Estimate:
    """The arm means and their covariance. IPW has no predictions."""
    try:
        return _estimate(log, predictions, cov_type)
    except CovarianceRefusal as refusal:
        usable = usable_cov_types(
            lambda name: _estimate(log, predictions, name), predictions is None
        )
        raise with_alternatives(refusal, usable) from None


def usable_cov_types(attempt: Callable[[str], object], is_ipw: bool) -> list[str]:
    usable = []
    for name in COV_TYPES:
        if not (is_ipw and name.startswith("residual")):
            with suppress(CovarianceRefusal):
                attempt(name)
                usable.append(name)
    return usable


def _estimate(log: Log, predictions: FloatArray | None, cov_type: str) -> Estimate:
    b_weighted = cov_type.endswith("-b")
    moments = Moments(
        log.n_arms,
        residual=not cov_type.startswith("score"),
        b_weighted=b_weighted,
        total_weight=_total_weight(log, cov_type) if b_weighted else 0,
    )
    moments.add(log.arm, log.y, log.propensity, log.group_starts, log.weights, predictions)
    if cov_type != "within":
        return from_moments(moments)
    variances, df, arm_df = within_covariance(log, predictions)
    cov = np.diag(np.append(variances, 0.0))
    return Estimate(moments.mean(), cov, df, True, moments.magnitude(), arm_df)


def from_moments(moments: Moments) -> Estimate:
    if moments.n_groups < 2:
        raise CovarianceRefusal(
            "A covariance across groups needs two groups of positive weight, but there is "
            f"{moments.n_groups}. If the units were drawn independently, leave out groups=."
        )
    df = moments.n_groups - 1
    return Estimate(moments.mean(), moments.covariance(), df, True, moments.magnitude())


def _total_weight(log: Log, cov_type: str) -> float:
    weights = log.group_weights()
    total = float(weights.sum())
    too_large = weights >= total * (0.5 - 1e-12)
    if too_large.any():
        group = first_true(too_large)
        raise CovarianceRefusal(
            f"cov_type={cov_type!r} needs every group to hold less than half the "
            f"{'units' if log.weights is None else 'weight'}, but {log.name_group(group)} holds "
            f"{weights[group] / total:.1%}."
        )
    return total
