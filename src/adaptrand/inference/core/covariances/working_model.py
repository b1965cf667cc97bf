"""How a sandwich variance would itself vary, if all errors were independent and equally variable.

That is the working model of Bell and McCaffrey (2002). An arm's variance estimate is the sum of
its clusters' squared terms. If those terms have covariance P, the estimate has expectation tr(P),
and two such estimates have covariance 2 tr(P Q).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand.inference.core.covariances.linear_means import LinearMeans
from adaptrand.inference.core.covariances.terms import sum_by
from adaptrand.inference.core.estimate import Working


class Form(NamedTuple):
    """P = diag(own) + left right', with a row for each cluster that has units in one arm."""

    clusters: IntArray
    own: FloatArray
    left: FloatArray
    right: FloatArray

    @classmethod
    def of(cls, means: LinearMeans, loads: FloatArray, draw: IntArray, keys: IntArray) -> "Form":
        r"""The form of every arm's draws, given each unit's ``draw`` and each draw's cluster.

        For the corrected ``loads`` :math:`b` and errors :math:`e`, draw :math:`g` has the term
        :math:`b_g^\top (I - H)_g e`. With :math:`u_g = X_g^\top b_g`,
        :math:`v_g = X_g^\top \Omega_g b_g` and :math:`S = X^\top \Omega^2 X`, two terms have the
        covariance

        .. math::

            P_{gh} = 1\{g = h\} b_g^\top b_g + u_g^\top (S u_h - v_h) - v_g^\top u_h.
        """
        in_order = np.argsort(draw, kind="stable")
        starts = np.flatnonzero(np.diff(draw[in_order], prepend=-1))
        loaded = (means.columns * loads[:, None])[in_order]
        u = np.add.reduceat(loaded, starts)
        v = np.add.reduceat(loaded * means.weights[in_order, None], starts)
        s_u = means.times_squares(u, means.cell[in_order[starts]])
        return cls(
            clusters=keys,
            own=sum_by(draw, loads**2),
            left=np.hstack((u, v)),
            right=np.hstack((s_u - v, -u)),
        )

    def scaled(self, factor: float) -> "Form":
        return self._replace(own=factor * self.own, left=factor * self.left)

    def take(self, kept: BoolArray) -> "Form":
        return Form(self.clusters[kept], self.own[kept], self.left[kept], self.right[kept])

    def low_rank_diagonal(self) -> FloatArray:
        return np.einsum("ij,ij->i", self.left, self.right)

    def trace(self) -> float:
        return float(self.own.sum() + self.low_rank_diagonal().sum())

    def trace_of_square(self) -> float:
        diagonal = self.own @ (self.own + 2 * self.low_rank_diagonal())
        return float(diagonal + np.vdot(self.left.T @ self.left, self.right.T @ self.right))


def working_moments(forms: Sequence[Form | None]) -> Working:
    """tr(P) of each mean, and tr(P Q) of each two. A mean that has no units has no form."""
    expected = np.zeros(len(forms))
    spread = np.zeros((len(forms), len(forms)))
    present = {j: form for j, form in enumerate(forms) if form is not None}
    if len(present) > 1:
        places = list(present)
        spread[np.ix_(places, places)] = _traces_of_products(list(present.values()))
    for j, form in present.items():
        expected[j] = form.trace()
        spread[j, j] = form.trace_of_square()
    return Working(expected, spread)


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
    # The product of the two low-rank parts, for each form with all the later ones at once.
    for j, form in enumerate(forms[:-1]):
        later = slice((j + 1) * width, None)
        lefts = left[form.clusters][:, later].T @ form.left
        rights = right[form.clusters][:, later].T @ form.right
        traces[j, j + 1 :] = (lefts * rights).reshape(len(forms) - j - 1, -1).sum(axis=1)
    # The three products in which at least one factor is a diagonal.
    diagonals = (own.T @ (own + low_rank) + low_rank.T @ own).toarray()
    return traces + traces.T + diagonals


def _by_cluster(forms: Sequence[Form], tables: Sequence[FloatArray], width: int) -> Any:
    """The forms' tables side by side, in a sparse matrix with a row for each cluster."""
    from scipy import sparse

    rows = []
    columns = []
    for j, (form, table) in enumerate(zip(forms, tables, strict=True)):
        rows.append(form.clusters.repeat(table.shape[1]))
        columns.append(np.tile(j * width + np.arange(table.shape[1]), len(table)))
    values = np.concatenate([table.ravel() for table in tables])
    row = np.concatenate(rows)
    column = np.concatenate(columns)
    return sparse.csr_array((values, (row, column)), shape=(row.max() + 1, len(forms) * width))
