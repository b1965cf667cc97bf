"""The result of a fit, under statsmodels' names."""

from __future__ import annotations

import copy
import os
import pickle
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._escape import notebook_html
from adaptrand._typing import FilePath, FloatArray, Table
from adaptrand._validation import require_choice, spell
from adaptrand._writing import write_file
from adaptrand.inference.core import COVARIANCES, Fit, Scores
from adaptrand.inference.data import Log
from adaptrand.inference.guards import check_order
from adaptrand.inference.results import stored
from adaptrand.inference.results.basis import Basis
from adaptrand.inference.results.description import Description
from adaptrand.inference.results.diagnostics import Diagnostics, diagnose
from adaptrand.inference.results.sequence import Band, confidence_sequence
from adaptrand.inference.results.terms import Terms, check_alpha

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

# Under protocol 5, NumPy 2 writes arrays that NumPy 1.26 cannot read.
_PROTOCOL = 4
# Public attributes that follow from the rest. Any other was set by the user, and is saved.
_DERIVED = {"use_t", "cov_type", "nobs", "ngroups", "model", "df_resid", "scores", "predictions"}
_PLOTS = ("estimates", "region", "propensities", "conf_seq", "balance")


class ModelNames(NamedTuple):
    """The names that statsmodels' ``summary_col`` looks for under ``results.model``."""

    endog_names: str
    exog_names: list[str]


class Results(Terms):
    """Estimated contrasts of the arm means, with tests and intervals. ``fit`` returns one.

    A contrast that involves an arm with no units is NaN. One whose variance estimate is 0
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

    Examples
    --------
    >>> import adaptrand as ar
    >>> y = [3.0, 6.0, 7.0, 2.0, 7.0, 9.0, 5.0, 8.0, 8.0, 4.0, 5.0, 10.0]
    >>> res = ar.DifferenceInMeans(y, list("abc") * 4).fit(use_t=True)
    >>> res.tidy()[["term", "estimate", "conf.low", "conf.high"]].round(2)
         term  estimate  conf.low  conf.high
    0  b vs a       3.0      0.77       5.23
    1  c vs a       5.0      2.77       7.23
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
        super().__init__(fit, description, use_t)
        self._log = log
        self._parts = parts
        self.cov_type = description.cov_type
        self.ngroups = description.ngroups
        self.nobs = sum(description.arm_counts)
        self.model = ModelNames(description.outcome, list(fit.contrasts.names))

    @property
    def basis(self) -> Basis:
        """The arrays behind the result, for plots and simulations. Their layout may change."""
        return Basis(self._fit, self._description, self._log, self._parts)

    @property
    def effect(self) -> str:
        """The scale of ``params``: a difference, or the log of a ratio."""
        return self._fit.effect.name

    def select(self, terms: str | Sequence[str]) -> Self:
        """The same fit with these terms alone.

        Parameters
        ----------
        terms : list of str
            The names to keep, from the index of ``params``.
        """
        every = self._fit.contrasts
        terms = [terms] if isinstance(terms, str) else list(terms)
        for term in terms:
            require_choice(term, "terms", every.names)
        rows = list(map(every.names.index, terms))
        stems = every.stems and [every.stems[j] for j in rows]
        kept = replace(every, matrix=every.matrix[rows], names=list(terms), stems=stems)
        fit = replace(self._fit, contrasts=kept)
        return type(self)(fit, self._description, self._log, self._parts, use_t=self.use_t)

    def __getstate__(self) -> dict[str, Any]:
        own = {k: v for k, v in vars(self).items() if k not in _DERIVED and not k.startswith("_")}
        return stored.dump(*self.basis) | {"use_t": self.use_t, "attributes": own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Results.__init__(self, *stored.load(state), use_t=state["use_t"])
        vars(self).update(state["attributes"])

    def save(self, fname: FilePath | IO[bytes], remove_data: bool = False) -> None:
        """Pickle the result, in a form that later releases read.

        Parameters
        ----------
        fname : path or binary file
            Where to write. If writing to a path fails, an earlier file there is kept.
        remove_data : bool
            Leave the units out of the file.
        """
        saved = copy.copy(self)
        if remove_data:
            saved._log = None
            saved._parts = ()
        content = pickle.dumps(saved, _PROTOCOL)
        if isinstance(fname, str | os.PathLike):
            write_file(fname, content)
        else:
            fname.write(content)

    @classmethod
    def load(cls, fname: FilePath | IO[bytes]) -> Self:
        """Read a saved result. Unpickling can run code: load only files that you trust.

        Parameters
        ----------
        fname : path or binary file
            What :meth:`save` wrote.
        """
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

    @borrows(Terms.tidy)
    def summary(
        self, alpha: float = 0.05, *, adjust: str | None = None, alternative: str = "two-sided"
    ) -> Summary:
        """The estimates, the data and the assumptions, as a statsmodels ``Summary``.

        A fit on a log scale shows its ratios.

        Parameters
        ----------
        alpha, alternative
            As in :meth:`tidy`.
        adjust : {"max-t", "holm"}, optional
            Make the p-values and limits hold for all terms at once. Holm's method has no
            intervals, so its limits are Bonferroni's.
        """
        from adaptrand.inference.results.summary import summarise

        return summarise(self, alpha, adjust, alternative)

    def diagnostics(self, exog: Table | None = None) -> Diagnostics:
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
        The band is that of Ham et al. (2023). After a fit with ``cov_type="pooled"`` its variance
        is pooled too, which rare events and bandits need.
        """
        check_alpha(alpha)
        log = self.basis.units("confidence sequence")
        if not self._description.scored:
            raise ValueError(
                f"conf_seq needs IPW or AIPW, not {self._description.estimator}. To get AIPW from "
                f"adaptrand.model, pass {spell('propensity')} and {spell('learner', 'tracking')}."
            )
        if log.order == "several":
            raise ValueError("conf_seq follows one order of the units. Leave out n_orders=.")
        check_order(log, "A confidence sequence")
        if not self.basis.is_linear:
            raise ValueError(
                f"conf_seq follows differences of arms, so it cannot go with {spell('effect')}, "
                f"{spell('per')}, {spell('normalize')} or {spell('policies')}. Fit without them."
            )
        band = Band.read(alpha, burn_in, tightest, q_star)
        bands = [
            confidence_sequence(
                part,
                terms,
                band,
                backfilled=self._description.backfilled and part.opens,
                pooled=self.cov_type == "pooled",
            )
            for part, terms in self.basis.by_panel("confidence sequence")
        ]
        if not bands:
            raise ValueError("These terms' subgroups have no units, so they have no sequence.")
        return pd.concat(bands, ignore_index=True)

    def plot(self, kind: str = "estimates", ax: Axes | None = None, **options: Any) -> Axes:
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
