"""Bases for least squares, which shed the covariates' scales and redundant columns.

Tables here have a row for each covariate, so that every pass runs along memory.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core.stacks import Members, matvec, transposed
from adaptrand.inference.data import rarely

# A direction with less spread than this, in standard deviations, is collinearity.
COLLINEAR = 1e-7
# Cross-products lose as many digits as the ratio of their extreme eigenvalues has.
_WELL_CONDITIONED = 1e3
_STRIP = 4096


def _strips(table: FloatArray) -> Iterator[slice]:
    """Runs of units that stay in the cache."""
    size = max(_STRIP, 8 * len(table))
    return (slice(start, start + size) for start in range(0, table.shape[1], size))


class _Axes(NamedTuple):
    """The principal directions of a table's rows, each as a row of coefficients."""

    flat: FloatArray  # those in which the units do not vary
    whitening: FloatArray  # the others, each scaled to give a sum of squares of 1


def _axes(
    table: FloatArray,
    products: FloatArray,
    least: FloatArray | float,
    scales: FloatArray | float = 1.0,
) -> _Axes:
    """Of the rows times their ``scales``. A direction with ``least`` spread or less is flat.

    ``products`` is ``table @ table.T``.
    """
    values, vectors = np.linalg.eigh(products * np.outer(scales, scales))
    smallest = values.min(axis=-1, initial=np.inf)
    is_ill_conditioned = _WELL_CONDITIONED * smallest <= values.max(axis=-1, initial=0)
    if not rarely(is_ill_conditioned | (smallest <= least**2)):
        whitening = transposed(vectors) / np.sqrt(values)[..., None]
        return _Axes(flat=np.empty((0, values.shape[-1])), whitening=whitening[..., ::-1, :])

    # A second pass, by reflections, which square nothing.
    roots = [np.linalg.qr(table[:, units].T, mode="r") for units in _strips(table)]
    _, spread, directions = np.linalg.svd(np.vstack(roots) * scales, full_matrices=False)
    varies = spread > least
    return _Axes(flat=directions[~varies], whitening=directions[varies] / spread[varies, None])


def orthonormal(exog: FloatArray) -> FloatArray:
    """Rank x units: uncorrelated rows of mean 0 and variance 1 that span the covariates."""
    n_units, n_covariates = exog.shape
    root_n = np.sqrt(n_units)
    table = np.empty((n_covariates, n_units))

    # First pass: subtract the first unit's values, which makes a constant exactly 0.
    ranges = np.zeros(n_covariates)
    means = np.zeros(n_covariates)
    for units in _strips(table):
        strip = np.subtract(exog[units].T, exog[0, :, None], out=table[:, units])
        ranges = np.maximum(ranges, np.maximum(strip.max(axis=1), -strip.min(axis=1)))
        means += strip @ np.full(strip.shape[1], 1 / n_units)

    # Second pass: centre, and scale by powers of two, which keep squares in range exactly.
    _, exponents = np.frexp(ranges)
    powers = np.ldexp(1.0, -exponents.clip(-1000))
    products = np.zeros((n_covariates, n_covariates))
    for units in _strips(table):
        strip = np.subtract(table[:, units], means[:, None], out=table[:, units])
        strip *= powers[:, None]
        products += strip @ strip.T

    # Third pass: rotate the standardised rows to their principal directions.
    deviations = np.sqrt(products.diagonal()) / root_n
    scales = 1 / np.where(ranges > 0, deviations, 1)
    rotation = root_n * _axes(table, products, COLLINEAR * root_n, scales).whitening * scales
    rank = len(rotation)
    for units in _strips(table):
        table[:rank, units] = rotation @ table[:, units]
    return table[:rank]


def regressors(basis: FloatArray, arm: IntArray, n_arms: int, interact: bool) -> FloatArray:
    """Units x coefficients: an indicator of each arm, then the covariates or each arm's own."""
    indicators = np.eye(n_arms)[arm]
    covariates = np.broadcast_to(transposed(basis), (*arm.shape, basis.shape[-2]))
    if not interact:
        return np.concatenate((indicators, covariates), axis=-1)
    of_arms = [covariates * indicators[..., z, None] for z in range(n_arms)]
    return np.concatenate((indicators, *of_arms), axis=-1)


def regress(rows: FloatArray, y: FloatArray) -> FloatArray:
    """The coefficients of independent regressors, given as units x coefficients."""
    width = rows.shape[-1]
    table = np.concatenate((rows, y[..., None]), axis=-1)
    triangle = np.asarray(np.linalg.qr(table, mode="r"))
    of_rows, of_y = np.split(triangle[..., :width, :], [width], axis=-1)
    return np.linalg.solve(of_rows, of_y)[..., 0]


class Whitened:
    """Some units of a basis, ``centred``: ``rotation @ centred`` is orthonormal in the weights."""

    def __init__(self, basis: FloatArray, members: Members, weights: FloatArray | None) -> None:
        """``weights`` are those of all the units."""
        rows = members.take_table(basis)
        if weights is None:
            total = np.asarray(members.count)
            self.centre = rows.sum(axis=-1) / total[..., None]
        else:
            weights = members.take(weights)
            total = weights.sum(axis=-1)
            self.centre = matvec(rows, weights) / total[..., None]
        rows -= self.centre[..., None]
        self.centred = members.cleared(rows)
        scaled = rows if weights is None else rows * np.sqrt(weights)[..., None, :]
        axes = _axes(scaled, scaled @ transposed(scaled), COLLINEAR * np.sqrt(total))
        self.rotation = axes.whitening
        #: The directions of the basis in which these units do not vary.
        self.flat = axes.flat
