"""From totals to a fit."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import Contrasts, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.core.covariances import COVARIANCES, AnyCovariance, Refusal
from adaptrand.inference.core.degrees import contrast_df
from adaptrand.inference.core.estimand import DIFFERENCE, Effect, Estimand
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.stacks import flattened
from adaptrand.inference.core.support import Support
from adaptrand.inference.core.totals import Totals

_MAX_DENSE_TERMS = 8192


class Combined(NamedTuple):
    values: FloatArray
    variances: FloatArray


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimated contrasts, with a flag for each mean that cannot give an estimate or a variance."""

    estimate: Estimate
    contrasts: Contrasts
    empty: BoolArray  # nobody was assigned its arm: no estimate
    undefined: BoolArray  # its denominator is 0, or it is outside the effect's domain: no estimate
    thin: BoolArray  # its subgroup has too few units: no variance
    constant: BoolArray  # its scores vary only as their predictions do: a variance of 0
    effect: Effect = DIFFERENCE

    def combine(self, matrix: FloatArray) -> Combined:
        """For any combinations of the means.

        One flagged mean is enough to remove the estimate or the variance. But the variance is 0
        only if every mean that is used is ``constant``.
        """
        uses = (matrix != 0).T
        no_estimate = (self.empty | self.undefined) @ uses
        no_variance = no_estimate | (self.thin @ uses)
        some_mean_varies = ~self.constant @ uses

        values = np.where(no_estimate, np.nan, self.estimate.contrast(matrix))
        variances = np.where(some_mean_varies, self.estimate.contrast_variances(matrix), 0.0)
        variances[no_variance] = np.nan
        return Combined(values, variances)

    @cached_property
    def terms(self) -> Combined:
        """For the fit's own contrasts."""
        return self.combine(self.contrasts.matrix)

    @property
    def slopes(self) -> FloatArray:
        """The terms' derivatives in the panels' own means."""
        if self.estimate.origin is None:
            return self.contrasts.matrix
        return self.contrasts.matrix @ self.estimate.origin.jacobian

    def covariance(self, matrix: FloatArray) -> FloatArray:
        if len(matrix) > _MAX_DENSE_TERMS:
            raise ValueError(
                f"This fit has {len(matrix):,} terms, and a covariance matrix is given for at most "
                f"{_MAX_DENSE_TERMS:,}. Fit contrast='means', or select() fewer terms."
            )
        variances = self.combine(matrix).variances
        cov = self.estimate.contrast_cov(matrix)
        cov[variances == 0] = cov[:, variances == 0] = 0
        cov[np.isnan(variances)] = cov[:, np.isnan(variances)] = np.nan
        return cov

    def interval(self, alpha: float, use_t: bool) -> tuple[FloatArray, FloatArray]:
        r"""The lower and upper limits. A variance estimate of 0 gives NaN.

        .. math:: \hat\tau \pm z_{1 - \alpha / 2} \sqrt{C \hat V C^\top / T}

        Folds of unknown dependence share :math:`\alpha` between them, by Bonferroni's rule.
        """
        tail = alpha / 2 / max(len(self.estimate.folds), 1)
        critical: FloatArray | float = -NormalDist().inv_cdf(tail)
        if use_t:
            critical = _t_quantile(tail, self._df)
        margin = critical * usable_errors(self.terms.variances)
        return self.terms.values - margin, self.terms.values + margin

    def z_scores(self, use_t: bool) -> FloatArray:
        """Each term's statistic or, if its law is not the normal, the z that has its p-value."""
        statistic = self.terms.values / usable_errors(self.terms.variances)
        n_folds = max(len(self.estimate.folds), 1)
        if not use_t and n_folds == 1:
            return statistic
        from scipy import special

        below = -np.abs(statistic)
        tail = special.stdtr(self._df, below) if use_t else special.ndtr(below)
        return np.asarray(-special.ndtri(np.minimum(n_folds * tail, 0.5)) * np.sign(statistic))

    @cached_property
    def _df(self) -> FloatArray:
        return contrast_df(self.estimate, self.contrasts.matrix)


def _t_quantile(upper_tail: float, df: FloatArray) -> FloatArray:
    from scipy import stats

    distinct, which = np.unique(df, return_inverse=True)
    law = stats.t
    rough = law.isf(upper_tail, distinct)  # to nine digits only in older SciPy: take a Newton step
    step = (law.sf(rough, distinct) - upper_tail) / law.pdf(rough, distinct)
    return np.asarray(rough + step)[which].reshape(df.shape)


def usable_errors(variances: FloatArray) -> FloatArray:
    """Standard errors, with NaN for 0 so that no test or interval is built on it."""
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def conclude(totals: Totals, covariance: AnyCovariance, estimand: Estimand) -> Fit:
    """The one way from totals to a fit, for every model, stream and simulation.

    It takes the estimate through the estimand's steps, and flags the means that have too little
    data behind them. ``Fit.combine`` gives the flags their effect.
    """
    try:
        means = totals.estimate(covariance, estimand.mean_steps)
    except Refusal as refusal:
        raise InputError(f"{refusal}{_alternatives(totals, covariance)}", "cov_type") from None
    _require_finite(means)
    estimate = means.through(estimand.effect.steps)
    support = estimand.carry(Support.of(totals.sums))

    empty = support.count == 0
    return Fit(
        estimate,
        estimand.contrasts,
        empty=flattened(empty),
        undefined=flattened(_is_undefined(support, estimate) & ~empty),
        thin=flattened(_is_thin(support, estimate) & totals.shape.by_subgroup),
        constant=flattened(_is_constant(support, covariance) & totals.shape.adjusted),
        effect=estimand.effect,
    )


def _is_undefined(support: Support, estimate: Estimate) -> BoolArray:
    """Whether the outcomes rule out a value, or the estimate fell where some step has none."""
    if estimate.origin is None:
        return support.undefined
    return support.undefined | estimate.origin.undefined.reshape(support.undefined.shape)


def _is_thin(support: Support, estimate: Estimate) -> BoolArray:
    return (support.count < 2) | (estimate.df[..., None] < 1)


def _is_constant(support: Support, covariance: AnyCovariance) -> BoolArray:
    """Whether a mean saw one outcome only, so that its scores show nothing but the predictions."""
    constant = support.one_outcome & support.sizeable
    if covariance.pools_arms:  # it takes a variance from any other arm that has one
        return constant & constant.all(axis=-1, keepdims=True)
    return constant


def _require_finite(estimate: Estimate) -> None:
    if not (np.isfinite(estimate.parts).all() and np.isfinite(estimate.parts_cov).all()):
        raise ValueError(
            "The scores overflow. Rescale the outcome, and check the smallest propensities."
        )


def _alternatives(totals: Totals, refused: AnyCovariance) -> str:
    """A sentence to add to the refusal, if IPW or AIPW has a covariance that suits the data."""
    if refused not in COVARIANCES.values():
        return ""
    names = [name for name, covariance in COVARIANCES.items() if totals.allows(covariance)]
    if not totals.shape.adjusted:  # residuals are then the scores themselves
        names = [name for name in names if not name.startswith("residual")]
    if not names:
        return ""
    return f" These data allow {' or '.join(spell('cov_type', name) for name in names)}."
