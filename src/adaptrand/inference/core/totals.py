"""All that a fit needs of the data, in a form that a stream can merge."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar, cast

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core import parts
from adaptrand.inference.core.covariances import (
    COVARIANCES,
    AnyCovariance,
    Covariance,
    Ledger,
    Mergeable,
    Noise,
    Refusal,
    Shape,
)
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.profile import Profile
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.steps import Step
from adaptrand.inference.core.sums import Sums
from adaptrand.inference.data import Layout, Log

Tally = TypeVar("Tally")
OfPanel = TypeVar("OfPanel", Sums, Profile)


class VarianceTerms(NamedTuple):
    """Each piece's own part of one contrast's variance."""

    logs: Sequence[Log]  # of the panels that it uses, which have the same units
    rows: IntArray  # a row of those logs in each piece
    values: FloatArray
    n_pieces: IntArray | int


@dataclass(frozen=True, eq=False)
class Totals:
    """The sums of some whole groups, panel by panel, and what each covariance keeps of them.

    Those of a whole experiment keep its scores, and tally a covariance when it is first asked for.
    Those of a stream's chunk tally every covariance at once, keep no unit, and merge with ``+``.
    """

    layout: Layout
    shape: Shape
    sums: Sequence[Sums]
    profiles: Sequence[Profile]
    overall: Sums  # of the units and their design, whatever their outcomes and subgroups
    #: By the covariance's name: its own kind of tally, or its refusal of these data.
    tallies: dict[str, object] = field(default_factory=dict)
    panels: Sequence[Scores] = ()
    orders: Sequence["Totals"] = ()  # if the predictions are a mean over orders, each order's own

    @classmethod
    def of(cls, logs: Sequence[Log], source: Log | None = None) -> "Totals":
        """Of a whole experiment. ``source`` is the log that was split into one for each panel."""
        layout = Layout() if source is None else source.layout
        panels = [Scores(log) for log in logs]
        overall = panels[0].sums
        if source is not None and not layout.is_plain:
            bare = replace(source, y=np.zeros(source.y.shape), predictions=None, policies=None)
            overall = Scores(bare.with_stand_ins()).sums
        shape = Shape(
            grouped=logs[0].grouped,
            weighted=logs[0].weights is not None,
            adjusted=logs[0].predictions is not None,
            whole=True,
            by_subgroup=layout.splits_units,
        )
        return cls(
            layout=layout,
            shape=shape,
            sums=[scores.sums for scores in panels],
            profiles=[Profile.of(log) for log in logs],
            overall=overall,
            panels=panels,
        )

    @classmethod
    def of_chunk(cls, logs: Sequence[Log], source: Log | None = None) -> "Totals":
        """Of some of a stream's groups."""
        totals = cls.of(logs, source)
        totals = replace(totals, shape=totals.shape._replace(whole=False))
        for covariance in COVARIANCES.values():
            totals._keep_tally(covariance.simplest(totals.shape))
        return replace(totals, panels=())

    @classmethod
    def over_orders(cls, orders: Sequence[Sequence[Log]], source: Log) -> "Totals":
        """Of the same units, predicted in several orders. Estimates and covariances are averaged.

        The variance of an average is at most the average variance, whatever the learner.
        """
        if len(orders) == 1:
            return cls.of(orders[0], source)
        averaged = [_with_mean_predictions(panel) for panel in zip(*orders, strict=True)]
        return replace(cls.of(averaged, source), orders=[cls.of(logs, source) for logs in orders])

    @property
    def problems(self) -> list[str]:
        """Why some subgroups could not be fitted, without repeats."""
        found = (scores.log.problem for scores in self.panels)
        return [problem for problem in dict.fromkeys(found) if problem is not None]

    def estimate(self, covariance: AnyCovariance, mean_steps: Sequence[Step] = ()) -> Estimate:
        """The means that these steps give, with their covariance. It may raise Refusal."""
        covariance = covariance.simplest(self.shape)
        tally = self._tally(covariance)
        of_panels = covariance.estimate(self.sums, tally, self.shape)
        estimate = covariance.amend(of_panels.through(mean_steps), self.sums, tally)
        if not self.orders:
            return estimate
        covs = [totals.estimate(covariance, mean_steps).parts_cov for totals in self.orders]
        return replace(estimate, parts_cov=np.mean(covs, axis=0))

    def allows(self, covariance: AnyCovariance) -> bool:
        try:
            self.estimate(covariance)
        except Refusal:
            return False
        return True

    def variance_terms(self, covariance: AnyCovariance, slopes: FloatArray) -> VarianceTerms | None:
        """For one function of the panels' means, with these slopes. ``None`` if they are all 0.

        It needs the whole experiment, and a function of one outcome in one subgroup: the panels
        that it uses then have the same pieces.
        """
        covariance = covariance.simplest(self.shape)
        tally = self._tally(covariance)
        by_panel = np.split(slopes, len(self.sums), axis=-1)
        used = [p for p, own in enumerate(by_panel) if own.any()]
        if not used:
            return None
        roots = [
            covariance.roots(p, self.panels[p], tally, self.shape, parts.loadings(by_panel[p]))
            for p in used
        ]
        total = sum((each.values for each in roots[1:]), roots[0].values)
        rows, _, n_real = roots[0]
        logs = [self.panels[p].given for p in used]
        return VarianceTerms(logs, rows, total**2, len(rows) if n_real is None else n_real)

    def noise(self, covariance: AnyCovariance) -> Noise | None:
        covariance = covariance.simplest(self.shape)
        return covariance.noise(self._tally(covariance), self.overall.n_arms)

    def _tally(self, covariance: Covariance[Tally]) -> Tally:
        self._keep_tally(covariance)
        tally = self.tallies[covariance.name]
        if isinstance(tally, Refusal):
            raise Refusal(str(tally))
        return cast(Tally, tally)

    def _keep_tally(self, covariance: AnyCovariance) -> None:
        if covariance.name in self.tallies:
            return
        try:
            self.tallies[covariance.name] = covariance.tally_sparing_subgroups(
                self.panels, self.shape
            )
        except Refusal as refusal:
            self.tallies[covariance.name] = Refusal(str(refusal))  # without its traceback

    def __add__(self, other: "Totals") -> "Totals":
        """Two chunks need not have the same subgroups, so each panel first finds its place."""
        layout = self.layout | other.layout
        layout.require_small(self.overall.n_arms)
        ours = layout.places(self.layout)
        theirs = layout.places(other.layout)

        def add_panels(left: Sequence[OfPanel], right: Sequence[OfPanel]) -> list[OfPanel]:
            added = Ledger(zip(ours, left, strict=True)) + Ledger(zip(theirs, right, strict=True))
            return [added[place] for place in range(len(added))]

        def add_tallies(left: object, right: object) -> object:
            for tally in left, right:
                if isinstance(tally, Refusal):
                    return tally
            return cast(Mergeable, left).moved(ours) + cast(Mergeable, right).moved(theirs)

        sums = add_panels(self.sums, other.sums)
        return Totals(
            layout=layout,
            shape=self.shape,
            sums=sums,
            profiles=add_panels(self.profiles, other.profiles),
            overall=sums[0] if layout.is_plain else self.overall + other.overall,
            tallies={
                name: add_tallies(tally, other.tallies[name])
                for name, tally in self.tallies.items()
            },
        )


def _with_mean_predictions(orders: Sequence[Log]) -> Log:
    """One panel's log in its first order, with each unit's mean prediction over all the orders."""
    first, *others = orders
    total = np.array(first.predictions)
    for log in others:
        places = log.unit_keys().get_indexer(first.unit_keys())
        total += np.asarray(log.predictions)[places]
    return replace(first, predictions=total / len(orders), order="several")
