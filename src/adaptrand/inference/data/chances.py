"""Each unit's probabilities: as logged, or from a replay of the design."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, Column, FloatArray, IntArray, Table
from adaptrand._validation import (
    as_frame,
    as_series,
    called,
    check_table,
    first_true,
    is_number,
    name_row,
    read_propensity,
    row_error,
    spell,
)
from adaptrand.designs import Design, Runner
from adaptrand.exceptions import ImpossibleAssignmentError, InputError
from adaptrand.inference.data.arguments import Arguments
from adaptrand.inference.data.log import PropensitySource
from adaptrand.inference.data.shares import is_shares
from adaptrand.inference.data.timing import Grouping, Timing, time_ranks
from adaptrand.inference.data.units import Units

Pandas = TypeVar("Pandas", pd.Series, pd.DataFrame)


class Chances(NamedTuple):
    """In the user's row order."""

    source: PropensitySource
    grouping: Grouping | None  # the user's or, after a replay, the design's own
    own: FloatArray | None = None  # of the arm assigned; None if arms' shares are yet to be counted
    table: FloatArray | None = None  # units x arms
    replay_needs_ties: bool = True  # a replay could depend on the order of tied rows


def read_chances(given: Arguments, units: Units, timing: Timing, fixed: bool) -> Chances:
    """An estimator for a ``fixed`` design keeps the user's groups, whatever the design's are."""
    grouping = None if given.groups is None else Grouping.read(given.groups, units.index)
    chances = _read_chances(given, units, timing, grouping, fixed)
    if given.concurrent and chances.table is None:
        raise InputError(
            f"{spell('concurrent', True)} needs every arm's probability, with 0 where the arm was "
            f"closed. Give {spell('propensity')} a column for each arm.",
            "concurrent",
        )
    return chances


def _read_chances(
    given: Arguments, units: Units, timing: Timing, grouping: Grouping | None, fixed: bool
) -> Chances:
    if given.propensity is None:
        return Chances("none", grouping)
    if is_shares(given.propensity):
        return Chances("shares", grouping)
    if given.design is not None:
        return _replayed(given.design, given, units, timing, grouping, fixed)
    own, table = read_propensity(
        given.propensity, units.arm, units.arms, units.index, units.kept, given.concurrent
    )
    if is_number(given.propensity):
        return Chances("number", grouping, own, table)
    return Chances("column" if table is None else "table", grouping, own, table)


class _Replayed(NamedTuple):
    """In the user's row order."""

    table: FloatArray  # units x the design's arms
    groups: pd.Series | None  # of dependent draws


@dataclass(frozen=True, eq=False)
class _Replay:
    design: Design
    units: Units
    exog: Table | None
    batches: Column | None

    def in_order(self, rows: IntArray | None) -> _Replayed:
        def in_time(values: Pandas) -> Pandas:
            values = values.set_axis(self.units.index)
            return values if rows is None else values.iloc[rows]

        table, groups = Runner(self.design).replay(
            in_time(as_series(self.units.arm_column, "arm")),
            None if self.exog is None else in_time(as_frame(self.exog, "design_exog")),
            None if self.batches is None else in_time(as_series(self.batches, "groups")),
            in_time(pd.Series(self.units.y)),
        )
        back = slice(None) if rows is None else np.argsort(rows)
        if groups is None:
            return _Replayed(table[back], None)
        return _Replayed(table[back], as_series(groups, "groups").iloc[back])


def _replayed(
    design: Design,
    given: Arguments,
    units: Units,
    timing: Timing,
    grouping: Grouping | None,
    fixed: bool,
) -> Chances:
    # A fixed estimator's groups are strata, unless the design has a use for groups.
    are_strata = fixed and not (design.traits.joint or design.traits.reads_outcomes)
    batches = None if are_strata else given.groups
    if batches is None and given.strata is not None and _draws_each_block_alone(design):
        batches = Grouping.read(given.strata, units.index, "strata").codes
    replay = _Replay(design, units, given.design_exog, batches)
    needs_ties = _needs_ties(replay, timing, grouping)

    replayed = replay.in_order(timing.rows)
    table = replayed.table[:, [list(design.arms).index(label) for label in units.arms]]
    own = check_table(table, units.arm, units.arms, units.index, units.kept)

    keeps_users_groups = fixed and grouping is not None
    if not keeps_users_groups:
        if replayed.groups is not None:
            grouping = Grouping.read(replayed.groups, units.index)
        elif grouping is not None:
            grouping = grouping._replace(joint=False)
    return Chances("design", grouping, own, table, needs_ties)


def _draws_each_block_alone(design: Design) -> bool:
    """As complete randomization does, whose blocks are then the strata."""
    return design.traits.blocked and not design.traits.reads_history


def _needs_ties(replay: _Replay, timing: Timing, grouping: Grouping | None) -> bool:
    """Whether the replay may depend on the order of tied rows. If that is unknown, refuse."""
    tied = timing.tied
    if not replay.design.traits.reads_history or tied is None or not tied.any():
        return True
    rows = np.arange(len(replay.units.index)) if timing.rows is None else timing.rows
    if grouping is not None:  # the order within a batch is immaterial
        tied = tied & (np.diff(grouping.codes[rows]) != 0)
    if not tied.any() or _ties_are_harmless(replay, tied, rows):
        return False
    if timing.rows is not None:  # the rows are not in time order, so they cannot settle the ties
        raise _unknown_sequence(tied, rows, replay.units.index)
    return True


def _ties_are_harmless(replay: _Replay, tied: BoolArray, rows: IntArray) -> bool:
    """Whether tied rows replay alike forwards, backwards and shuffled, as those of a batch do."""
    time = time_ranks(tied)
    forwards = np.arange(len(rows))
    shuffled = np.random.default_rng(0).random(len(rows))
    try:
        first = replay.in_order(rows)
        for tie_breaker in (-forwards, shuffled):
            other = replay.in_order(rows[np.lexsort((tie_breaker, time))])
            if not np.allclose(other.table, first.table, rtol=1e-9, atol=0):
                return False
            if not np.array_equal(np.asarray(other.groups), np.asarray(first.groups)):
                return False
    except ImpossibleAssignmentError:
        return False
    return True


def _unknown_sequence(tied: BoolArray, rows: IntArray, index: pd.Index) -> ValueError:
    first = first_true(tied)
    rest = (
        f" and {name_row(index, rows[first + 1])}, but this design is replayed in the exact order "
        f"of assignment. Pass a sequence number as {called('order')}, or the logged probabilities. "
        f"If rows of one time were a batch, pass the times as {spell('groups')} too."
    )
    return row_error("order", "is the same", index, rows[first], rest)
