"""Covariances that are sums of products of independent pieces' terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand.inference.core.points import Pieces


def sum_by(codes: IntArray, values: FloatArray, length: int = 0) -> FloatArray:
    """The total of the values under each code."""
    return np.asarray(np.bincount(codes, values, length), dtype=float)


class Terms(NamedTuple):
    """The entries of one panel's table of pieces x parts. A piece is a unit, cluster or stratum."""

    keys: IntArray  # what identifies the entry's piece in every panel
    rows: IntArray  # a row of the panel's log in that piece
    columns: IntArray  # the place of the entry's part: for a draw, its arm
    values: FloatArray

    @classmethod
    def none(cls) -> "Terms":
        nothing = np.empty(0, dtype=np.intp)
        return cls(nothing, nothing, nothing, np.empty(0))

    @classmethod
    def joined(cls, several: Sequence["Terms"]) -> "Terms":
        return cls(
            keys=np.concatenate([terms.keys for terms in several]),
            rows=np.concatenate([terms.rows for terms in several]),
            columns=np.concatenate([terms.columns for terms in several]),
            values=np.concatenate([terms.values for terms in several]),
        )

    def take(self, kept: BoolArray) -> "Terms":
        return Terms(self.keys[kept], self.rows[kept], self.columns[kept], self.values[kept])

    def along(self, loadings: FloatArray) -> Pieces:
        """Each piece's term in one contrast."""
        _, first, piece = np.unique(self.keys, return_index=True, return_inverse=True)
        return Pieces(self.rows[first], sum_by(piece, self.values * loadings[self.columns]))


def cross_products(panels: Sequence[Terms], n_parts: int) -> FloatArray:
    r""":math:`\sum_g t_g t_g^\top`, where :math:`t_g` has a piece's terms for all panels' parts."""
    size = len(panels) * n_parts
    keys = np.concatenate([terms.keys for terms in panels])
    columns = np.concatenate([p * n_parts + terms.columns for p, terms in enumerate(panels)])
    values = np.concatenate([terms.values for terms in panels])
    if np.bincount(keys).max(initial=0) < 2:  # no two terms share a piece
        return np.diag(sum_by(columns, values**2, size))
    from scipy import sparse

    table = sparse.csr_array((values, (keys, columns)), shape=(keys.max() + 1, size))
    return np.asarray((table.T @ table).toarray())
