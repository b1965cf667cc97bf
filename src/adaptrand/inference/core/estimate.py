"""The panels' means with their covariance, and the contrasts that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.inference.core import parts
from adaptrand.inference.core.stacks import flattened, matvec, transposed
from adaptrand.inference.core.steps import Map, Step, evaluate

# A variance this small, relative to the terms that cancelled in it, is rounding error.
_CANCELLATION = 1e-13
_ROUNDING = 64 * np.finfo(np.float64).eps


class Working(NamedTuple):
    """How the means' variance estimates would themselves vary, under a working model of errors."""

    expected: FloatArray  # of each mean's variance estimate
    spread: FloatArray  # means x means: half the covariance of those estimates


class Apart(NamedTuple):
    """Some of the covariance, which was estimated apart from the rest."""

    parts_cov: FloatArray
    df: FloatArray  # of each panel; infinite where it has no such part


@dataclass(frozen=True, eq=False)
class Estimate:
    r"""Each panel's means :math:`\hat\mu`, end to end and in parts, and their joint covariance.

    That covariance is the paper's :math:`\hat V / T`. The matrices :math:`C` that the methods take
    have a row for each contrast, and a column for each mean.
    """

    parts: FloatArray
    parts_cov: FloatArray
    df: FloatArray  # the degrees of freedom of each panel
    magnitude: FloatArray  # of the data behind each part, on the scale of its standard error

    # A covariance may know more of its degrees of freedom. degrees.py has the rules.
    arm_df: FloatArray | None = (
        None  # of each mean's variance; NaN where Welch's rule does not hold
    )
    working: Working | None = None
    apart: Apart | None = None  # ``df`` and ``arm_df`` are then those of the rest

    #: Estimates of unknown dependence that sum to this one. Their standard errors add.
    folds: tuple["Estimate", ...] = ()
    #: How these means follow from the panels' own, if they are not the same. It is not saved.
    origin: Map | None = None

    @property
    def n_panels(self) -> int:
        return self.df.shape[-1]

    @property
    def n_means(self) -> int:
        """In all panels together."""
        return self.parts.shape[-1] - self.n_panels

    @property
    def means(self) -> FloatArray:
        return self.contrast(np.eye(self.n_means))

    @property
    def cov(self) -> FloatArray:
        return self.contrast_cov(np.eye(self.n_means))

    def loadings(self, matrix: FloatArray) -> FloatArray:
        return parts.loadings(matrix, self.n_panels)

    def contrast(self, matrix: FloatArray) -> FloatArray:
        r""":math:`\hat\tau = C \hat\mu`."""
        return self.parts @ self.loadings(matrix).T

    def contrast_variances(self, matrix: FloatArray) -> FloatArray:
        r"""The diagonal of :math:`C \hat V C^\top / T`. One that is only rounding error is 0."""
        if self.folds:
            errors = [np.sqrt(fold.contrast_variances(matrix)) for fold in self.folds]
            return np.square(sum(errors))
        loadings = self.loadings(matrix)
        variances = (loadings @ self.parts_cov * loadings).sum(axis=-1)
        return np.where(variances > self._rounding_error(loadings), variances, 0.0)

    def _rounding_error(self, loadings: FloatArray) -> FloatArray:
        """The variance that rounding alone could leave, in the covariance or in the scores."""
        sizes = np.abs(loadings).T
        errors = np.sqrt(np.abs(self.parts_cov.diagonal(0, -2, -1)))
        of_covariance = _CANCELLATION * (errors @ sizes) ** 2
        of_scores = (_ROUNDING * self.magnitude @ sizes) ** 2
        return of_covariance + of_scores

    def contrast_cov(self, matrix: FloatArray) -> FloatArray:
        r""":math:`C \hat V C^\top / T`. Bounds over folds give no covariances: those are NaN."""
        variances = self.contrast_variances(matrix)
        if self.folds:
            return np.where(np.eye(len(matrix), dtype=bool), variances, np.nan)
        loadings = self.loadings(matrix)
        cov = loadings @ self.parts_cov @ loadings.T
        both_vary = np.outer(variances > 0, variances > 0)
        return np.where(both_vary, (cov + cov.T) / 2, 0.0)

    def arm_variances(self) -> FloatArray:
        """Of each mean, without its level and without any variance that is ``apart``."""
        variances = self.parts_cov.diagonal(0, -2, -1)
        if self.apart is not None:
            variances = (variances - self.apart.parts_cov.diagonal(0, -2, -1)).clip(0)
        return variances[..., parts.places_of_arms(self.n_panels, self.n_means // self.n_panels)]

    def with_fewer_degrees(self, shares: FloatArray) -> "Estimate":
        """With this share of each panel's degrees of freedom. A variance that had one keeps one."""

        def fewer(df: FloatArray) -> FloatArray:
            own_shares = shares.repeat(df.shape[-1] // self.n_panels, axis=-1)
            return np.maximum(df * own_shares, np.minimum(df, 1))

        return replace(
            self,
            df=fewer(self.df),
            arm_df=None if self.arm_df is None else fewer(self.arm_df),
            apart=None if self.apart is None else self.apart._replace(df=fewer(self.apart.df)),
        )

    def through(self, steps: Sequence[Step]) -> "Estimate":
        """The estimate of what these steps make of the means."""
        if not steps:
            return self
        by_panel = self.means.reshape(*self.parts.shape[:-1], self.n_panels, -1)
        return self._mapped(evaluate(steps, by_panel))

    def _mapped(self, by: Map) -> "Estimate":
        r"""The delta method: :math:`f(\hat\mu)` has the covariance :math:`J \hat V J^\top / T`."""
        values = flattened(parts.from_means(by.values))
        # J, from the old parts to the new. The new levels are 0, and so are their rows.
        jacobian = np.zeros((*values.shape, self.parts.shape[-1]))
        jacobian[..., parts.places_of_arms(*by.values.shape[-2:]), :] = self.loadings(by.jacobian)
        apart = None
        if self.apart is not None:
            apart_cov = jacobian @ self.apart.parts_cov @ transposed(jacobian)
            apart = Apart(apart_cov, _least_of_sources(self.apart.df, by))
        return Estimate(
            parts=values,
            parts_cov=jacobian @ self.parts_cov @ transposed(jacobian),
            df=_least_of_sources(self.df, by),
            magnitude=matvec(np.abs(jacobian), self.magnitude),
            arm_df=_mapped_arm_df(self.arm_df, by),
            working=_mapped_working(self.working, by),
            apart=apart,
            folds=tuple(fold._mapped(by) for fold in self.folds),
            origin=by if self.origin is None else self.origin.then(by),
        )


def _least_of_sources(df: FloatArray, by: Map) -> FloatArray:
    """For each new panel, the least degrees of freedom of the old panels that it draws on."""
    n_panels, n_means = by.values.shape[-2:]
    draws_on = by.sources.reshape(n_panels, n_means, df.shape[-1], -1).any(axis=(1, 3))
    return np.where(draws_on, df[..., None, :], np.inf).min(axis=-1)


def _mapped_arm_df(arm_df: FloatArray | None, by: Map) -> FloatArray | None:
    """Welch's rule needs independent means, so it survives only if each has a single source."""
    if arm_df is None or (by.sources.sum(axis=1) != 1).any():
        return None
    return arm_df[..., by.sources.argmax(axis=1)]


def _mapped_working(working: Working | None, by: Map) -> Working | None:
    """A new mean's variance estimate is its sources', each times its squared slope."""
    if working is None:
        return None
    squares = by.jacobian**2 * by.sources
    spread = squares @ working.spread @ transposed(squares)
    return Working(matvec(squares, working.expected), spread)
