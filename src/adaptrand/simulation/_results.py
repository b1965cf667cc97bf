"""What ``simulate`` returns, and several of those side by side."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from adaptrand._escape import notebook_html
from adaptrand._validation import input_error, require_choice
from adaptrand.monitoring import InterimPlan
from adaptrand.simulation._measures import UNKNOWN, Measure, as_row, mean, of_estimates
from adaptrand.simulation._tables import DECISIONS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """How a design and its estimators fared over many trials. :func:`simulate` returns one.

    Attributes
    ----------
    draws : DataFrame
        A row for each ``estimator``, ``term`` and ``replication``: ``truth``, ``estimate``,
        ``std.error``, ``conf.low`` and ``conf.high``. Under a plan they are those of the term's
        last look, with its repeated interval, and ``look``, ``n`` and ``decision`` follow.
    alpha : float
        One minus the intervals' level.
    warnings : dict
        For each estimator that gave any, the number of adaptrand's warnings by name. Under a plan,
        every look's are counted.
    trials : DataFrame
        A row for each ``estimator`` and ``replication``:

        - ``look`` and ``n``: its last look, and the units that it had enrolled by then.
        - ``decision``: ``"efficacy"`` if any arm beat the first. Otherwise the most hopeful of the
          arms' decisions: ``"inconclusive"``, ``"futility"`` or ``"harm"``. Without a plan, an
          interval above 0 is efficacy and one below is harm.
        - ``crossed``: whether any arm was found better or worse than the first.
        - ``selected``: of the arms that beat the first, the one with the best estimate. If none
          did, the first.
        - ``n_<arm>``: the units in each arm.
        - ``outcome``: the total over all units enrolled.
        - ``gain``: that, less the total that the same units could expect from equal chances.

        ``decision`` and ``selected`` are missing unless each term compares an arm with the first.
    plan : InterimPlan or None
        The plan that the trials followed.
    shared_by : int
        So many replications in a row had the same covariates from a scenario. Monte Carlo errors
        allow for that.

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> y = np.random.default_rng(0).normal(size=200)  # simulated
    >>> sim = ar.simulate(ar.designs.Efron(), {0: y, 1: y + 0.4}, "aipw", replications=50, rng=1)
    >>> len(sim.draws), sim.summary()["truth"].round(6).tolist()
    (50, [0.4])
    """

    draws: pd.DataFrame
    alpha: float
    warnings: dict[str, dict[str, int]]
    trials: pd.DataFrame = field(default_factory=pd.DataFrame)
    plan: InterimPlan | None = None
    shared_by: int = 1

    def summary(self) -> pd.DataFrame:
        """How good the estimates and intervals are: a row for each estimator and term.

        The columns are ``truth``; then ``bias``, ``rmse``, ``skewness``, ``coverage``, ``length``
        and ``power``, each followed by its Monte Carlo standard error as ``<name>.mcse``; then the
        counts ``no.estimate`` and ``no.interval``. A replication without an interval neither
        covers nor rejects; one without an estimate is left out of the first three.
        """
        groups = self.draws.groupby(["estimator", "term"], sort=False)
        rows = {key: of_estimates(draws, self.shared_by) for key, draws in groups}
        return _frame(rows, ["estimator", "term"])

    def operating(self) -> pd.DataFrame:
        """What happens in a trial, on average: a row for each estimator.

        The columns are the chance of each decision, and that any arm ``crossed``, which with no
        effect is the rate of false findings; ``n``; ``share_<arm>`` of the units;
        ``outcome`` and ``gain``; ``selected_<arm>``, its chance of being selected; and
        ``bias_<arm>``, of its estimated effect when it stopped. Each is followed by its Monte Carlo
        standard error, as ``<name>.mcse``.
        """
        groups = self.trials.groupby("estimator", sort=False)
        rows = {name: as_row(self._operating(name, trials)) for name, trials in groups}
        return _frame(rows, ["estimator"])

    def _operating(self, estimator: object, trials: pd.DataFrame) -> dict[str, Measure]:
        arms = trials["selected"].cat.categories
        is_decided = trials["decision"].notna().all()
        values: dict[str, pd.Series] = {}
        if is_decided:
            values |= {name: trials["decision"] == name for name in DECISIONS}
            values["crossed"] = trials["crossed"]
        values["n"] = trials["n"]
        values |= {f"share_{arm}": trials[f"n_{arm}"] / trials["n"] for arm in arms}
        values["outcome"] = trials["outcome"]
        values["gain"] = trials["gain"]
        if is_decided:
            values |= {f"selected_{arm}": trials["selected"] == arm for arm in arms}
            by_term = self.draws[self.draws["estimator"] == estimator].groupby("term", sort=False)
            for arm, (_, draws) in zip(arms[1:], by_term, strict=True):
                values[f"bias_{arm}"] = draws["estimate"] - draws["truth"]
        return {name: mean(column, self.shared_by) for name, column in values.items()}

    def stopping(self, term: str | None = None) -> pd.DataFrame:
        """When trials end, and why: a row for each estimator, and each look at which some do.

        Parameters
        ----------
        term : str, optional
            Under a plan with several arms, say when this term's arm closes, and why.

        Returns
        -------
        DataFrame
            ``n``, the mean number of units enrolled by then, or analysed for a ``term``. Then the
            chance to ``stop`` there, which is the distribution of the sample size, and that of each
            decision. For one term, ``bias`` is that of the estimates which end there. Each chance
            and bias is followed by its Monte Carlo standard error.
        """
        table = self._endings(term)
        rows = {}
        for estimator, own in table.groupby("estimator", sort=False):
            for look in sorted(own["look"].unique()):
                rows[estimator, look] = self._at_look(own, own["look"] == look)
        return _frame(rows, ["estimator", "look"])

    def _endings(self, term: str | None) -> pd.DataFrame:
        """A row for each trial, with its ``error`` if that is of one term."""
        if self.trials["decision"].isna().all():
            raise ValueError(
                "These trials have no decisions, which need an interval for each arm against the "
                "first. Simulate without contrast=, by=, policies= or further outcomes."
            )
        terms = self.draws["term"].unique().tolist()
        errors = self.draws["estimate"] - self.draws["truth"]
        if term is None:
            is_lone = len(terms) == 1
            return self.trials.assign(error=errors.to_numpy()) if is_lone else self.trials
        require_choice(term, "term", terms)
        if self.plan is None:
            raise input_error("term", "needs a plan. Without one, summary() has each term's power.")
        return self.draws.assign(error=errors)[self.draws["term"] == term]

    def _at_look(self, trials: pd.DataFrame, ends_there: pd.Series) -> dict[str, float]:
        measures = {"stop": mean(ends_there, self.shared_by)}
        is_decided = trials["decision"].notna().all()  # another estimator's may be
        for name in DECISIONS:
            chance = mean(ends_there & (trials["decision"] == name), self.shared_by)
            measures[name] = chance if is_decided else UNKNOWN
        if "error" in trials:
            measures["bias"] = mean(trials["error"].where(ends_there), self.shared_by)
        return {"n": trials["n"][ends_there].mean(), **as_row(measures)}

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw each estimator's errors with :func:`adaptrand.plots.violins`; return the Axes.

        Under a plan, draw when the trials stop, with :func:`adaptrand.plots.stopping`.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        **options
            For that function, such as ``estimators``: the names to show. By default, all.
        """
        from adaptrand import plots

        draw = plots.violins if self.plan is None else plots.stopping
        return draw(self, ax, **options)

    def _title(self) -> str:
        return f"Simulation of {self.draws['replication'].max() + 1} replications"

    def _table(self) -> pd.DataFrame:
        return self.summary().T if self.plan is None else self.operating().T

    def _notes(self) -> list[str]:
        return [f"Warnings from {name}: {counts}" for name, counts in self.warnings.items()]

    def __repr__(self) -> str:
        table = self._table().to_string(float_format="{:.4g}".format)
        return "\n".join([f"<{self._title()}>", table, *self._notes()])

    def _repr_html_(self) -> str:
        table = self._table().to_html(float_format="{:.4g}".format)
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes()]
        return notebook_html("\n".join([f"<p>{self._title()}</p>", table, *notes]))


def _frame(rows: Mapping[Any, Mapping[str, float]], keys: list[str]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(keys)


def compare(simulations: Mapping[str, Simulation]) -> pd.DataFrame:
    """Set several designs side by side.

    Parameters
    ----------
    simulations : mapping
        From a name for each design to what :func:`simulate` returned for it.

    Returns
    -------
    DataFrame
        A row for each ``design`` and ``estimator``, with the columns of
        :meth:`~adaptrand.simulation.Simulation.operating`.

    Examples
    --------
    >>> import adaptrand as ar
    >>> world = ar.scenarios.Binary([0.3, 0.5])
    >>> designs = {"coin": ar.designs.Bernoulli(), "bandit": ar.designs.Thompson(floor=0.2)}
    >>> sims = {name: ar.simulate(d, world, "auto", n=200, rng=1) for name, d in designs.items()}
    >>> ar.compare(sims)[["efficacy", "share_1"]].round(1)
                      efficacy  share_1
    design estimator
    coin   auto            0.8      0.5
    bandit auto            0.6      0.7
    """
    require_simulations(simulations)
    tables = {name: simulation.operating() for name, simulation in simulations.items()}
    return pd.concat(tables, names=["design"])


def require_simulations(simulations: object) -> None:
    values = list(simulations.values()) if isinstance(simulations, Mapping) else []
    if not (values and all(isinstance(each, Simulation) for each in values)):
        raise TypeError(
            "simulations must map each design's name to what simulate() returned for it, as in "
            "{'coin': sim}."
        )
