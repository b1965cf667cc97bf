"""A least-squares mean as a weighted sum of outcomes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from adaptrand._kernels.moments import received
from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core.least_squares import Whitened, regressors
from adaptrand.inference.core.stacks import Members, matvec, pick, sum_by, transposed, vecmat
from adaptrand.inference.data import Joint, Log, in_first_run


@dataclass(frozen=True, eq=False)
class LinearMeans:
    r"""Least squares in each *cell*: an arm, or one block's arm. Blocks have no covariates.

    An arm's mean is :math:`\sum_i a_i Y_i` over its units, and :math:`a_i` is the unit's *load*.
    With :math:`\Omega` the diagonal of the weights, a cell's hat matrix is
    :math:`H = X X^\top \Omega`.

    One regression on all the arms is a single cell. Every unit then has a load in every arm's
    mean, and each mean is a record of its own.
    """

    cell: IntArray  # of each unit
    mean: IntArray  # the arm whose mean each unit's load is in
    columns: FloatArray  # X: the intercept and the covariates, with X' Omega X = I in each cell
    weights: FloatArray
    loads: FloatArray
    residuals: FloatArray

    @classmethod
    def of(cls, log: Log) -> list["LinearMeans"]:
        if log.joint is None:
            return [cls._of_cells(log)]
        return cls._of_joint(log, log.joint)

    @classmethod
    def _of_cells(cls, log: Log) -> "LinearMeans":
        r"""From a log whose predictions are the regressions', and whose propensities are shares.

        The loads start as those of IPW, :math:`w_i / (e_i \sum_j w_j)`. Least squares then changes
        them by the least amount that makes each arm's units, so loaded, match their target in every
        column. The target is all the units, each times any policy's chance of that arm.
        """
        cell = log.cell_of_each_unit()

        def over_own_cell(values: FloatArray) -> FloatArray:
            return pick(sum_by(cell, values), cell)

        weights = log.unit_weights()
        cell_weights = over_own_cell(weights)
        residuals = log.residuals()
        for _ in range(2):  # the second pass removes the rounding error of the first
            residuals = residuals - over_own_cell(weights * residuals) / cell_weights

        loads = weights / log.propensity / weights.sum()
        targets = np.broadcast_to(weights[:, None] / weights.sum(), (log.n_units, log.n_arms))
        # Shares already match the intercept, unless a policy has changed the target.
        if log.policies is not None:
            targets = targets * log.policies
            loads *= log.policy_chances()
            block_starts = log.group_starts[:-1] if log.grouped else [0]
            cell_targets = np.add.reduceat(targets, block_starts).ravel()
            shortfall = cell_targets[cell] - over_own_cell(loads)
            loads += weights / cell_weights * shortfall

        basis = np.empty((0, log.n_units)) if log.basis is None else log.basis
        table = np.zeros((*log.runs, 1 + len(basis), log.n_units))  # X, transposed
        table[..., 0, :] = 1 / np.sqrt(cell_weights)
        changes = np.zeros(loads.shape)  # of each unit's load, over its weight
        for z in range(log.n_arms if len(basis) else 0):
            own = Whitened.of(basis, log.arm == z, log.weights)
            own.write(table[..., 1:, :])
            target = np.ascontiguousarray(targets[:, z])
            wanted = matvec(own.rotation, basis @ target - own.centre * target.sum())
            own.add_along(wanted - own.products(loads), changes)
        loads += weights * changes
        return cls(cell, log.arm, transposed(table), weights, loads, residuals)

    @classmethod
    def _of_joint(cls, log: Log, joint: Joint) -> list["LinearMeans"]:
        r"""The same, for each arm's mean prediction from one regression.

        Near its estimate, a logistic or Poisson regression is least squares: each row :math:`x_i`
        is multiplied, and each residual divided, by the root of the prediction's derivative
        :math:`v_i`. The target of arm :math:`z` is the gradient of its mean,
        :math:`\sum_i w_i v_i(z) x_i(z) / W`.
        """
        basis = np.asarray(log.basis)
        weights = log.unit_weights()
        roots = np.sqrt(received(log.arm, joint.derivatives))
        rows = regressors(basis, log.arm, log.n_arms, joint.interact) * roots[..., None]
        whitening = np.linalg.inv(np.linalg.qr(rows * np.sqrt(weights)[:, None], mode="r"))
        columns = rows @ whitening
        residuals = log.residuals() / roots
        one_cell = np.zeros(log.n_units, dtype=np.intp)

        means = []
        for z in range(log.n_arms):
            all_in_arm = np.full(log.n_units, z)
            target = weights / weights.sum()
            if log.policies is not None:
                target = target * log.policies[:, z]
            loads = (log.arm == z) * target / log.propensity * roots
            as_if_in_arm = regressors(basis, all_in_arm, log.n_arms, joint.interact)
            gradient = (target * joint.derivatives[..., z]) @ as_if_in_arm
            shortfall = vecmat(gradient, whitening) - vecmat(loads, columns)
            loads += weights * matvec(columns, shortfall)
            means.append(cls(one_cell, all_in_arm, columns, weights, loads, residuals))
        return means

    @property
    def n_coefficients(self) -> int:
        n_cells = np.count_nonzero(np.bincount(in_first_run(self.cell)))
        return n_cells * self.columns.shape[-1]

    @property
    def is_unweighted(self) -> bool:
        return bool((self.weights == 1).all())

    def leverages(self) -> FloatArray:
        r"""The diagonal of the hat matrix: :math:`h_i = w_i x_i^\top x_i`."""
        return self.weights * np.einsum("...j,...j->...", self.columns, self.columns)

    def leverages_of_means(self, draw: IntArray) -> FloatArray:
        r"""Of each draw's mean: :math:`\lVert \sum_i w_i x_i \rVert^2 / \sum_i w_i`."""
        columns = np.moveaxis(self.columns, -1, 0)
        squares = sum(sum_by(draw, self.weights * column) ** 2 for column in columns)
        return squares / sum_by(draw, self.weights)

    def times_squares(self, table: FloatArray, cell: IntArray) -> FloatArray:
        r"""Each row of the table times :math:`X^\top \Omega^2 X` of that row's cell."""
        if self.is_unweighted:  # that matrix is I
            return table
        weighted = self.columns * self.weights[:, None]
        if weighted.shape[-1] == 1:  # cells may be many, but then they have no covariates
            return table * pick(sum_by(self.cell, weighted[..., 0] ** 2), cell)[..., None]
        product = np.empty_like(table)
        for each in pd.unique(cell.ravel()):
            own = Members(self.cell == each).take_table(transposed(weighted))
            rows = Members(cell == each)
            squares = own @ transposed(own)
            rows.put_table(transposed(product), squares @ rows.take_table(transposed(table)))
        return product
