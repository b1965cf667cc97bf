"""Estimated arm means with their covariance, and the contrasts that follow from them."""

from dataclasses import dataclass

import numpy as np

from adaptrand._typing import FloatArray

# A variance this small, relative to the terms that cancelled in it, is rounding error.
_CANCELLATION = 1e-13
_ROUNDING = 64 * np.finfo(np.float64).eps


@dataclass(frozen=True, eq=False)
class Estimate:
    """The K arm means, the covariance of those means (V / T) and the degrees of freedom.

    ``parts`` may have one more entry than there are arms: a level that is added to every arm.
    Keeping it apart lets contrasts cancel it exactly. ``contrast`` and ``contrast_cov`` also take
    arrays with a leading axis of replications.
    """

    parts: FloatArray
    parts_cov: FloatArray
    df: float
    has_level: bool = False
    magnitude: FloatArray | None = None  # of the data behind each part, on the scale of its error
    arm_df: FloatArray | None = None  # of each arm's variance, if Satterthwaite's rule applies

    @property
    def means(self) -> FloatArray:
        return self.parts[:-1] + self.parts[-1] if self.has_level else self.parts

    @property
    def cov(self) -> FloatArray:
        return self.contrast_cov(np.eye(len(self.means)))

    def _loadings(self, matrix: FloatArray) -> FloatArray:
        if not self.has_level:
            return matrix
        return np.concatenate((matrix, matrix.sum(axis=1, keepdims=True)), axis=1)

    def contrast(self, matrix: FloatArray) -> FloatArray:
        return self.parts @ self._loadings(matrix).T

    def contrast_variances(self, matrix: FloatArray) -> FloatArray:
        """The diagonal of C V C' / T, with a variance that is only rounding error set to 0."""
        loadings = self._loadings(matrix)
        variances = (loadings @ self.parts_cov * loadings).sum(axis=-1)
        sizes = np.abs(loadings).T
        floor = _CANCELLATION * (np.sqrt(self.parts_cov.diagonal(0, -2, -1)) @ sizes) ** 2
        if self.magnitude is not None:
            floor += (_ROUNDING * (self.magnitude @ sizes)) ** 2
        return np.where(variances > floor, variances, 0.0)

    def contrast_cov(self, matrix: FloatArray) -> FloatArray:
        loadings, real = self._loadings(matrix), self.contrast_variances(matrix) > 0
        cov = loadings @ self.parts_cov @ loadings.T
        return np.where(real[..., None, :] & real[..., None], (cov + cov.swapaxes(-1, -2)) / 2, 0.0)

    def contrast_df(self, matrix: FloatArray) -> FloatArray:
        """The degrees of freedom of each contrast."""
        df = np.full(len(matrix), float(self.df))
        if self.arm_df is None:
            return df
        terms = matrix**2 * self.parts_cov.diagonal()[: len(self.arm_df)]
        spread = (terms**2 / self.arm_df).sum(axis=1)
        return np.divide(terms.sum(axis=1) ** 2, spread, out=df, where=spread > 0)

    def joint_f(self, matrix: FloatArray, rank: int) -> tuple[float, float]:
        """What to divide a Wald statistic by to refer it to F, and that F's denominator df.

        Where each arm has its own degrees of freedom this is Welch's test, in the general form
        of Johansen (1980). It does not depend on how the hypothesis is written.
        """
        if self.arm_df is None or rank == 0:
            return max(rank, 1), float(self.df)
        scaled = matrix * np.sqrt(self.parts_cov.diagonal()[: len(self.arm_df)])
        leverages = (np.linalg.svd(scaled, full_matrices=False)[2][:rank] ** 2).sum(axis=0)
        spread = float((leverages**2 / self.arm_df).sum())
        return rank + 2 * spread - 6 * spread / (rank + 2), rank * (rank + 2) / (3 * spread)
