"""One regression on all the arms: with common slopes, or logistic, or Poisson."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adaptrand._kernels.moments import received
from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import first_true, require_room, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.core import regress, regressors
from adaptrand.inference.data import Joint, Log
from adaptrand.inference.models.regression import is_identified, require_identified


class Family(NamedTuple):
    regression: str  # in words
    lowest: float = -np.inf  # outcome
    highest: float = np.inf


FAMILIES = {
    "gaussian": Family("OLS"),
    "binomial": Family("logistic regression", 0, 1),
    "poisson": Family("Poisson regression", 0),
}
# Under separation, predictions run to their limit until the deviance settles. Their derivatives
# end far below this, for outcomes scaled to a mean or a maximum of 1.
_AT_THE_LIMIT = 1e-7
_SETTLED = 1e-10
_LEAST_DERIVATIVE = 1e-15
_MOST_ITERATIONS = 200


class Predicted(NamedTuple):
    log: Log  # with predictions
    separation: str | None = None  # a warning's text


def fit_jointly(log: Log, basis: FloatArray, family: str, interact: bool) -> Predicted:
    """Predict every unit under every arm. The mean predictions are the standardised means."""
    width = log.n_arms + len(basis) * (log.n_arms if interact else 1)
    what = f"A regression of {log.n_units:,} units on {width:,} columns"
    require_room(8 * log.n_units * width, what, "Leave out any identifier, or pool its levels.")
    rows = regressors(basis, log.arm, log.n_arms, interact)
    require_identified(rows / np.sqrt(log.n_units), log, interact)
    if log.n_units < width + 2:
        raise ValueError(
            f"A regression with {width} coefficients needs {width + 2} units, and there are "
            f"{log.n_units}. Use fewer covariates, or AIPW, whose learner is regularised."
        )

    weights = log.unit_weights()
    if log.grouped:  # arms' shares may differ between strata
        weights = weights / log.propensity
    weights = weights / weights.mean(axis=-1, keepdims=True)
    under_each_arm = [
        regressors(basis, np.full(log.n_units, z), log.n_arms, interact) for z in range(log.n_arms)
    ]
    # An outcome that never varies has no logit or log to fit, and least squares gives its value.
    if family == "gaussian" or np.ptp(log.y) == 0:
        predictions = _least_squares(rows, log.y, weights, under_each_arm)
        derivatives = np.ones_like(predictions)
    else:
        predictions, derivatives = _glm(rows, log.y, weights, under_each_arm, family)
    fitted = replace(log, predictions=predictions, basis=basis, joint=Joint(interact, derivatives))

    at_limit = received(log.arm, derivatives) < _AT_THE_LIMIT
    # Extreme predictions are sound if the other units alone determine the coefficients.
    if at_limit.any() and not is_identified(rows[~at_limit] / np.sqrt(log.n_units)):
        return Predicted(fitted, _describe_separation(log, at_limit, family))
    return Predicted(fitted)


def _least_squares(
    rows: FloatArray, y: FloatArray, weights: FloatArray, under_each_arm: list[FloatArray]
) -> FloatArray:
    roots = np.sqrt(weights)
    level = y[..., :1]  # taken off, so that a large one costs no digits
    coefficients = regress(rows * roots[..., None], (y - level) * roots)
    return np.stack([level + coefficients @ each.T for each in under_each_arm], axis=-1)


def _glm(
    rows: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    under_each_arm: list[FloatArray],
    family: str,
) -> tuple[FloatArray, FloatArray]:
    """The predictions, and their derivatives up to a constant factor."""
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    law = families.Binomial() if family == "binomial" else families.Poisson()
    scale = 1.0 if family == "binomial" else float(y.mean())
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # separation is looked for afterwards
        model = GLM(y / scale, rows, law, var_weights=weights)
        fit = model.fit(maxiter=_MOST_ITERATIONS, atol=_SETTLED, rtol=1e-13)
        means = np.column_stack([law.link.inverse(each @ fit.params) for each in under_each_arm])
    if not np.isfinite(means).all():
        raise ValueError(
            f"The {FAMILIES[family].regression} overflows, since it extrapolates far from some "
            f"arm's units. Cap extreme covariates, or leave out {spell('family')}."
        )
    derivatives = means * (1 - means) if family == "binomial" else means
    return means * scale, derivatives.clip(_LEAST_DERIVATIVE)


def _describe_separation(log: Log, at_limit: BoolArray, family: str) -> str:
    """A warning's text. If nothing is left from which to estimate an arm's variance, an error."""
    remedy = (
        f"Use fewer covariates, merge rare levels, or try {spell('interact', False)}. Without "
        f"{spell('family')}, least squares estimates the same effect, and cannot separate."
    )
    subject = f"The {FAMILIES[family].regression} has no finite fit (separation)"
    for z, label in enumerate(log.arms):
        in_arm = log.arm == z
        if at_limit[in_arm].all() and np.ptp(log.y[in_arm]) > 0:
            problem = f"the covariates predict every outcome of arm {label!r} exactly"
            raise InputError(f"{subject}: {problem}. {remedy}", "family")
    row = first_true(at_limit)
    return (
        f"{subject}: it predicts the outcomes of {at_limit.sum():,} units exactly, the first at "
        f"{log.name_row(row)}, in arm {log.arms[log.arm[row]]!r}. Their variance is taken to be 0, "
        f"so the interval may be too short. {remedy}"
    )


def require_in_range(log: Log, family: str) -> None:
    """Of every outcome and denominator."""
    _, lowest, highest = FAMILIES[family]
    if family == "binomial" and log.layout.per is not None:
        problem = f"cannot go with {spell('per')}. For a rate, use {spell('family', 'poisson')}."
        raise InputError(f"{spell('family', family)} {problem}", "family")
    if family == "gaussian":
        return
    table = log.y[:, None] if log.outcomes is None else log.outcomes
    outside = (table < lowest) | (table > highest)
    if not outside.any():
        return
    row, column = np.argwhere(outside)[0]
    needs, remedy = "of 0 or more", f"leave out {spell('family')}"
    if family == "binomial":
        needs, remedy = "from 0 to 1", f"name the level that counts as 1 in {spell('event')}"
    raise InputError(
        f"{spell('family', family)} needs outcomes {needs}, but "
        f"{log.layout.name_columns()[column]!r} is {table[row, column]:g} at {log.name_row(row)}. "
        f"Correct it, or {remedy}.",
        "family",
    )
