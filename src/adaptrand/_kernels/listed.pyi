import numpy as np
from numpy.typing import NDArray

from adaptrand._typing import FloatArray, IntArray

def with_ties(cut: float) -> float: ...
def accept(
    arm: NDArray[np.int32],
    arms: int,
    sums: FloatArray,
    offsets: FloatArray,
    best: int,
    threshold: float,
) -> tuple[NDArray[np.int32], NDArray[np.int32], FloatArray]: ...
def add_to_arms(arm: IntArray, x: FloatArray, sums: FloatArray, counts: IntArray) -> None: ...
