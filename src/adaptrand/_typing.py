"""Type aliases shared across the package: for checked arrays, and for what users may pass."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.intp]
BoolArray: TypeAlias = NDArray[np.bool_]


class SupportsArray(Protocol):
    """An array, column or table of NumPy, pandas, polars or pyarrow."""

    def __array__(self) -> NDArray[Any]: ...


class Regressor(Protocol):
    """An estimator with scikit-learn's methods."""

    def fit(self, X: Any, y: Any, /) -> object: ...

    def predict(self, X: Any, /) -> Any: ...


Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
FilePath: TypeAlias = str | os.PathLike[str]

#: One name, or several.
Names: TypeAlias = str | Iterable[str]
#: The name of an arm, subgroup or policy.
Label: TypeAlias = Hashable
#: A value for each unit.
Column: TypeAlias = SupportsArray | Sequence[object]
#: A row for each unit: a frame, a 2-D array, a list of rows, or named columns.
Table: TypeAlias = SupportsArray | Sequence[object] | Mapping[Any, Column]
#: A number for each unit and arm: one for all, a table of arms, or a mapping from arm.
PerArm: TypeAlias = float | Table | Mapping[Any, float | Column]
#: Each policy's name, with one arm, an arm for each unit, or its chances of the arms.
Policies: TypeAlias = Mapping[Any, Label | Column | PerArm]
#: A name such as "pairwise", rows of coefficients, or terms' names with ``{arm: coefficient}``.
Contrast: TypeAlias = str | Table | Mapping[Any, Column | Mapping[Any, float]]
