"""Outcome regressions, one for each arm, fitted to a set of units with no regard to time."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import input_error, name_column, require_room, spell, widest
from adaptrand._warn import warn
from adaptrand.exceptions import OverfittingWarning
from adaptrand.inference.core import Whitened, orthonormal
from adaptrand.inference.data import Log
from adaptrand.learners import fit_predict, prefitted_part, warn_prefitted

# With fewer units for each covariate, in-sample residuals understate the error by over a tenth.
_UNITS_PER_COVARIATE = 10


class LeastSquares:
    """OLS, with the log's weights, on an orthonormal basis of the covariates."""

    def __init__(self, log: Log, exog: FloatArray) -> None:
        self._log = log
        what = f"OLS on {exog.shape[1]:,} columns, most of them from {widest(log.exog_names)[0]!r},"
        require_room(7 * exog.size, what, "Leave out any identifier, or pool its levels.")
        self._basis = orthonormal(exog)

    def __str__(self) -> str:
        rank, columns = len(self._basis), len(self._log.exog_names)
        return "OLS" if rank == columns else f"OLS ({columns} covariates of rank {rank})"

    def on(self, log: Log) -> "LeastSquares":
        return LeastSquares(log, np.asarray(log.exog))

    def warn_of_overfitting(self) -> None:
        counts, rank = np.bincount(self._log.arm), len(self._basis)
        for z in np.flatnonzero(counts < _UNITS_PER_COVARIATE * rank):
            warn(
                f"Arm {self._log.arms[z]!r} has {counts[z]} units for {rank} covariates, so its "
                f"residuals understate the standard error by about {rank / (counts[z] - 1):.0%}. "
                f"Pass {spell('cov_type', 'HC2')} with {spell('use_t', True)}, or use fewer "
                "covariates.",
                OverfittingWarning,
            )

    def predict(self, z: int, train: BoolArray, new: BoolArray) -> FloatArray:
        units = np.flatnonzero(train)
        y, n, rank = self._log.y[units], len(units), len(self._basis)
        arm, weights = self._log.arms[z], self._log.weights
        if n < rank + 2:
            raise ValueError(
                f"OLS on {rank} covariates needs {rank + 2} units to fit to, but arm {arm!r} "
                f"supplies {n}. Use fewer covariates, or AIPW, whose learner is regularised."
            )
        own = Whitened(self._basis, units, weights := None if weights is None else weights[units])
        # Out of sample any prediction is valid, and its errors show in the residuals.
        if len(own.flat) and (train & new).any():
            self._refuse_unidentified(arm, own.flat[-1])
        level = np.average(y, weights=weights)
        products = own.centred @ ((y - level) * (1 if weights is None else weights))
        slopes = own.rotation @ products @ own.rotation
        fitted = slopes @ self._basis
        fitted += level - slopes @ own.centre
        return fitted if new.all() else fitted[new]

    def _refuse_unidentified(self, arm: Any, direction: FloatArray) -> None:
        exog = np.asarray(self._log.exog)
        centred = exog - exog[0]
        centred -= centred.mean(axis=0)
        lengths = np.linalg.norm(centred, axis=0)
        nearness = np.abs(direction @ self._basis @ centred) / np.where(lengths > 0, lengths, 1)
        raise ValueError(
            f"In arm {arm!r}, though not in the whole sample, the covariate "
            f"{self._log.exog_names[int(nearness.argmax())]!r} is constant or collinear with "
            "others, so OLS cannot predict that arm for every unit. Leave it out, merge rare "
            "levels, or use AIPW."
        )


def fill_with_means(log: Log) -> Log:
    """Give each gap its column's mean, and add an indicator if every arm has two of them."""
    exog, names = np.array(log.exog), log.exog_names
    indicators: dict[bytes, tuple[str, BoolArray]] = {}
    for j in np.flatnonzero(np.isnan(exog).any(axis=0)):
        if (gaps := np.isnan(exog[:, j])).all():
            raise input_error(name_column(names[j]), "is missing in every row. Leave it out.")
        exog[gaps, j] = exog[~gaps, j].mean()
        if np.bincount(log.arm[gaps], minlength=log.n_arms).min() > 1:
            indicators.setdefault(gaps.tobytes(), (f"missing({names[j]})", gaps))
    added = dict(indicators.values())
    return replace(log, exog=np.column_stack([exog, *added.values()]), exog_names=(*names, *added))


class Estimator:
    """A scikit-learn estimator, cloned and seeded for each fit."""

    def __init__(
        self, log: Log, exog: FloatArray, estimator: Any, rng: np.random.Generator
    ) -> None:
        self._exog, self._y, self._estimator, self._rng = exog, log.y, estimator, rng
        self._prefitted = prefitted_part(estimator)
        if self._prefitted:
            warn_prefitted(self._prefitted)

    def on(self, log: Log) -> "Estimator":
        other = copy.copy(self)
        other._exog, other._y = np.asarray(log.exog), log.y
        return other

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
