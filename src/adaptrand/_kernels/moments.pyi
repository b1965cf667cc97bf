from typing import NamedTuple

from adaptrand._typing import FloatArray, IntArray

class ScoreSums(NamedTuple):
    predicted: FloatArray
    residual: FloatArray
    squares: FloatArray
    counts: IntArray
    highest: FloatArray
    lowest: FloatArray
    largest: FloatArray
    rarest: FloatArray

class WeightTotals(NamedTuple):
    total: FloatArray
    squares: FloatArray
    most: FloatArray
    least: FloatArray

def received(arm: IntArray, table: FloatArray) -> FloatArray: ...
def score(
    arm: IntArray,
    y: FloatArray,
    propensity: FloatArray,
    weights: FloatArray | None,
    predictions: FloatArray | None,
    n_arms: int,
) -> tuple[FloatArray, ScoreSums]: ...
def profile(
    arm: IntArray,
    y: FloatArray,
    propensity: FloatArray,
    weights: FloatArray | None,
    predictions: FloatArray | None,
    n_arms: int,
) -> dict[str, FloatArray]: ...
def group_totals(
    arm: IntArray,
    residual: FloatArray,
    weights: FloatArray | None,
    predictions: FloatArray | None,
    starts: IntArray,
    n_arms: int,
) -> FloatArray: ...
def over_probabilities(
    arm: IntArray,
    propensity: FloatArray,
    table: FloatArray | None,
    values: FloatArray | None,
    n_arms: int,
) -> FloatArray: ...
def weight_sums(
    arm: IntArray, propensity: FloatArray, starts: IntArray, n_arms: int
) -> WeightTotals: ...
def cross_moments(
    left: FloatArray, right: FloatArray, mass: FloatArray | None, axis: IntArray | None, d: int
) -> tuple[FloatArray, FloatArray, FloatArray]: ...
