"""A few units or groups that carry most of a term's variance."""

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._warn import warn
from adaptrand.exceptions import DominantUnitsWarning
from adaptrand.inference.core import VarianceTerms, end_to_end, matvec
from adaptrand.inference.data import Log
from adaptrand.inference.guards.fitted import Fitted

# One piece in so many may dominate, and at most so many.
_ONE_IN = 30
_MOST_DOMINANT = 5
_CONTRASTS_EXAMINED = 5
# Shares of an even chance. Pooling copes down to the bandits' default floor, which is 0.1.
_UNLIKELY = 0.25
_UNLIKELY_IF_POOLED = 0.09
_TAIL = 10


def check_dominance(fitted: Fitted) -> None:
    """Each replication is warned of once, for the first contrast in which it is dominated."""
    bounds = _largest_shares(fitted)
    examined = bounds > 0.25 / _MOST_DOMINANT
    if bounds.shape[1] > _CONTRASTS_EXAMINED:
        lesser = np.argsort(-bounds)[:, _CONTRASTS_EXAMINED:]
        np.put_along_axis(examined, lesser, False, axis=1)
    slopes = fitted.fit.slopes
    for contrast in np.argsort(-bounds.max(axis=0)):
        if not examined[:, contrast].any():
            continue
        terms = fitted.totals.variance_terms(fitted.covariance, slopes[..., contrast, :])
        if terms is not None:
            warned = _examine(fitted, contrast, terms, runs=examined[:, contrast])
            examined[warned] = False


def _largest_shares(fitted: Fitted) -> FloatArray:
    """Replications x contrasts: roughly the most of the variance that one piece could carry.

    It comes from the totals, so that only contrasts that might be dominated cost a pass over the
    units.
    """
    largest = []
    for sums, scores in zip(fitted.totals.sums, fitted.totals.panels, strict=True):
        group_size = scores.log.group_sizes().max(initial=1) if scores.log.grouped else 1
        largest.append(sums.arms.largest_residual * group_size / sums.divisor)
    squares = matvec(fitted.fit.slopes**2, end_to_end(largest) ** 2)
    variances = fitted.fit.terms.variances
    return np.atleast_2d(squares / np.where(variances > 0, variances, np.inf))


def _examine(fitted: Fitted, contrast: int, terms: VarianceTerms, runs: BoolArray) -> BoolArray:
    """Warn of those of these replications in which the contrast is dominated, and return them."""
    log = terms.logs[0]
    n_pieces = np.broadcast_to(terms.n_pieces, runs.shape)
    few = np.minimum(_MOST_DOMINANT, n_pieces // _ONE_IN)
    most = few.max()
    if most == 0:
        return np.zeros_like(runs)
    values = np.atleast_2d(terms.values)
    falling = np.sort(np.partition(values, -most)[:, -most:])[:, ::-1]
    of_few = falling.sum(axis=1, where=np.arange(most) < few[:, None])
    shares = of_few / np.maximum(values.sum(axis=1), 1e-300)
    dominated = runs & (shares > 0.5)
    if not dominated.any():
        return dominated

    # A skewed outcome alone does little harm. A small probability, or a stray value, does.
    unlikely = np.zeros_like(dominated)
    if not _weighs_by_shares(log):
        least = _UNLIKELY_IF_POOLED if fitted.covariance.pools_arms else _UNLIKELY
        unlikely[dominated] = _chances(terms, dominated) * log.n_arms < least
    stray = np.zeros_like(dominated)
    for panel in terms.logs:  # an outcome, and any denominator
        stray[dominated] |= _stands_out(np.atleast_2d(panel.y)[dominated])
    doubtful = unlikely | stray
    if doubtful.any():
        run = int(doubtful.argmax())
        kind = "groups" if n_pieces[run] < log.n_units else "units"
        largest = int(terms.rows[values[run].argmax()])
        warn(
            f"{few[run]} of {n_pieces[run]} {kind} carry {shares[run]:.0%} of the variance of "
            f"{fitted.fit.contrasts.names[contrast]!r}, most of all the one at "
            f"{log.name_row(largest)}, so its interval may under-cover. "
            f"{_remedy_for_dominance(fitted, bool(unlikely[run]))}",
            DominantUnitsWarning,
            int(doubtful.sum()),
        )
    return doubtful


def _weighs_by_shares(log: Log) -> bool:
    """A small arm's units then carry the variance by design, which degrees of freedom allow for."""
    return log.counts_shares or log.stated is not None


def _chances(terms: VarianceTerms, runs: BoolArray) -> FloatArray:
    """In each of these replications, the least propensity in the piece with the largest term."""
    log = terms.logs[0]
    chances = np.atleast_2d(log.propensity)[runs]
    if np.array_equal(terms.rows, log.group_starts[:-1]):
        chances = np.minimum.reduceat(chances, terms.rows, axis=-1)
    else:
        chances = chances[:, terms.rows]
    largest = np.atleast_2d(terms.values)[runs].argmax(axis=1)
    return chances[np.arange(len(chances)), largest]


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
    distances = np.abs(y - np.median(y, axis=1, keepdims=True))
    count = _TAIL + 2
    farthest = np.sort(np.partition(distances, -count)[:, -count:])
    logs = np.log(farthest.clip(1e-300))
    last_gap = logs[:, -1] - logs[:, -2]
    # Hill's estimate: under a Pareto tail of any weight, this fires once in 200.
    tail_index = (logs[:, 1:-1] - logs[:, :1]).mean(axis=1)
    return np.asarray(last_gap > 7 * tail_index)
