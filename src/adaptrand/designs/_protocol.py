"""The records that pass between a design and whatever runs it.

A design follows many histories at once (the replications of a simulation, or the paths of an
enumeration), so arrays that depend on assignments have a leading axis of paths.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from adaptrand._typing import FloatArray, IntArray


@dataclass
class State:
    """What a design remembers of the past. It does not grow with the number of units."""

    n_paths: int
    #: Arrays with a leading axis of paths.
    paths: dict[str, NDArray[Any]] = field(default_factory=dict)
    #: Arrays that depend on the covariates alone.
    shared: dict[str, NDArray[Any]] = field(default_factory=dict)
    #: A number for each column, level or stratum met so far.
    vocabulary: dict[Hashable, int] = field(default_factory=dict)

    def number(self, word: Hashable) -> int:
        return self.vocabulary.setdefault(word, len(self.vocabulary))


class Step(NamedTuple):
    """The units that one draw assigns."""

    number: int
    label: Hashable
    rows: IntArray
    features: NDArray[Any]


class Draw(NamedTuple):
    """A step's arms (paths x units) and their marginal law (paths x units x arms)."""

    arm: IntArray
    marginals: FloatArray


def widen(array: NDArray[Any], size: int, *axes: int) -> NDArray[Any]:
    """Pad ``axes`` with zeros up to ``size``, for levels that the past did not have."""
    shape = [size if axis in axes else length for axis, length in enumerate(array.shape)]
    wider = np.zeros(shape, dtype=array.dtype)
    wider[tuple(slice(length) for length in array.shape)] = array
    return wider
