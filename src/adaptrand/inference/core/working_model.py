"""How a sandwich variance would itself vary, if all errors were independent and equally variable.

That is the working model of Bell and McCaffrey (2002). An arm's variance estimate is the sum of
its clusters' squared terms. If those terms have covariance P, the estimate has expectation tr(P),
and two such estimates have covariance 2 tr(P Q).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand.inference.core.linear_means import LinearMeans
from adaptrand.inference.core.terms import sum_by


class Form(NamedTuple):
    """P = diag(own) + left right', with a row for each cluster that has units in one arm."""

    clusters: IntArray
    own: FloatArray
    left: FloatArray
    right: FloatArray

    @classmethod
    def of(cls, means: LinearMeans, loads: FloatArray, piece: IntArray, keys: IntArray) -> "Form":
        """The form of every arm's pieces. Piece g's term is b_g' (I - H) e, for the ``loads`` b.

        With u_g = Z_g' b_g, v_g = Z_g' W b_g and S = Z' W^2 Z, two terms have the covariance
        1{g = h} b_g' b_g - u_g' v_h - v_g' u_h + u_g' S u_h.
        """
        in_order = np.argsort(piece, kind="stable")
        starts = np.flatnonzero(np.diff(piece[in_order], prepend=-1))
        loaded = (means.columns * loads[:, None])[in_order]
        u = np.add.reduceat(loaded, starts)
        v = np.add.reduceat(loaded * means.weights[in_order, None], starts)
        u_squares = means.times_squares(u, means.cell[in_order[starts]])
        own = sum_by(piece, loads**2)
        return cls(keys, own, np.hstack((u, v)), np.hstack((u_squares - v, -u)))

    def take(self, kept: BoolArray) -> "Form":
        return Form(self.clusters[kept], self.own[kept], self.left[kept], self.right[kept])

    def low_rank_diagonal(self) -> FloatArray:
        return np.einsum("ij,ij->i", self.left, self.right)

    def trace(self) -> float:
        return float(self.own.sum() + self.low_rank_diagonal().sum())

    def trace_of_square(self) -> float:
        diagonal = self.own @ (self.own + 2 * self.low_rank_diagonal())
        return float(diagonal + np.vdot(self.left.T @ self.left, self.right.T @ self.right))


def working_moments(forms: Sequence[Form | None]) -> FloatArray:
    """tr(P) of each mean in the first row, and tr(P Q) of each two below. None has no units."""
    moments = np.zeros((len(forms) + 1, len(forms)))
    present = {j: form for j, form in enumerate(forms) if form is not None}
    places = np.array(list(present), dtype=np.intp)
    if len(present) > 1:
        moments[np.ix_(places + 1, places)] = _traces_of_products(list(present.values()))
    for j, form in present.items():
        moments[0, j] = form.trace()
        moments[j + 1, j] = form.trace_of_square()
    return moments


def _traces_of_products(forms: Sequence[Form]) -> FloatArray:
    """tr(P Q) for different forms, from the clusters that they share."""
    traces = np.zeros((len(forms), len(forms)))
    clusters = np.concatenate([form.clusters for form in forms])
    if np.bincount(clusters).max() < 2:
        return traces
    width = max(form.left.shape[1] for form in forms)
    own = _by_cluster(forms, [form.own[:, None] for form in forms], 1)
    low_rank = _by_cluster(forms, [form.low_rank_diagonal()[:, None] for form in forms], 1)
    left = _by_cluster(forms, [form.left for form in forms], width)
    right = _by_cluster(forms, [form.right for form in forms], width)
    for j, form in enumerate(forms[:-1]):
        later = slice((j + 1) * width, None)
        lefts = left[form.clusters][:, later].T @ form.left
        rights = right[form.clusters][:, later].T @ form.right
        traces[j, j + 1 :] = (lefts * rights).reshape(len(forms) - j - 1, -1).sum(axis=1)
    diagonals = (own.T @ (own + low_rank) + low_rank.T @ own).toarray()
    return traces + traces.T + diagonals


def _by_cluster(forms: Sequence[Form], tables: Sequence[FloatArray], width: int) -> Any:
    """The forms' tables side by side, in a sparse matrix with a row for each cluster."""
    from scipy import sparse

    rows, columns = [], []
    for j, (form, table) in enumerate(zip(forms, tables, strict=True)):
        rows.append(form.clusters.repeat(table.shape[1]))
        columns.append(np.tile(j * width + np.arange(table.shape[1]), len(table)))
    values = np.concatenate([table.ravel() for table in tables])
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((values, places), shape=(places[0].max() + 1, len(forms) * width))
