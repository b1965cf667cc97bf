"""A few units or groups that carry most of a term's variance."""

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._warn import warn
from adaptrand.exceptions import (
    DominantUnitsWarning,
)
from adaptrand.inference.core import Points
from adaptrand.inference.data import Log
from adaptrand.inference.guards.fitted import Fitted

# One piece in so many may dominate, and at most so many.
_ONE_IN, _MOST_DOMINANT = 30, 5
_CONTRASTS_EXAMINED = 5
# Shares of an even chance. Pooling copes down to the bandits' default floor, which is 0.1.
_UNLIKELY, _UNLIKELY_IF_POOLED = 0.25, 0.09
_TAIL = 10


def check_dominance(fitted: Fitted) -> None:
    totals, fit, covariance, slopes = (
        fitted.totals,
        fitted.fit,
        fitted.covariance,
        fitted.fit.slopes,
    )
    # Only contrasts with a large weighted residual are worth a pass over the data.
    sizes = (
        np.diff(s.log.group_starts).max(initial=1) if s.log.grouped else 1 for s in totals.panels
    )
    by_panel = zip(totals.sums, sizes, strict=True)
    largest = np.concatenate(
        [np.maximum(s.maxima[..., 2, :], 0) * n / (s.weight or 1) for s, n in by_panel], -1
    )
    variances = np.where(fit.terms[1] > 0, fit.terms[1], np.inf)
    ratios = np.atleast_2d(largest**2 @ slopes.T**2 / variances)
    examined = ratios > 0.25 / _MOST_DOMINANT
    if len(slopes) > _CONTRASTS_EXAMINED:
        np.put_along_axis(examined, np.argsort(-ratios)[:, _CONTRASTS_EXAMINED:], False, axis=1)
    for row in (row for row in (-ratios.max(axis=0)).argsort() if examined[:, row].any()):
        if (found := totals.terms(covariance, slopes[row])) is None:
            continue
        log, terms = found
        if not (few := min(_MOST_DOMINANT, len(terms.rows) // _ONE_IN)):
            continue
        values = np.atleast_2d(terms.values)
        most = np.partition(values, -few)[:, -few:].sum(axis=1)
        shares = most / np.maximum(values.sum(axis=1), 1e-300)
        if not (fired := examined[:, row] & (shares > 0.5)).any():
            continue
        # A skewed outcome alone does little harm. A small probability, or a stray value, does.
        rare = _UNLIKELY_IF_POOLED if covariance.pools_arms else _UNLIKELY
        largest_rows = terms.rows[values.argmax(axis=1)]
        unlikely = np.zeros_like(fired)
        if not _weighs_by_shares(log):
            unlikely[fired] = _chances(log, terms, values, fired) * log.n_arms < rare
        fired[fired.nonzero()] = unlikely[fired] | _stands_out(np.atleast_2d(log.y)[fired])
        if fired.any():
            examined[fired] = False
            run = int(fired.argmax())
            kind = "groups" if len(terms.rows) < log.n_units else "units"
            warn(
                f"{few} of {len(terms.rows)} {kind} carry {shares[run]:.0%} of the variance of "
                f"{fit.contrasts.names[row]!r}, most of all the one at "
                f"{log.name_row(int(largest_rows[run]))}, so its interval may under-cover. "
                f"{_remedy_for_dominance(fitted, bool(unlikely[run]))}",
                DominantUnitsWarning,
                int(fired.sum()),
            )


def _weighs_by_shares(log: Log) -> bool:
    """A small arm's units then carry the variance by design, which degrees of freedom allow for."""
    return log.source in ("none", "shares") or log.stated is not None


def _chances(log: Log, terms: Points, values: FloatArray, runs: BoolArray) -> FloatArray:
    """In each of these replications, the least propensity in the piece with the largest term."""
    chances = np.atleast_2d(log.propensity)[runs]
    if np.array_equal(terms.rows, log.group_starts[:-1]):
        chances = np.minimum.reduceat(chances, terms.rows, axis=-1)
    else:
        chances = chances[:, terms.rows]
    return chances[np.arange(len(chances)), values[runs].argmax(axis=1)]


def _remedy_for_dominance(fitted: Fitted, unlikely: bool) -> str:
    if not unlikely:
        return (
            "Its outcome lies far from the rest. Check that row; if it is right, report the effect "
            "on a capped outcome too, or a randomization test."
        )
    shorter = "" if fitted.totals.shape.adjusted else " AIPW would spread the variance."
    return (
        f"Its arm was unlikely. Check that row.{shorter} In a new experiment, put a higher floor "
        "on the probabilities."
    )


def _stands_out(y: FloatArray) -> BoolArray:
    """Whether each row's farthest outcome is further beyond the next than their tail explains."""
    values = np.abs(y - np.median(y, axis=1, keepdims=True))
    top = np.log(np.sort(np.partition(values, -_TAIL - 2)[:, -_TAIL - 2 :]).clip(1e-300))
    # Hill's estimate: under a Pareto tail of any weight, this fires once in 200.
    return np.asarray(top[:, -1] - top[:, -2] > 7 * (top[:, 1:-1] - top[:, :1]).mean(axis=1))
