"""Estimators for experiments whose assignment probabilities never change."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray, IntArray, Seed
from adaptrand._validation import as_series, first_true
from adaptrand._warn import warn
from adaptrand.exceptions import VaryingPropensityWarning
from adaptrand.inference._comparison.base import Comparison
from adaptrand.inference._comparison.bonferroni import BonferroniEstimate, BonferroniResults
from adaptrand.inference._comparison.regression import read_regression
from adaptrand.inference._estimate import Estimate
from adaptrand.inference._facts import Facts
from adaptrand.inference._pipeline import estimate
from adaptrand.inference.data import Log

# One probability, logged to three digits or more, differs from itself by at most this share.
_SAME_PROBABILITY = 2e-3


class _FixedDesign(Comparison):
    """AIPW within folds, with each arm's share of its fold in place of the propensity."""

    _default_cov_type = "within"
    _covariance = "Neyman's variance of the residuals"
    _takes_exog = True
    _uses_propensity = needs_propensity = False

    def __init__(
        self, endog: Any, arm: Any, propensity: Any, n_folds: int = 1, **inputs: Any
    ) -> None:
        self._has_propensity = propensity is not None
        if propensity is None and arm is not None:
            # Only to pass the door: _split puts the arms' shares in its place.
            propensity = np.full(len(as_series(arm, "arm")), 0.5)
        unused = dict.fromkeys(("predictions", "groups", "order", "weights", "rng"))
        super().__init__(endog, arm, propensity, **unused, **inputs)
        log = self._log
        if log.grouped and len(log.group_starts) > 2:
            raise ValueError(
                f"{type(self).__name__} ignores blocks, but this design assigns units in "
                "dependent groups. Use IPW or AIPW."
            )
        self._require_units(n_folds)
        self._notes.append(
            "Assumes Bernoulli or complete randomization, with the same probabilities for every "
            f"unit. {self._check_propensity()}"
        )
        self._predicted: FloatArray | None = None
        self._split(np.zeros(len(log.y), dtype=np.intp))

    def _require_units(self, n_folds: int) -> None:
        counts = self._log.arm_counts()
        if (counts < 2 * n_folds).any():
            z = first_true(counts < 2 * n_folds)
            where = f" of each of {n_folds} folds" if n_folds > 1 else ""
            raise ValueError(
                f"{type(self).__name__} needs two units with an outcome in each arm{where}, but "
                f"arm {self.arms[z]!r} has {counts[z]} in all. Leave that arm out"
                f"{', or use fewer folds' if n_folds > 2 else ''}."
            )

    def _check_propensity(self) -> str:
        """Warn if the given probabilities vary, and say for the summary what was found."""
        if not self._has_propensity:
            return "No propensity was given, so this was not checked."
        log = self._log
        for z, label in enumerate(log.arms):
            if log.probabilities is None:
                rows = np.flatnonzero(log.arm == z)
                values = log.propensity[rows]
            else:
                rows, values = np.arange(len(log.y)), log.probabilities[:, z]
            differs = np.abs(values - values[0]) > _SAME_PROBABILITY * values[0]
            if differs.any():
                i = first_true(differs)
                warn(
                    f"{type(self).__name__} assumes constant probabilities, but that of arm "
                    f"{label!r} is {values[0]:.4g} at {log.name_row(int(rows[0]))} and "
                    f"{values[i]:.4g} at {log.name_row(int(rows[i]))}, so the estimate may be "
                    "biased. Use IPW or AIPW.",
                    VaryingPropensityWarning,
                )
                return "The given propensities VARY, so the estimate may be biased."
        return "The given propensities are constant."

    def _split(self, fold: IntArray) -> None:
        cell = fold * self._log.n_arms + self._log.arm
        shares = np.bincount(cell)[cell] / np.bincount(fold)[fold]
        self._log = replace(self._log, propensity=shares)
        self._folds: list[BoolArray] = [fold == g for g in range(fold.max() + 1)]

    def _predictions(self) -> FloatArray | None:
        return self._predicted

    def _fold_estimate(self, fold: BoolArray) -> Estimate:
        log, predictions = self._log, self._predictions()
        part = Log.from_arrays(log.y[fold], log.arm[fold], log.propensity[fold], log.n_arms)
        return estimate(part, None if predictions is None else predictions[fold], "within")

    def _estimate(self) -> Estimate:
        return self._fold_estimate(self._folds[0])

    def _facts(self, cov_type: str) -> Facts:
        return replace(super()._facts(cov_type), min_propensity=None, ngroups=len(self._folds))


class DifferenceInMeans(_FixedDesign):
    """Each arm's sample mean, with Neyman's variance. For nonadaptive experiments.

    Parameters
    ----------
    endog, arm
        As in :class:`IPW`.
    propensity : optional
        In any form that :class:`IPW` takes. It is only checked: probabilities that differ
        between units give a ``VaryingPropensityWarning``.
    arms, missing, design_exog
        As in :class:`IPW`.

    Examples
    --------
    >>> import adaptrand as ar
    >>> res = ar.DifferenceInMeans([1.0, 4.0, 2.0, 5.0, 3.0], list("ababa")).fit(use_t=True)
    >>> res.params.round(6).to_dict()
    {'b vs a': 2.5}
    """

    _covariance = "Neyman's variance"
    _takes_exog = False

    def __init__(
        self,
        endog: Any,
        arm: Any,
        *,
        propensity: Any = None,
        arms: Sequence[Hashable] | None = None,
        missing: str = "raise",
        design_exog: Any = None,
    ) -> None:
        super().__init__(
            endog, arm, propensity, exog=None, arms=arms, missing=missing, design_exog=design_exog
        )


class _Adjusted(_FixedDesign):
    def _set_learner(self, learner: Any, rng: np.random.Generator) -> None:
        self._regression = read_regression(learner, self._log, rng)

    def _predictions(self) -> FloatArray:
        if self._predicted is None:
            log = self._log
            predicted = np.empty((len(log.y), log.n_arms))
            for fold in self._folds:
                train = fold if len(self._folds) == 1 else ~fold
                for z in range(log.n_arms):
                    predicted[fold, z] = self._regression.predict(z, train & (log.arm == z), fold)
            self._predicted = predicted
        return self._predicted


class FullSampleAdjustment(_Adjusted):
    """Regression adjustment fitted to all units. With OLS the estimate is Lin's (2013).

    Each arm's mean is its mean prediction over all units plus its mean residual. The variance
    comes from in-sample residuals, so a flexible learner makes the intervals far too short.

    Parameters
    ----------
    endog, arm
        As in :class:`IPW`.
    exog : table
        Covariates measured before assignment.
    learner : scikit-learn estimator, optional
        Fitted to each arm. By default, OLS with an intercept.
    rng : int or Generator, optional
        Seeds the learner.
    propensity, arms, missing, design_exog
        As in :class:`DifferenceInMeans`.
    """

    def __init__(
        self,
        endog: Any,
        arm: Any,
        exog: Any = None,
        *,
        learner: Any = None,
        rng: Seed = None,
        propensity: Any = None,
        arms: Sequence[Hashable] | None = None,
        missing: str = "raise",
        design_exog: Any = None,
    ) -> None:
        super().__init__(
            endog, arm, propensity, exog=exog, arms=arms, missing=missing, design_exog=design_exog
        )
        self._set_learner(learner, np.random.default_rng(rng))
        self._notes.append(
            f"Predictions: {self._regression} in each arm, fitted to all units. Assumes that it "
            "does not overfit: with a flexible learner or many covariates the intervals are too "
            "short."
        )


class CrossFit(_Adjusted):
    """Regression adjustment in each fold, with predictions from the other folds.

    Parameters
    ----------
    endog, arm, exog, learner
        As in :class:`FullSampleAdjustment`.
    folds : int
        The number of folds. Each arm's units are dealt among them evenly and at random.
    bonferroni : bool
        Average the folds' intervals at level ``alpha / folds``, which allows any dependence
        between folds. ``bse`` is then the average of their standard errors, p-values carry the
        correction, and joint tests are refused.
    rng : int or Generator, optional
        Draws the folds and seeds the learner. Without it, each model has different folds.
    propensity, arms, missing, design_exog
        As in :class:`DifferenceInMeans`.
    """

    _covariance = "Neyman's variance of the residuals within each fold"

    def __init__(
        self,
        endog: Any,
        arm: Any,
        exog: Any = None,
        *,
        learner: Any = None,
        folds: int = 2,
        bonferroni: bool = False,
        rng: Seed = None,
        propensity: Any = None,
        arms: Sequence[Hashable] | None = None,
        missing: str = "raise",
        design_exog: Any = None,
    ) -> None:
        if not isinstance(folds, Integral) or folds < 2:
            raise ValueError(f"folds must be a whole number, 2 or more, not {folds!r}.")
        if not isinstance(bonferroni, bool | np.bool_):
            raise TypeError(f"bonferroni must be True or False, not {bonferroni!r}.")
        inputs = {"exog": exog, "arms": arms, "missing": missing, "design_exog": design_exog}
        super().__init__(endog, arm, propensity, int(folds), **inputs)
        generator = np.random.default_rng(rng)
        self._split(_deal(self._log.arm, int(folds), generator))
        self._set_learner(learner, generator)
        self._bonferroni: bool = bool(bonferroni)
        self._notes.append(
            f"Predictions: {self._regression} in each arm, cross-fitted over {folds} random folds."
        )
        if bonferroni:
            self._results_class = BonferroniResults
            self._notes.append(
                f"Bonferroni: intervals average the folds' at level alpha/{folds}, p-values are "
                f"multiplied by {folds}, and std err averages the folds'. This allows any "
                "dependence between folds."
            )
        else:
            self._notes.append(
                "Assumes that the folds' estimates are uncorrelated, which needs a stable learner."
            )

    @property
    def folds(self) -> pd.Series:
        """Each analysed unit's fold, numbered from 0, in the order of the input."""
        fold = np.argmax(self._folds, axis=0)
        table = np.broadcast_to(fold[:, None], (len(fold), self._log.n_arms))
        return self._log.frame(table).iloc[:, 0].rename("fold")

    def _estimate(self) -> Estimate:
        folds = tuple(self._fold_estimate(fold) for fold in self._folds)
        shares = np.mean(self._folds, axis=1)
        variances = shares[:, None] ** 2 * np.array([f.parts_cov.diagonal() for f in folds])
        of_arms, dfs = variances[:, :-1], np.array([f.arm_df for f in folds])
        # Satterthwaite's rule over each arm's folds; contrasts apply it again over the arms.
        spread = (of_arms**2 / dfs).sum(axis=0)
        arm_df = np.divide(of_arms.sum(axis=0) ** 2, spread, out=dfs.sum(axis=0), where=spread > 0)
        pooled = Estimate(
            shares @ np.array([f.parts for f in folds]),
            np.diag(variances.sum(axis=0)),
            float(dfs.sum()),
            has_level=True,
            magnitude=shares @ np.array([f.magnitude for f in folds]),
            arm_df=arm_df,
        )
        if self._bonferroni:
            return BonferroniEstimate(**vars(pooled), folds=folds, shares=shares)
        return pooled

    def _facts(self, cov_type: str) -> Facts:
        facts = super()._facts(cov_type)
        return replace(facts, cov_type="bonferroni") if self._bonferroni else facts


def _deal(arm: IntArray, n_folds: int, rng: np.random.Generator) -> IntArray:
    """Folds that, given the arm counts, are independent completely randomized experiments."""
    shuffled = rng.permutation(len(arm))
    fold = np.empty_like(arm)
    fold[shuffled[np.argsort(arm[shuffled], kind="stable")]] = np.arange(len(arm)) % n_folds
    return fold
