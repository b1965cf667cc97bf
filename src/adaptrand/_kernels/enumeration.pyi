from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from adaptrand._typing import FloatArray

LEAF: int
INSTRUCTION_SETS: tuple[str, ...]

class Split:
    rows: int
    columns: int
    row_leaves: int
    column_leaves: int
    def __init__(
        self,
        terms: FloatArray,
        offset: FloatArray,
        row_counts: Sequence[int],
        rows: int,
        column_counts: Sequence[int],
        columns: int,
    ) -> None: ...
    def sample(self, out: FloatArray) -> None: ...
    def sweep(
        self,
        instruction_set: int,
        first: int,
        last: int,
        low: float,
        high: float,
        stride: int,
        capacity: int,
        row_counts: NDArray[np.uint32],
    ) -> tuple[NDArray[np.uint32], int, float, float, FloatArray]: ...
    def expand(
        self, row_counts: NDArray[np.uint32], column_counts: NDArray[np.uint32]
    ) -> NDArray[np.int64]: ...
    def by_rank(self, counts: NDArray[np.uint32], of_columns: int = 0) -> NDArray[np.int64]: ...
    def accepted(self, row: int, cut: float, which: NDArray[np.int64]) -> NDArray[np.int32]: ...
