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


def n_candidates(wanted: int, units: int) -> int:
    """``wanted``, rounded up to whole cycles of shifts."""
    return -(-wanted // units) * units


def draw_candidates(counts: Counts, size: int, seed: Sequence[int]) -> NDArray[np.int32]:
    """Random assignments with all their cyclic shifts, so that every unit meets every arm."""
    units = sum(counts)
    # Raw bits are the part of numpy.random that never changes, and replays depend on them.
    keys = np.random.PCG64(seed).random_raw((size // units, units))
    drawn = np.repeat(np.arange(len(counts), dtype=np.int32), counts)[keys.argsort(axis=1)]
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

    def accept(self, terms: FloatArray, offsets: FloatArray, rule: Rule) -> Accepted:
        sums = listed_sums(self.assignments, terms)
        return ListedAccepted(self.assignments, len(self.counts), sums, offsets, rule)
