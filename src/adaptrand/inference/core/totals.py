"""From scores to mergeable totals, and from those to the means with their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.inference.core.covariances import (
    RESIDUAL,
    RESIDUAL_B,
    SCORE,
    SCORE_B,
    WITHIN,
    Covariance,
    Noise,
    Refusal,
    Shape,
    Tally,
)
from adaptrand.inference.core.effects import reduce_panels
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.pooled import POOLED
from adaptrand.inference.core.profile import Profile
from adaptrand.inference.core.scores import Points, Scores, Sums
from adaptrand.inference.data import Layout, Log

#: The covariances of IPW and AIPW, by ``cov_type``.
COVARIANCES: dict[str, Covariance] = {
    each.name: each for each in (SCORE, RESIDUAL, SCORE_B, RESIDUAL_B, WITHIN, POOLED)
}


@dataclass(frozen=True, eq=False)
class Totals:
    """All that a fit needs of some whole groups. Those of a stream's parts merge with ``+``.

    There is a panel of K score columns for each part of the log, as its layout says.
    """

    sums: list[Sums]
    shape: Shape
    tallies: dict[str, Tally | Refusal]
    layout: Layout
    overall: Sums  # of the units and their design, whatever their outcomes and subgroups
    panels: Sequence[Scores] = ()  # kept only if they are the whole experiment
    orders: Sequence["Totals"] = ()  # if the predictions are a mean over orders, each order's own
    #: Of each panel. A stream that was pickled without them has none.
    profiles: Sequence[Profile] = ()

    @classmethod
    def of(cls, logs: Sequence[Log], whole: bool = True, source: Log | None = None) -> "Totals":
        """A whole experiment is tallied on demand, and a part of one for every covariance.

        ``source`` is the log that was split into these.
        """
        panels, log = [Scores(log) for log in logs], logs[0]
        sums, layout = (
            [scores.sums for scores in panels],
            Layout() if source is None else source.layout,
        )
        kinds = log.grouped, log.weights is not None, log.predictions is not None
        shape, overall = Shape(*kinds, whole, layout.by is not None), sums[0]
        if source is not None and not layout.is_plain:
            bare = replace(source, y=np.zeros(source.n_units), predictions=None, policies=None)
            overall = Scores(bare).sums
        totals = cls(sums, shape, {}, layout, overall, panels, profiles=list(map(Profile.of, logs)))
        if whole:
            return totals
        for covariance in COVARIANCES.values():
            totals._tally(covariance.simplest(shape))
        return replace(totals, panels=())

    @classmethod
    def over_orders(cls, orders: Sequence[Sequence[Log]], source: Log) -> "Totals":
        """The same units, predicted in several orders. Estimates and covariances are averaged.

        The variance of an average is at most the average variance, whatever the learner.
        """
        if len(orders) == 1:
            return cls.of(orders[0], source=source)
        logs = []
        for first, *others in zip(*orders, strict=True):
            rows = first.keys(np.arange(first.n_units), False)
            places = (log.keys(np.arange(log.n_units), False).get_indexer(rows) for log in others)
            total = sum(
                (np.asarray(log.predictions)[p] for log, p in zip(others, places, strict=True)),
                first.predictions,
            )
            logs.append(replace(first, predictions=np.divide(total, len(orders)), order="several"))
        each = [cls.of(own, source=source) for own in orders]
        return replace(cls.of(logs, source=source), orders=each)

    def _tally(self, covariance: Covariance) -> Tally | Refusal:
        if covariance.name not in self.tallies:
            try:
                self.tallies[covariance.name] = self._tally_panels(covariance)
            except Refusal as refusal:
                self.tallies[covariance.name] = Refusal(str(refusal))  # without its traceback
        return self.tallies[covariance.name]

    def _tally_panels(self, covariance: Covariance) -> Tally:
        try:
            return covariance.tally(self.panels, self.shape)
        except Refusal:
            if not (self.shape.by_subgroup and self.shape.whole):
                raise
        # A tiny subgroup goes without an interval, and does not cost the others theirs.
        kept = [Scores(s.given.emptied()) if s.sums.counts.min() < 2 else s for s in self.panels]
        return covariance.tally(kept, self.shape)

    def _widened(self, layout: Layout) -> tuple[dict[int, Sums], dict[str, Tally | Refusal]]:
        """The sums and tallies under their places in a layout that may have more subgroups."""
        if layout is self.layout:
            return dict(enumerate(self.sums)), self.tallies
        at, tallies = layout.places(self.layout), dict(self.tallies)
        for name, tally in tallies.items():
            if not isinstance(tally, Refusal):
                tallies[name] = {(at[p], at[q], *rest): v for (p, q, *rest), v in tally.items()}
        return dict(zip(at, self.sums, strict=True)), tallies

    def _profiles_in(self, layout: Layout) -> dict[int, Profile]:
        return dict(zip(layout.places(self.layout), self.profiles, strict=True))

    def __add__(self, other: "Totals | None") -> "Totals":
        def merged(ours: Any, theirs: Any) -> Any:
            if isinstance(ours, Refusal) or isinstance(theirs, Refusal):
                return ours if isinstance(ours, Refusal) else theirs
            return ours | theirs | {key: ours[key] + theirs[key] for key in ours if key in theirs}

        if other is None:
            return self
        layout = self.layout | other.layout
        layout.require_small(len(self.overall.counts))
        (sums, ours), (more, theirs) = self._widened(layout), other._widened(layout)
        tallies = {name: merged(tally, theirs[name]) for name, tally in ours.items()}
        sums = merged(sums, more)
        overall = sums[0] if layout.is_plain else self.overall + other.overall
        profiles = {}
        if self.profiles and other.profiles:
            profiles = merged(self._profiles_in(layout), other._profiles_in(layout))
        return Totals(
            [sums[p] for p in sorted(sums)],
            self.shape,
            tallies,
            layout,
            overall,
            profiles=[profiles[p] for p in sorted(profiles)],
        )

    __radd__ = __add__

    def estimate(self, covariance: Covariance) -> Estimate:
        covariance = covariance.simplest(self.shape)
        if isinstance(tally := self._tally(covariance), Refusal):
            raise Refusal(str(tally))
        estimate, reduction = covariance.estimate(self.sums, tally, self.shape), None
        if not self.layout.is_linear:
            estimate = estimate.mapped(reduction := reduce_panels(estimate.means, self.layout))
        estimate = covariance.amend(estimate, reduction, self.sums, tally)
        if not self.orders:
            return estimate
        covs = [totals.estimate(covariance).parts_cov for totals in self.orders]
        return replace(estimate, parts_cov=np.mean(covs, axis=0))

    def terms(self, covariance: Covariance, slopes: FloatArray) -> tuple[Log, Points] | None:
        """Each piece's part of the variance of one function of the panels' means, with their log.

        It needs the whole experiment, and a function of one outcome in one subgroup.
        """
        covariance, slopes = covariance.simplest(self.shape), slopes.reshape(len(self.sums), -1)
        tally, total = cast(Tally, self._tally(covariance)), None
        for p in np.flatnonzero(slopes.any(axis=1)).tolist():
            loadings = np.concatenate((slopes[p], [slopes[p].sum()]))
            own = covariance.roots(p, self.panels[p], tally, self.shape, loadings)
            total = own if total is None else replace(own, values=own.values + total.values)
        if total is None:
            return None
        return (self.panels[p].given, replace(total, values=total.values**2))

    def noise(self, covariance: Covariance) -> Noise | None:
        covariance = covariance.simplest(self.shape)
        return covariance.noise(cast(Tally, self._tally(covariance)), self.overall.counts.shape[-1])

    def allows(self, covariance: Covariance) -> bool:
        try:
            self.estimate(covariance)
        except Refusal:
            return False
        return True
