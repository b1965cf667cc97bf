"""The order in which units were assigned, and the groups in which they came."""

from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._typing import BoolArray, Column, IntArray, Table
from adaptrand._validation import (
    Named,
    as_frame,
    as_series,
    label_codes,
    read_times,
    tied_times,
    time_order,
)
from adaptrand.inference.data.arguments import Arguments
from adaptrand.inference.data.factorial import is_several_columns
from adaptrand.inference.data.log import OrderSource
from adaptrand.inference.data.units import Units

# Ties follow the arms if this many of their switches repeat one before, and none reverses one.
_REPEATS = 20

Kind = TypeVar("Kind", bound=np.generic)


class Timing(NamedTuple):
    source: OrderSource
    rows: IntArray | None = None  # the user's rows in time order; None if they are so already
    tied: BoolArray | None = None  # in that order, whether each row has the time of the next
    ties_by_arm: bool = False  # rows that share a time come sorted by arm

    def is_broken_by(self, rows: IntArray | None) -> bool:
        """Whether, in this other order of the user's rows, the times that were given ever fall."""
        if rows is None or self.tied is None:
            return False
        ranks = time_ranks(self.tied)
        by_row = ranks if self.rows is None else ranks[np.argsort(self.rows)]
        return bool((np.diff(by_row[rows]) < 0).any())


def time_ranks(tied: BoolArray) -> IntArray:
    """For rows in time order, the number of distinct times before each one's."""
    return np.append(0, np.cumsum(~tied))


def read_timing(given: Arguments, units: Units) -> Timing:
    if given.is_shuffled:
        return Timing("random", np.random.default_rng(given.rng).permutation(len(units.index)))
    times = read_times(given.order, units.index)
    if times is None:
        return Timing("rows")
    rows = time_order(times)
    tied = tied_times(times, rows)
    arm = units.arm if rows is None else units.arm[rows]
    return Timing("column", rows, tied, _ties_follow_arms(arm, tied))


def _ties_follow_arms(arm: IntArray, tied: BoolArray) -> bool:
    """Whether, among rows of one time, each pair of arms comes again and again in one order."""
    switches = tied & (arm[1:] != arm[:-1])
    before = arm[:-1][switches]
    after = arm[1:][switches]
    n_arms = arm.max() + 1
    pairs = np.unique(before * n_arms + after)
    is_ever_reversed = np.isin(after * n_arms + before, pairs).any()
    return len(before) - len(pairs) >= _REPEATS and not is_ever_reversed


class Grouping(NamedTuple):
    codes: IntArray  # of each of the user's rows
    labels: pd.Index
    #: Whether each group's units were drawn together. Mere batches only set the order.
    joint: bool = True

    @classmethod
    def read(cls, groups: Column | Table, index: pd.Index, name: str = "groups") -> "Grouping":
        """With several columns, each combination of their levels is a group."""
        remedy = f"Give every unit a {'stratum' if name == 'strata' else 'group'}."
        if not is_several_columns(groups):
            return cls(*label_codes(as_series(groups, name), name, index, remedy))
        columns = as_frame(groups, name)
        for label, values in columns.items():
            label_codes(values, Named.of(label, f"The {name} column {label!r}"), index, remedy)
        return cls(*pd.MultiIndex.from_frame(columns).to_flat_index().factorize())


class Arrangement(NamedTuple):
    """The rows that are kept, in time order and with each group's rows adjacent."""

    rows: IntArray | None  # None if no row moves
    group_starts: IntArray
    group_labels: pd.Index | None  # None if each unit is its own group

    @property
    def grouped(self) -> bool:
        return self.group_labels is not None

    def take(self, values: NDArray[Kind]) -> NDArray[Kind]:
        """From values in the user's row order."""
        return np.ascontiguousarray(values if self.rows is None else values.take(self.rows, axis=0))

    def take_any(self, values: NDArray[Kind] | None) -> NDArray[Kind] | None:
        return None if values is None else self.take(values)


def arrange(rows: IntArray | None, kept: BoolArray, grouping: Grouping | None) -> Arrangement:
    """Groups take their place before rows are dropped: a lost outcome must not move one."""
    if grouping is not None:
        rows = _gathered(rows, grouping.codes)
    if not kept.all():
        rows = np.flatnonzero(kept) if rows is None else rows[kept[rows]]
    if grouping is None or not grouping.joint:
        return Arrangement(rows, np.arange(np.count_nonzero(kept) + 1), None)
    codes = grouping.codes if rows is None else grouping.codes[rows]
    starts = np.flatnonzero(np.diff(codes, prepend=-1, append=-1))
    return Arrangement(rows, starts, grouping.labels[codes[starts[:-1]]])


def _gathered(rows: IntArray | None, codes: IntArray) -> IntArray | None:
    """The order in which each group's rows follow its first. Codes count by first appearance."""
    if rows is not None:
        codes, _ = pd.factorize(codes[rows])
    if (codes[1:] >= codes[:-1]).all():
        return rows
    together = np.argsort(codes, kind="stable")
    return together if rows is None else rows[together]
