"""All the assignments of a large block, held as tables of half-block sums."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adaptrand._kernels.enumeration import INSTRUCTION_SETS, LEAF, Split
from adaptrand._typing import FloatArray
from adaptrand.designs._allocation import Counts, divisions, n_assignments

# The widest that the processor has. Results do not depend on it.
instruction_set = INSTRUCTION_SETS[-1]
# Pairs times dimensions in one call of the kernel: a fraction of a second at worst.
TASK_WORK = 2**31


def halves(counts: Counts) -> Iterator[tuple[Counts, Counts]]:
    """Each way to share the arm counts between the block's first and second half."""
    for first in divisions(counts, sum(counts) // 2):
        yield first, tuple(total - taken for total, taken in zip(counts, first, strict=True))


def table_bytes(counts: Counts, dim: int) -> int:
    entries = sum(n_assignments(a) + n_assignments(b) for a, b in halves(counts))
    return entries * (13 * dim + 24)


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

    def __init__(self, terms: FloatArray, offset: FloatArray, counts: Counts) -> None:
        self.terms, self.offset, self.counts = terms, offset, counts
        self.size = n_assignments(counts)
        self.splits = [
            Split(terms, offset, first, n_assignments(first), second, n_assignments(second))
            for first, second in halves(counts)
        ]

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
            leaves = max(1, TASK_WORK // (LEAF * split.columns * (len(self.offset) + 5)))
            for first in range(0, split.row_leaves, leaves):
                yield number, first, min(first + leaves, split.row_leaves)

    def sweep(self, low: float, high: float, stride: int = 1, capacity: int = 0) -> Sweep:
        """Count at ``low``; keep every ``stride``-th value in (low, high], up to ``capacity``."""
        code = INSTRUCTION_SETS.index(instruction_set)
        rows = [np.zeros(split.row_leaves * LEAF, np.uint32) for split in self.splits]
        columns = [np.zeros(split.column_leaves * LEAF, np.uint32) for split in self.splits]
        inside, least, most, kept, room = 0, math.inf, -math.inf, [], capacity
        for number, first, last in self._tasks():
            by_column, found, smallest, largest, values = self.splits[number].sweep(
                code, first, last, low, high, stride, capacity, rows[number]
            )
            columns[number] += by_column
            inside, least, most = inside + found, min(least, smallest), max(most, largest)
            kept.append(values if len(values) <= room else values[:room].copy())
            room -= len(kept[-1])
        below = sum(int(counts.sum(dtype=np.int64)) for counts in rows)
        return Sweep(rows, columns, below, inside, least, most, np.concatenate(kept))

    def cell_counts(self, sweep: Sweep) -> NDArray[np.int64]:
        """Units x arms: how many of the sweep's accepted assignments put each unit in each arm."""
        parts = map(Split.expand, self.splits, sweep.row_counts, sweep.column_counts)
        return np.sum(list(parts), axis=0)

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
