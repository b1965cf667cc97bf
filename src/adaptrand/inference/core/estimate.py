"""The columns' means with their covariance, and the contrasts that follow from them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaptrand._typing import FloatArray, IntArray

# A variance this small, relative to the terms that cancelled in it, is rounding error.
_CANCELLATION = 1e-13
_ROUNDING = 64 * np.finfo(np.float64).eps


class Reduction(NamedTuple):
    """f(mu) and its Jacobian J, where f leaves fewer means."""

    values: FloatArray
    jacobian: FloatArray
    #: 1 where a new mean takes its precision from an old one, which a denominator is not.
    sources: FloatArray
    panels: IntArray  # the first old panel of each new one


class Share(NamedTuple):
    """A part of the covariance that was estimated apart from the rest."""

    parts_cov: FloatArray
    df: FloatArray  # of each panel; infinite where it has no such part


@dataclass(frozen=True, eq=False)
class Estimate:
    """Panels of K means, each held as K parts and a level, with the covariance V / T of them all.

    A contrast has a coefficient for each mean. Arrays may have a leading axis of replications.
    """

    parts: FloatArray
    parts_cov: FloatArray
    df: FloatArray  # of each panel
    magnitude: FloatArray  # of the data behind each part, on the scale of its error
    #: Of each mean's variance, where Welch's rule applies; NaN where it does not.
    arm_df: FloatArray | None = None
    #: Pieces of unknown dependence, whose standard errors add. Tails are as many times as heavy.
    folds: tuple["Estimate", ...] = ()
    #: Under equal, independent errors: each mean's expected variance estimate in the first row,
    #: and half the covariance of those estimates below it.
    working: FloatArray | None = None
    share: Share | None = None  # ``df`` is then that of the rest

    def loadings(self, matrix: FloatArray) -> FloatArray:
        """Coefficients of the means as coefficients of the parts."""
        panels = matrix.reshape(*matrix.shape[:-1], len(self.df), -1)
        levels = panels.sum(axis=-1, keepdims=True)
        return np.concatenate((panels, levels), axis=-1).reshape(*matrix.shape[:-1], -1)

    @property
    def means(self) -> FloatArray:
        return self.contrast(np.eye(self.parts.shape[-1] - len(self.df)))

    @property
    def cov(self) -> FloatArray:
        return self.contrast_cov(np.eye(self.parts.shape[-1] - len(self.df)))

    def mapped(self, by: Reduction) -> "Estimate":
        """The delta method: f(mu) has covariance J cov J'. The levels become 0."""
        size, working, arm_df = len(by.values) // len(by.panels), self.working, self.arm_df
        outer = np.kron(np.eye(len(by.panels)), np.eye(size + 1, size))
        change = outer @ self.loadings(by.jacobian)
        if working is not None:
            squares = by.jacobian**2 * by.sources
            working = np.vstack((working[0], squares @ working[1:])) @ squares.T
        if arm_df is not None:  # Satterthwaite's rule needs independent means
            one_each = (by.sources.sum(axis=1) == 1).all()
            arm_df = arm_df[by.sources.argmax(axis=1)] if one_each else None
        share = self.share
        if share is not None:
            share = Share(change @ share.parts_cov @ change.T, share.df[by.panels])
        return Estimate(
            outer @ by.values,
            change @ self.parts_cov @ change.T,
            self.df[by.panels],
            np.abs(change) @ self.magnitude,
            arm_df,
            tuple(fold.mapped(by) for fold in self.folds),
            working,
            share,
        )

    def contrast(self, matrix: FloatArray) -> FloatArray:
        """tau = C mu."""
        return self.parts @ self.loadings(matrix).T

    def contrast_variances(self, matrix: FloatArray) -> FloatArray:
        """The diagonal of C V C' / T, with a variance that is only rounding error set to 0."""
        if self.folds:
            return np.square(sum(np.sqrt(fold.contrast_variances(matrix)) for fold in self.folds))
        loadings = self.loadings(matrix)
        variances = (loadings @ self.parts_cov * loadings).sum(axis=-1)
        spreads, sizes = np.sqrt(np.abs(self.parts_cov.diagonal(0, -2, -1))), np.abs(loadings).T
        floor = _CANCELLATION * (spreads @ sizes) ** 2 + (_ROUNDING * self.magnitude @ sizes) ** 2
        return np.where(variances > floor, variances, 0.0)

    def contrast_cov(self, matrix: FloatArray) -> FloatArray:
        """C V C' / T. Bounds over folds imply no covariances, so theirs are NaN."""
        loadings, variances = self.loadings(matrix), self.contrast_variances(matrix)
        if self.folds:
            return np.where(np.eye(len(matrix), dtype=bool), variances, np.nan)
        cov = loadings @ self.parts_cov @ loadings.T
        return np.where(np.outer(variances > 0, variances > 0), (cov + cov.T) / 2, 0.0)

    def arm_variances(self) -> FloatArray:
        """Without any ``share``."""
        variances = self.parts_cov.diagonal()
        if self.share is not None:
            variances = (variances - self.share.parts_cov.diagonal()).clip(0)
        return variances.reshape(len(self.df), -1)[:, :-1].ravel()

    def contrast_df(self, matrix: FloatArray) -> FloatArray:
        """Satterthwaite's (sum c^2 v)^2 / sum (c^2 v)^2 / df, or else the least of its panels'."""
        if self.folds:  # the least, so that one critical value serves them all
            return np.min([fold.contrast_df(matrix) for fold in self.folds], axis=0)
        used = matrix.reshape(len(matrix), len(self.df), -1).any(axis=-1)
        df = np.where(used, self.df, self.df.max()).min(axis=1)
        if self.working is not None:
            spread = (matrix**2 @ self.working[1:] * matrix**2).sum(axis=1)
            return np.divide((matrix**2 @ self.working[0]) ** 2, spread, out=df, where=spread > 0)
        if self.arm_df is not None:
            terms = matrix**2 * self.arm_variances()
            spread = (terms**2 / self.arm_df).sum(axis=1, where=matrix != 0)
            np.divide(terms.sum(axis=1) ** 2, spread, out=df, where=spread > 0)
        if self.share is not None:
            loadings = self.loadings(matrix)
            whole = self.contrast_variances(matrix)
            part = (loadings @ self.share.parts_cov * loadings).sum(axis=1)
            part_df = np.where(used, self.share.df, np.inf).min(axis=1)
            spread = (whole - part) ** 2 / df.clip(1) + part**2 / part_df
            np.divide(whole**2, spread, out=df, where=(whole > 0) & (part > 0))
        return df

    def joint_f(self, matrix: FloatArray, rank: int) -> tuple[float, float]:
        """What to divide a Wald statistic by to refer it to F, and that F's denominator df.

        Where each arm has its own degrees of freedom this is Welch's test, in the general form
        of Johansen (1980). With clusters it is Pustejovsky and Tipton's (2018) approximate
        Hotelling test. Neither depends on how the hypothesis is written.
        """
        if self.working is not None and rank:
            traces = self.working[0].clip(1e-300)
            basis = np.linalg.svd(matrix * np.sqrt(traces), full_matrices=False)[2][:rank]
            near = (basis / np.sqrt(traces)).T @ (basis / np.sqrt(traces))
            spread = np.vdot(self.working[1:], near**2 + np.outer(*2 * [near.diagonal()]))
            eta = rank * (rank + 1) / spread
            return rank * eta / (eta - rank + 1), eta - rank + 1
        used = matrix.any(axis=0)
        is_shared = self.share is not None and self.share.parts_cov.any()
        if self.arm_df is None or np.isnan(self.arm_df[used]).any() or is_shared or rank == 0:
            return max(rank, 1), float(self.contrast_df(matrix).min())
        scaled = matrix * np.sqrt(self.arm_variances())
        leverages = (np.linalg.svd(scaled, full_matrices=False)[2][:rank] ** 2).sum(axis=0)
        spread = float((leverages**2 / self.arm_df)[used].sum())
        return rank + 2 * spread - 6 * spread / (rank + 2), rank * (rank + 2) / (3 * spread)
