"""The result of a fit, under statsmodels' names."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from adaptrand._escape import notebook_html
from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import require_choice
from adaptrand._warn import warn
from adaptrand.exceptions import EmptyArmWarning, ZeroVarianceWarning
from adaptrand.inference._diagnostics import Diagnostics, diagnose
from adaptrand.inference._estimate import Estimate
from adaptrand.inference._facts import Facts, ModelNames
from adaptrand.inference._guards.order import check_order
from adaptrand.inference._region import ConfidenceRegion, WaldForm
from adaptrand.inference._saving import Saving
from adaptrand.inference._sequence import confidence_sequence
from adaptrand.inference.data import Contrasts, Log, read_hypothesis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_DENSE_TERMS = 8192
_PLOTS = ("estimates", "region", "propensities", "conf_seq", "balance")
_SINGULAR = (
    "Some combination of these contrasts has a variance estimate of 0 or involves an arm that "
    "nobody received, so there is no {}. Use fewer contrasts, or gather more groups."
)


class Results(Saving):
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
        estimate: Estimate,
        contrasts: Contrasts,
        facts: Facts,
        *,
        use_t: bool = False,
        log: Log | None = None,
        predictions: FloatArray | None = None,
    ) -> None:
        if not (np.isfinite(estimate.parts).all() and np.isfinite(estimate.parts_cov).all()):
            raise ValueError(
                "The scores overflow. Rescale the outcome, and check the smallest propensities."
            )
        self._fill(estimate, contrasts, facts, use_t, log, predictions)
        if self._empty.any():
            empty = [facts.arms[z] for z in np.flatnonzero(self._empty)]
            warn(
                f"No unit with an outcome and a positive weight received the arms {empty[:12]}, "
                "so contrasts that involve them are NaN. If they were not in the experiment, "
                "leave them out of arms=.",
                EmptyArmWarning,
            )
        _warn_of_zero_variance(self._variances, contrasts.names)

    def _fill(
        self,
        estimate: Estimate,
        contrasts: Contrasts,
        facts: Facts,
        use_t: bool,
        log: Log | None,
        predictions: FloatArray | None,
    ) -> None:
        self._estimate, self._contrasts, self._facts = estimate, contrasts, facts
        self._log, self._predictions = log, predictions
        self.use_t = bool(use_t)
        self.cov_type = facts.cov_type
        self.nobs = sum(facts.arm_counts)
        self.ngroups = facts.ngroups
        self.model = ModelNames(facts.outcome, list(contrasts.names))
        self._empty: BoolArray = np.array(facts.arm_counts) == 0
        self._params, self._variances = self._combine(contrasts.matrix)
        self._df = estimate.contrast_df(contrasts.matrix)
        self.df_resid = float(self._df.min())

    def _select(self, terms: list[str]) -> Self:
        """The same fit with these contrasts alone, without repeating its warnings."""
        every, other = self._contrasts, object.__new__(type(self))
        chosen = Contrasts(every.matrix[list(map(every.names.index, terms))], terms, every.estimand)
        other._fill(self._estimate, chosen, self._facts, self.use_t, self._log, self._predictions)
        return other

    def _repr_html_(self) -> str:
        return notebook_html(self.summary().as_html())

    def __repr__(self) -> str:
        facts = self._facts
        return f"<Results of {facts.estimator} for {facts.outcome}>\n{self.tidy().to_string()}"

    def _combine(self, matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Estimates and variances for combinations of the arm means."""
        values, variances = (
            self._estimate.contrast(matrix),
            self._estimate.contrast_variances(matrix),
        )
        # There the scores vary only as the predictions do, which says nothing of the error.
        variances[~np.delete(matrix, list(self._facts.constant_arms), axis=1).any(axis=1)] = 0
        unknown = matrix[:, self._empty].any(axis=1)
        values[unknown] = variances[unknown] = np.nan
        return values, variances

    def _covariance(self, matrix: FloatArray) -> FloatArray:
        if len(matrix) > _MAX_DENSE_TERMS:
            raise ValueError(
                f"This fit has {len(matrix):,} terms, and a covariance matrix is given for at most "
                f"{_MAX_DENSE_TERMS:,}. Fit contrast='means', whose covariance implies theirs."
            )
        variances, cov = self._combine(matrix)[1], self._estimate.contrast_cov(matrix)
        cov[variances == 0] = cov[:, variances == 0] = 0
        cov[np.isnan(variances)] = cov[:, np.isnan(variances)] = np.nan
        return cov

    def _restrict(self, r_matrix: Any) -> tuple[FloatArray, FloatArray]:
        """A hypothesis about the parameters as one about the arm means."""
        if r_matrix is None:
            return self._contrasts.matrix, np.zeros(len(self._params))
        rows, null = read_hypothesis(r_matrix, self._contrasts.names)
        matrix = rows @ self._contrasts.matrix
        matrix[np.abs(matrix) < 1e-14 * (np.abs(rows) @ np.abs(self._contrasts.matrix))] = 0
        return matrix, null

    def _series(self, values: FloatArray) -> pd.Series:
        return pd.Series(values, index=self._contrasts.names, copy=True)

    def _law(self) -> Any:
        from scipy import stats

        return stats.t(self._df) if self.use_t else stats.norm

    @property
    def params(self) -> pd.Series:
        return self._series(self._params)

    @property
    def bse(self) -> pd.Series:
        return self._series(np.sqrt(self._variances))

    @property
    def tvalues(self) -> pd.Series:
        return self._series(self._params / _usable_errors(self._variances))

    @property
    def pvalues(self) -> pd.Series:
        return self._series(2 * self._law().sf(np.abs(self.tvalues.to_numpy())))

    @property
    def default_model_infos(self) -> dict[str, Any]:
        """The rows that statsmodels' ``summary_col`` puts under the estimates."""
        return {"N": lambda results: str(results.nobs)}

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Each analysed unit's score for each arm, in the order of the input."""
        log = self._require_log("scores")
        return log.frame(log.scores(self._predictions))

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """Each analysed unit's prediction for each arm (0 for IPW), in the order of the input."""
        log = self._require_log("predictions")
        if self._predictions is None:
            return log.frame(np.zeros((len(log.y), log.n_arms)))
        return log.frame(self._predictions)

    def _require_log(self, wanted: str) -> Log:
        if self._log is None:
            raise AttributeError(f"This result does not keep its units, so it has no {wanted}.")
        return self._log

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``, C V C' / T."""
        names = self._contrasts.names
        return pd.DataFrame(self._covariance(self._contrasts.matrix), index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at level ``1 - alpha``: lower limits in column 0, upper in column 1."""
        _check_alpha(alpha)
        law = self._law()
        critical = law.isf(alpha / 2)
        if self.use_t:  # older SciPy gets t quantiles to nine digits only: one secant step
            tail, nudge = law.sf(critical), 1e-6 * (1 + critical)
            critical = critical + (tail - alpha / 2) * nudge / (tail - law.sf(critical + nudge))
        margin = critical * _usable_errors(self._variances)
        limits = np.column_stack((self._params - margin, self._params + margin))
        return pd.DataFrame(limits, index=self._contrasts.names)

    def conf_region(self, alpha: float = 0.05) -> ConfidenceRegion:
        """The joint region at level ``1 - alpha``: the values that ``wald_test`` accepts."""
        from scipy import stats

        _check_alpha(alpha)
        form = WaldForm(self._contrasts.matrix, np.sqrt(self._variances), self._covariance)
        if form.singular:
            raise ValueError(_SINGULAR.format("confidence region"))
        if self.use_t:
            divisor, df = self._estimate.joint_f(self._contrasts.matrix, form.rank)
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
        effect, variances = self._combine(matrix)
        _warn_of_zero_variance(variances, [f"c{j}" for j in range(len(matrix))])
        errors = _usable_errors(variances)
        statistic = (effect - null) / errors
        df = self._estimate.contrast_df(matrix)
        shared = {"effect": effect, "sd": errors, "df_denom": df[0] if np.ptp(df) == 0 else df}
        if self.use_t if use_t is None else use_t:
            return ContrastResults(t=statistic, **shared)
        return ContrastResults(statistic=statistic, distribution="norm", **shared)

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
        effect, variances = self._combine(matrix)
        form = WaldForm(matrix, np.sqrt(variances), self._covariance)
        if not form.allows(null):
            raise ValueError("These hypotheses contradict each other: no arm means meet them all.")
        if form.singular:
            warn(_SINGULAR.format("p-value"), ZeroVarianceWarning)
        distance = np.nan if form.singular else form.distance(effect - null)
        statistic = distance if scalar else np.array([[distance]])
        if self.use_t if use_f is None else use_f:
            divisor, df = self._estimate.joint_f(matrix, form.rank)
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
        facts = self._facts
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
        from adaptrand.inference._summary import summarise

        return summarise(self.tidy(alpha), self._facts, self._contrasts.estimand, alpha)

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
        log = self._require_log("diagnostics")
        return diagnose(
            log,
            self._predictions,
            self._estimate if self._is_scored else None,
            self.cov_type,
            self._contrasts,
            self._variances,
            exog,
        )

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
        log = self._require_log("confidence sequence")
        if not self._is_scored:
            raise ValueError(f"conf_seq needs IPW or AIPW, not {self._facts.estimator}.")
        check_order(log, "A confidence sequence")
        return confidence_sequence(
            log,
            self._predictions,
            self._facts.backfilled,
            self._contrasts,
            alpha,
            burn_in,
            tightest,
            q_star,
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

    @property
    def _is_scored(self) -> bool:
        """Whether the estimate is the plain mean of scores that the paper's theory covers."""
        return self._facts.estimator in ("IPW", "AIPW")


def _usable_errors(variances: FloatArray) -> FloatArray:
    """Standard errors, with NaN for 0 so that no test or interval is built on it."""
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def _warn_of_zero_variance(variances: FloatArray, names: list[str]) -> None:
    zero = [names[j] for j in np.flatnonzero(variances == 0)]
    if zero:
        more = f" and {len(zero) - 5} more" if len(zero) > 5 else ""
        warn(
            f"The variance estimate is 0 for {zero[:5]}{more}, so there is no p-value or "
            "interval. The outcomes or scores do not vary: check them, or pool arms with no "
            "events. IPW also loses a variance to rounding if outcomes are far from 0.",
            ZeroVarianceWarning,
        )


def _check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}. For 95% pass 0.05.")
