"""From totals to a fit."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import Contrasts, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.core.covariances import Covariance, Refusal
from adaptrand.inference.core.effects import DIFFERENCE, Effect, of_columns, reduce_panels
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.totals import COVARIANCES, Totals

# From this many units on, an arm that saw one outcome only is taken to have no variance estimate.
_SIZEABLE = 100
_MAX_DENSE_TERMS = 8192


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimated contrasts. Arrays may have a leading axis of replications."""

    estimate: Estimate
    contrasts: Contrasts
    empty: BoolArray  # the means of arms that nobody was assigned
    constant: BoolArray  # those whose scores vary only as their predictions do
    thin: BoolArray  # those of a subgroup that has too few units for a variance
    undefined: BoolArray  # those with a denominator of 0, or outside the effect's domain
    effect: Effect = DIFFERENCE
    jacobian: FloatArray | None = None  # in the panels' means, if these are not they; not saved

    def combine(self, matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Estimates and variances for combinations of the means."""
        used, variances = (matrix != 0).T, self.estimate.contrast_variances(matrix)
        unknown = (self.empty | self.undefined) @ used
        variances = np.where(~self.constant @ used, variances, 0.0)
        variances[unknown | self.thin @ used] = np.nan
        return np.where(unknown, np.nan, self.estimate.contrast(matrix)), variances

    @property
    def slopes(self) -> FloatArray:
        """The contrasts' derivatives in the panels' means."""
        matrix = self.contrasts.matrix
        return matrix if self.jacobian is None else matrix @ self.jacobian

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
    sums, layout, jacobian = totals.sums, totals.layout, None
    counts = np.concatenate([each.counts for each in sums], axis=-1)
    highest, lowest = np.concatenate([each.maxima[..., :2, :] for each in sums], -1).swapaxes(0, -2)
    sizeable = np.array([s.n_rows >= _SIZEABLE for s in sums]).repeat(sums[0].counts.shape[-1])
    constant = (highest == -lowest) & sizeable & totals.shape.adjusted
    empty, undefined = counts == 0, np.zeros(constant.shape, dtype=bool)
    if not layout.is_linear:
        means = np.concatenate([each.mean()[:-1] + each.mean()[-1] for each in sums])
        jacobian = reduce_panels(means, layout).jacobian
        counts = of_columns(counts * (highest > -np.inf), layout)[0].sum(axis=-1)
        highest, lowest = (of_columns(x, layout).max(axis=-1) for x in (highest, lowest))
        constant = (highest == -lowest).all(axis=0) & of_columns(sizeable, layout)[0, :, 0]
        constant &= totals.shape.adjusted
        empty = counts == 0
        # A denominator that is 0 for every unit of the arm has no mean but its predictions'.
        nothing = (highest[-1] == 0) & (lowest[-1] == 0) & (layout.per is not None)
        undefined = ~jacobian.any(axis=1) | nothing
        highest, lowest = highest[0], lowest[0] if not layout.per else np.inf
    size = empty.shape[-1] // len(estimate.df)
    if covariance.pools_arms:
        whole = constant.reshape(*constant.shape[:-1], -1, size).all(axis=-1)
        constant = constant & whole.repeat(size, axis=-1)
    thin = totals.shape.by_subgroup & ((counts < 2) | (estimate.df < 1).repeat(size))
    if effect.function is not None:
        change, outside = effect.of(estimate.means, len(estimate.df))
        undefined = undefined | outside | (highest <= 0) | (-lowest >= effect.upper)
        estimate = estimate.mapped(change)
        jacobian = change.jacobian if jacobian is None else change.jacobian @ jacobian
    return Fit(estimate, contrasts, empty, constant, thin, undefined & ~empty, effect, jacobian)
