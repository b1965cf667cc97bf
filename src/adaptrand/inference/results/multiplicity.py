"""Tests and intervals that hold for all the terms of a fit at once."""

from functools import cached_property
from typing import Any

import numpy as np

from adaptrand._typing import FloatArray

ADJUSTMENTS = ["max-t", "holm"]
_BINS = 2**13


def holm(pvalues: FloatArray) -> FloatArray:
    """Each p-value times the number that are not smaller, and never below an earlier one's."""
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    adjusted = pvalues.copy()
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


class MaxT:
    """The law of the largest statistic, in size or on one side, given their correlation L L'.

    The statistics are R L u, for a uniform direction u in r dimensions and R^2 / r ~ F(r, df).
    Only u is sampled, on fixed Sobol points, so the digits are the same on every call.
    """

    def __init__(self, correlation: FloatArray, df: float, two_sided: bool) -> None:
        values, vectors = np.linalg.eigh(correlation)
        real = np.flatnonzero(values > 1e-10 * values[-1])[::-1]
        self._root = (vectors[:, real] * np.sqrt(values[real])).T
        self._df = df
        self._sides = 2 if two_sided else 1

    @cached_property
    def _reach(self) -> tuple[FloatArray, FloatArray]:
        """A fine histogram of the largest coordinate of L u: each bin's mean and share."""
        from scipy import special, stats

        rank, n_terms = self._root.shape
        sobol = stats.qmc.Sobol(rank, scramble=False)
        shift = np.random.default_rng(0).random(rank)
        # As many points as a fixed amount of work allows, in batches that fit a fixed memory.
        total = 2 ** int(np.clip(np.log2(2**31 / (rank * (n_terms + 64))), 12, 19))
        batch = min(total, 2 ** int(np.log2(2**22 / n_terms)))
        found: list[FloatArray] = []
        for _ in range(total // batch):
            uniform = (sobol.random(batch) + shift) % 1
            normal = special.ndtri(uniform.clip(1e-16))
            points = normal @ self._root / np.linalg.norm(normal, axis=1, keepdims=True)
            ends = points.max(axis=1), -points.min(axis=1)
            found += [np.maximum(*ends)] if self._sides == 2 else ends
        reach = np.concatenate(found)
        bins = ((reach + 1) * _BINS).astype(np.intp).clip(0)
        counts = np.bincount(bins)
        filled = counts > 0
        return np.bincount(bins, reach)[filled] / counts[filled], counts[filled] / len(reach)

    def adjust(self, pvalue: float) -> float:
        """The chance that some statistic is as extreme as one with this p-value of its own."""
        from scipy import special, stats

        rank, n_terms = self._root.shape
        reach, shares = self._reach
        law: Any = stats.norm if self._df == np.inf else stats.t(self._df)
        bar = float(law.isf(pvalue / self._sides))
        radii = (bar / np.where(reach == 0, 1e-100, reach)) ** 2
        if self._df == np.inf:
            beyond = special.chdtrc(rank, radii)
        else:
            beyond = special.fdtrc(rank, self._df, radii / rank)
        # The chance, in each bin, that R times its reach passes the bar. A bar can be negative.
        passes = beyond * (reach > 0) if bar > 0 else 1 - beyond * (reach < 0)
        chance = shares @ passes
        return float(np.clip(chance, pvalue, min(n_terms * pvalue, 1)))

    def level(self, alpha: float) -> float:
        """The level for each term that gives ``alpha`` over them all."""
        from scipy.optimize import brentq

        least = alpha / self._root.shape[1] * (1 - 1e-9)
        return float(
            brentq(lambda each: self.adjust(each) - alpha, least, alpha, xtol=1e-13 * alpha)
        )
