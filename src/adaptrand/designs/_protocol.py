"""The records that pass between a design and whatever runs it.

A design follows many histories at once (the replications of a simulation, or the paths of an
enumeration), so arrays that depend on assignments have a leading axis of paths.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._typing import FloatArray, IntArray, SupportsArray
from adaptrand._validation import name_row, plain

#: A number for each arm or each covariate, in order or by label.
Weights: TypeAlias = Sequence[float] | Mapping[Any, float] | SupportsArray
#: Each arm's probability; with two arms, the second's will do.
Chances: TypeAlias = float | Weights
#: How far from 1 a user's probabilities may sum: enough for rounding, but not for 0.33 as a third.
SUM_TOLERANCE = 1e-9


class Uniforms(ABC):
    """A design's random numbers. How many it takes must not depend on any path's history."""

    @abstractmethod
    def __call__(self, k: int) -> FloatArray:
        """The next paths x k numbers."""

    def for_steps(self, counts: IntArray, sizes: IntArray) -> FloatArray:
        """At once, the numbers of steps of these sizes that each make one call, for its count."""
        return np.hstack([self(k) for k in counts.tolist()])


class GeneratorUniforms(Uniforms):
    """A generator's next numbers."""

    def __init__(self, generator: np.random.Generator, n_paths: int = 1) -> None:
        self._generator = generator
        self._n_paths = n_paths

    def __call__(self, k: int) -> FloatArray:
        return self._generator.random((self._n_paths, k))

    def for_steps(self, counts: IntArray, sizes: IntArray) -> FloatArray:
        return self(int(counts.sum()))


@dataclass
class State:
    """What a design remembers of the past: numeric arrays that do not grow with the units."""

    n_paths: int
    #: Arrays with a leading axis of paths.
    paths: dict[str, NDArray[Any]] = field(default_factory=dict)
    #: Arrays that depend on the covariates alone.
    shared: dict[str, NDArray[Any]] = field(default_factory=dict)
    #: A number for each column, level or stratum met so far. Keys are tuples of plain values.
    vocabulary: dict[Hashable, int] = field(default_factory=dict)
    #: Units and steps assigned so far.
    n_units: int = 0
    n_steps: int = 0
    #: Of the design that this one runs on clusters.
    inner: "State | None" = None

    @property
    def n_drawn(self) -> int:
        """The units or clusters that have had a draw of their own."""
        return self.n_units if self.inner is None else self.inner.n_drawn

    def number(self, word: Hashable) -> int:
        return self.vocabulary.setdefault(word, len(self.vocabulary))

    def branch(self, parent: IntArray) -> "State":
        """A state whose j-th path continues path ``parent[j]``."""
        paths = {name: array[parent] for name, array in self.paths.items()}
        return replace(self, n_paths=len(parent), paths=paths)

    @staticmethod
    def joined(states: Sequence["State"]) -> "State":
        """The paths of states that have met the same units. It shares nothing with them."""
        first = states[0]
        return replace(
            first,
            n_paths=sum(state.n_paths for state in states),
            paths={name: np.concatenate([s.paths[name] for s in states]) for name in first.paths},
            shared={name: array.copy() for name, array in first.shared.items()},
            vocabulary=dict(first.vocabulary),
        )


class Traits(NamedTuple):
    """What an analysis needs to know of a design."""

    #: Units are drawn in dependent groups, which the analysis must keep together.
    joint: bool
    #: A unit's law can depend on the units before it, so a replay needs their order.
    reads_history: bool
    reads_outcomes: bool
    needs_exog: bool
    takes_exog: bool
    #: Its probabilities move only to steer the arms to one ratio, overall and at each covariate.
    balances: bool = False
    #: Its groups are whole blocks, drawn at once.
    blocked: bool = False
    #: The column that names each unit's cluster, if clusters are assigned as one.
    cluster: Hashable | None = None
    #: Its blocks fill within strata, which are the combinations of its covariates' levels.
    stratified: bool = False
    #: The most units that such a block can hold.
    largest_block: int | None = None
    #: It gives more units to the arms whose outcomes have been higher.
    maximises: bool = False


class Units(NamedTuple):
    """Checked units: the covariates that the design uses, and the user's groups, if any."""

    covariates: pd.DataFrame
    group: IntArray | None
    labels: pd.Index | None


class Step(NamedTuple):
    """The units that one draw assigns."""

    number: int
    label: Hashable
    rows: IntArray
    features: NDArray[Any]
    #: The index that ``rows`` are positions in, for messages.
    row_labels: pd.Index

    def name_row(self, unit: int = 0) -> str:
        return name_row(self.row_labels, int(self.rows[unit]))

    @property
    def first_label(self) -> object:
        return plain(self.row_labels[self.rows[0]])


@dataclass(frozen=True, eq=False)
class Schedule(Sequence[Step]):
    """Consecutive steps as arrays in time order. A :class:`Step` is made only when asked for."""

    first: int  # the first step's number
    labels: pd.Index
    starts: IntArray  # offsets into the next two, one more than the steps
    rows: IntArray
    features: NDArray[Any]
    row_labels: pd.Index

    @classmethod
    def of(cls, step: Step) -> "Schedule":
        labels, starts = pd.Index([step.label], tupleize_cols=False), np.array([0, len(step.rows)])
        return cls(step.number, labels, starts, step.rows, step.features, step.row_labels)

    @property
    def sizes(self) -> IntArray:
        return np.diff(self.starts)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, place: Any) -> Any:
        """A step or, for a slice, a schedule."""
        at = range(len(self))[place]
        first, end = (at.start, at.stop) if isinstance(at, range) else (at, at + 1)
        own = slice(self.starts[first], self.starts[end])
        units = self.rows[own], self.features[own], self.row_labels
        if not isinstance(at, range):
            return Step(self.first + first, self.labels[first], *units)
        starts = self.starts[first : end + 1] - own.start
        return Schedule(self.first + first, self.labels[first:end], starts, *units)


class Draw(NamedTuple):
    """A step's arms (paths x units) and their marginal law (paths x units x arms)."""

    arm: IntArray
    marginals: FloatArray
    #: Whatever else was drawn, such as a block's size: one entry for each path.
    hidden: IntArray | None = None
    #: For each path, the number of the group that the step joins, where groups span steps.
    group: IntArray | None = None


class Branches(NamedTuple):
    """Every draw that a step can give, with the path that it continues and its probability."""

    parent: IntArray
    draw: Draw
    probability: FloatArray


class Histories(NamedTuple):
    """Whole runs of a design, with units in the user's row order."""

    arm: IntArray  # paths x units
    marginals: FloatArray  # paths x units x arms
    #: Paths x units: groups of dependent draws, numbered in time order. None if there are none.
    group: IntArray | None
    #: The rows from first assigned to last.
    order: IntArray


def choose(probabilities: FloatArray, uniforms: FloatArray) -> IntArray:
    """The category, along the last axis, that each uniform number falls in."""
    if probabilities.ndim == 3 and probabilities.strides[0] == 0:  # one law for every path
        probabilities = probabilities[:1]
    ends = probabilities.cumsum(axis=-1)
    return (uniforms[..., None] * ends[..., -1:] >= ends[..., :-1]).sum(axis=-1)


def take_arms(array: NDArray[Any], places: Sequence[int | None], axis: int) -> NDArray[Any]:
    """The arms at these places along ``axis``, with zeros for one that has no place."""
    with_spare = widen(array, array.shape[axis] + 1, axis)
    return with_spare.take([-1 if place is None else place for place in places], axis=axis)


def widen(array: NDArray[Any], size: int, *axes: int) -> NDArray[Any]:
    """Pad ``axes`` with zeros up to ``size``, for levels that the past did not have."""
    shape = [size if axis in axes else length for axis, length in enumerate(array.shape)]
    wider = np.zeros(shape, dtype=array.dtype)
    wider[tuple(slice(length) for length in array.shape)] = array
    return wider
