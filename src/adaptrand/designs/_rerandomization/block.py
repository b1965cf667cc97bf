"""All the assignments of a large block, held as tables of half-block sums."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from adaptrand._kernels.enumeration import INSTRUCTION_SETS, Pass, Split, expand, unrank
from adaptrand._progress import ProgressBar
from adaptrand._threads import get_num_threads, in_threads
from adaptrand._typing import FloatArray
from adaptrand.designs._allocation import Counts, divisions, n_assignments

# The widest that the processor has. Results do not depend on it.
instruction_set = INSTRUCTION_SETS[-1]
# Pairs times dimensions in one call of the kernel: a fraction of a second at worst.
TASK_WORK = 2**32
# Below this much work in a sweep, starting threads costs more than it saves.
THREADED_WORK = 2**28
# Tables up to this size are kept between passes. Larger ones are built again, a few at a time.
KEPT_BYTES = 2**30
WORKING_BYTES = 3 * 2**30
_BRANCH = 256


class Halves(NamedTuple):
    """The arm counts of a block's first and second half, and their numbers of assignments."""

    row_counts: Counts
    rows: int
    column_counts: Counts
    columns: int

    def assignments(self, side: int, ranks: NDArray[Any]) -> NDArray[np.int32]:
        """The first half's (side 0) or the second's (side 1) assignments with these ranks."""
        if side == 0:
            return unrank(self.row_counts, self.rows, ranks)
        return unrank(self.column_counts, self.columns, ranks)


@lru_cache(maxsize=32)
def halves(counts: Counts, n_first: int | None = None) -> tuple[Halves, ...]:
    """Each way to share the arm counts between the halves."""
    found = []
    for first in divisions(counts, sum(counts) // 2 if n_first is None else n_first):
        second = tuple(total - taken for total, taken in zip(counts, first, strict=True))
        found.append(Halves(first, n_assignments(first), second, n_assignments(second)))
    return tuple(found)


def table_bytes(split: Halves, dim: int) -> int:
    return (split.rows + split.columns) * (13 * dim + 32)


def pair_counts(arm: NDArray[np.int32], weights: NDArray[Any], n_arms: int) -> FloatArray:
    """Arms x units x units: the total weight of the assignments that put both in the arm."""
    n_units = arm.shape[1]
    both = np.zeros((n_arms, n_units, n_units))
    strip = 2**22 // (n_units + 1) + 1  # keeps the indicators small
    for start, z in product(range(0, len(arm), strip), range(n_arms)):
        member = (arm[start : start + strip] == z).astype(float)
        both[z] += member.T * weights[start : start + strip] @ member
    return both


@dataclass
class Sweep:
    """One pass: the assignments at or below ``low``, and those in the band above it."""

    below: int = 0
    inside: int = 0
    least: float = math.inf
    most: float = -math.inf
    kept: FloatArray = field(default_factory=lambda: np.empty(0))
    #: For each split that accepts any, by rank: its rows' counts and its columns'.
    counts: dict[int, Sequence[NDArray[np.uint32]]] = field(default_factory=dict)


class Block:
    """Assignments z with the given arm counts, scored by ``|offset + sum_i terms[i, z_i]|^2``."""

    def __init__(
        self, terms: FloatArray, offset: FloatArray, counts: Counts, n_first: int | None = None
    ) -> None:
        self.terms, self.offset, self.counts = terms, offset, counts
        self.size = n_assignments(counts)
        self._halves = halves(counts, n_first)
        # Where swapping two arms changes no score, the later splits mirror the earlier ones.
        even = len(counts) == 2 and counts[0] == counts[1] and not offset.any()
        symmetric = even and np.array_equal(terms[:, 0], -terms[:, 1])
        n_mirrored = len(self._halves) // 2 if symmetric else 0
        self._n_own = len(self._halves) - n_mirrored
        self._copies = [2] * n_mirrored + [1] * (self._n_own - n_mirrored)
        self._pairs = [each.rows * each.columns for each in self._halves[: self._n_own]]
        sizes = [table_bytes(each, len(offset)) for each in self._halves[: self._n_own]]
        self._pair_work = len(offset) + 5
        self._threads = get_num_threads() if self.size * self._pair_work >= THREADED_WORK else 0
        self._splits: dict[int, Split] = {}
        if sum(sizes) <= KEPT_BYTES:
            self._splits = dict(enumerate(self._map(self._split, range(self._n_own))))
        else:
            self._threads = max(1, min(self._threads, WORKING_BYTES // max(sizes)))

    def _map(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
        return in_threads(function, tasks, self._threads) if self._threads else map(function, tasks)

    def _split(self, number: int) -> Split:
        return self._splits.get(number) or Split(self.terms, self.offset, *self._halves[number])

    def given(self, unit: int, arm: int) -> "Block":
        """The assignments that put ``unit`` in ``arm``."""
        counts = tuple(count - (z == arm) for z, count in enumerate(self.counts))
        return Block(np.delete(self.terms, unit, 0), self.offset + self.terms[unit, arm], counts)

    def sample(self, size: int) -> FloatArray:
        """About ``size`` imbalances, spread evenly over the block."""
        assignments = np.multiply(self._pairs, self._copies)
        ends = np.rint(np.cumsum([0, *assignments]) * (size / self.size))
        quotas = np.diff(ends)

        def from_split(number: int) -> FloatArray:
            return self._split(number).sample(int(quotas[number]))

        return np.concatenate(list(self._map(from_split, np.flatnonzero(quotas).tolist())))

    @contextmanager
    def _passes(
        self, begin: Callable[[Split], Pass], end: Callable[[int, Pass], Any], small_first: bool
    ) -> Iterator[Iterator[Any]]:
        """What ``end`` makes of each pass. A large split is shared among threads, if it is kept."""
        code = INSTRUCTION_SETS.index(instruction_set)
        stop = threading.Event()
        lock = threading.Lock()
        total = sum(self._pairs)
        shared = self._threads > 1 and bool(self._splits)
        tasks = []
        for i in sorted(range(self._n_own), key=self._pairs.__getitem__, reverse=not small_first):
            n_parts = 1 + shared * 2 * self._threads * self._pairs[i] // total
            tasks += [(i, part, n_parts) for part in range(n_parts)]

        def run(task: tuple[int, int, int]) -> Any:
            number, part, n_parts = task
            own = begin(split := self._split(number))
            step = TASK_WORK // (_BRANCH * split.column_points * self._pair_work)
            step = max(1, min(step, split.branches // (4 * n_parts - 3)))
            for first in range(part * step, split.branches, n_parts * step):
                if stop.is_set():
                    return None
                own.run(code, first, first + step)
                with lock:
                    done = min(step, split.branches - first) / split.branches
                    bar.update(round(done * self._pairs[number] * self._copies[number]))
            return end(number, own)

        with ProgressBar(self.size, f"Scoring {self.size:.2g} assignments", "") as bar:
            try:
                yield self._map(run, tasks)
            finally:
                stop.set()

    def sweep(self, low: float, high: float, stride: int = 1, capacity: int = 0) -> Sweep:
        """Count at ``low``; keep every ``stride``-th value in (low, high], up to ``capacity``.

        With no band, it also counts by rank.
        """

        def end(number: int, own: Pass) -> Any:
            found = own.found()
            return number, found, own.finish() if low == high and found[0] else None

        total, kept, room = Sweep(), [], capacity
        with self._passes(lambda s: Pass(s, low, high, stride, capacity, 0), end, False) as passes:
            for number, (below, inside, least, most, values), counts in passes:
                copies = self._copies[number]
                total.below += copies * below
                total.inside += copies * inside
                total.least, total.most = min(total.least, least), max(total.most, most)
                kept.append(values[:room].repeat(copies)[:room])
                room -= len(kept[-1])
                if counts is not None:
                    earlier = total.counts.get(number)
                    total.counts[number] = list(map(np.add, earlier, counts)) if earlier else counts
        for number, counts in list(total.counts.items()):
            if self._copies[number] == 2:
                total.counts[len(self._halves) - 1 - number] = [each[::-1] for each in counts]
        total.kept = np.concatenate(kept)
        return total

    def smallest(self, k: int) -> float:
        """The k-th smallest imbalance, in one pass whose bound falls as it goes."""
        best, lock = [np.full(k, math.inf)], threading.Lock()

        def end(number: int, own: Pass) -> None:
            with lock:
                values = np.append(best[0], own.found()[-1].repeat(self._copies[number]))
                best[0] = np.partition(values, k - 1)[:k]

        def begin(split: Split) -> Pass:
            return Pass(split, -1, math.nextafter(best[0][-1], -1), 1, k + k // 2 + 4, k)

        with self._passes(begin, end, small_first=True) as passes:
            list(passes)
        return float(best[0][-1])

    def cell_counts(self, sweep: Sweep) -> NDArray[np.int64]:
        """Units x arms: how many of the sweep's accepted assignments put each unit in each arm."""

        def cells(number: int) -> NDArray[np.int64]:
            half, (rows, columns) = self._halves[number], sweep.counts[number]
            own = np.vstack((expand(half.row_counts, rows), expand(half.column_counts, columns)))
            return own + own[:, ::-1] if self._copies[number] == 2 else own

        own = [number for number in sweep.counts if number < self._n_own]
        return sum(self._map(cells, own), np.zeros(self.terms.shape[:2], dtype=np.int64))

    def pair_counts(self, cut: float) -> FloatArray:
        """Arms x units x units: how many assignments at or below the cut put both in the arm.

        A sweep counts the pairs within each half, and the three ways to pair off the block's
        quarters put every two units in one half.
        """
        n_units, n_arms = self.terms.shape[:2]
        both = np.zeros((n_arms, n_units, n_units))
        for partner in (1, 2, 3):
            in_first = np.isin(np.arange(n_units) % 4, (0, partner))
            sides = np.flatnonzero(in_first), np.flatnonzero(~in_first)
            block = Block(
                self.terms[np.concatenate(sides)], self.offset, self.counts, len(sides[0])
            )
            sweep = block.sweep(cut, cut)
            for side, units in enumerate(sides):
                total = np.zeros((n_arms, len(units), len(units)))
                for number, counts in sweep.counts.items():
                    ranks = np.flatnonzero(counts[side])
                    arm = block._halves[number].assignments(side, ranks)
                    total += pair_counts(arm, counts[side][ranks], n_arms)
                both[:, units[:, None], units] = total
        return both

    def accepted(self, sweep: Sweep, cut: float, which: NDArray[np.int64]) -> NDArray[np.int32]:
        """Accepted assignments by number, in order of split, row and column."""
        arm, start = np.empty((len(which), len(self.terms)), dtype=np.int32), 0
        for number, (by_row, _) in sorted(sweep.counts.items()):
            end = start + int(by_row.sum(dtype=np.int64))
            if len(members := np.flatnonzero((start <= which) & (which < end))):
                arm[members] = self._accepted(number, by_row, cut, which[members] - start)
            start = end
        return arm

    def _accepted(
        self, number: int, by_row: NDArray[np.uint32], cut: float, which: NDArray[np.int64]
    ) -> NDArray[np.int32]:
        if number >= self._n_own:
            mirror = len(self._halves) - 1 - number
            last = int(by_row.sum(dtype=np.int64)) - 1
            return 1 - self._accepted(mirror, by_row[::-1], cut, last - which)
        split = self._split(number)
        ends = by_row.cumsum(dtype=np.int64)
        rows = np.searchsorted(ends, which, side="right")
        columns = np.empty_like(which)
        in_order = np.argsort(rows)
        for members in np.split(in_order, np.flatnonzero(np.diff(rows[in_order])) + 1):
            row = rows[members[0]]
            columns[members] = split.accepted_columns(row, cut)[which[members] - ends[row]]
        half = self._halves[number]
        return np.hstack((half.assignments(0, rows), half.assignments(1, columns)))
