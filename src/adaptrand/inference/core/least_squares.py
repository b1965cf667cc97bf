"""Bases for least squares, which shed the covariates' scales and redundant columns.

Tables here have a row for each covariate, so that every pass runs along memory.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand.inference.core.stacks import matvec, outer, transposed, vecmat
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


def _is_well_conditioned(eigenvalues: FloatArray, scale: FloatArray | float = 0) -> BoolArray:
    """Whether the least is large beside the others, and beside a ``scale`` that was subtracted."""
    largest = np.maximum(eigenvalues.max(axis=-1, initial=0), scale)
    return np.asarray(_WELL_CONDITIONED * eigenvalues.min(axis=-1, initial=np.inf) > largest)


def _axes(
    table: FloatArray, products: FloatArray, least: float, scales: FloatArray | float = 1.0
) -> _Axes:
    """Of the rows times their ``scales``. A direction with ``least`` spread or less is flat.

    ``products`` is ``table @ table.T``.
    """
    values, vectors = np.linalg.eigh(products * np.outer(scales, scales))
    if _is_well_conditioned(values):
        spread = np.sqrt(values[::-1])
        directions = vectors.T[::-1]
    else:  # a second pass, by reflections, which square nothing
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


class Whitened(ABC):
    """Some *members* of a basis's units, such as an arm's, in coordinates of their own.

    A member with the column b has the coordinates x = ``rotation @ (b - centre)``, which are
    orthonormal in the weights. The methods' arguments have a value or column for every unit.
    """

    centre: FloatArray
    rotation: FloatArray
    flat: FloatArray  # the directions of the basis in which the members do not vary

    @staticmethod
    def of(basis: FloatArray, members: BoolArray, weights: FloatArray | None) -> "Whitened":
        if members.ndim == 1:
            return _Gathered(basis, members, weights)
        return _Masked(basis, members, weights)

    @abstractmethod
    def mean(self, values: FloatArray) -> FloatArray:
        """The members' weighted mean."""

    @abstractmethod
    def products(self, values: FloatArray) -> FloatArray:
        """The members' sum of x times the value."""

    @abstractmethod
    def add_along(self, coefficients: FloatArray, values: FloatArray) -> None:
        """Add ``coefficients @ x`` to each member's value."""

    @abstractmethod
    def write(self, table: FloatArray) -> None:
        """Write x in each member's column, which holds zeros."""


class _Gathered(Whitened):
    """In one experiment, from a copy of the members' columns."""

    def __init__(self, basis: FloatArray, members: BoolArray, weights: FloatArray | None) -> None:
        self._units = np.flatnonzero(members)
        self._weights = weights = None if weights is None else weights[self._units]
        rows = basis.take(self._units, axis=1, mode="clip")
        if weights is None:
            total = len(self._units)
            self.centre = rows.sum(axis=1) / total
        else:
            total = weights.sum()
            self.centre = rows @ weights / total
        rows -= self.centre[:, None]
        self._centred = rows
        scaled = rows if weights is None else rows * np.sqrt(weights)
        self.flat, self.rotation = _axes(scaled, scaled @ scaled.T, COLLINEAR * np.sqrt(total))

    def mean(self, values: FloatArray) -> FloatArray:
        return np.asarray(np.average(values[self._units], weights=self._weights))

    def products(self, values: FloatArray) -> FloatArray:
        return np.asarray(self.rotation @ (self._centred @ values[self._units]))

    def add_along(self, coefficients: FloatArray, values: FloatArray) -> None:
        values[self._units] += coefficients @ self.rotation @ self._centred

    def write(self, table: FloatArray) -> None:
        table[:, self._units] = self.rotation @ self._centred


class _Masked(Whitened):
    """In many replications. Other units get a weight of 0, so one matrix product serves them all.

    It centres the sums and not the units, which loses digits where members hardly vary. Such a
    replication is fitted alone.
    """

    def __init__(self, basis: FloatArray, members: BoolArray, weights: FloatArray | None) -> None:
        self._basis = basis
        self._members = members.astype(float)
        self._weights = self._members if weights is None else self._members * weights
        self._total = total = self._weights.sum(axis=1)
        self.centre = self._weights @ basis.T / total[:, None]
        products = -total[:, None, None] * outer(self.centre, self.centre)
        for j, row in enumerate(basis):
            products[:, j] += self._weights @ (row * basis).T
        values, vectors = np.linalg.eigh(products)
        subtracted = total * (self.centre**2).sum(axis=1)
        is_flat = (values <= COLLINEAR**2 * total[:, None]).any(axis=1)
        rarely(is_flat | ~_is_well_conditioned(values, subtracted))
        self.rotation = transposed(vectors) / np.sqrt(values)[..., None]
        self.flat = np.empty((0, len(basis)))

    def mean(self, values: FloatArray) -> FloatArray:
        return np.asarray((self._weights * values).sum(axis=1) / self._total)

    def products(self, values: FloatArray) -> FloatArray:
        own = self._members * values
        centred = own @ self._basis.T - own.sum(axis=1, keepdims=True) * self.centre
        return matvec(self.rotation, centred)

    def add_along(self, coefficients: FloatArray, values: FloatArray) -> None:
        self._add_slopes(vecmat(coefficients, self.rotation), values)

    def write(self, table: FloatArray) -> None:
        for j in range(len(self._basis)):
            self._add_slopes(self.rotation[:, j], table[:, j])

    def _add_slopes(self, slopes: FloatArray, values: FloatArray) -> None:
        added = slopes @ self._basis
        added -= (slopes * self.centre).sum(axis=1, keepdims=True)
        added *= self._members
        values += added
