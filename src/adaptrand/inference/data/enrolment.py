"""The order in which units were enrolled, and where an interim look may cut it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray, IntArray, Table
from adaptrand._validation import as_frame, group_codes
from adaptrand.designs import Design
from adaptrand.inference.data.arguments import Arguments
from adaptrand.inference.data.chances import Chances, read_chances
from adaptrand.inference.data.names import Logged
from adaptrand.inference.data.timing import Grouping, read_timing
from adaptrand.inference.data.units import read_units

# Once so many strata have come whole, one after another, they are taken for blocks such as pairs.
_RUNS_OF_BLOCKS = 10


@dataclass(frozen=True, eq=False)
class Enrolment:
    """Every unit in order of assignment, with an outcome or not. A unit's *time* is its place.

    A *set* is a block or cluster, which a look takes whole, or else one unit.
    """

    rows: IntArray  # each unit's position in the user's input
    index: pd.Index  # of that input
    gaps: BoolArray  # whether each unit lacks some outcome
    is_open: BoolArray | None  # units x arms, if any arm was ever closed
    #: The time from which the final look takes each unit: when its set began, or its own if the
    #: sets fill one unit at a time. Later units then change no verdict.
    begun: IntArray
    #: The time from which a look may take the set: infinite while it may have a free place.
    ready: FloatArray
    #: Some set was joined by a unit after a later set began, and nothing says when it is whole.
    has_overlaps: bool

    @property
    def n_units(self) -> int:
        return len(self.rows)

    def interim(self, size: int, end: int) -> BoolArray | None:
        """The first sets to be ready that hold ``size`` units, if they were before time ``end``."""
        if size > self.n_units:
            return None
        time = np.partition(self.ready, size - 1)[size - 1]
        return self.ready <= time if time < end else None

    def final(self, size: int) -> BoolArray | None:
        """The first ``size`` units, with any others that were drawn together with them."""
        return self.begun < size if size <= self.n_units else None


class _Blocks(NamedTuple):
    codes: IntArray  # in time order
    strata: Table | None  # in the user's order, if the blocks fill within strata


def read_enrolment(given: Arguments, fixed: bool, strata_are_blocks: bool) -> Enrolment:
    """The arguments have been through ``read_log``, and ``fixed`` means what it does there."""
    given = given.with_frames()
    units = read_units(given, partial=False)
    timing = read_timing(given, units)
    chances = read_chances(given, units, timing, fixed)
    times = np.arange(len(units.index))
    # A shuffle serves the learner alone.
    rows = times if timing.rows is None or given.is_shuffled else timing.rows

    begun = times
    if given.strata is not None:
        strata = Grouping.read(given.strata, units.index, "strata").codes[rows]
        begun = _earliest(times, strata) if strata_are_blocks else _begun_if_blocks(strata)
    if given.clusters is not None:
        begun = _earliest(begun, group_codes(given.clusters, units.index, "clusters")[0][rows])
    design = given.propensity.design if isinstance(given.propensity, Logged) else given.design
    blocks = _read_blocks(given, chances, units.index, rows)
    if blocks is not None:
        begun = _earliest(begun, blocks.codes)
    ready = begun.astype(float)
    has_overlaps = bool((np.diff(begun) < 0).any())
    if blocks is not None and design is not None and _fills_blocks(design):
        ready = _finished(blocks.codes, _strata(design, blocks.strata, len(rows))[rows])
        ready = np.minimum(ready, _filled(blocks.codes, design, chances.table, rows))
        has_overlaps = False
        begun = times

    is_open = None
    if chances.table is not None and (chances.table == 0).any():
        is_open = chances.table[rows] != 0
    gaps = np.asarray(np.isnan(units.outcomes[rows]).any(axis=1))
    return Enrolment(rows, units.index, gaps, is_open, begun, ready, has_overlaps)


def _read_blocks(
    given: Arguments, chances: Chances, index: pd.Index, rows: IntArray
) -> _Blocks | None:
    logged = given.propensity
    if isinstance(logged, Logged) and logged.groups is not None:
        return _Blocks(Grouping.read(logged.groups, index).codes[rows], logged.exog)
    if chances.grouping is None or not chances.grouping.joint:
        return None
    return _Blocks(chances.grouping.codes[rows], given.design_exog)


def _earliest(times: IntArray, sets: IntArray) -> IntArray:
    """For each unit, the least time in its set."""
    return pd.Series(times).groupby(sets).transform("min").to_numpy()


def _begun_if_blocks(strata: IntArray) -> IntArray:
    """Strata such as sites enrol side by side, and a look takes some of each. Pairs stay whole."""
    times = np.arange(len(strata))
    is_new = np.diff(strata, prepend=-1) != 0
    run = is_new.cumsum()
    has_resumed = np.logical_or.accumulate(is_new & pd.Index(strata).duplicated())
    are_blocks = (run > _RUNS_OF_BLOCKS) & ~has_resumed
    return np.where(are_blocks, _earliest(times, run), times)


# Permuted blocks, which fill side by side.


def _fills_blocks(design: Design) -> bool:
    return design.traits.stratified and design.traits.cluster is None


def _strata(design: Design, exog: Table | None, n_units: int) -> IntArray:
    table = pd.DataFrame() if exog is None else as_frame(exog, "design_exog")
    if design.covariates is not None:
        table = table[[name if name in table else str(name) for name in design.covariates]]
    if table.shape[1] == 0:
        return np.zeros(n_units, dtype=np.intp)
    columns = [values for _, values in table.items()]
    return table.groupby(columns, dropna=False, observed=True, sort=False).ngroup().to_numpy()


def _finished(blocks: IntArray, strata: IntArray) -> FloatArray:
    """For each unit, a time just before its stratum's next block began, which ended its own."""
    block, _ = pd.factorize(blocks)
    _, firsts = np.unique(block, return_index=True)
    nexts = pd.Series(firsts).groupby(strata[firsts]).shift(-1).fillna(np.inf).to_numpy()
    return np.asarray(nexts[block] - 0.5)


def _filled(
    blocks: IntArray, design: Design, chances: FloatArray | None, rows: IntArray
) -> FloatArray:
    """For each unit, the time at which its block reached the design's largest size, if it did."""
    by_block = pd.Series(np.arange(len(blocks))).groupby(blocks)
    is_full = by_block.transform("size").to_numpy() == design.traits.largest_block
    if chances is not None:  # a change of arms may change the sizes
        is_full &= ((chances[rows] > 0) == (chances[rows[0]] > 0)).all(axis=1)
    return np.where(is_full, by_block.transform("max"), np.inf)
