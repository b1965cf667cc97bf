from adaptrand._typing import FloatArray, IntArray

class Moments:
    n_arms: int
    n_groups: int
    residual: bool
    b_weighted: bool
    weight: float
    largest_weight: float
    total_weight: float
    def __init__(
        self,
        n_arms: int,
        *,
        residual: bool = False,
        b_weighted: bool = False,
        total_weight: float = 0,
    ) -> None: ...
    def add(
        self,
        arm: IntArray,
        y: FloatArray,
        propensity: FloatArray,
        starts: IntArray,
        weights: FloatArray | None = None,
        predictions: FloatArray | None = None,
    ) -> None: ...
    def merge(self, other: Moments) -> None: ...
    def mean(self) -> FloatArray: ...
    def magnitude(self) -> FloatArray: ...
    def covariance(self) -> FloatArray: ...
