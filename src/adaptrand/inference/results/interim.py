"""What a model's ``monitor`` returns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._escape import notebook_html
from adaptrand.inference.results.results import Results
from adaptrand.inference.results.terms import require_ratio
from adaptrand.monitoring import LEAST_TAIL, Evidence, InterimPlan, Verdict, upper_tail

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

_STOPS = ("efficacy", "harm", "futility")


class Reading(NamedTuple):
    """One look."""

    size: int
    results: Results
    evidence: Mapping[str, Evidence]
    verdicts: Mapping[str, Verdict]  # of the terms that have gained units


class InterimReport:
    """The verdicts of an :class:`~adaptrand.InterimPlan`, at each look that has been reached.

    A model's ``monitor`` returns one.

    Attributes
    ----------
    plan : InterimPlan
        The plan that was followed.
    results : list of Results
        Each look's fit. Its own p-values and intervals make no allowance for the looks.
    estimand : str
        What the terms estimate.
    notes : list of str
        Looks that moved from their planned size, and what the next one awaits.

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> y = np.random.default_rng(0).normal([0.0, 0.4], size=(450, 2))  # simulated
    >>> log = ar.designs.Bernoulli().assign(outcomes=y, rng=1)
    >>> report = ar.model("y ~ 1", log, arm="arm").monitor(ar.InterimPlan([200, 400, 600]))
    >>> report.tidy()[["look", "n", "z", "boundary", "decision"]].round(2)
       look    n     z  boundary  decision
    0     1  200  3.62      3.71  continue
    1     2  400  4.78      2.51  efficacy
    """

    def __init__(
        self, plan: InterimPlan, readings: Sequence[Reading], estimand: str, notes: Sequence[str]
    ) -> None:
        self.plan = plan
        self.results = [reading.results for reading in readings]
        self.estimand = estimand
        self.notes = list(notes)
        self._table = _tabulate(plan, readings)

    def tidy(self, *, exponentiate: bool = False) -> pd.DataFrame:
        """One row for each term at each look.

        Parameters
        ----------
        exponentiate : bool
            On a log scale, give the estimate and limits as ratios. ``std.error`` stays the log's.

        Returns
        -------
        DataFrame
            ``look`` and ``n``, the columns of :meth:`Results.tidy`, and then ``z``, ``boundary``,
            ``conditional.power`` and ``decision``. The limits are the repeated interval, which
            holds at all looks at once. ``p.value`` is unadjusted. With arms that open or close,
            ``n.concurrent`` counts the units to which the term's arms were open. Both counts are
            over all subgroups.
        """
        table = self._table.copy()
        if exponentiate:
            require_ratio(self.results[0].basis.fit.effect)
            scaled = ["estimate", "conf.low", "conf.high"]
            with np.errstate(over="ignore"):  # an early limit can be very wide
                table[scaled] = np.exp(table[scaled])
        return table

    @property
    def decisions(self) -> pd.DataFrame:
        """By term, the ``look`` and ``decision`` that now stand.

        That is the first crossing of a boundary or, if there was none, the latest verdict.
        """
        table = self._table
        if "n.concurrent" in table:  # a row that is only carried forward decides nothing anew
            table = table.drop_duplicates(["term", "n.concurrent", "decision"])
        crossings = table[table["decision"].isin(["efficacy", "harm"])]
        standing = pd.concat([crossings, table[::-1]]).drop_duplicates("term").set_index("term")
        return standing.loc[table["term"].unique(), ["look", "decision"]]

    def summary(self) -> Summary:
        """The plan, each look and the decisions in words, as a statsmodels ``Summary``."""
        from adaptrand.inference.results.interim_summary import summarise_looks

        return summarise_looks(self)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw each term's z against its boundaries, by :func:`adaptrand.plots.interim`.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        **options
            For that function, such as ``terms``.
        """
        from adaptrand import plots

        return plots.interim(self, ax, **options)

    def __repr__(self) -> str:
        return f"<InterimReport of {len(self.results)} looks>\n{self._table.to_string()}"

    def _repr_html_(self) -> str:
        return notebook_html(self.summary().as_html())


def _tabulate(plan: InterimPlan, readings: Sequence[Reading]) -> pd.DataFrame:
    rows = []
    latest: dict[str, dict[str, Any]] = {}
    for look, reading in enumerate(readings, start=1):
        latest |= _tested_rows(plan, reading)
        for term in reading.evidence:
            row = latest[term] if term in reading.verdicts else _carried(latest[term])
            rows.append({"look": look, "n": reading.size, **row})
    table = pd.DataFrame(rows)
    if table["n.concurrent"].equals(table["n"]):
        del table["n.concurrent"]
    return table


def _tested_rows(plan: InterimPlan, reading: Reading) -> dict[str, dict[str, Any]]:
    results = reading.results
    plain = results.tidy(alternative=plan.alternative).set_index("term", drop=False)
    boundaries = {verdict.boundary for verdict in reading.verdicts.values()}
    limits = {boundary: _repeated(plan, results, boundary) for boundary in boundaries}
    rows = {}
    for term, row in plain.to_dict("index").items():
        if (verdict := reading.verdicts.get(term)) is None:
            continue
        evidence = reading.evidence[term]
        row["conf.low"], row["conf.high"] = limits[verdict.boundary].loc[term]
        rows[term] = row | {
            "n.concurrent": evidence.n_units,
            "z": evidence.z,
            "boundary": verdict.boundary,
            "conditional.power": verdict.conditional_power,
            "decision": verdict.decision,
        }
    return rows


def _repeated(plan: InterimPlan, results: Results, boundary: float) -> pd.DataFrame:
    """The intervals that leave out 0 just when z crosses this boundary."""
    tail = upper_tail(boundary)
    if tail >= LEAST_TAIL:
        return results.conf_int(plan.sides * tail, alternative=plan.alternative)
    usual = results.conf_int()
    return usual.where(usual.isna(), np.broadcast_to([-math.inf, math.inf], usual.shape))


def _carried(row: dict[str, Any]) -> dict[str, Any]:
    """A term that has gained no unit is not tested again."""
    decision = row["decision"] if row["decision"] in _STOPS else "inconclusive"
    return row | {"conditional.power": math.nan, "decision": decision}
