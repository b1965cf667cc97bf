"""How a sandwich variance would itself vary, if all errors were independent and equally variable.

That is the working model of Bell and McCaffrey (2002). An arm's variance estimate is the sum of
its clusters' squared terms. If those terms have covariance P, the estimate has expectation tr(P),
and two such estimates have covariance 2 tr(P Q).
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand.inference.core.covariances.linear_means import LinearMeans
from adaptrand.inference.core.estimate import Working
from adaptrand.inference.core.stacks import sum_by, transposed

_ROUNDING = 32 * np.finfo(float).eps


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
        u = means.columns * loads[..., None]
        v = u * means.weights[:, None]
        in_order = np.argsort(draw, kind="stable")
        starts = np.flatnonzero(np.diff(draw[in_order], prepend=-1))
        if (draw != np.arange(len(draw))).any():  # otherwise each unit is a draw
            u = np.add.reduceat(u[..., in_order, :], starts, axis=-2)
            v = np.add.reduceat(v[..., in_order, :], starts, axis=-2)
        s_u = means.times_squares(u, means.cell[..., in_order[starts]])
        own = sum_by(draw, loads**2)
        if means.is_unweighted:  # then S = I and v = u
            return cls(keys, own, left=u, right=-u)
        left = np.concatenate((u, v), axis=-1)
        right = np.concatenate((s_u - v, -u), axis=-1)
        return cls(keys, own, left, right)

    def scaled(self, factor: FloatArray) -> "Form":
        factor = np.asarray(factor)[..., None]
        return self._replace(own=factor * self.own, left=factor[..., None] * self.left)

    def take(self, kept: BoolArray) -> "Form":
        """Replications keep different clusters, so there the others stay, as rows of 0."""
        if kept.ndim == 1:
            return self._rows(kept)
        by_row = kept[..., None]
        return Form(self.clusters, self.own * kept, self.left * by_row, self.right * by_row)

    def _rows(self, rows: BoolArray | IntArray) -> "Form":
        left = self.left[..., rows, :]
        return Form(self.clusters[rows], self.own[..., rows], left, self.right[..., rows, :])

    def low_rank_diagonal(self) -> FloatArray:
        return np.einsum("...j,...j->...", self.left, self.right)

    def trace(self) -> FloatArray:
        return np.asarray(self.own.sum(axis=-1) + self.low_rank_diagonal().sum(axis=-1))

    def trace_with(self, other: "Form") -> FloatArray:
        """tr(P Q), for two forms of the same clusters."""
        with_own = self.own * (other.own + other.low_rank_diagonal())
        diagonals = with_own + self.low_rank_diagonal() * other.own
        lefts = transposed(self.left) @ other.left
        rights = transposed(self.right) @ other.right
        return np.asarray(diagonals.sum(axis=-1) + (lefts * rights).sum(axis=(-2, -1)))

    def trace_of_square(self) -> FloatArray:
        """tr(P P), erring high, which is towards fewer degrees of freedom.

        With a leverage near 1 it is a difference of huge numbers, so their rounding is added. No
        form's exceeds tr(P)^2.
        """
        rounding = _ROUNDING * (self.own**2).sum(axis=-1)
        return np.asarray(np.minimum(self.trace_with(self) + rounding, self.trace() ** 2))

    def trace_over_shared(self, other: "Form") -> FloatArray | float:
        """The same for any two forms, from the clusters that they share."""
        _, here, there = np.intersect1d(self.clusters, other.clusters, return_indices=True)
        if not (self.own[..., here] * other.own[..., there]).any():
            return 0.0
        return self._rows(here).trace_with(other._rows(there))


def working_moments(forms: Sequence[Form | None]) -> Working:
    """tr(P) of each mean, and tr(P Q) of each two. A mean that has no units has no form."""
    present = {j: form for j, form in enumerate(forms) if form is not None}
    runs = max((form.own.shape[:-1] for form in present.values()), default=())
    expected = np.zeros((*runs, len(forms)))
    spread = np.zeros((*runs, len(forms), len(forms)))
    if runs:
        for j, k in combinations(present, 2):
            spread[:, j, k] = spread[:, k, j] = present[j].trace_over_shared(present[k])
    elif len(present) > 1:
        places = list(present)
        spread[np.ix_(places, places)] = _traces_of_products(list(present.values()))
    for j, form in present.items():
        expected[..., j] = form.trace()
        spread[..., j, j] = form.trace_of_square()
    return Working(expected, spread)


def _traces_of_products(forms: Sequence[Form]) -> FloatArray:
    """``trace_over_shared`` for all pairs at once, since one fit may have hundreds of forms."""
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
