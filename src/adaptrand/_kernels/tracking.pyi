from adaptrand._typing import FloatArray, IntArray

class Trackers:
    def __init__(self, n_arms: int) -> None: ...
    def run(
        self, regression: FloatArray | None, arm: IntArray, y: FloatArray, group_starts: IntArray
    ) -> FloatArray: ...
