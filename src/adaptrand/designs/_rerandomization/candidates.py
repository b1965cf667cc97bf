"""A random set of assignments, for blocks too large to enumerate."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from adaptrand._typing import FloatArray
from adaptrand.designs._allocation import Counts
from adaptrand.designs._rerandomization.acceptance import (
    Accepted,
    ListedAccepted,
    Rule,
    listed_sums,
)
from adaptrand.designs._rerandomization.candidate_costs import Workload
from adaptrand.designs._rerandomization.cycles import Cycles
from adaptrand.designs._rerandomization.shifted import ShiftedAccepted, n_laws

_KEYS_AT_ONCE = 2**18
# A list this short is scored in less time than transforms take to set up.
_SHORT_LIST_CELLS = 2**15
# Only a metric's weight, of tens of millions, gives larger terms. The rounding of a list's sums
# may then break ties, and a recorded experiment replays only if they are broken in the same way.
_LARGEST_TERM = 1e4


def n_candidates(wanted: int, units: int) -> int:
    """``wanted``, rounded up to whole cycles of shifts."""
    return -(-wanted // units) * units


def draw_cycles(counts: Counts, size: int, seed: Sequence[int]) -> NDArray[np.integer]:
    """The random assignments whose cyclic shifts are the ``size`` candidates."""
    units = sum(counts)
    in_order = np.arange(len(counts), dtype=np.min_scalar_type(len(counts))).repeat(counts)
    drawn = np.empty((size // units, units), dtype=in_order.dtype)
    # Raw bits are the part of numpy.random that never changes, and replays depend on them.
    bits = np.random.PCG64(seed)
    strip = max(1, _KEYS_AT_ONCE // units)
    for start in range(0, len(drawn), strip):
        rows = drawn[start : start + strip]
        rows[:] = in_order[bits.random_raw(rows.shape).argsort(axis=1)]
    return drawn


def draw_candidates(counts: Counts, size: int, seed: Sequence[int]) -> NDArray[np.int32]:
    """Random assignments with all their cyclic shifts, so that every unit meets every arm."""
    units = sum(counts)
    drawn = draw_cycles(counts, size, seed).astype(np.int32)
    shifts = sliding_window_view(np.hstack([drawn, drawn[:, :-1]]), units, axis=1)
    return np.ascontiguousarray(shifts.reshape(size, units))


@dataclass(frozen=True)
class Candidates:
    """One block's candidates, for one rounding of its arm counts."""

    counts: Counts
    size: int
    seed: Sequence[int]

    @cached_property
    def assignments(self) -> NDArray[np.int32]:
        return draw_candidates(self.counts, self.size, self.seed)

    @cached_property
    def cycles(self) -> Cycles:
        return Cycles(draw_cycles(self.counts, self.size, self.seed), self.counts)

    def accept(self, terms: FloatArray, offsets: FloatArray, rule: Rule) -> Accepted:
        """By the quicker of two routes, which accept the same candidates in the same order."""
        if self._is_better_listed(terms, offsets, rule):
            sums = listed_sums(self.assignments, terms)
            return ListedAccepted(self.assignments, len(self.counts), sums, offsets, rule)
        return ShiftedAccepted(self.cycles, terms, offsets, rule)

    def _is_better_listed(self, terms: FloatArray, offsets: FloatArray, rule: Rule) -> bool:
        if self.size * len(terms) <= _SHORT_LIST_CELLS:
            return True
        work = Workload(self.size, *terms.shape)
        if not work.fits_in_a_list:
            return False
        with_list = work.listed_seconds(len(offsets), rule.best)
        if with_list < work.transform_seconds(n_laws(offsets), rule.best):
            return True
        return bool(np.abs(terms).max() > _LARGEST_TERM)
