"""Values for each independent piece of the data: a group, or else a unit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand.inference.core.stacks import matvec, pick


class Pieces(NamedTuple):
    """A number for each piece."""

    rows: IntArray  # a row of the log in each piece
    values: FloatArray
    n_real: IntArray | int | None = None  # if some are only zeros, which hold a place


@dataclass(frozen=True, eq=False)
class Points:
    """A vector of parts for each piece.

    A single unit's residual is 0 in every part but its own arm's. Such points are held compactly:
    ``axis`` has that part's place, and ``values`` has its value alone.
    """

    rows: IntArray  # each piece's first
    values: FloatArray  # pieces x parts or, with an axis, one for each piece
    axis: IntArray | None = None

    def take(self, kept: BoolArray | IntArray | slice) -> "Points":
        if self.axis is None:
            return Points(self.rows[kept], self.values[..., kept, :])
        return Points(self.rows[kept], self.values[..., kept], self.axis[..., kept])

    def over(self, divisors: FloatArray) -> "Points":
        """Each piece's point, divided by that piece's number."""
        if self.axis is None:
            return Points(self.rows, self.values / divisors[:, None])
        return Points(self.rows, self.values / divisors, self.axis)

    def dense(self, n_parts: int) -> "Points":
        """The same points, with every part written out."""
        if self.axis is None:
            return self
        return Points(self.rows, np.eye(n_parts)[self.axis] * self.values[..., None])

    def along(self, loadings: FloatArray) -> FloatArray:
        """Each piece's value of one contrast."""
        if self.axis is None:
            return matvec(self.values, loadings)
        return self.values * pick(loadings, self.axis)
