"""Tests and intervals for the terms of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._typing import FloatArray, SupportsArray
from adaptrand._validation import called, input_error, read_hypothesis, require_choice, spell
from adaptrand._warn import warn
from adaptrand.exceptions import InputError, SmallSubgroupWarning, ZeroVarianceWarning
from adaptrand.inference.core import Effect, Fit, contrast_df, joint_f, usable_errors
from adaptrand.inference.guards import warn_of_zero_variance
from adaptrand.inference.results.description import Description
from adaptrand.inference.results.multiplicity import ADJUSTMENTS, MaxT, holm
from adaptrand.inference.results.region import ConfidenceRegion, WaldForm

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

#: Equations in the terms' names, a matrix R for R params = 0, or a pair (R, q).
Hypothesis: TypeAlias = str | SupportsArray | Sequence[object]

_SIGNS = {"two-sided": 0, "greater": 1, "less": -1}
_SINGULAR = (
    "Some combination of these contrasts has a variance estimate of 0 or involves an arm that "
    "nobody was assigned, so there is no {}. Use fewer contrasts, or gather more groups."
)


@dataclass(frozen=True)
class _UnionBound:
    """The upper tail of a scipy distribution, multiplied by the number of folds."""

    law: Any
    n_folds: int

    def sf(self, x: Any, *args: Any) -> Any:
        return np.minimum(self.n_folds * self.law.sf(x, *args), 0.5)

    def ppf(self, q: float, *args: Any) -> Any:
        return self.law.isf((1 - q) / self.n_folds, *args)


class Terms:
    """The part of :class:`Results` that needs no units."""

    def __init__(self, fit: Fit, description: Description, use_t: bool) -> None:
        self._fit = fit
        self._description = description
        self.use_t = bool(use_t)
        self._params, self._variances = fit.terms
        self._df = contrast_df(fit.estimate, fit.contrasts.matrix)
        if description.layout.splits_units:  # a subgroup that has none must not set df_resid
            self._df[self._df == 0] = np.nan
        self.df_resid = float(np.fmin.reduce(self._df))

    def _restrict(self, r_matrix: Hypothesis | None) -> tuple[FloatArray, FloatArray]:
        """A hypothesis about the parameters as one about the arm means."""
        if r_matrix is None:
            return self._fit.contrasts.matrix, np.zeros(len(self._params))
        rows, null = read_hypothesis(r_matrix, self._fit.contrasts.names)
        matrix = rows @ self._fit.contrasts.matrix
        before_cancelling = np.abs(rows) @ np.abs(self._fit.contrasts.matrix)
        matrix[np.abs(matrix) < 1e-14 * before_cancelling] = 0
        return matrix, null

    def _series(self, values: FloatArray) -> pd.Series:
        return pd.Series(values, index=self._fit.contrasts.names, copy=True)

    def _wald_form(self, matrix: FloatArray, method: str) -> tuple[FloatArray, WaldForm]:
        if self._fit.estimate.folds:
            raise ValueError(
                f"{method} needs a covariance, and bonferroni=True bounds one contrast at a time. "
                "Use t_test or conf_int at alpha over the number of contrasts, or bonferroni=False."
            )
        values, variances = self._fit.combine(matrix)
        return values, WaldForm(matrix, np.sqrt(variances), self._fit.covariance)

    @property
    def params(self) -> pd.Series:
        return self._series(self._params)

    @property
    def bse(self) -> pd.Series:
        return self._series(np.sqrt(self._variances))

    @property
    def tvalues(self) -> pd.Series:
        return self._series(self._params / usable_errors(self._variances))

    @property
    def pvalues(self) -> pd.Series:
        from scipy import stats

        law, shape = (stats.t, [self._df]) if self.use_t else (stats.norm, [])
        bound = _UnionBound(law, max(len(self._fit.estimate.folds), 1))
        return self._series(2 * bound.sf(np.abs(self.tvalues.to_numpy()), *shape))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``, C V C' / T."""
        names = self._fit.contrasts.names
        return pd.DataFrame(
            self._fit.covariance(self._fit.contrasts.matrix), index=names, columns=names
        )

    def _max_t(self, sign: int) -> MaxT | None:
        """Over the terms that have an interval, if any do."""
        if self._fit.estimate.folds:
            raise ValueError("max-t needs a covariance, which bonferroni=True lacks. Use 'holm'.")
        live = self._variances > 0
        if not live.any():
            return None
        errors = np.sqrt(self._variances[live])
        df = self._df[live].min() if self.use_t else np.inf
        cov = self._fit.covariance(self._fit.contrasts.matrix[live])
        return MaxT(cov / np.outer(errors, errors), df, two_sided=not sign)

    def _limits(self, alpha: float, sign: int) -> FloatArray:
        """A one-sided limit is that of the two-sided interval at twice alpha."""
        limits = np.column_stack(self._fit.interval(2 * alpha if sign else alpha, self.use_t))
        if sign:
            open_end = 1 if sign > 0 else 0
            limits[self._variances > 0, open_end] = sign * np.inf
        return limits

    def conf_int(
        self, alpha: float = 0.05, *, simultaneous: bool = False, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """Intervals at level ``1 - alpha``: lower limits in column 0, upper in column 1.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        simultaneous : bool
            Widen the intervals, by max-t, so that all of them cover at once. They then hold for
            a term that was picked because it looked best.
        alternative : {"two-sided", "greater", "less"}
            ``"greater"`` gives lower limits alone, and ``"less"`` upper ones.
        """
        check_alpha(alpha)
        sign = _read_sign(alternative)
        if simultaneous and (law := self._max_t(sign)):
            alpha = law.level(alpha)
        return pd.DataFrame(self._limits(alpha, sign), index=self._fit.contrasts.names)

    def conf_region(self, alpha: float = 0.05) -> ConfidenceRegion:
        """The joint region at level ``1 - alpha``: the values that ``wald_test`` accepts.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        from scipy import stats

        check_alpha(alpha)
        _, form = self._wald_form(self._fit.contrasts.matrix, "conf_region")
        if form.singular:
            raise ValueError(_SINGULAR.format("confidence region"))
        if self.use_t:
            divisor, df = joint_f(self._fit.estimate, self._fit.contrasts.matrix, form.rank)
            critical = divisor * stats.f.isf(alpha, form.rank, df)
        else:
            critical = stats.chi2.isf(alpha, form.rank)
        return ConfidenceRegion(
            self.params, self.cov_params(), float(critical), form.rank, alpha, form
        )

    def t_test(
        self, r_matrix: Hypothesis, *, use_t: bool | None = None, alternative: str = "two-sided"
    ) -> ContrastResults:
        """Test linear hypotheses about ``params``, one at a time.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            A matrix R for R params = 0, a pair (R, q) for R params = q, or equations such as
            ``"b vs a = 1, c vs a = b vs a"``. On a log scale write ``"b vs a = log(0.9)"``.
        use_t : bool, optional
            Overrides the choice made in ``fit``.
        alternative : {"two-sided", "greater", "less"}
            ``"greater"`` tests against R params > q. With a margin as q, that is a test of
            non-inferiority.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, null = self._restrict(r_matrix)
        effect, variances = self._fit.combine(matrix)
        warn_of_zero_variance(variances, [f"c{j}" for j in range(len(matrix))])
        errors = usable_errors(variances)
        statistic = (effect - null) / errors
        df = contrast_df(self._fit.estimate, matrix)
        shared = {"effect": effect, "sd": errors, "df_denom": df[0] if np.ptp(df) == 0 else df}
        if self.use_t if use_t is None else use_t:
            test = ContrastResults(t=statistic, **shared)
        else:
            test = ContrastResults(statistic=statistic, distribution="norm", **shared)
        if n_folds := len(self._fit.estimate.folds):
            test.dist = _UnionBound(test.dist, n_folds)
            test.pvalue = np.minimum(n_folds * test.pvalue, 1)
        if sign := _read_sign(alternative):
            from adaptrand.inference.results.one_sided import OneSidedTest

            return OneSidedTest(test, sign)
        return test

    @borrows(t_test)
    def wald_test(
        self, r_matrix: Hypothesis | None = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses about ``params`` jointly.

        Hypotheses that follow from the others add no degrees of freedom.

        Parameters
        ----------
        r_matrix : array_like, str or tuple, optional
            As in :meth:`t_test`. By default, that every parameter is 0.
        use_f : bool, optional
            F in place of chi-square. By default, ``use_t``.
        scalar : bool
            If false, the statistic is a 1 x 1 array, as in older statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, null = self._restrict(r_matrix)
        effect, form = self._wald_form(matrix, "wald_test")
        if not form.allows(null):
            raise ValueError("These hypotheses contradict each other: no arm means meet them all.")
        if form.singular:
            warn(_SINGULAR.format("p-value"), ZeroVarianceWarning)
        distance = np.nan if form.singular else form.distance(effect - null)
        statistic = distance if scalar else np.array([[distance]])
        if self.use_t if use_f is None else use_f:
            divisor, df = joint_f(self._fit.estimate, matrix, form.rank)
            return ContrastResults(F=statistic / divisor, df_num=form.rank, df_denom=df)
        return ContrastResults(
            statistic=statistic, distribution="chi2", df_denom=form.rank, dist_args=(form.rank,)
        )

    def interaction_test(self, term: str | None = None) -> ContrastResults:
        """Test that the effects are the same in every subgroup of ``by=``, on the fit's scale.

        Parameters
        ----------
        term : str, optional
            A term without its subgroup, such as ``"b vs a"`` or ``"y1: b vs a"``, or an outcome's
            name. By default, all terms jointly.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        stems = self._fit.contrasts.stems
        if stems is None:
            raise ValueError(f"interaction_test compares subgroups. Give the model {spell('by')}.")
        wanted = _choose_stems(stems, self._description.layout.outcomes, term)
        live = self._variances > 0
        picks = np.eye(len(stems))
        rows = []
        for stem in wanted:  # each later subgroup's term, less the first's
            own = picks[(np.array(stems) == stem) & live]
            rows += list(own[1:] - own[:1])
        if not rows:
            raise ValueError("interaction_test needs two subgroups that have an interval.")
        if left_out := self.params.index[np.isin(stems, wanted) & ~live].tolist():
            warn(
                f"The test leaves out {left_out[:12]}, for want of an interval.",
                SmallSubgroupWarning,
            )
        return self.wald_test(np.array(rows))

    def tidy(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        adjust: str | None = None,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """One row for each contrast, with broom's columns.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            On a log scale, give the estimate and limits as ratios. ``std.error`` stays the log's.
        adjust : {"max-t", "holm"}, optional
            Make ``p.value`` and the limits hold for all terms at once, and keep the plain p-value
            as ``p.unadjusted``. Holm's method has no intervals, so its limits are Bonferroni's.
        alternative : {"two-sided", "greater", "less"}
            ``"greater"`` gives one-sided p-values and lower limits alone; ``"less"``, upper ones.
        """
        check_alpha(alpha)
        if exponentiate:
            require_ratio(self._fit.effect)
        sign = _read_sign(alternative)
        pvalues = self.pvalues.to_numpy()
        if sign:
            pvalues = np.where(sign * self._params > 0, pvalues / 2, 1 - pvalues / 2)
        adjusted = pvalues
        if adjust is not None:
            require_choice(adjust, "adjust", ADJUSTMENTS)
            if adjust == "holm":
                adjusted = holm(pvalues)
                alpha = alpha / max(int(np.sum(self._variances > 0)), 1)
            elif law := self._max_t(sign):
                adjusted = np.array([law.adjust(pvalue) for pvalue in pvalues])
                alpha = law.level(alpha)
        values = np.column_stack((self._params, self._limits(alpha, sign)))
        values = np.exp(values) if exponentiate else values
        columns = {
            "term": self._fit.contrasts.names,
            "estimate": values[:, 0],
            "std.error": np.sqrt(self._variances),
            "statistic": self._params / usable_errors(self._variances),
            "p.value": adjusted,
            "conf.low": values[:, 1],
            "conf.high": values[:, 2],
        }
        if self.use_t:
            columns["df"] = self._df
        return pd.DataFrame(columns | ({} if adjust is None else {"p.unadjusted": pvalues}))


def _choose_stems(stems: Sequence[str], outcomes: Sequence[str], term: str | None) -> list[str]:
    """The terms, without their subgroups, that the user's ``term`` stands for."""
    every = list(dict.fromkeys(stems))
    if term is None:
        return every
    require_choice(term, "term", [*every, *outcomes])
    if len(outcomes) == 1 and term not in every:  # the one outcome's name
        return every
    return [stem for stem in every if stem == term or stem.startswith(f"{term}: ")]


def _read_sign(alternative: str) -> int:
    require_choice(alternative, "alternative", list(_SIGNS))
    return _SIGNS[alternative]


def require_ratio(effect: Effect) -> None:
    if not effect.ratio:
        problem = f"needs a fit on a log scale. Pass {spell('effect', 'log-ratio')} to fit."
        raise input_error("exponentiate", problem)


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise InputError(
            f"{called('alpha')} must lie between 0 and 1, not {alpha!r}. For 95% pass 0.05.",
            "alpha",
        )
