"""Bases for least squares, which shed the covariates' scales and redundant columns."""

import numpy as np

from adaptrand._typing import FloatArray

# A direction with less spread than this, in standard deviations, is collinearity.
_COLLINEAR = 1e-7


def orthonormal(exog: FloatArray) -> FloatArray:
    """Uncorrelated columns of mean 0 and variance 1 that span the covariates."""
    ranges = np.ptp(exog, axis=0)
    scaled = (exog - exog[0]) / np.where(ranges > 0, ranges, 1)
    scaled -= scaled.mean(axis=0)
    scaled /= np.where(ranges > 0, scaled.std(axis=0), 1)
    return Whitened(scaled, None).columns * np.sqrt(len(exog))


class Whitened:
    """Some units' covariates as centred ``columns`` Z, with Z' W Z = I."""

    def __init__(self, x: FloatArray, weights: FloatArray | None) -> None:
        self.centre = np.average(x, axis=0, weights=weights)
        centred = x - self.centre
        scaled = centred if weights is None else centred * np.sqrt(weights)[:, None]
        _, spread, right = np.linalg.svd(scaled, full_matrices=False)
        real = spread > _COLLINEAR * np.sqrt(len(x) if weights is None else weights.sum())
        #: Directions in which these units do not vary.
        self.flat, self.rotation = right[~real], right[real].T / spread[real]
        self.columns = centred @ self.rotation
