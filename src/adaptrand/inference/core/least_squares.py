"""Bases for least squares, which shed the covariates' scales and redundant columns.

Tables here have a row for each covariate, so that every pass runs along memory.
"""

from collections.abc import Iterator

import numpy as np

from adaptrand._typing import FloatArray, IntArray

# A direction with less spread than this, in standard deviations, is collinearity.
_COLLINEAR = 1e-7
# Cross-products lose as many digits as the ratio of their extreme eigenvalues has.
_WELL_CONDITIONED = 1e3
_STRIP = 4096


def _strips(table: FloatArray) -> Iterator[slice]:
    """Runs of units that stay in the cache."""
    size = max(_STRIP, 8 * len(table))
    return (slice(start, start + size) for start in range(0, table.shape[1], size))


def _axes(
    table: FloatArray, products: FloatArray, least: float, scales: FloatArray | float = 1.0
) -> tuple[FloatArray, FloatArray]:
    """Of the scaled rows: directions with ``least`` spread or less, and the others whitened."""
    values, vectors = np.linalg.eigh(products * np.outer(scales, scales))
    if _WELL_CONDITIONED * values.min(initial=np.inf) > values.max(initial=0):
        spread, directions = np.sqrt(values[::-1]), vectors.T[::-1]
    else:  # a second pass, by reflections, which square nothing
        roots = [np.linalg.qr(table[:, units].T, mode="r") for units in _strips(table)]
        _, spread, directions = np.linalg.svd(np.vstack(roots) * scales, full_matrices=False)
    real = spread > least
    return directions[~real], directions[real] / spread[real, None]


def orthonormal(exog: FloatArray) -> FloatArray:
    """Rank x units: uncorrelated rows of mean 0 and variance 1 that span the covariates."""
    table, root_n = np.empty(exog.shape[::-1]), np.sqrt(len(exog))
    ranges, means = np.zeros((2, len(table)))
    for units in _strips(table):
        strip = np.subtract(exog[units].T, exog[0, :, None], out=table[:, units])
        ranges = np.maximum(ranges, np.maximum(strip.max(axis=1), -strip.min(axis=1)))
        means += strip @ np.full(strip.shape[1], 1 / len(exog))
    # Powers of two keep the squares in range, and round nothing.
    powers, products = np.ldexp(1.0, -np.frexp(ranges)[1].clip(-1000)), np.zeros(2 * [len(table)])
    for units in _strips(table):
        strip = np.subtract(table[:, units], means[:, None], out=table[:, units])
        strip *= powers[:, None]
        products += strip @ strip.T
    scales = 1 / np.where(ranges > 0, np.sqrt(products.diagonal()) / root_n, 1)
    rotation = root_n * _axes(table, products, _COLLINEAR * root_n, scales)[1] * scales
    for units in _strips(table):
        table[: len(rotation), units] = rotation @ table[:, units]
    return table[: len(rotation)]


class Whitened:
    """Some units of a basis, ``centred``: Z = ``rotation @ centred`` has Z W Z' = I."""

    def __init__(self, basis: FloatArray, units: IntArray, weights: FloatArray | None) -> None:
        self.centred = x = basis.take(units, axis=1, mode="clip")
        total = len(units) if weights is None else weights.sum()
        self.centre = (x.sum(axis=1) if weights is None else x @ weights) / total
        x -= self.centre[:, None]
        scaled = x if weights is None else x * np.sqrt(weights)
        #: ``flat`` has the directions in which these units do not vary.
        self.flat, self.rotation = _axes(scaled, scaled @ scaled.T, _COLLINEAR * np.sqrt(total))
