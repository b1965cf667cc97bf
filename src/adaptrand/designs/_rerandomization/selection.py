"""The k-th smallest imbalance of a block, in bounded memory.

A sample brackets the value. A sweep then counts what lies below the bracket and keeps what lies in
it or, if that is too much, a finer sample for the next round. Samples affect speed alone.
"""

import math

import numpy as np

from adaptrand._kernels.listed import with_ties
from adaptrand._typing import FloatArray
from adaptrand.designs._rerandomization.block import Block

CAPACITY = 2**21
# Half-width of a bracket, in standard errors of the sample's quantile.
CONFIDENCE = 3.0
RARE = 1e-5


def _rounding(value: float) -> float:
    """A gap that is negligible beside the tolerance for ties."""
    return (with_ties(value) - value) / 1000


def _bracket(sample: FloatArray, share: float) -> tuple[float, float, float]:
    """Bounds likely to hold the ``share`` quantile, and the share of values between them."""
    centre = share * len(sample)
    margin = CONFIDENCE * (math.sqrt(centre * (1 - share)) + 1)
    first, last = math.floor(centre - margin) - 1, math.ceil(centre + margin)
    low, high = -1.0, math.inf
    if last < len(sample):
        sample.partition(last)
        high = sample[last] + _rounding(sample[last]) / 4
    if first >= 0:
        sample[:last].partition(first)
        low = sample[first] - _rounding(sample[first]) / 4
    between = np.count_nonzero((sample > low) & (sample <= high))
    return low, high, (between + 1) / (len(sample) + 1)


def kth_smallest(block: Block, k: int) -> float:
    if k <= min(CAPACITY // 2, block.size * RARE):  # too rare for a sample to find
        return block.smallest(k)
    # The answer lies in (floor, ceiling], above `below` assignments and among `inside`.
    floor, ceiling, below, inside = -1.0, math.inf, 0, block.size
    # This size balances the cost of sampling against that of the values in the bracket.
    balanced = (4 * math.sqrt(k * block.size) + block.size / 500) ** (2 / 3)
    sample = block.sample(min(int(balanced) + 64, CAPACITY))
    stalled = False
    while True:
        low, high, share = _bracket(sample, (k - below) / inside)
        if stalled:  # a few large ties: cut between them
            low, high, share = floor, (floor + ceiling) / 2, 1.0
        low, high = max(low, floor), min(high, ceiling)
        expected = share * inside
        stride = 1 if 2 * expected <= CAPACITY else math.ceil(16 * expected / CAPACITY)
        sweep = block.sweep(low, high, stride, min(CAPACITY, inside))
        before = inside
        if k <= sweep.below:
            ceiling, inside = low, sweep.below - below
        elif k > sweep.below + sweep.inside:
            passed = sweep.below + sweep.inside
            floor, below, inside = high, passed, below + inside - passed
        elif len(sweep.kept) == sweep.inside:
            position = k - sweep.below - 1
            return float(np.partition(sweep.kept, position)[position])
        elif sweep.most - sweep.least <= _rounding(sweep.most):
            return sweep.most
        else:
            floor = max(low, sweep.least - _rounding(sweep.least) / 4)
            ceiling = min(high, sweep.most + _rounding(sweep.most) / 4)
            below, inside, sample = sweep.below, sweep.inside, sweep.kept
        sample = sample[(sample > floor) & (sample <= ceiling)]
        stalled = inside == before and ceiling < math.inf
