"""Outcome regressions, one for each arm, fitted to a set of units with no regard to time."""

import copy
from dataclasses import replace

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray, Regressor, Table
from adaptrand._validation import (
    as_frame,
    first_true,
    input_error,
    name_column,
    plain,
    require_room,
    spell,
    widest,
)
from adaptrand._warn import warn
from adaptrand.exceptions import OverfittingWarning
from adaptrand.inference.core import (
    COLLINEAR,
    Whitened,
    orthonormal,
    sum_by,
    vecmat,
)
from adaptrand.inference.data import Log, agreed, rarely
from adaptrand.learners import fit_predict, prefitted_part, warn_prefitted

# With fewer units for each covariate, in-sample residuals understate the error by over a tenth.
_UNITS_PER_COVARIATE = 10
# With fewer, an arm's own slopes made simulated intervals about a tenth longer than common ones.
_UNITS_PER_OWN_SLOPE = 6


class Unidentified(ValueError):
    """A column of the model varies in the sample, but not apart from the others in one arm."""

    def __init__(self, arm: int, column: str) -> None:
        super().__init__(arm, column)
        self.arm = arm
        self.column = column

    def explain(self, log: Log, covariates: Table | None) -> str:
        """Given the user's table: a factor's first level has no column, so it may be the cause."""
        arm = log.arms[self.arm]
        problem = (
            f"In arm {arm!r}, though not in the whole sample, the covariate {self.column!r} is "
            "constant or collinear with others"
        )
        for label, values in log.exog_frame(as_frame(covariates, "exog")).items():
            is_its_factor = "[" in self.column and str(label) in self.column.partition("[")[0]
            absent = values.notna() & ~values.isin(values[log.arm == self.arm])
            if is_its_factor and absent.any():
                row = first_true(absent.to_numpy())
                problem = (
                    f"The covariate {label!r} has the level {plain(values[row])!r} at "
                    f"{log.name_row(row)}, but in no unit of arm {arm!r}"
                )
                break
        return (
            f"{problem}, so OLS cannot predict that arm for every unit. Leave it out, merge rare "
            f"levels, pass {spell('interact', False)}, or use AIPW."
        )


def is_identified(rows: FloatArray) -> BoolArray:
    """Whether these regressors, each of length about 1, determine their coefficients."""
    *runs, n_units, width = rows.shape
    if n_units < width:
        return np.zeros(runs, dtype=bool)
    return np.asarray(np.linalg.svd(rows, compute_uv=False)[..., -1] > COLLINEAR)


def require_identified(rows: FloatArray, log: Log, interact: bool) -> None:
    """For one regression on all the arms, whose covariates are not collinear among themselves."""
    if not rarely(~is_identified(rows)):
        return
    among = ", ".join(map(repr, dict.fromkeys(n.partition("[")[0] for n in log.exog_names)))
    if interact:
        problem = "is constant in one arm, or collinear with others there, as a rare level may be"
        remedy = f"Merge rare levels, or pass {spell('interact', False)}."
    else:
        problem = "tells the arms apart, alone or with others"
        remedy = "Leave it out."
    raise ValueError(f"Of the covariates {among}, one {problem}. {remedy}")


class LeastSquares:
    """OLS, with the log's weights, on an orthonormal basis of the covariates."""

    def __init__(self, log: Log, exog: FloatArray) -> None:
        self._log = log
        self.basis = np.empty((0, len(exog)))
        if not exog.size:
            return
        what = f"OLS on {exog.shape[1]:,} columns, most of them from {widest(log.exog_names)[0]!r},"
        require_room(7 * exog.size, what, "Leave out any identifier, or pool its levels.")
        self.basis = orthonormal(exog)

    def __str__(self) -> str:
        rank = len(self.basis)
        columns = len(self._log.exog_names)
        return "OLS" if rank == columns else f"OLS ({columns} covariates of rank {rank})"

    def on(self, log: Log) -> "LeastSquares":
        return LeastSquares(log, np.asarray(log.exog))

    def suits_each_arm(self) -> bool:
        """Whether every arm has units enough, and varied enough, for slopes of its own."""
        log = self._log
        if not len(self.basis):
            return True
        for subgroup in log.subgroups():
            fewest = _units_by_arm(subgroup).min(axis=-1)
            if agreed((fewest > 0) & (fewest < _UNITS_PER_OWN_SLOPE * len(self.basis))):
                return False
        arms = (log.arm == z for z in range(log.n_arms))
        return not any(len(Whitened.of(self.basis, units, None).flat) for units in arms)

    def predict(self, z: int, train: BoolArray, new: BoolArray) -> FloatArray:
        """Fit to the ``train`` units, which are of arm z, and predict the ``new`` ones."""
        count = np.count_nonzero(train, axis=-1)
        rank = len(self.basis)
        if rarely(np.less(count, rank + 2)):
            raise ValueError(
                f"OLS on {rank} covariates needs {rank + 2} units to fit to, but arm "
                f"{self._log.arms[z]!r} supplies {count}. Use fewer covariates, or AIPW, "
                "whose learner is regularised."
            )
        own = Whitened.of(self.basis, train, self._log.weights)
        # Out of sample any prediction is valid, and its errors show in the residuals.
        if len(own.flat) and (train & new).any():
            raise Unidentified(z, self._nearest_covariate(own.flat[-1]))

        level = own.mean(self._log.y)[..., None]
        # Whitened columns need no solving: their coefficients are their products with y.
        coefficients = own.products(self._log.weighted(self._log.y - level))
        slopes = vecmat(coefficients, own.rotation)
        fitted: FloatArray = slopes @ self.basis
        fitted += level - (slopes * own.centre).sum(axis=-1, keepdims=True)
        return fitted if new.all() else fitted[..., new]

    def _nearest_covariate(self, direction: FloatArray) -> str:
        exog = np.asarray(self._log.exog)
        centred = exog - exog[0]
        centred -= centred.mean(axis=0)
        lengths = np.linalg.norm(centred, axis=0)
        nearness = np.abs(direction @ self.basis @ centred) / np.where(lengths > 0, lengths, 1)
        return self._log.exog_names[int(nearness.argmax())]


def warn_of_overfitting(log: Log, interact: bool) -> None:
    """For a covariance that takes a regression's residuals as they are."""
    rank = 0 if log.basis is None else len(log.basis)
    fitted_to = {"The sample": np.full(log.runs, log.n_units)}
    if interact:
        counts = _units_by_arm(log)
        fitted_to = {f"Arm {arm!r}": counts[..., z] for z, arm in enumerate(log.arms)}
    for subject, count in fitted_to.items():
        if times := np.count_nonzero(count < _UNITS_PER_COVARIATE * rank):
            fewest = count.min()
            warn(
                f"{subject} has {fewest} units for {rank} covariates, so its "
                f"residuals understate the standard error by about {rank / (fewest - 1):.0%}. "
                f"Pass {spell('cov_type', 'HC2-BM')} with {spell('use_t', True)}, or use fewer "
                "covariates.",
                OverfittingWarning,
                times,
            )


def _units_by_arm(log: Log) -> IntArray:
    return sum_by(log.arm, np.ones(log.n_units), log.n_arms).astype(np.intp)


def fill_with_means(log: Log) -> Log:
    """Give each gap its column's mean, and add an indicator if every arm has two of them."""
    exog = np.array(log.exog)
    names = log.exog_names
    indicators: dict[bytes, tuple[str, BoolArray]] = {}
    for j in np.flatnonzero(np.isnan(exog).any(axis=0)):
        gaps = np.isnan(exog[:, j])
        if gaps.all():
            raise input_error(name_column(names[j]), "is missing in every row. Leave it out.")
        exog[gaps, j] = exog[~gaps, j].mean()
        if np.bincount(log.arm[gaps], minlength=log.n_arms).min() > 1:
            indicators.setdefault(gaps.tobytes(), (f"missing({names[j]})", gaps))
    added = dict(indicators.values())
    with_indicators = np.column_stack([exog, *added.values()])
    return replace(log, exog=with_indicators, exog_names=(*names, *added))


class Estimator:
    """A scikit-learn estimator, cloned and seeded for each fit."""

    def __init__(
        self, log: Log, exog: FloatArray, estimator: Regressor, rng: np.random.Generator
    ) -> None:
        self._exog = exog
        self._y = log.y
        self._estimator = estimator
        self._rng = rng
        self._prefitted = prefitted_part(estimator)
        if self._prefitted:
            warn_prefitted(self._prefitted)

    def on(self, log: Log) -> "Estimator":
        other = copy.copy(self)
        other._exog = np.asarray(log.exog)
        other._y = log.y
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


def read_regression(learner: Regressor | None, log: Log, rng: np.random.Generator) -> Regression:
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
