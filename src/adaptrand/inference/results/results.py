"""The result of a fit, under statsmodels' names."""

import copy
import os
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from adaptrand._escape import notebook_html
from adaptrand._typing import FloatArray
from adaptrand._validation import called, input_error, read_hypothesis, require_choice, spell
from adaptrand._warn import warn
from adaptrand.exceptions import InputError, SmallSubgroupWarning, ZeroVarianceWarning
from adaptrand.inference.core import COVARIANCES, Fit, Scores, usable_errors
from adaptrand.inference.data import Log
from adaptrand.inference.guards import check_order, warn_of_zero_variance
from adaptrand.inference.results import stored
from adaptrand.inference.results.basis import Basis
from adaptrand.inference.results.description import Description
from adaptrand.inference.results.diagnostics import Diagnostics, diagnose
from adaptrand.inference.results.multiplicity import ADJUSTMENTS, MaxT, holm
from adaptrand.inference.results.region import ConfidenceRegion, WaldForm
from adaptrand.inference.results.sequence import confidence_sequence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Under protocol 5, NumPy 2 writes arrays that NumPy 1.26 cannot read.
_PROTOCOL = 4
# Public attributes that follow from the rest. Any other was set by the user, and is saved.
_DERIVED = {"use_t", "cov_type", "nobs", "ngroups", "model", "df_resid", "scores", "predictions"}
_SIGNS = {"two-sided": 0, "greater": 1, "less": -1}
_PLOTS = ("estimates", "region", "propensities", "conf_seq", "balance")
_SINGULAR = (
    "Some combination of these contrasts has a variance estimate of 0 or involves an arm that "
    "nobody received, so there is no {}. Use fewer contrasts, or gather more groups."
)


class ModelNames(NamedTuple):
    """The names that statsmodels' ``summary_col`` looks for under ``results.model``."""

    endog_names: str
    exog_names: list[str]


@dataclass(frozen=True)
class _UnionBound:
    """The upper tail of a scipy distribution, multiplied by the number of folds."""

    law: Any
    n_folds: int

    def sf(self, x: Any, *args: Any) -> Any:
        return np.minimum(self.n_folds * self.law.sf(x, *args), 0.5)

    def ppf(self, q: float, *args: Any) -> Any:
        return self.law.isf((1 - q) / self.n_folds, *args)


class Results:
    """Estimated contrasts of the arm means, with tests and intervals. ``fit`` returns one.

    A contrast that involves an arm which nobody received is NaN. One whose variance estimate is 0
    keeps its estimate but has no test or interval.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Estimates, standard errors, their ratios and two-sided p-values.
    nobs, ngroups : int
        N and T, without units and groups of weight 0.
    df_resid : float
        The degrees of freedom under ``use_t=True``; the least, if contrasts differ in theirs.
    cov_type : str
        The covariance estimator.
    use_t : bool
        Whether tests and intervals use t and F, not normal and chi-square.
    """

    def __init__(
        self,
        fit: Fit,
        description: Description,
        log: Log | None = None,
        parts: Sequence[Log] = (),
        *,
        use_t: bool = False,
    ) -> None:
        self._fit, self._description, self._log, self._parts = fit, description, log, parts
        self.use_t = bool(use_t)
        self.cov_type, self.ngroups = description.cov_type, description.ngroups
        self.nobs = sum(description.arm_counts)
        self.model = ModelNames(description.outcome, list(fit.contrasts.names))
        self._params, self._variances = fit.terms
        self._df = fit.estimate.contrast_df(fit.contrasts.matrix)
        self._df[self._df == 0] = np.nan if description.layout.by else 0
        self.df_resid = float(np.fmin.reduce(self._df))

    @property
    def basis(self) -> Basis:
        """The arrays behind the result, for plots and simulations. Their layout may change."""
        return Basis(self._fit, self._description, self._log, self._parts)

    @property
    def effect(self) -> str:
        """The scale of ``params``: a difference, or the log of a ratio."""
        return self._fit.effect.name

    def select(self, terms: list[str]) -> Self:
        """The same fit with these terms alone."""
        every = self._fit.contrasts
        rows = list(map(every.names.index, terms))
        stems = every.stems and [every.stems[j] for j in rows]
        kept = replace(every, matrix=every.matrix[rows], names=list(terms), stems=stems)
        return type(self)(replace(self._fit, contrasts=kept), *self.basis[1:], use_t=self.use_t)

    def __getstate__(self) -> dict[str, Any]:
        own = {k: v for k, v in vars(self).items() if k not in _DERIVED and not k.startswith("_")}
        return stored.dump(*self.basis) | {"use_t": self.use_t, "attributes": own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Results.__init__(self, *stored.load(state), use_t=state["use_t"])
        vars(self).update(state["attributes"])

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Pickle the result, in a form that later releases read.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        remove_data : bool
            Leave the units out of the file.
        """
        saved = copy.copy(self)
        if remove_data:
            saved._log, saved._parts = None, ()
        # Pickle first, so that a failure leaves an existing file whole.
        content = pickle.dumps(saved, _PROTOCOL)
        if isinstance(fname, str | os.PathLike):
            Path(fname).write_bytes(content)
        else:
            fname.write(content)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> Self:
        """Read a saved result. Unpickling can run code: load only files that you trust."""
        content = Path(fname).read_bytes() if isinstance(fname, str | os.PathLike) else fname.read()
        loaded = pickle.loads(content)
        if not isinstance(loaded, cls):
            raise TypeError(f"{fname} holds a {type(loaded).__name__}, not saved Results.")
        return loaded

    def _repr_html_(self) -> str:
        return notebook_html(self.summary().as_html())

    def __repr__(self) -> str:
        facts = self._description
        return f"<Results of {facts.estimator} for {facts.outcome}>\n{self.tidy().to_string()}"

    def _restrict(self, r_matrix: Any) -> tuple[FloatArray, FloatArray]:
        """A hypothesis about the parameters as one about the arm means."""
        if r_matrix is None:
            return self._fit.contrasts.matrix, np.zeros(len(self._params))
        rows, null = read_hypothesis(r_matrix, self._fit.contrasts.names)
        matrix = rows @ self._fit.contrasts.matrix
        matrix[np.abs(matrix) < 1e-14 * (np.abs(rows) @ np.abs(self._fit.contrasts.matrix))] = 0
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

        law = stats.t(self._df) if self.use_t else stats.norm
        law = _UnionBound(law, max(len(self._fit.estimate.folds), 1))
        return self._series(2 * law.sf(np.abs(self.tvalues.to_numpy())))

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that statsmodels' ``summary_col`` puts under the estimates."""
        return {"N": lambda results: str(results.nobs)}

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Each analysed unit's score for each arm, in the order of the input."""
        return self.basis.by_unit("scores", lambda log: Scores(log).table())

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """Each analysed unit's prediction for each arm (0 for IPW), in the order of the input."""

        def of(log: Log) -> FloatArray:
            made = Scores(log).log.predictions
            return np.zeros((log.n_units, log.n_arms)) if made is None else made

        return self.basis.by_unit("predictions", of)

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
        if not (live := self._variances > 0).any():
            return None
        errors, df = np.sqrt(self._variances[live]), self._df[live].min() if self.use_t else np.inf
        cov = self._fit.covariance(self._fit.contrasts.matrix[live])
        return MaxT(cov / np.outer(errors, errors), df, two_sided=not sign)

    def _limits(self, alpha: float, sign: int) -> FloatArray:
        limits = np.column_stack(self._fit.interval(alpha * (1 + abs(sign)), self.use_t))
        if sign:
            limits[self._variances > 0, int(sign > 0)] = sign * np.inf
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
        _check_alpha(alpha)
        sign = _read_sign(alternative)
        if simultaneous and (law := self._max_t(sign)):
            alpha = law.level(alpha)
        return pd.DataFrame(self._limits(alpha, sign), index=self._fit.contrasts.names)

    def conf_region(self, alpha: float = 0.05) -> ConfidenceRegion:
        """The joint region at level ``1 - alpha``: the values that ``wald_test`` accepts."""
        from scipy import stats

        _check_alpha(alpha)
        _, form = self._wald_form(self._fit.contrasts.matrix, "conf_region")
        if form.singular:
            raise ValueError(_SINGULAR.format("confidence region"))
        if self.use_t:
            divisor, df = self._fit.estimate.joint_f(self._fit.contrasts.matrix, form.rank)
            critical = divisor * stats.f.isf(alpha, form.rank, df)
        else:
            critical = stats.chi2.isf(alpha, form.rank)
        return ConfidenceRegion(
            self.params, self.cov_params(), float(critical), form.rank, alpha, form
        )

    def t_test(
        self, r_matrix: Any, *, use_t: bool | None = None, alternative: str = "two-sided"
    ) -> Any:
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
        df = self._fit.estimate.contrast_df(matrix)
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

    def wald_test(
        self, r_matrix: Any = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> Any:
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
            divisor, df = self._fit.estimate.joint_f(matrix, form.rank)
            return ContrastResults(F=statistic / divisor, df_num=form.rank, df_denom=df)
        return ContrastResults(
            statistic=statistic, distribution="chi2", df_denom=form.rank, dist_args=(form.rank,)
        )

    def interaction_test(self, term: str | None = None) -> Any:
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
        if (stems := self._fit.contrasts.stems) is None:
            raise ValueError(f"interaction_test compares subgroups. Give the model {spell('by')}.")
        layout, wanted = self._description.layout, list(dict.fromkeys(stems))
        if term is not None:
            require_choice(term, "term", [*wanted, *layout.outcomes])
            several = len(layout.outcomes) > 1 or term in wanted
            wanted = [s for s in wanted if not several or s == term or s.startswith(f"{term}: ")]
        rows, each, live = [], np.eye(len(stems)), self._variances > 0
        for stem in wanted:
            own = each[(np.array(stems) == stem) & live]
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
            As in :meth:`conf_int`, for the p-values too.
        """
        _check_alpha(alpha)
        if exponentiate and not self._fit.effect.ratio:
            problem = f"needs a fit on a log scale. Pass {spell('effect', 'log-ratio')} to fit."
            raise input_error("exponentiate", problem)
        sign, pvalues = _read_sign(alternative), self.pvalues.to_numpy()
        if sign:
            pvalues = np.where(sign * self._params > 0, pvalues / 2, 1 - pvalues / 2)
        adjusted = pvalues
        if adjust is not None:
            require_choice(adjust, "adjust", ADJUSTMENTS)
            if adjust == "holm":
                adjusted, alpha = holm(pvalues), alpha / max(int(np.sum(self._variances > 0)), 1)
            elif law := self._max_t(sign):
                adjusted, alpha = np.array(list(map(law.adjust, pvalues))), law.level(alpha)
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

    def glance(self) -> pd.DataFrame:
        """One row that describes the fit."""
        facts = self._description
        row = {
            "estimator": facts.estimator,
            "outcome": facts.outcome,
            "cov.type": self.cov_type,
            "nobs": self.nobs,
            "ngroups": self.ngroups,
            "narms": len(facts.arms),
            "df.residual": self.df_resid,
            "min.propensity": facts.min_propensity,
        }
        return pd.DataFrame([row])

    def summary(
        self, alpha: float = 0.05, *, adjust: str | None = None, alternative: str = "two-sided"
    ) -> Any:
        """The estimates, the data and the assumptions, as a statsmodels ``Summary``.

        The arguments are those of :meth:`tidy`. A fit on a log scale shows its ratios.
        """
        from adaptrand.inference.results.summary import summarise

        return summarise(self, alpha, adjust, alternative)

    def diagnostics(self, exog: Any = None) -> Diagnostics:
        """Effective sample sizes, concentration of the variance, conditions and balance.

        Parameters
        ----------
        exog : table, optional
            Covariates whose balance to report, one row for each row of the model's input.
            By default the model's own.

        Returns
        -------
        Diagnostics
        """
        covariance = COVARIANCES[self.cov_type] if self._description.scored else None
        return diagnose(self.basis, covariance, exog)

    def conf_seq(
        self,
        alpha: float = 0.05,
        *,
        burn_in: int | None = None,
        tightest: int | None = None,
        q_star: float | None = None,
    ) -> pd.DataFrame:
        """Running estimates, with a band that stays valid however often it is looked at.

        With probability ``1 - alpha``, in large samples, the band for a contrast covers at every
        time t that contrast's average over the first t groups. Row t uses those groups alone.
        Choose the settings before looking at the data, and keep them.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        burn_in : int, optional
            The number of groups (units, without ``groups``) at which the band starts. By default
            it starts once each arm of the contrast has an effective sample size of 30.
        tightest : int, optional
            The number of groups at which the band should be tightest, such as the planned size.
            By default ten times the burn-in.
        q_star : float, optional
            In place of ``tightest``, the sum of squared residual scores at which it should be.

        Returns
        -------
        DataFrame
            ``term``, ``t``, ``nobs``, ``estimate``, ``conf.low`` and ``conf.high``. The limits
            are NaN before the band starts.

        Notes
        -----
        The band is that of Ham et al. (2023).
        """
        _check_alpha(alpha)
        log = self.basis.units("confidence sequence")
        if not self._description.scored:
            raise ValueError(f"conf_seq needs IPW or AIPW, not {self._description.estimator}.")
        if log.order == "several":
            raise ValueError("conf_seq follows one order of the units. Leave out n_orders=.")
        check_order(log, "A confidence sequence")
        if not self.basis.is_linear:
            raise ValueError(
                f"conf_seq follows differences of arms, so it cannot go with {spell('effect')}, "
                f"{spell('per')}, {spell('normalize')} or {spell('policies')}. Fit without them."
            )
        settings, backfilled = (alpha, burn_in, tightest, q_star), self._description.backfilled
        bands = [
            confidence_sequence(part, backfilled and part.opens, terms, *settings)
            for part, terms in self.basis.by_panel("confidence sequence")
        ]
        if not bands:
            raise ValueError("These terms' subgroups have no units, so they have no sequence.")
        return pd.concat(bands, ignore_index=True)

    def plot(self, kind: str = "estimates", ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the function of :mod:`adaptrand.plots` called ``kind``, and return the Axes.

        Parameters
        ----------
        kind : {"estimates", "region", "propensities", "conf_seq", "balance"}
            The figure.
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        **options
            For that function, such as ``alpha`` or ``terms``.
        """
        from adaptrand import plots

        require_choice(kind, "kind", _PLOTS)
        return getattr(plots, kind)(self, ax, **options)


def _read_sign(alternative: str) -> int:
    require_choice(alternative, "alternative", list(_SIGNS))
    return _SIGNS[alternative]


def _check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise InputError(
            f"{called('alpha')} must lie between 0 and 1, not {alpha!r}. For 95% pass 0.05.",
            "alpha",
        )
