"""Sums over every cyclic shift of some assignments, by Fourier transform.

Shift s of an assignment a gives unit i the arm a[(i + s) % n]. So a sum over the units for every
shift, or over the shifts for every unit, is a circular correlation:

    (x * y)[s] = sum_i x[(i + s) % n] y[i] = ifft(fft(x) conj(fft(y)))[s].
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand.designs._allocation import Counts

# Numbers in one call of a transform: few enough to stay in the cache, if whole rows allow it.
TILE_CELLS = 2**16
# So many dimensions share each transform of an assignment, unless that takes more cells than this.
SLAB_DIMENSIONS = 32
SLAB_CELLS = 2**23
# A transform's time grows with its length's prime factors. Past this sum, padding is quicker.
_MOST_ODD_FACTORS = 31
# Counting costs as much by transform as it does directly with this many units of each shift.
_UNITS_PER_TRANSFORM = 20


@lru_cache(maxsize=256)
def transform_length(units: int) -> int:
    """``units`` if that length is quick; otherwise a quick one that holds two turns of a cycle."""
    rest, awkward = units, 0
    for factor in range(2, _MOST_ODD_FACTORS + 1):
        while rest % factor == 0:
            rest //= factor
            awkward += factor if factor > 5 else 0
    if rest == 1 and awkward <= _MOST_ODD_FACTORS:
        return units
    odd_parts = (3**threes * 5**fives for threes in range(4) for fives in range(8))
    return min(odd * 2 ** max(math.ceil(math.log2(2 * units / odd)), 0) for odd in odd_parts)


def slab_width(units: int, dim: int) -> int:
    """How many dimensions are transformed together."""
    length = transform_length(units)
    most = max(TILE_CELLS // length, min(SLAB_DIMENSIONS, SLAB_CELLS // length), 1)
    return math.ceil(dim / math.ceil(dim / most))


def relative_error(length: int) -> float:
    """Rounding moves no entry of x * y by more than this, times the norms |x| |y|.

    In radix 2 the factor is about 6.4 eps log2(length) (Percival, 2003). This allows for others.
    """
    return 16 * math.ulp(1.0) * math.log2(2 * length)


class Tile(NamedTuple):
    """The sums of every shift of some cycles, in some dimensions."""

    cycles: slice
    dimensions: slice
    sums: FloatArray  # cycles x dimensions x shifts


class Cycles:
    """Assignments with all their shifts. Candidate number c n + s is shift s of cycle c."""

    def __init__(self, drawn: NDArray[np.integer], counts: Counts) -> None:
        self.counts = counts
        self.n_cycles, self.units = drawn.shape
        self.size = drawn.size
        self._length = transform_length(self.units)
        self._two_turns = np.hstack([drawn, drawn[:, :-1]])
        self._shifts = sliding_window_view(self._two_turns, self.units, axis=1)

    def assignments(self, numbers: NDArray[np.integer]) -> NDArray[np.int32]:
        """The candidates with these numbers, a row each."""
        return self._shifts[np.divmod(numbers, self.units)].astype(np.int32)

    def listed(self, numbers: IntArray, cells: int) -> Iterator[NDArray[np.int32]]:
        """Those candidates, in lists of about this many cells."""
        for strip in _strips(len(numbers), cells // self.units):
            yield self.assignments(numbers[strip])

    def giving(self, unit: int, arm: int) -> BoolArray:
        """Whether each candidate gives ``unit`` this arm."""
        return np.equal(self._shifts[:, :, unit], arm).ravel()

    def sums(self, terms: FloatArray) -> Iterator[Tile]:
        """Each candidate's sum_i terms[i, its arm for i], to within :meth:`error_bounds`.

        With t_z the terms of arm z, and I_z a cycle's indicator of it, that is
        sum_i t_0[i] + sum_{z > 0} I_z * (t_z - t_0).
        """
        for dimensions in self._slabs(terms):
            first, *others = np.ascontiguousarray(terms[:, :, dimensions].transpose(1, 2, 0))
            in_first_arm = first.sum(axis=-1)
            gains = [self._conjugate_spectrum(other - first) for other in others]
            for cycles in _strips(self.n_cycles, TILE_CELLS // (len(first) * self._length)):
                spectrum = self._indicator_spectrum(cycles, 1)[:, None] * gains[0]
                for z in range(2, len(self.counts)):
                    spectrum += self._indicator_spectrum(cycles, z)[:, None] * gains[z - 1]
                spectrum[..., 0] += in_first_arm  # frequency 0 adds to every shift
                yield Tile(cycles, dimensions, self._inverse(spectrum))

    def error_bounds(self, terms: FloatArray) -> FloatArray:
        """For each dimension, the most that rounding can move an entry of :meth:`sums`."""
        term_norms = np.sqrt(np.einsum("izd,izd->zd", terms, terms))
        turns = 1 if self._length == self.units else 2
        indicator_norms = np.sqrt(turns * np.array(self.counts[1:]))
        correlated = indicator_norms @ (term_norms[1:] + term_norms[0])
        added = math.sqrt(self.units) * term_norms[0]
        return np.asarray(relative_error(self._length) * (correlated + added))

    def precise_sums(self, terms: FloatArray) -> Iterator[Tile]:
        """As :meth:`sums`, at twice the cost, and correct to about the last digit.

        Each term is split exactly into a whole number of steps and a rest. A step is at least 8
        times the error bound, so the steps' sums come within 1/4 of whole numbers, and rounding
        recovers them exactly. The rests are so small that the error of their sums is negligible.
        """
        for dimensions in self._slabs(terms):
            slab = terms[:, :, dimensions]
            _, exponents = np.frexp(8 * self.error_bounds(slab))
            step = np.ldexp(1.0, exponents)
            whole = np.rint(slab / step)
            rest = slab - whole * step
            for coarse, fine in zip(self.sums(whole), self.sums(rest), strict=True):
                exact = np.rint(coarse.sums) * step[:, None]
                yield Tile(coarse.cycles, dimensions, exact + fine.sums)

    def cell_counts(self, chosen: BoolArray) -> NDArray[np.int64]:
        """Units x arms: exactly how many of the chosen candidates put each unit in each arm."""
        n_chosen = np.count_nonzero(chosen)
        counts = np.zeros((len(self.counts), self.units), dtype=np.int64)
        if n_chosen * self.units <= _UNITS_PER_TRANSFORM * self.n_cycles * self._length:
            self._count_directly(np.flatnonzero(chosen), counts)
        else:
            self._count_by_transform(chosen.reshape(self.n_cycles, self.units), counts)
        counts[0] = n_chosen - counts[1:].sum(axis=0)
        return counts.T

    def _count_directly(self, numbers: IntArray, counts: NDArray[np.int64]) -> None:
        # Up to 255 rows can be added in single bytes, which is several times as quick.
        for strip in _strips(len(numbers), min(255, SLAB_CELLS // self.units)):
            arm = self._shifts[np.divmod(numbers[strip], self.units)]
            for z in range(1, len(counts)):
                counts[z] += (arm == z).view(np.uint8).sum(axis=0, dtype=np.uint8)

    def _count_by_transform(self, chosen: BoolArray, counts: NDArray[np.int64]) -> None:
        """Arm z's counts are the sum over cycles of I_z * chosen.

        A strip's norms |I_z| |chosen| add up to at most twice its cells. So its error is under
        1/1000 for any block of up to 1e9 units, and rounding recovers its counts exactly.
        """
        for cycles in _strips(self.n_cycles, TILE_CELLS // self._length):
            shifts = self._conjugate_spectrum(chosen[cycles])
            for z in range(1, len(counts)):
                spectrum = (self._indicator_spectrum(cycles, z) * shifts).sum(axis=0)
                counts[z] += np.rint(self._inverse(spectrum)).astype(np.int64)

    def equal_to(self, arm: IntArray) -> BoolArray:
        """Whether each candidate is ``arm``: whether the two agree on all n units."""
        agrees = arm[:, None] == np.arange(len(self.counts))
        tiles = self.sums(agrees[:, :, None].astype(float))
        return np.concatenate([tile.sums.ravel() > self.units - 0.5 for tile in tiles])

    def _slabs(self, terms: FloatArray) -> Iterator[slice]:
        dim = terms.shape[2]
        return _strips(dim, slab_width(self.units, dim))

    def _indicator_spectrum(self, cycles: slice, arm: int) -> NDArray[np.complex128]:
        # A padded transform does not wrap around, so the second turn stands in for that.
        indicator = self._two_turns[cycles, : self._length] == arm
        return np.fft.rfft(indicator.astype(float), self._length)

    def _conjugate_spectrum(self, rows: NDArray[Any]) -> NDArray[np.complex128]:
        """Divided by the length, so that the far more numerous inverses need not be."""
        return np.fft.rfft(rows.astype(float, copy=False), self._length, norm="forward").conj()

    def _inverse(self, spectrum: NDArray[np.complex128]) -> FloatArray:
        return np.fft.irfft(spectrum, self._length, norm="forward")[..., : self.units]


def _strips(total: int, width: int) -> Iterator[slice]:
    width = max(width, 1)
    return (slice(start, start + width) for start in range(0, total, width))
