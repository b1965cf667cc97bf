from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

INSTRUCTION_SETS: tuple[str, ...]

def expand(counts: Sequence[int], weights: NDArray[np.uint32]) -> NDArray[np.int64]: ...
def unrank(counts: Sequence[int], size: int, ranks: NDArray[Any]) -> NDArray[np.int32]: ...

class Split:
    branches: int
    column_points: int

    def __init__(
        self,
        terms: NDArray[np.float64],
        offset: NDArray[np.float64],
        row_counts: Sequence[int],
        rows: int,
        column_counts: Sequence[int],
        columns: int,
    ) -> None: ...
    def sample(self, size: int) -> NDArray[np.float64]: ...
    def accepted_columns(self, row: int, cut: float) -> NDArray[np.int64]: ...

class Pass:
    def __init__(
        self, split: Split, low: float, high: float, stride: int, capacity: int, smallest: int
    ) -> None: ...
    def run(self, instruction_set: int, first: int, last: int) -> None: ...
    def found(self) -> tuple[int, int, float, float, NDArray[np.float64]]: ...
    def finish(self) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]: ...
