"""The result of a fit, under statsmodels' names."""

import copy
import os
import pickle
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from adaptrand._escape import notebook_html
from adaptrand._typing import FloatArray
from adaptrand._validation import called, read_hypothesis, require_choice
from adaptrand._warn import warn
from adaptrand.exceptions import InputError, ZeroVarianceWarning
from adaptrand.inference.core import COVARIANCES, Fit, Scores, usable_errors
from adaptrand.inference.data import Log
from adaptrand.inference.guards import check_order, warn_of_zero_variance
from adaptrand.inference.results import stored
from adaptrand.inference.results.description import Description
from adaptrand.inference.results.diagnostics import Diagnostics, diagnose
from adaptrand.inference.results.region import ConfidenceRegion, WaldForm
from adaptrand.inference.results.sequence import confidence_sequence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Under protocol 5, NumPy 2 writes arrays that NumPy 1.26 cannot read.
_PROTOCOL = 4
# Public attributes that follow from the rest. Any other was set by the user, and is saved.
_DERIVED = {"use_t", "cov_type", "nobs", "ngroups", "model", "df_resid", "scores", "predictions"}
_PLOTS = ("estimates", "region", "propensities", "conf_seq", "balance")
_SINGULAR = (
    "Some combination of these contrasts has a variance estimate of 0 or involves an arm that "
    "nobody received, so there is no {}. Use fewer contrasts, or gather more groups."
)


class ModelNames(NamedTuple):
    """The names that statsmodels' ``summary_col`` looks for under ``results.model``."""

    endog_names: str
    exog_names: list[str]


class Basis(NamedTuple):
    """What a result is made of. ``log`` is ``None`` if the units were not kept."""

    fit: Fit
    description: Description
    log: Log | None

    def units(self, wanted: str) -> Log:
        if self.log is None:
            raise AttributeError(f"This result does not keep its units, so it has no {wanted}.")
        return self.log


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
        self, fit: Fit, description: Description, log: Log | None = None, *, use_t: bool = False
    ) -> None:
        self._fit, self._description, self._log = fit, description, log
        self.use_t = bool(use_t)
        self.cov_type, self.ngroups = description.cov_type, description.ngroups
        self.nobs = sum(description.arm_counts)
        self.model = ModelNames(description.outcome, list(fit.contrasts.names))
        self._params, self._variances = fit.terms
        self._df = fit.estimate.contrast_df(fit.contrasts.matrix)
        self.df_resid = float(self._df.min())

    @property
    def basis(self) -> Basis:
        """The arrays behind the result, for plots and simulations. Their layout may change."""
        return Basis(self._fit, self._description, self._log)

    def select(self, terms: list[str]) -> Self:
        """The same fit with these terms alone."""
        every = self._fit.contrasts
        matrix = every.matrix[list(map(every.names.index, terms))]
        fit = replace(self._fit, contrasts=replace(every, matrix=matrix, names=list(terms)))
        return type(self)(fit, self._description, self._log, use_t=self.use_t)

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
        saved._log = None if remove_data else self._log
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
        log = self.basis.units("scores")
        return log.frame(Scores(log).table())

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """Each analysed unit's prediction for each arm (0 for IPW), in the order of the input."""
        log = self.basis.units("predictions")
        shape = log.n_units, log.n_arms
        return log.frame(np.zeros(shape) if log.predictions is None else log.predictions)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``, C V C' / T."""
        names = self._fit.contrasts.names
        return pd.DataFrame(
            self._fit.covariance(self._fit.contrasts.matrix), index=names, columns=names
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at level ``1 - alpha``: lower limits in column 0, upper in column 1."""
        _check_alpha(alpha)
        limits = np.column_stack(self._fit.interval(alpha, self.use_t))
        return pd.DataFrame(limits, index=self._fit.contrasts.names)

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

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test linear hypotheses about ``params``, one at a time.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            A matrix R for R params = 0, a pair (R, q) for R params = q, or equations such as
            ``"b vs a = 1, c vs a = b vs a"``.
        use_t : bool, optional
            Overrides the choice made in ``fit``.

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

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each contrast, with broom's columns."""
        limits = self.conf_int(alpha)
        columns = {
            "estimate": self.params,
            "std.error": self.bse,
            "statistic": self.tvalues,
            "p.value": self.pvalues,
            "conf.low": limits[0],
            "conf.high": limits[1],
        }
        if self.use_t:
            columns["df"] = self._series(self._df)
        return pd.DataFrame(columns).rename_axis("term").reset_index()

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

    def summary(self, alpha: float = 0.05) -> Any:
        """The estimates, the data and the assumptions, as a statsmodels ``Summary``."""
        from adaptrand.inference.results.summary import summarise

        return summarise(self.tidy(alpha), self._description, self._fit.contrasts.estimand, alpha)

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
        log = self.basis.units("diagnostics")
        covariance = COVARIANCES[self.cov_type] if self._description.scored else None
        return diagnose(log, self._fit, covariance, exog)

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
        settings = alpha, burn_in, tightest, q_star
        return confidence_sequence(
            log, self._description.backfilled, self._fit.contrasts, *settings
        )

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


def _check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise InputError(
            f"{called('alpha')} must lie between 0 and 1, not {alpha!r}. For 95% pass 0.05.",
            "alpha",
        )


def register_stargazer() -> None:
    """Let ``stargazer.stargazer.Stargazer`` take :class:`Results`. Call it once, beforehand."""
    from stargazer.stargazer import register_class

    register_class(Results, _stargazer_data)


def _stargazer_data(results: Results) -> dict[str, Any]:
    limits = results.conf_int()
    return {
        "dependent_variable": results.model.endog_names,
        "cov_names": results.model.exog_names,
        "cov_values": results.params,
        "cov_std_err": results.bse,
        "p_values": results.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": results.nobs,
        "ngroups": None if results.ngroups == results.nobs else results.ngroups,
        "resid_std_err": None,
        "f_statistic": None,
    }
