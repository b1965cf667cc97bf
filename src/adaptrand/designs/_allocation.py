"""Arm counts of a block, and the assignments that have them."""

import math
from collections.abc import Iterator, Sequence
from decimal import MAX_EMAX, Context, Decimal
from fractions import Fraction
from functools import lru_cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import called, plain
from adaptrand.designs._protocol import Step
from adaptrand.exceptions import BlockTooLargeError, ImpossibleAssignmentError, InputError

Counts = tuple[int, ...]
MAX_ROUNDINGS = 5000
#: Counts are exact up to this many digits, which is far beyond every limit.
MOST_DIGITS = 1000


def require_countable(units: int, name: str) -> None:
    if units > (most := np.iinfo(np.intp).max):
        raise InputError(f"{name} must be at most {most:,}. Lower it.", name)


def spell_count(count: int, digits: float) -> str:
    """A count in full or, from its logarithm, to three figures."""
    return (
        f"{count:,}" if digits < 21 else f"{Context(Emax=MAX_EMAX).power(10, Decimal(digits)):.2e}"
    )


def expected_counts(size: int, ratio: Sequence[float]) -> list[Fraction]:
    # Read as fractions, (0.3, 0.7) divides ten units exactly and (1/3, 2/3) divides three.
    parts = [Fraction(part / max(ratio)).limit_denominator(10**9) for part in ratio]
    total = sum(parts)
    return [size * part / total for part in parts]


def lowest_terms(ratio: Sequence[float]) -> tuple[int, ...]:
    """The ratio in the smallest whole numbers."""
    shares = expected_counts(1, ratio)
    size = math.lcm(*(share.denominator for share in shares))
    return tuple(int(share * size) for share in shares)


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
            f"A block of {size} can round its arm counts in "
            f"{spell_count(ways, math.log10(ways))} ways, and the limit is {MAX_ROUNDINGS:,}. "
            "Choose a block size that the allocation ratio divides."
        )
    # Working from the fewer of the arms that round up and down keeps many arms quick.
    if 2 * extra <= len(excess):
        start = floors
        move = 1
        chances = excess
        samples = list(combinations(excess, extra))
    else:
        start = [math.ceil(count) for count in expected]
        move = -1
        chances = {z: 1 - chance for z, chance in excess.items()}
        samples = list(combinations(excess, len(excess) - extra))[::-1]
    weights = {}
    for sample in samples:
        counts = start.copy()
        for z in sample:
            counts[z] += move
        weights[tuple(counts)] = _sampford_weight([chances[z] for z in sample])
    total = sum(weights.values())
    return tuple((counts, float(weight / total)) for counts, weight in weights.items())


def _sampford_weight(chances: Sequence[Fraction]) -> Fraction | int:
    """Up to a constant, a sample's probability: sum(1 - p) prod(p / (1 - p)) over its members."""
    odds = [p / (1 - p) for p in chances]
    return sum(1 - p for p in chances) * math.prod(odds)


def log10_assignments(counts: Sequence[int]) -> float:
    repeats = sum(math.lgamma(count + 1) for count in counts if count > 1)
    return (math.lgamma(sum(counts) + 1) - repeats) / math.log(10)


def n_assignments(counts: Sequence[int]) -> int:
    """How many assignments have these arm counts; past MOST_DIGITS digits, a lower bound."""
    if log10_assignments(counts) > MOST_DIGITS:
        return int(10**MOST_DIGITS)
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


def choose_rounding(size: int, ratio: tuple[float, ...], uniforms: FloatArray) -> IntArray:
    ends = np.cumsum([weight for _, weight in roundings(size, ratio)])
    return ends[:-1].searchsorted(uniforms, side="right")


def shuffled_arms(ratio: tuple[float, ...], rounding: IntArray, uniforms: FloatArray) -> IntArray:
    """A complete randomization for each row of ``uniforms``, with that path's rounding."""
    options = roundings(uniforms.shape[1], ratio)
    used, which = np.unique(rounding, return_inverse=True)
    counts = np.array([options[number][0] for number in used])[which]
    in_order = np.tile(np.arange(len(ratio)), len(counts)).repeat(counts.ravel())
    return np.take_along_axis(in_order.reshape(uniforms.shape), uniforms.argsort(axis=1), axis=1)


def complete_law(size: int, ratio: tuple[float, ...]) -> tuple[IntArray, FloatArray]:
    """Every complete randomization of a block, with its probability."""
    lists = [(all_assignments(counts), weight) for counts, weight in roundings(size, ratio)]
    chance = np.concatenate([np.full(len(arm), weight / len(arm)) for arm, weight in lists])
    return np.concatenate([arm for arm, _ in lists]).astype(np.intp), chance


def n_complete(size: int, ratio: tuple[float, ...]) -> int:
    return sum(n_assignments(counts) for counts, _ in roundings(size, ratio))


def replayed_counts(step: Step, arm: IntArray, ratio: tuple[float, ...]) -> Counts:
    """A recorded block's arm counts, which must be among its roundings."""
    counts = tuple(np.bincount(arm, minlength=len(ratio)).tolist())
    allowed = [option for option, _ in roundings(len(arm), ratio)]
    if counts not in allowed:
        raise ImpossibleAssignmentError(
            f"Block {plain(step.label)!r} has arm counts {counts}, but the design gives "
            f"{' or '.join(map(str, allowed[:6]))}. Check {called('groups')} and ratio, and that "
            "no unit was left out.",
            "arm",
            step.first_label,
        )
    return counts
