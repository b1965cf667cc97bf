"""Arm counts of a block, and the assignments that have them."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from adaptrand.exceptions import BlockTooLargeError

Counts = tuple[int, ...]
MAX_ROUNDINGS = 5000


def expected_counts(size: int, ratio: Sequence[float]) -> list[Fraction]:
    # Read as fractions, (0.3, 0.7) divides ten units exactly and (1/3, 2/3) divides three.
    parts = [Fraction(part / max(ratio)).limit_denominator(10**9) for part in ratio]
    total = sum(parts)
    return [size * part / total for part in parts]


@lru_cache(maxsize=256)
def roundings(size: int, ratio: tuple[float, ...]) -> tuple[tuple[Counts, float], ...]:
    """The arm counts that a block can have, with probabilities that make their means exact.

    The arms that round up are a Sampford sample, which treats all arms alike.
    """
    expected = expected_counts(size, ratio)
    floors = [math.floor(count) for count in expected]
    excess = {z: count % 1 for z, count in enumerate(expected) if count % 1}
    if not excess:
        return ((tuple(floors), 1.0),)
    extra = size - sum(floors)
    if (ways := math.comb(len(excess), extra)) > MAX_ROUNDINGS:
        raise BlockTooLargeError(
            f"A block of {size} can round its arm counts in {ways:,} ways, and the limit is "
            f"{MAX_ROUNDINGS:,}. Choose a block size that the allocation ratio divides."
        )
    weights = {
        tuple(count + (z in raised) for z, count in enumerate(floors)): sum(
            1 - excess[z] for z in raised
        )
        * math.prod(excess[z] / (1 - excess[z]) for z in raised)
        for raised in combinations(excess, extra)
    }
    total = sum(weights.values())
    return tuple((counts, float(weight / total)) for counts, weight in weights.items())


def n_assignments(counts: Sequence[int]) -> int:
    ways, units = 1, 0
    for count in counts:
        units += count
        ways *= math.comb(units, count)
    return ways


def divisions(counts: Counts, size: int) -> Iterator[Counts]:
    """The arm counts that ``size`` of the block's units can have."""
    if not counts:
        yield ()
        return
    first, rest = counts[0], counts[1:]
    for taken in range(max(0, size - sum(rest)), min(first, size) + 1):
        for others in divisions(rest, size - taken):
            yield (taken, *others)


@lru_cache(maxsize=64)
def all_assignments(counts: Counts) -> NDArray[np.int32]:
    """Every assignment with these arm counts, in lexicographic order."""
    arm, left = np.empty((1, 0), dtype=np.int32), np.array([counts])
    for _ in range(sum(counts)):
        parent, z = np.nonzero(left)
        arm, left = np.column_stack([arm[parent], z.astype(np.int32)]), left[parent]
        left[np.arange(len(z)), z] -= 1
    arm.flags.writeable = False
    return arm
