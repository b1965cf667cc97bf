"""A random set of assignments, for blocks too large to enumerate."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from adaptrand.designs._allocation import Counts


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
