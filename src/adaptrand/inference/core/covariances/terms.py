"""Covariances that are sums of products of independent pieces' terms."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core.points import Pieces
from adaptrand.inference.core.stacks import diagonal_matrix, end_to_end, pick, sum_by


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
            columns=end_to_end([terms.columns for terms in several]),
            values=end_to_end([terms.values for terms in several]),
        )

    def along(self, loadings: FloatArray) -> Pieces:
        """Each piece's term in one contrast."""
        _, first, piece = np.unique(self.keys, return_index=True, return_inverse=True)
        return Pieces(self.rows[first], sum_by(piece, self.values * pick(loadings, self.columns)))


def cross_products(panels: Sequence[Terms], n_parts: int) -> FloatArray:
    r""":math:`\sum_g t_g t_g^\top`, where :math:`t_g` has a piece's terms for all panels' parts."""
    size = len(panels) * n_parts
    keys = np.concatenate([terms.keys for terms in panels])
    columns = end_to_end([p * n_parts + terms.columns for p, terms in enumerate(panels)])
    values = end_to_end([terms.values for terms in panels])
    if np.bincount(keys).max(initial=0) < 2:  # no two terms share a piece
        return diagonal_matrix(sum_by(columns, values**2, size))
    from scipy import sparse

    # Each replication has pieces of its own and, on the left, parts of its own.
    n_runs = math.prod(values.shape[:-1])
    run = np.arange(n_runs)[:, None]
    n_pieces = keys.max() + 1
    rows = (run * n_pieces + keys).ravel()
    parts = (run * size + columns).ravel()
    left = sparse.csr_array((values.ravel(), (rows, parts)), (n_runs * n_pieces, n_runs * size))
    right = sparse.csr_array((left.data, left.indices % size, left.indptr), (left.shape[0], size))
    return np.asarray((left.T @ right).toarray()).reshape(*values.shape[:-1], size, size)
