"""The covariance for the mean of a population that the units were sampled from."""

from collections.abc import Sequence

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core.covariances import (
    WITHIN,
    Covariance,
    Shape,
    Tally,
    assemble,
    overlapping,
)
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.scores import Points, Scores, Sums
from adaptrand.inference.data import Log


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
        for p, q in overlapping(panels):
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

    def roots(
        self, panel: int, scores: Scores, tally: Tally, shape: Shape, loadings: FloatArray
    ) -> Points:
        """Those of the residuals alone."""
        return WITHIN.roots(panel, scores, tally, shape, loadings)


def _cov(a: FloatArray, b: FloatArray) -> FloatArray:
    if len(a) < 2:
        return np.zeros((a.shape[1], b.shape[1]))
    return (a - a.mean(axis=0)).T @ (b - b.mean(axis=0)) / (len(a) - 1)
