from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from adaptrand._typing import FloatArray, IntArray

LEAST_EIGENVALUE: float

def totals_shape(rule: str, n_features: int) -> tuple[int, ...]: ...
def chance_of_best(pairs: FloatArray, is_beta: bool) -> FloatArray: ...

class Memory:
    def __init__(
        self,
        rule: str,
        n_paths: int,
        n_arms: int,
        n_features: int,
        n_units: int,
        window: int,
        arrays: Mapping[str, NDArray[Any]],
    ) -> None: ...
    def totals(self) -> FloatArray: ...
    def learn(
        self,
        times: IntArray,
        arm: IntArray,
        features: FloatArray,
        y: FloatArray,
        previous: FloatArray | None,
    ) -> None: ...
    def run(
        self,
        starts: IntArray,
        features: FloatArray,
        arm: IntArray,
        uniforms: FloatArray | None,
        outcomes: FloatArray | None,
        laws: FloatArray | None,
        /,
        *,
        floor: FloatArray,
        epsilon: FloatArray,
        burn_in: int,
        batch: int,
        mix: float,
        bounds: tuple[float, float],
        prior: FloatArray | None = None,
        sigma: float = 0.0,
        exploration: bool = False,
    ) -> int: ...
