"""A least-squares mean as a weighted sum of outcomes, and the correction of its residuals."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core.least_squares import Whitened, orthonormal
from adaptrand.inference.data import Log

# An eigenvalue of I - H below this belongs to a residual that the fit forces to 0.
FORCED = 1e-12
_NUMBERS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class LinearMeans:
    """Least squares in each cell, of arm or of block and arm. An arm's mean is sum_i a_i Y_i.

    The hat matrix of a cell is H = Z Z' W.
    """

    cell: IntArray
    columns: FloatArray  # Z, with Z' W Z = I in each cell
    weights: FloatArray
    loads: FloatArray  # a
    residuals: FloatArray

    @classmethod
    def of(cls, log: Log) -> "LinearMeans":
        cell = log.cells()[0]
        w = log.weighted(np.ones(log.n_units))
        totals = np.bincount(cell, w)[cell]
        residuals = log.residuals()
        for _ in range(2):  # the second pass removes the rounding error of the first
            residuals = residuals - np.bincount(cell, w * residuals)[cell] / totals
        basis = np.empty((0, len(w)))
        if log.exog is not None and log.exog.size:
            basis = orthonormal(log.exog)
        columns = np.empty((len(w), 1 + len(basis)))
        columns[:, 0] = 1 / np.sqrt(totals)
        loads = w / log.propensity / w.sum()
        # What the arm's mean is over: the units' weights, times any policy's chances of that arm.
        targets = np.broadcast_to(w[:, None] / w.sum(), (len(w), log.n_arms))
        if log.policies is not None:
            targets = targets * log.policies
            loads *= log.policies[np.arange(len(w)), log.arm]
            block_starts = np.unique(cell // log.n_arms, return_index=True)[1]
            masses = np.add.reduceat(targets, block_starts).ravel()
            loads += w / totals * (masses[cell] - np.bincount(cell, loads)[cell])
        for z in np.flatnonzero(np.bincount(log.arm)) if len(basis) else ():
            rows = np.flatnonzero(log.arm == z)
            own = Whitened(basis, rows, None if log.weights is None else w[rows])
            columns[rows, 1:] = whitened = own.centred.T @ own.rotation.T
            target = np.ascontiguousarray(targets[:, z])
            wanted = own.rotation @ (basis @ target - own.centre * target.sum())
            loads[rows] += w[rows] * (whitened @ (wanted - loads[rows] @ whitened))
        return cls(cell, columns, w, loads, residuals)

    @property
    def n_coefficients(self) -> int:
        return np.count_nonzero(np.bincount(self.cell)) * self.columns.shape[1]

    def times_squares(self, table: FloatArray, cell: IntArray) -> FloatArray:
        """Each row of the table times Z' W^2 Z of its cell."""
        weighted = self.columns * self.weights[:, None]
        if weighted.shape[1] == 1:  # cells may be many, but then they have no covariates
            return table * np.bincount(self.cell, weighted[:, 0] ** 2)[cell, None]
        product = np.empty_like(table)
        for each in pd.unique(cell):
            own = weighted[self.cell == each]
            product[cell == each] = table[cell == each] @ (own.T @ own)
        return product


class Corrected(NamedTuple):
    """The loads a, split by whether the residuals can show their variance."""

    loads: FloatArray  # A a, which makes the squared terms unbiased under equal variances
    forced: FloatArray  # the part of a along which every residual is 0


def _inverse_root(values: FloatArray) -> FloatArray:
    return (values > FORCED) / np.sqrt(values.clip(FORCED))


def correct_units(means: LinearMeans, freedom: FloatArray) -> Corrected:
    """HC2's A = 1 / sqrt(1 - h), given each unit's ``freedom``, 1 - h."""
    return Corrected(means.loads * _inverse_root(freedom), means.loads * (freedom <= FORCED))


def correct_clusters(means: LinearMeans, piece: IntArray) -> Corrected:
    """CR2's A = ((I - H)_g (I - H)_g')^(-1/2), for each piece g: a cluster's units in one arm."""
    z = means.columns
    z_squares = means.times_squares(z, means.cell)
    corrected = Corrected(np.empty(len(z)), np.empty(len(z)))
    sizes = np.bincount(piece)
    in_order = np.argsort(piece, kind="stable")
    starts = sizes.cumsum() - sizes
    for size in np.unique(sizes):
        alike = in_order[starts[sizes == size, None] + np.arange(size)]
        batch = max(_NUMBERS_AT_ONCE // (size * z.shape[1]), 1)
        for first in range(0, len(alike), batch):
            rows = alike[first : first + batch]
            weighted = z[rows] * means.weights[rows, None]
            found = _correct_alike(z[rows], weighted, z_squares[rows], means.loads[rows])
            corrected.loads[rows], corrected.forced[rows] = found
    return corrected


def _correct_alike(
    z: FloatArray, weighted: FloatArray, z_squares: FloatArray, loads: FloatArray
) -> Corrected:
    """For pieces of one size. A differs from I only in the span of Z and W Z."""
    span, coordinates = np.linalg.qr(np.concatenate((z, weighted), axis=-1))
    z, weighted = np.split(coordinates, 2, axis=-1)
    hat = z @ weighted.swapaxes(1, 2)
    hat_squared = span.swapaxes(1, 2) @ z_squares @ z.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(np.eye(hat.shape[1]) - hat - hat.swapaxes(1, 2) + hat_squared)
    vectors = span @ vectors
    along = np.einsum("gi,gij->gj", loads, vectors)
    change = np.einsum("gij,gj->gi", vectors, along * (_inverse_root(values) - 1))
    forced = np.einsum("gij,gj->gi", vectors, along * (values <= FORCED))
    return Corrected(loads + change, forced)
