"""Averages over replications, with their Monte Carlo errors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._typing import FloatArray


class Measure(NamedTuple):
    """An average over replications, or a function of such averages, with its Monte Carlo error."""

    value: float
    mcse: float


UNKNOWN = Measure(np.nan, np.nan)


def mean(values: NDArray[Any] | pd.Series, shared_by: int) -> Measure:
    r"""Of a value for every replication in turn, with NaN for those that are left out.

    Sets of ``shared_by`` replications have the same covariates, and only the sets are independent.
    With :math:`G` sets, :math:`R` values, and a total :math:`d_g` of each set's deviations,

    .. math:: \text{mcse}^2 = \frac{G}{G - 1} \sum_g d_g^2 / R^2.
    """
    values = np.asarray(values, dtype=float)
    replications = np.flatnonzero(~np.isnan(values))
    values = values[replications]
    if len(values) < 2:
        return UNKNOWN
    average = float(values.mean())
    sets = replications // shared_by
    n_sets = np.count_nonzero(np.diff(sets)) + 1
    if n_sets < 2 or not np.isfinite(average):
        return Measure(average, np.nan)
    totals = np.bincount(sets, values - average)
    variance_of_sum = n_sets / (n_sets - 1) * float(totals @ totals)
    return Measure(average, variance_of_sum**0.5 / len(values))


def as_row(measures: Mapping[str, Measure]) -> dict[str, float]:
    row: dict[str, float] = {}
    for name, (value, monte_carlo_error) in measures.items():
        row |= {name: value, f"{name}.mcse": monte_carlo_error}
    return row


def _rmse(error: FloatArray, shared_by: int) -> Measure:
    """By the delta method, its Monte Carlo error is the mean square's divided by 2 rmse."""
    square = mean(error**2, shared_by)
    rmse = np.sqrt(square.value)
    return Measure(rmse, square.mcse / (2 * rmse) if rmse else 0.0)


def _skewness(error: FloatArray, shared_by: int) -> Measure:
    """g = mean(z^3), for the standardised errors z.

    Its Monte Carlo error is that of the mean of its influence function, z^3 - 3 z - 1.5 g z^2 plus
    a constant. Unlike sqrt(6 / n), that holds for a skewed estimator.
    """
    known = error[~np.isnan(error)]
    if not (len(known) > 2 and known.std() > 0):
        return UNKNOWN
    z = (error - known.mean()) / known.std()
    skewness = float(np.nanmean(z**3))
    influence = z**3 - 3 * z - 1.5 * skewness * z**2
    return Measure(skewness, mean(influence, shared_by).mcse)


def of_estimates(draws: pd.DataFrame, shared_by: int) -> dict[str, float]:
    """For one estimator and term."""
    truth, estimate, low, high = draws[["truth", "estimate", "conf.low", "conf.high"]].to_numpy().T
    has_estimate = ~np.isnan(estimate)
    has_interval = ~np.isnan(low)
    error = estimate - truth
    if np.isnan(truth[has_estimate]).any():  # then no average of the errors is known
        error = np.full(len(truth), np.nan)
    covers = (low <= truth) & (truth <= high)
    rejects = (low > 0) | (high < 0)
    can_reject = has_interval.any()
    can_cover = can_reject and not np.isnan(truth[has_interval]).any()
    measures = {
        "bias": mean(error, shared_by),
        "rmse": _rmse(error, shared_by),
        "skewness": _skewness(error, shared_by),
        "coverage": mean(covers, shared_by) if can_cover else UNKNOWN,
        "length": mean(high - low, shared_by),
        "power": mean(rejects, shared_by) if can_reject else UNKNOWN,
    }
    counts = {"no.estimate": int((~has_estimate).sum()), "no.interval": int((~has_interval).sum())}
    return {"truth": float(pd.Series(truth).mean()), **as_row(measures), **counts}
