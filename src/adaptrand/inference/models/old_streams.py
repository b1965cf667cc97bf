"""Carries on with a stream that release 339f4e5 pickled.

That release kept an arm's totals as rows of two tables, and every tally as a plain dict. Pickle
restores those fields on today's classes, and this module builds today's records from them. It
needs each class to stay importable from where it was then; the tests' fixtures check that.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from adaptrand.inference.core import (
    ArmTotals,
    ByPair,
    Ledger,
    Moments,
    Pair,
    PooledTally,
    Profile,
    Rarest,
    Sizes,
    Sums,
    Totals,
    WithinTally,
)
from adaptrand.inference.data import Layout, Log
from adaptrand.inference.guards import WeightSums
from adaptrand.inference.models.backlog import Backlog

OldTally = Mapping[tuple[Any, ...], Any]


def upgraded(backlog: Backlog) -> Backlog:
    """The state of a stream as this release keeps it, whichever release pickled it."""
    if "attrition" in vars(backlog):  # a field that 339f4e5 lacked
        return backlog
    sample = backlog.sample
    return replace(
        backlog,
        totals=backlog.totals and _totals(backlog.totals),
        of_arms=backlog.of_arms and _totals(backlog.of_arms),
        weight_sums=backlog.weight_sums and _weight_sums(backlog.weight_sums),
        held=tuple(_log(log) for log in backlog.held),
        open=backlog.open and _log(backlog.open),
        sample=replace(sample, log=sample.log and _log(sample.log)),
    )


def _layout(old: Layout) -> Layout:
    is_normalized = old.per == ""
    return replace(old, per=None if is_normalized else old.per, normalize=is_normalized)


def _log(old: Log) -> Log:
    return replace(old, layout=_layout(old.layout), problem=None)


def _totals(old: Any) -> Totals:
    sums = [_sums(panel) for panel in old.sums]
    # It kept no profiles. NaN stays NaN as chunks are added, and sets off no guard.
    unknown = Profile(**{field.name: np.full(sums[0].n_arms, np.nan) for field in fields(Profile)})
    return Totals(
        layout=_layout(old.layout),
        shape=old.shape,
        sums=sums,
        profiles=[unknown] * len(sums),
        overall=_sums(old.overall),
        tallies={name: _tally(name, tally, sums) for name, tally in old.tallies.items()},
    )


def _sums(old: Any) -> Sums:
    predicted, residual, squares, count = old.added
    highest, negated_lowest, largest_residual, negated_least = old.maxima
    least, row = old.rarest
    return Sums(
        arms=ArmTotals(
            count=count[:-1].astype(np.intp),
            residual=residual[:-1],
            squares=squares[:-1].astype(float),
            highest=highest,
            lowest=-negated_lowest,
            largest_residual=largest_residual.clip(0),
            least_propensity=-negated_least,
        ),
        predicted=predicted,
        inverse=old.inverse,
        n_rows=old.n_rows,
        n_groups=old.n_groups,
        weight=old.weight,
        squared_weight=old.squared_weight,
        largest_group=old.largest_group,
        least_offered=old.least_offered,
        rarest=Rarest(least, row or None),
    )


def _weight_sums(old: Any) -> WeightSums:
    most, negated_least = old.extremes
    return WeightSums(
        old.n_units, old.excess, old.squares, old.variance, most, -negated_least, old.largest_group
    )


def _tally(name: str, old: OldTally | Exception, sums: list[Sums]) -> object:
    """Moments lay under (left panel, right panel, left size, right size), and sums under a name."""
    if isinstance(old, Exception):  # a refusal
        return old
    if name in ("score-b", "residual-b"):
        by_sizes = ByPair[Ledger[Sizes, Moments]]()
        for (p, q, *sizes), moments in old.items():
            by_sizes.setdefault(Pair(p, q), Ledger())[Sizes(*sizes)] = _moments(moments)
        return by_sizes
    of_moments = {Pair(*key[:2]): value for key, value in old.items() if len(key) == 4}
    if name == "within":
        return WithinTally(
            products=ByPair({pair: value.products for pair, value in of_moments.items()}),
            counts=ByPair({pair: value.counts for pair, value in of_moments.items()}),
        )
    moments = ByPair({pair: _moments(value) for pair, value in of_moments.items()})
    if name != "pooled":
        return moments
    implied = {Pair(*key[:2]): value for key, value in old.items() if key[2] == "implied"}
    inverse = {Pair(p, p): old.get((p, p, "inverse"), own.inverse) for p, own in enumerate(sums)}
    return PooledTally(moments, ByPair(implied), ByPair(inverse))


def _moments(old: Any) -> Moments:
    left_mean, right_mean = old.means
    return Moments(old.mass, left_mean, right_mean, old.products)
