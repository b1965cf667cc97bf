"""All the assignments of a large block, held as tables of half-block sums."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from adaptrand._kernels.enumeration import INSTRUCTION_SETS, LEAF, Split
from adaptrand._progress import ProgressBar
from adaptrand._threads import in_threads
from adaptrand._typing import FloatArray
from adaptrand.designs._allocation import Counts, divisions, n_assignments

# The widest that the processor has. Results do not depend on it.
instruction_set = INSTRUCTION_SETS[-1]
# Pairs times dimensions in one call of the kernel: a fraction of a second at worst.
TASK_WORK = 2**30
# Below this much work in a sweep, starting threads costs more than it saves.
THREADED_WORK = 2**28


class Halves(NamedTuple):
    """The arm counts of a block's first and second half, and their numbers of assignments."""

    row_counts: Counts
    rows: int
    column_counts: Counts
    columns: int


@lru_cache(maxsize=32)
def halves(counts: Counts, n_first: int | None = None) -> tuple[Halves, ...]:
    """Each way to share the arm counts between the halves."""
    found = []
    for first in divisions(counts, sum(counts) // 2 if n_first is None else n_first):
        second = tuple(total - taken for total, taken in zip(counts, first, strict=True))
        found.append(Halves(first, n_assignments(first), second, n_assignments(second)))
    return tuple(found)


def table_bytes(counts: Counts, dim: int) -> int:
    entries = sum(each.rows + each.columns for each in halves(counts))
    return entries * (13 * dim + 24)


def unrank(counts: Counts, ranks: NDArray[np.intp]) -> NDArray[np.int32]:
    """The assignments at these places in lexicographic order."""
    left, size = np.tile(counts, (len(ranks), 1)), np.full(len(ranks), n_assignments(counts))
    arm, each = np.empty((len(ranks), sum(counts)), dtype=np.int32), np.arange(len(ranks))
    for unit in range(arm.shape[1]):
        parts = size[:, None] * left // (arm.shape[1] - unit)
        ends = parts.cumsum(axis=1)
        arm[:, unit] = z = (ranks[:, None] >= ends).sum(axis=1)
        size, left[each, z] = parts[each, z], left[each, z] - 1
        ranks = ranks - ends[each, z] + size
    return arm


def pair_counts(arm: NDArray[np.int32], weights: NDArray[Any], n_arms: int) -> FloatArray:
    """Arms x units x units: the total weight of the assignments that put both in the arm."""
    both, strip = np.zeros((n_arms, arm.shape[1], arm.shape[1])), 2**22 // (arm.shape[1] + 1) + 1
    for start, z in product(range(0, len(arm), strip), range(n_arms)):
        member = (arm[start : start + strip] == z).astype(float)
        both[z] += member.T * weights[start : start + strip] @ member
    return both


@dataclass
class Sweep:
    """One pass: the assignments at or below ``low``, and those in the band above it."""

    row_counts: list[NDArray[np.uint32]]
    column_counts: list[NDArray[np.uint32]]
    below: int
    inside: int
    least: float
    most: float
    kept: FloatArray


class Block:
    """Assignments z with the given arm counts, scored by ``|offset + sum_i terms[i, z_i]|^2``."""

    def __init__(
        self, terms: FloatArray, offset: FloatArray, counts: Counts, n_first: int | None = None
    ) -> None:
        self.terms, self.offset, self.counts = terms, offset, counts
        self.size = n_assignments(counts)
        self._pair_work = len(offset) + 5
        self._map: Any = in_threads if self.size * self._pair_work >= THREADED_WORK else map
        self._halves = halves(counts, n_first)
        self.splits: list[Split] = list(
            self._map(lambda each: Split(terms, offset, *each), self._halves)
        )

    def given(self, unit: int, arm: int) -> "Block":
        """The assignments that put ``unit`` in ``arm``."""
        counts = tuple(count - (z == arm) for z, count in enumerate(self.counts))
        return Block(np.delete(self.terms, unit, 0), self.offset + self.terms[unit, arm], counts)

    def sample(self, size: int) -> FloatArray:
        """About ``size`` imbalances, spread evenly over the block."""
        pairs = np.cumsum([0] + [split.rows * split.columns for split in self.splits])
        ends = np.rint(pairs * (size / self.size)).astype(int)
        values = np.empty(ends[-1])
        for split, start, end in zip(self.splits, ends[:-1], ends[1:], strict=True):
            split.sample(values[start:end])
        return values

    def _tasks(self) -> Iterator[tuple[int, int, int]]:
        for number, split in enumerate(self.splits):
            leaves = max(1, TASK_WORK // (LEAF * split.columns * self._pair_work))
            for first in range(0, split.row_leaves, leaves):
                yield number, first, min(first + leaves, split.row_leaves)

    def sweep(self, low: float, high: float, stride: int = 1, capacity: int = 0) -> Sweep:
        """Count at ``low``; keep every ``stride``-th value in (low, high], up to ``capacity``."""
        code = INSTRUCTION_SETS.index(instruction_set)
        rows = [np.zeros(split.row_leaves * LEAF, np.uint32) for split in self.splits]
        columns = [np.zeros(split.column_leaves * LEAF, np.uint32) for split in self.splits]
        inside, least, most, kept, room = 0, math.inf, -math.inf, [], capacity

        def run(task: tuple[int, int, int]) -> Any:
            number, first, last = task
            limits = low, high, stride, capacity
            return self.splits[number].sweep(code, first, last, *limits, rows[number])

        tasks = list(self._tasks())
        with ProgressBar(len(tasks), f"Scoring {self.size:.2g} assignments", "part") as bar:
            for (number, _, _), result in zip(tasks, self._map(run, tasks), strict=True):
                by_column, found, smallest, largest, values = result
                columns[number] += by_column
                inside, least, most = inside + found, min(least, smallest), max(most, largest)
                kept.append(values if len(values) <= room else values[:room].copy())
                room -= len(kept[-1])
                bar.update()
        below = sum(int(counts.sum(dtype=np.int64)) for counts in rows)
        return Sweep(rows, columns, below, inside, least, most, np.concatenate(kept))

    def cell_counts(self, sweep: Sweep) -> NDArray[np.int64]:
        """Units x arms: how many of the sweep's accepted assignments put each unit in each arm."""
        tasks = list(zip(self.splits, sweep.row_counts, sweep.column_counts, strict=True))
        return np.sum(list(self._map(lambda task: Split.expand(*task), tasks)), axis=0)

    def pair_counts(self, cut: float) -> FloatArray:
        """Arms x units x units: how many assignments at or below the cut put both in the arm.

        A sweep counts the pairs within each half, and the three ways to pair off the block's
        quarters put every two units in one half.
        """
        n_units, n_arms = self.terms.shape[:2]
        both, quarters = np.zeros((n_arms, n_units, n_units)), np.arange(n_units) % 4
        for partner in (1, 2, 3):
            sides = [
                np.flatnonzero(np.isin(quarters, (0, partner)) == is_first) for is_first in (1, 0)
            ]
            block = Block(
                self.terms[np.concatenate(sides)], self.offset, self.counts, len(sides[0])
            )
            sweep = block.sweep(cut, cut)
            for side, (units, slots) in enumerate(
                zip(sides, (sweep.row_counts, sweep.column_counts), strict=True)
            ):
                total = np.zeros((n_arms, len(units), len(units)))
                for split, half, counts in zip(block.splits, block._halves, slots, strict=True):
                    weights = split.by_rank(counts, side)
                    ranks = np.flatnonzero(weights)
                    total += pair_counts(
                        unrank(half.column_counts if side else half.row_counts, ranks),
                        weights[ranks],
                        n_arms,
                    )
                both[:, units[:, None], units] = total
        return both

    def accepted(self, sweep: Sweep, cut: float, which: NDArray[np.int64]) -> NDArray[np.int32]:
        """Accepted assignments by number, in an order that the tiling does not affect."""
        by_row = np.concatenate(list(map(Split.by_rank, self.splits, sweep.row_counts)))
        ends = np.cumsum(by_row)
        rows = np.searchsorted(ends, which, side="right")
        first_rows = np.cumsum([0] + [split.rows for split in self.splits])
        arm = np.empty((len(which), len(self.terms)), dtype=np.int32)
        in_order = np.argsort(rows)
        for members in np.split(in_order, np.flatnonzero(np.diff(rows[in_order])) + 1):
            row = rows[members[0]]
            number = int(np.searchsorted(first_rows, row, side="right")) - 1
            arm[members] = self.splits[number].accepted(
                row - first_rows[number], cut, which[members] - (ends[row] - by_row[row])
            )
        return arm
