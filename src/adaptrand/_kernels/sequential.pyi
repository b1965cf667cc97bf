from typing import Any

from numpy.typing import NDArray

from adaptrand._typing import FloatArray, IntArray

RANK_TOLERANCE: float
CONSTANT_TOLERANCE: float

def minimize(
    arm: IntArray,
    uniforms: FloatArray | None,
    cells: IntArray,
    counts: IntArray,
    weights: FloatArray,
    ratio: FloatArray,
    scale: FloatArray,
    at_random: float,
    preferred: float,
    tie: float,
    by_range: bool,
) -> FloatArray: ...
def fill_blocks(
    arm: IntArray,
    uniforms: FloatArray | None,
    strata: IntArray,
    smallest: IntArray,
    copies: IntArray,
    left: IntArray,
    block: IntArray,
    opened: IntArray,
) -> tuple[FloatArray, IntArray]: ...
def atkinson(
    arm: IntArray,
    uniforms: FloatArray | None,
    x: FloatArray,
    seen: int,
    shared: dict[str, NDArray[Any]],
    paths: dict[str, NDArray[Any]],
    floor: float,
) -> tuple[FloatArray, float, float]: ...
def pairwise(
    arm: IntArray,
    uniforms: FloatArray | None,
    x: FloatArray,
    starts: IntArray,
    seen: int,
    shared: dict[str, NDArray[Any]],
    paths: dict[str, NDArray[Any]],
    q: float,
) -> FloatArray: ...
