from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from adaptrand._typing import FloatArray, IntArray

class _Half(Protocol):
    @property
    def counts(self) -> Sequence[Sequence[int]]: ...
    @property
    def starts(self) -> IntArray: ...
    @property
    def arm(self) -> NDArray[np.int32]: ...

class Assignments:
    @staticmethod
    def from_list(counts: Sequence[int], listed: NDArray[np.int32]) -> Assignments: ...
    @staticmethod
    def from_halves(
        counts: Sequence[int],
        size: int,
        rows: _Half,
        columns: _Half,
        row_order: IntArray,
        as_listed: bool,
    ) -> Assignments: ...

class Rerandomization:
    def __init__(
        self,
        kinds: Sequence[Sequence[tuple[Assignments, float, tuple[int, float]]]],
        shares: FloatArray,
        floor: float,
        carry: bool,
        set_of: IntArray,
        weights: Sequence[float],
        instruction_set: int,
    ) -> None: ...
    def take(
        self,
        blocks: Any,
        kind: IntArray,
        seen: int,
        shared: Mapping[str, FloatArray],
        sums: FloatArray,
        counts: IntArray,
        uniforms: FloatArray | None,
        arm: IntArray,
        law: FloatArray,
    ) -> tuple[int, FloatArray, FloatArray]: ...
