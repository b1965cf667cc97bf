"""Covariances of least-squares means: HC2, CR2, and that for a superpopulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core.covariances import (
    Covariance,
    Moments,
    Shape,
    SumOfSquares,
    Tally,
    assemble,
)
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.least_squares import Whitened, orthonormal
from adaptrand.inference.core.scores import Points, Scores, Sums
from adaptrand.inference.data import Log

# An eigenvalue of I - H below this belongs to a residual that the fit forces to 0.
_FORCED = 1e-12


@dataclass(frozen=True, eq=False)
class _Fit:
    """Least squares in each cell, of arm or of block and arm. An arm's mean is sum_i a_i Y_i."""

    cell: IntArray
    columns: FloatArray  # Z, with Z' W Z = I in each cell
    weights: FloatArray
    loads: FloatArray  # a
    residuals: FloatArray

    @classmethod
    def of(cls, log: Log) -> "_Fit":
        cell, w = log.cells()[0], np.ones(log.n_units) if log.weights is None else log.weights
        totals, residuals = np.bincount(cell, w)[cell], log.residuals()
        for _ in range(2):  # the second pass removes the rounding error of the first
            residuals = residuals - np.bincount(cell, w * residuals)[cell] / totals
        basis = np.empty((0, len(w))) if log.exog is None else orthonormal(log.exog)
        columns, loads = np.empty((len(w), 1 + len(basis))), w / log.propensity / w.sum()
        columns[:, 0] = 1 / np.sqrt(totals)
        # What the arm's mean is over: the units' weights, times any policy's chances of that arm.
        targets = np.broadcast_to(w[:, None] / w.sum(), (len(w), log.n_arms))
        if log.policies is not None:
            targets, block = targets * log.policies, cell // log.n_arms
            loads *= log.policies[np.arange(len(w)), log.arm]
            masses = np.add.reduceat(targets, np.unique(block, True)[1]).ravel()
            loads += w / totals * (masses[cell] - np.bincount(cell, loads)[cell])
        for z in np.flatnonzero(np.bincount(log.arm)) if len(basis) else ():
            rows = np.flatnonzero(log.arm == z)
            own = Whitened(basis, rows, None if log.weights is None else w[rows])
            columns[rows, 1:] = whitened = own.centred.T @ own.rotation.T
            target = np.ascontiguousarray(targets[:, z])
            wanted = own.rotation @ (basis @ target - own.centre * target.sum())
            loads[rows] += w[rows] * (whitened @ (wanted - loads[rows] @ whitened))
        return cls(cell, columns, w, loads, residuals)


def _inverse_root(values: FloatArray) -> FloatArray:
    return (values > _FORCED) / np.sqrt(values.clip(_FORCED))


class HC2(SumOfSquares):
    """cov = diag_z sum_{i in z} a_i^2 r_i^2 / (1 - h_i), with residuals r and leverages h.

    The degrees of freedom are the units less the coefficients.
    """

    name, description = "HC2", "heteroskedasticity-robust (HC2)"

    def points(self, scores: Scores, shape: Shape) -> Points:
        log, fit = scores.log, _Fit.of(scores.given)
        leverages = fit.weights * np.einsum("ij,ij->i", fit.columns, fit.columns)
        values = fit.loads * fit.residuals * _inverse_root(1 - leverages)
        self._found(scores, fit)
        return Points(np.arange(log.n_units), values, log.arm)

    def _found(self, scores: Scores, fit: _Fit) -> None:
        scores.notes["coefficients"] = (
            np.count_nonzero(np.bincount(fit.cell)) * fit.columns.shape[1]
        )

    def kept(self, moments: Moments, points: Points) -> Moments:
        origin = np.zeros(moments.means.shape[-1])
        return Moments(moments.mass, 0 * moments.means, moments.about(origin, origin))

    def standard(self, sums: Sums, cells: dict[float, Moments]) -> tuple[FloatArray, float]:
        return np.zeros_like(sums.mean()), 1.0

    def degrees(self, panels: Sequence[Scores]) -> dict[str, object]:
        df = [each.log.n_units - each.notes.get("coefficients", 0) for each in panels]
        return {"df": np.array(df, dtype=float)}


class _Form(NamedTuple):
    """P = diag(own) + left right', over some clusters: the covariance of their terms in one arm."""

    clusters: IntArray
    own: FloatArray
    left: FloatArray
    right: FloatArray

    def trace(self) -> float:
        return float(self.own.sum() + np.vdot(self.left, self.right))

    def dot(self, other: "_Form") -> float:
        _, i, j = np.intersect1d(self.clusters, other.clusters, True, True)
        (_, d, a, b), (_, e, f, g) = (x[i] for x in self), (x[j] for x in other)
        crossed = d @ (f * g).sum(axis=1) + e @ (a * b).sum(axis=1)
        return float(d @ e + crossed + np.vdot(a.T @ f, b.T @ g))


class CR2(HC2):
    """cov = sum_g t_g t_g', with t_gz = a_gz' A_gz r_gz and A = ((I - H)_g (I - H)_g')^(-1/2).

    The degrees of freedom are Bell and McCaffrey's (2002) or, with blocks, the clusters less the
    coefficients.
    """

    name, description = "CR2", "cluster-robust (CR2)"
    across_groups = True

    def keys(self, log: Log, rows: IntArray) -> pd.Index:
        return pd.Index(np.asarray(log.clusters)[rows])

    def points(self, scores: Scores, shape: Shape) -> Points:
        log, fit = scores.log, _Fit.of(scores.given)
        names, first, cluster = np.unique(np.asarray(log.clusters), True, True)
        _, leader, piece = np.unique(cluster * log.n_arms + log.arm, True, True)
        z, wz = fit.columns, fit.columns * fit.weights[:, None]
        squares = np.zeros((fit.cell.max() + 1, z.shape[1], z.shape[1]))  # Z' W^2 Z
        for c, rows in pd.Series(fit.cell).groupby(fit.cell).indices.items():
            squares[c] = wz[rows].T @ wz[rows]
        loads, sizes = np.empty(len(z)), np.bincount(piece)
        in_order, starts = np.argsort(piece, kind="stable"), sizes.cumsum() - sizes
        for size in np.unique(sizes):
            rows = in_order[starts[sizes == size, None] + np.arange(size)]
            loads[rows] = _adjust(z[rows], wz[rows], squares[fit.cell[rows[:, 0]]], fit.loads[rows])
        values = np.zeros((len(names), log.n_arms + 1))
        values[cluster[leader], log.arm[leader]] = np.bincount(piece, loads * fit.residuals)
        self._found(scores, fit)
        own, a, b = (
            np.add.reduceat((x * loads[:, None])[in_order], starts) for x in (loads[:, None], z, wz)
        )
        right = np.hstack(((a[:, None] @ squares[fit.cell[leader]])[:, 0] - b, -a))
        every = _Form(names[cluster[leader]], own[:, 0], np.hstack((a, b)), right)
        arms = (log.arm[leader] == arm for arm in range(log.n_arms))
        scores.notes["forms"] = [_Form(*(x[kept] for x in every)) for kept in arms]
        return Points(first, values)

    def degrees(self, panels: Sequence[Scores]) -> dict[str, object]:
        counts = np.array([each.log.n_clusters for each in panels], dtype=float)
        if panels[0].log.grouped:
            return {"df": counts - [each.notes.get("coefficients", 0) for each in panels]}
        none = [None] * panels[0].log.n_arms
        forms = [form for each in panels for form in each.notes.get("forms", none)]
        dots = ([f.dot(g) if f and g else 0.0 for g in forms] for f in forms)
        traces = [form.trace() if form else 0.0 for form in forms]
        return {"df": (counts - 1).clip(0), "working": np.array([traces, *dots])}


def _adjust(z: FloatArray, wz: FloatArray, squares: FloatArray, loads: FloatArray) -> FloatArray:
    """A a for clusters of one size. A differs from I only in the span of Z and W Z."""
    span, r = np.linalg.qr(np.concatenate((z, wz), axis=-1))
    z, wz = np.split(r, 2, axis=-1)
    hat = z @ wz.swapaxes(1, 2)
    form = np.eye(hat.shape[1]) - hat - hat.swapaxes(1, 2) + z @ squares @ z.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(form)
    vectors = span @ vectors
    change = (loads[:, None] @ vectors)[:, 0] * (_inverse_root(values) - 1)
    return loads + (vectors @ change[..., None])[..., 0]


class Superpopulation(Covariance):
    """N cov = diag((v_z + S_zz - 2 C_zz) / p_z) + C + C' - S (Ye, Shao, Yi and Zhao 2023).

    S is the covariance of the predictions M, v_z the variance of Y in arm z, C[k, z] the
    covariance of Y and M_k there, and p_z the arm's share. Two panels use their shared units.
    """

    name = "superpopulation"
    description = "for the mean of a population that the units were sampled from"

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        logs, k = [scores.log for scores in panels], panels[0].log.n_arms
        cov = np.zeros((len(logs), k + 1, len(logs), k + 1))
        for p, q in combinations_with_replacement(range(len(logs)), 2):
            sizes = panels[p].sums.counts * panels[q].sums.counts
            cov[p, :k, q, :k] = self._block(logs[p], logs[q], sizes.clip(1))
            cov[q, :, p, :] = cov[p, :, q, :].T.copy()
        return {"cov": cov.reshape(len(logs) * (k + 1), -1)}

    def _block(self, left: Log, right: Log, sizes: IntArray) -> FloatArray:
        (i, j), k = left.shared_rows(right), left.n_arms
        arm = left.arm[i]
        a, b = (
            np.column_stack((np.asarray(log.predictions)[rows], log.y[rows]))
            for log, rows in ((left, i), (right, j))
        )
        s = _cov(a, b)[:k, :k]
        own, shared = np.zeros(k), -s
        for z in range(k):
            c = _cov(a[arm == z], b[arm == z])
            own[z] = (c[k, k] + s[z, z] - c[z, k] - c[k, z]) * np.sum(arm == z) / sizes[z]
            shared[:, z] += c[:k, k]
            shared[z, :] += c[k, :k]
        return np.diag(own) + shared * len(arm) / max(left.n_units * right.n_units, 1)

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        return assemble(sums, tally["cov"], [max(s.n_rows - len(s.counts), 0) for s in sums])


def _cov(a: FloatArray, b: FloatArray) -> FloatArray:
    if len(a) < 2:
        return np.zeros((a.shape[1], b.shape[1]))
    return (a - a.mean(axis=0)).T @ (b - b.mean(axis=0)) / (len(a) - 1)
