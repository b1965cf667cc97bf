from adaptrand._typing import FloatArray, IntArray

def run_paths(
    exog: FloatArray, arm: IntArray, y: FloatArray, group_starts: IntArray, n_arms: int
) -> tuple[FloatArray, IntArray]: ...

class LinearState:
    def __init__(self, n_arms: int, n_covariates: int) -> None: ...
    def run(
        self, exog: FloatArray | None, arm: IntArray, y: FloatArray, group_starts: IntArray
    ) -> FloatArray: ...
