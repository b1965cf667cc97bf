"""Outcome regressions, one for each arm, fitted to a set of units with no regard to time."""

from typing import Any

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import require_room, widest
from adaptrand._warn import warn
from adaptrand.exceptions import OverfittingWarning
from adaptrand.inference.data import Log
from adaptrand.learners import fit_predict, prefitted_part, warn_prefitted

# A direction with less spread than this, in standard deviations, is collinearity.
_COLLINEAR = 1e-7
# With fewer units for each covariate, in-sample residuals understate the error by over a tenth.
_UNITS_PER_COVARIATE = 10


def _directions(centred: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, BoolArray]:
    left, spread, right = np.linalg.svd(centred, full_matrices=False)
    return left, spread, right, spread > _COLLINEAR * np.sqrt(len(centred))


class LeastSquares:
    """OLS on an orthonormal basis of the covariates, which sheds scale and redundant columns."""

    def __init__(self, log: Log, exog: FloatArray) -> None:
        self._log = log
        what = f"OLS on {exog.shape[1]:,} columns, most of them from {widest(log.exog_names)[0]!r},"
        require_room(7 * exog.size, what, "Leave out any identifier, or pool its levels.")
        ranges = np.ptp(exog, axis=0)
        scaled = (exog - exog[0]) / np.where(ranges > 0, ranges, 1)
        scaled -= scaled.mean(axis=0)
        scaled /= np.where(ranges > 0, scaled.std(axis=0), 1)
        left, _, right, real = _directions(scaled)
        self._basis, self._loadings = left[:, real] * np.sqrt(len(exog)), right[real]

    def __str__(self) -> str:
        rank, columns = self._loadings.shape
        return "OLS" if rank == columns else f"OLS ({columns} covariates of rank {rank})"

    def predict(self, z: int, train: BoolArray, new: BoolArray) -> FloatArray:
        x, y = self._basis[train], self._log.y[train]
        n, rank = x.shape
        arm = self._log.arms[z]
        if n < rank + 2:
            raise ValueError(
                f"OLS on {rank} covariates needs {rank + 2} units to fit to, but arm {arm!r} "
                f"supplies {n}. Use fewer covariates, or AIPW, whose learner is regularised."
            )
        centre = x.mean(axis=0)
        left, spread, right, real = _directions(x - centre)
        # Out of sample any prediction is valid, and its errors show in the residuals.
        if (train & new).any():
            if not real.all():
                self._refuse_unidentified(arm, right[-1])
            if n < _UNITS_PER_COVARIATE * rank:
                warn(
                    f"Arm {arm!r} has {n} units for {rank} covariates, so its residuals "
                    f"understate the standard error by about {rank / (n - 1):.0%}. Use fewer "
                    "covariates, CrossFit or AIPW.",
                    OverfittingWarning,
                )
        slopes = right[real].T @ (left[:, real].T @ (y - y.mean()) / spread[real])
        return y.mean() + (self._basis[new] - centre) @ slopes

    def _refuse_unidentified(self, arm: Any, direction: FloatArray) -> None:
        exog = np.asarray(self._log.exog)
        centred = exog - exog[0]
        centred -= centred.mean(axis=0)
        lengths = np.linalg.norm(centred, axis=0)
        nearness = np.abs(self._basis @ direction @ centred) / np.where(lengths > 0, lengths, 1)
        raise ValueError(
            f"In arm {arm!r}, though not in the whole sample, the covariate "
            f"{self._log.exog_names[int(nearness.argmax())]!r} is constant or collinear with "
            "others, so OLS cannot predict that arm for every unit. Leave it out, merge rare "
            "levels, or use AIPW."
        )


class Estimator:
    """A scikit-learn estimator, cloned and seeded for each fit."""

    def __init__(
        self, log: Log, exog: FloatArray, estimator: Any, rng: np.random.Generator
    ) -> None:
        self._exog, self._y, self._estimator, self._rng = exog, log.y, estimator, rng
        self._prefitted = prefitted_part(estimator)
        if self._prefitted:
            warn_prefitted(self._prefitted)

    def __str__(self) -> str:
        name = type(self._estimator).__name__
        return f"{name} (its {self._prefitted} was fitted beforehand)" if self._prefitted else name

    def predict(self, z: int, train: BoolArray, new: BoolArray) -> FloatArray:
        seed = int(self._rng.integers(2**31))
        return fit_predict(
            self._estimator, self._exog[train], self._y[train], self._exog[new], seed
        )


Regression = LeastSquares | Estimator


def read_regression(learner: Any, log: Log, rng: np.random.Generator) -> Regression:
    if log.exog is None:
        raise ValueError(
            "exog has no covariates to adjust for. Give some, or use DifferenceInMeans."
        )
    if learner is None:
        return LeastSquares(log, log.exog)
    if isinstance(learner, type) or not (hasattr(learner, "fit") and hasattr(learner, "predict")):
        raise TypeError(
            f"learner must be None, for OLS, or a scikit-learn estimator object, not {learner!r}. "
            "Names and objects from adaptrand.learners predict from the past, and are for AIPW."
        )
    return Estimator(log, log.exog, learner, rng)
