"""From scores to mergeable totals, and from totals to a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import cast

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import Contrasts, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.core.covariances import (
    RESIDUAL,
    RESIDUAL_B,
    SCORE,
    SCORE_B,
    WITHIN,
    Covariance,
    Refusal,
    Shape,
    Tally,
)
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.pooled import POOLED
from adaptrand.inference.core.scores import Points, Scores, Sums
from adaptrand.inference.data import Log

#: The covariances of IPW and AIPW, by ``cov_type``.
COVARIANCES: dict[str, Covariance] = {
    each.name: each for each in (SCORE, RESIDUAL, SCORE_B, RESIDUAL_B, WITHIN, POOLED)
}
# From this many units on, an arm that saw one outcome only is taken to have no variance estimate.
_SIZEABLE = 100
_MAX_DENSE_TERMS = 8192


@dataclass(frozen=True, eq=False)
class Totals:
    """All that a fit needs of some whole groups. Those of a stream's parts merge with ``+``.

    There is a panel of K score columns for each log: each outcome, on each set of units.
    """

    sums: list[Sums]
    shape: Shape
    tallies: dict[str, Tally | Refusal]
    panels: Sequence[Scores] = ()  # kept only if they are the whole experiment
    orders: Sequence["Totals"] = ()  # if the predictions are a mean over orders, each order's own

    @classmethod
    def of(cls, logs: Sequence[Log], whole: bool = True) -> "Totals":
        """A whole experiment is tallied on demand, and a part of one for every covariance."""
        panels, log = [Scores(log) for log in logs], logs[0]
        shape = Shape(log.grouped, log.weights is not None, log.predictions is not None, whole)
        totals = cls([scores.sums for scores in panels], shape, {}, panels)
        if whole:
            return totals
        for covariance in COVARIANCES.values():
            totals._tally(covariance.simplest(shape))
        return cls(totals.sums, shape, totals.tallies)

    @classmethod
    def over_orders(cls, orders: Sequence[Sequence[Log]]) -> "Totals":
        """The same units, predicted in several orders. Estimates and covariances are averaged.

        The variance of an average is at most the average variance, whatever the learner.
        """
        if len(orders) == 1:
            return cls.of(orders[0])
        logs = []
        for first, *others in zip(*orders, strict=True):
            rows = first.keys(np.arange(first.n_units), False)
            places = (log.keys(np.arange(log.n_units), False).get_indexer(rows) for log in others)
            total = sum(
                (np.asarray(log.predictions)[p] for log, p in zip(others, places, strict=True)),
                first.predictions,
            )
            logs.append(replace(first, predictions=np.divide(total, len(orders)), order="several"))
        return replace(cls.of(logs), orders=[cls.of(each) for each in orders])

    def _tally(self, covariance: Covariance) -> Tally | Refusal:
        if covariance.name not in self.tallies:
            try:
                self.tallies[covariance.name] = covariance.tally(self.panels, self.shape)
            except Refusal as refusal:
                self.tallies[covariance.name] = Refusal(str(refusal))  # without its traceback
        return self.tallies[covariance.name]

    def __add__(self, other: "Totals | None") -> "Totals":
        def merged(ours: Tally | Refusal, theirs: Tally | Refusal) -> Tally | Refusal:
            if isinstance(ours, Refusal) or isinstance(theirs, Refusal):
                return ours if isinstance(ours, Refusal) else theirs
            return ours | theirs | {key: ours[key] + theirs[key] for key in ours if key in theirs}

        if other is None:
            return self
        tallies = {name: merged(tally, other.tallies[name]) for name, tally in self.tallies.items()}
        return Totals(
            [a + b for a, b in zip(self.sums, other.sums, strict=True)], self.shape, tallies
        )

    __radd__ = __add__

    def estimate(self, covariance: Covariance) -> Estimate:
        covariance = covariance.simplest(self.shape)
        if isinstance(tally := self._tally(covariance), Refusal):
            raise Refusal(str(tally))
        estimate = covariance.estimate(self.sums, tally, self.shape)
        if not self.orders:
            return estimate
        covs = [totals.estimate(covariance).parts_cov for totals in self.orders]
        return replace(estimate, parts_cov=np.mean(covs, axis=0))

    def terms(self, covariance: Covariance, loadings: FloatArray) -> Points | None:
        """Each piece's part of one contrast's variance. It needs the whole experiment."""
        covariance = covariance.simplest(self.shape)
        tally = cast(Tally, self._tally(covariance))
        return covariance.terms(self.panels[0], tally, self.shape, loadings)

    def allows(self, covariance: Covariance) -> bool:
        try:
            self.estimate(covariance)
        except Refusal:
            return False
        return True


@dataclass(frozen=True)
class Effect:
    """Contrasts of f(mean), for a smooth f with its derivative. The default is the means'."""

    name: str = "difference"
    function: Callable[[FloatArray], tuple[FloatArray, FloatArray]] | None = None

    def of(self, estimate: Estimate) -> Estimate:
        if self.function is None:
            return estimate
        values, slopes = self.function(estimate.means)
        return estimate.mapped(values, slopes[..., None] * np.eye(slopes.shape[-1]))


DIFFERENCE = Effect()


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimated contrasts. Arrays may have a leading axis of replications."""

    estimate: Estimate
    contrasts: Contrasts
    empty: BoolArray  # the means of arms that nobody received
    constant: BoolArray  # those whose scores vary only as their predictions do

    def combine(self, matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Estimates and variances for combinations of the means."""
        used, variances = (matrix != 0).T, self.estimate.contrast_variances(matrix)
        unknown = self.empty @ used
        variances = np.where(unknown, np.nan, np.where(~self.constant @ used, variances, 0.0))
        return np.where(unknown, np.nan, self.estimate.contrast(matrix)), variances

    @cached_property
    def terms(self) -> tuple[FloatArray, FloatArray]:
        """The contrasts' estimates and variances."""
        return self.combine(self.contrasts.matrix)

    def covariance(self, matrix: FloatArray) -> FloatArray:
        if len(matrix) > _MAX_DENSE_TERMS:
            raise ValueError(
                f"This fit has {len(matrix):,} terms, and a covariance matrix is given for at most "
                f"{_MAX_DENSE_TERMS:,}. Fit contrast='means', whose covariance implies theirs."
            )
        variances, cov = self.combine(matrix)[1], self.estimate.contrast_cov(matrix)
        cov[variances == 0] = cov[:, variances == 0] = 0
        cov[np.isnan(variances)] = cov[:, np.isnan(variances)] = np.nan
        return cov

    def interval(self, alpha: float, use_t: bool) -> tuple[FloatArray, FloatArray]:
        """tau -+ z sqrt(C V C' / T). A variance estimate of 0 gives NaN."""
        tail = alpha / 2 / max(len(self.estimate.folds), 1)
        critical = -NormalDist().inv_cdf(tail)
        if use_t:
            from scipy import stats

            law = stats.t(self.estimate.contrast_df(self.contrasts.matrix))
            rough = law.isf(tail)  # to nine digits only in older SciPy: take a Newton step
            critical = rough + (law.sf(rough) - tail) / law.pdf(rough)
        values, margin = self.terms[0], critical * usable_errors(self.terms[1])
        return values - margin, values + margin


def usable_errors(variances: FloatArray) -> FloatArray:
    """Standard errors, with NaN for 0 so that no test or interval is built on it."""
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def conclude(
    totals: Totals, covariance: Covariance, contrasts: Contrasts, effect: Effect = DIFFERENCE
) -> Fit:
    """The one way from totals to a fit, for every model, stream and simulation."""
    try:
        estimate = totals.estimate(covariance)
    except Refusal as refusal:
        offered = COVARIANCES.values() if covariance in COVARIANCES.values() else ()
        usable = [
            spell("cov_type", each.name)
            for each in offered
            if (totals.shape.adjusted or "residual" not in each.name) and totals.allows(each)
        ]
        others = f" These data allow {' or '.join(usable)}." if usable else ""
        raise InputError(f"{refusal}{others}", "cov_type") from None
    if not (np.isfinite(estimate.parts).all() and np.isfinite(estimate.parts_cov).all()):
        raise ValueError(
            "The scores overflow. Rescale the outcome, and check the smallest propensities."
        )
    constant = [
        (s.maxima[..., 0, :] == -s.maxima[..., 1, :])
        & (totals.shape.adjusted and s.n_rows >= _SIZEABLE)
        for s in totals.sums
    ]
    if covariance.pools_arms:
        constant = [arms & arms.all(axis=-1, keepdims=True) for arms in constant]
    empty = np.concatenate([sums.counts == 0 for sums in totals.sums], axis=-1)
    return Fit(effect.of(estimate), contrasts, empty, np.concatenate(constant, axis=-1))
