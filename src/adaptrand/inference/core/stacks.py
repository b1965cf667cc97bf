"""Operations on arrays that may have a leading axis of replications, or may not.

Each does for every replication what its docstring says of one. An argument without that axis
serves them all.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptrand._typing import BoolArray, FloatArray, IntArray


def transposed(matrix: NDArray[Any]) -> NDArray[Any]:
    return matrix.swapaxes(-1, -2)


def matvec(matrix: NDArray[Any], vector: NDArray[Any]) -> NDArray[Any]:
    """``matrix @ vector``."""
    if matrix.ndim == 2:
        return np.asarray(vector @ matrix.T)
    return np.asarray((matrix @ vector[..., None])[..., 0])


def vecmat(vector: NDArray[Any], matrix: NDArray[Any]) -> NDArray[Any]:
    """``vector @ matrix``."""
    return matvec(transposed(matrix), vector)


def outer(left: FloatArray, right: FloatArray) -> FloatArray:
    return left[..., :, None] * right[..., None, :]


def diagonal_matrix(values: FloatArray) -> FloatArray:
    places = np.arange(values.shape[-1])
    matrix = np.zeros((*values.shape, len(places)))
    matrix[..., places, places] = values
    return matrix


def flattened(table: NDArray[Any]) -> NDArray[Any]:
    """A table's rows, end to end."""
    return table.reshape(*table.shape[:-2], table.shape[-2] * table.shape[-1])


def end_to_end(vectors: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """``np.concatenate``."""
    runs = max((vector.shape[:-1] for vector in vectors), key=len)
    if runs:
        vectors = [np.broadcast_to(vector, (*runs, vector.shape[-1])) for vector in vectors]
    return np.concatenate(vectors, axis=-1)


def listed(numbers: Sequence[FloatArray | float]) -> FloatArray:
    """These numbers as one vector."""
    return end_to_end([np.asarray(number, dtype=float)[..., None] for number in numbers])


def pick(values: NDArray[Any], codes: IntArray) -> NDArray[Any]:
    """``values[codes]``."""
    if values.ndim == 1 or codes.ndim == 1:
        return values.take(codes, axis=-1)
    return values.take(_counted_on(codes, values.shape[-1]))


def sum_by(codes: IntArray, values: FloatArray, length: int = 0) -> FloatArray:
    """The total of the values under each code."""
    if codes.ndim == values.ndim == 1:
        return np.asarray(np.bincount(codes, values, length), dtype=float)
    length = max(length, codes.max(initial=-1) + 1)
    codes, values = np.broadcast_arrays(codes, values)
    totals = np.bincount(_counted_on(codes, length).ravel(), values.ravel(), len(codes) * length)
    return np.asarray(totals, dtype=float).reshape(len(codes), length)


def _counted_on(codes: IntArray, length: int) -> IntArray:
    """So that no two replications share a code."""
    return codes + length * np.arange(len(codes))[:, None]


class Members:
    """The units that have a flag, such as those of one arm.

    Replications have different numbers of them. Their values are padded with zeros to the largest
    number, which changes no sum. A *table* here has a column for each unit.
    """

    def __init__(self, flags: BoolArray) -> None:
        self._flags = flags
        self.count = np.count_nonzero(flags, axis=-1)
        self._is_real: BoolArray | None = None
        if flags.ndim == 1:
            self._units = np.flatnonzero(flags)
        else:
            self._is_real = np.arange(self.count.max()) < self.count[:, None]
            self._units = np.zeros(self._is_real.shape, dtype=np.intp)
            self._units[self._is_real] = flags.nonzero()[1]

    def take_table(self, table: FloatArray) -> FloatArray:
        if self._is_real is None:
            return table.take(self._units, axis=-1, mode="clip")
        if table.ndim == 2:
            return self.cleared(table.take(self._units, axis=1).swapaxes(0, 1))
        return self.cleared(np.take_along_axis(table, self._units[:, None], axis=-1))

    def cleared(self, table: FloatArray) -> FloatArray:
        """The members' table, with its padding set back to 0 in place."""
        if self._is_real is not None:
            table *= self._is_real[:, None]
        return table

    def put_table(self, target: FloatArray, table: FloatArray) -> None:
        """Write the members' table into their columns of the target."""
        if self._is_real is None:
            transposed(target)[..., self._units, :] = transposed(table)
        else:
            transposed(target)[self._flags] = transposed(table)[self._is_real]
