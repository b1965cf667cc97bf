"""Records for each two panels, from which their joint covariance is put together block by block."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from adaptrand._kernels.moments import cross_moments
from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core.points import Points
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.sums import Sums


class Addable(Protocol):
    def __add__(self, other: Any, /) -> Any: ...


class Mergeable(Protocol):
    """A tally that a stream can keep: that of two chunks is the sum of theirs."""

    def __add__(self, other: Self, /) -> Self: ...

    def moved(self, places: Sequence[int]) -> Self:
        """The same tally, once panel p has become panel ``places[p]`` of a wider layout."""


Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value", bound=Addable)


class Ledger(dict[Key, Value]):
    """A mapping that merges with another by adding the values under equal keys."""

    def __add__(self, other: Self) -> Self:
        total = type(self)(self)
        for key, value in other.items():
            total[key] = total[key] + value if key in total else value
        return total


class Pair(NamedTuple):
    """Two panels, or one twice, by their places in the layout. The left is never the later."""

    left: int
    right: int


class ByPair(Ledger[Pair, Value]):
    """A value for each two panels that share some piece."""

    def moved(self, places: Sequence[int]) -> Self:
        if places[-1] == len(places) - 1:  # they keep their order, so none has moved
            return self
        return type(self)(
            {Pair(places[pair.left], places[pair.right]): value for pair, value in self.items()}
        )


@dataclass(frozen=True, eq=False)
class Moments:
    r"""Of pieces with masses :math:`c_t`, left points :math:`u_t` and right points :math:`v_t`.

    The products are kept about the points' own means, where they lose no digits.
    """

    mass: float  # sum_t c_t
    left_mean: FloatArray
    right_mean: FloatArray
    products: FloatArray

    @classmethod
    def of(
        cls, left: Points, right: Points, n_parts: int, masses: FloatArray | None = None
    ) -> "Moments":
        """With no ``masses``, each is 1."""
        if (left.axis is None) != (right.axis is None):
            left = left.dense(n_parts)
            right = right.dense(n_parts)
        left_mean, right_mean, products = cross_moments(
            left.values, right.values, masses, left.axis, n_parts
        )
        mass = len(left.rows) if masses is None else masses.sum()
        return cls(mass, left_mean, right_mean, products)

    def about(self, left: FloatArray | float, right: FloatArray | float) -> FloatArray:
        r""":math:`\sum_t c_t (u_t - \text{left})(v_t - \text{right})^\top`."""
        left_shift = (self.left_mean - left)[..., :, None]
        right_shift = (self.right_mean - right)[..., None, :]
        return self.products + self.mass * left_shift * right_shift

    def scaled(self, factor: float) -> "Moments":
        """With every piece's mass multiplied by the factor."""
        return replace(self, mass=factor * self.mass, products=factor * self.products)

    def __add__(self, other: "Moments") -> "Moments":
        mass = self.mass + other.mass
        share = other.mass / mass
        left = self.left_mean + share * (other.left_mean - self.left_mean)
        right = self.right_mean + share * (other.right_mean - self.right_mean)
        return Moments(mass, left, right, self.about(left, right) + other.about(left, right))


def overlapping(panels: Sequence[Scores]) -> Iterator[Pair]:
    """Each two panels that may share units, which are those of one subgroup."""
    by_subgroup = defaultdict(list)
    for p, scores in enumerate(panels):
        labels = scores.log.subgroup
        subgroup = None if labels is None or len(labels) == 0 else labels[0]
        by_subgroup[subgroup].append(p)
    for members in by_subgroup.values():
        for left, right in combinations_with_replacement(members, 2):
            yield Pair(left, right)


class Shared(NamedTuple):
    """The pieces that two panels both have, by their positions in each."""

    pair: Pair
    in_left: IntArray | slice
    in_right: IntArray | slice


def shared_pieces(
    panels: Sequence[Scores], points: Mapping[int, Points], of_groups: bool
) -> Iterator[Shared]:
    """For each two panels that have ``points`` and share any. A group can lie in two subgroups."""
    everything = slice(None)
    if len(points) == 1:
        (p,) = points
        yield Shared(Pair(p, p), everything, everything)
        return
    pairs: Iterable[tuple[int, int]] = overlapping(panels)
    if of_groups:
        pairs = combinations_with_replacement(points, 2)
    keys = {p: panels[p].log.keys(own.rows, of_groups) for p, own in points.items()}
    for p, q in pairs:
        if p not in points or q not in points:
            continue
        if p == q or keys[p].equals(keys[q]):
            yield Shared(Pair(p, q), everything, everything)
            continue
        places = keys[q].get_indexer(keys[p])
        in_left = np.flatnonzero(places >= 0)
        if len(in_left):
            yield Shared(Pair(p, q), in_left, places[in_left])


def paired_moments(
    panels: Sequence[Scores], points: Mapping[int, Points], of_groups: bool
) -> ByPair[Moments]:
    """Of each two panels' points, over the pieces that both have."""
    n_parts = panels[0].log.n_arms + 1
    found = ByPair[Moments]()
    for pair, in_left, in_right in shared_pieces(panels, points, of_groups):
        left = points[pair.left].take(in_left)
        right = points[pair.right].take(in_right)
        found[pair] = Moments.of(left, right, n_parts)
    return found


def from_blocks(blocks: Mapping[Pair, FloatArray], sums: Sequence[Sums]) -> FloatArray:
    """The covariance of all panels' parts. Two panels that have no block have none."""
    *runs, n_parts = sums[0].predicted.shape
    cov = np.zeros((*runs, len(sums), n_parts, len(sums), n_parts))
    for (p, q), block in blocks.items():
        cov[..., p, :, q, :] = block
        cov[..., q, :, p, :] = block.swapaxes(-1, -2)
    side = len(sums) * n_parts
    return cov.reshape(*runs, side, side)
