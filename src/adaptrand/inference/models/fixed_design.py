"""Estimators for experiments whose assignment probabilities never change."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import IntArray, Seed
from adaptrand._validation import first_true
from adaptrand._warn import warn
from adaptrand.exceptions import VaryingPropensityWarning
from adaptrand.inference.core import (
    WITHIN,
    Covariance,
    Estimate,
    Scores,
    Shape,
    Sums,
    Tally,
    Totals,
    Within,
    assemble,
)
from adaptrand.inference.data import Log
from adaptrand.inference.models.base import Model
from adaptrand.inference.models.front import given
from adaptrand.inference.models.regression import Regression, read_regression
from adaptrand.inference.results import Description

# One probability, logged to three digits or more, differs from itself by at most this share.
_SAME_PROBABILITY = 2e-3


class _FixedDesign(Model):
    """AIPW with each arm's share of the units in place of the propensity."""

    default_cov_type = "within"
    needs_propensity = False

    def __init__(self, propensity: Any, n_folds: int = 1, **inputs: Any) -> None:
        super().__init__(propensity=propensity, **inputs)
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
        self._log = replace(
            log, grouped=False, group_starts=np.arange(log.n_units + 1)
        ).with_shares()

    def _require_units(self, n_folds: int) -> None:
        counts = np.bincount(self._log.arm, minlength=len(self.arms))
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
        if self._log.source == "none":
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

    def _describe(self, totals: Totals, covariance: Covariance) -> Description:
        return replace(super()._describe(totals, covariance), min_propensity=None, scored=False)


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

    _covariances: Mapping[str, Covariance] = {"within": Within("Neyman's variance")}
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
        super().__init__(**given(locals()))


class FullSampleAdjustment(_FixedDesign):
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

    _covariances: Mapping[str, Covariance] = {
        "within": Within("Neyman's variance of the residuals")
    }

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
        super().__init__(**given(locals(), "learner", "rng"))
        self._regression = read_regression(learner, self._log, np.random.default_rng(rng))
        self._notes.append(
            f"Predictions: {self._regression} in each arm, fitted to all units. Assumes that it "
            "does not overfit: with a flexible learner or many covariates the intervals are too "
            "short."
        )

    def _predicted(self) -> Log:
        log, everyone = self._log, np.ones(self._log.n_units, dtype=bool)
        columns = [self._regression.predict(z, log.arm == z, everyone) for z in range(log.n_arms)]
        return replace(log, predictions=np.column_stack(columns))


class _AcrossFolds(Covariance):
    """The folds' estimates, averaged. Their variances add or, by Bonferroni, their errors do."""

    description = "Neyman's variance of the residuals within each fold"

    def __init__(self, fold: IntArray, bonferroni: bool) -> None:
        self._fold, self._bonferroni = fold, bonferroni
        self.name = "bonferroni" if bonferroni else "within"

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        members = (self._fold == g for g in range(self._fold.max() + 1))
        return {g: Totals.of([panels[0].log.take(rows)]) for g, rows in enumerate(members)}

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        folds = []
        for totals in tally.values():
            own, share = totals.estimate(WITHIN), totals.sums[0].weight / sums[0].weight
            folds.append(
                replace(own, parts_cov=own.parts_cov * share**2, magnitude=own.magnitude * share)
            )
        variances, dfs = np.array([(fold.arm_variances(), fold.arm_df) for fold in folds]).swapaxes(
            0, 1
        )
        # Satterthwaite's rule over each arm's folds; contrasts apply it again over the arms.
        spread = (variances**2 / dfs).sum(axis=0)
        arm_df = np.divide(
            variances.sum(axis=0) ** 2, spread, out=dfs.sum(axis=0), where=spread > 0
        )
        cov = np.sum([fold.parts_cov for fold in folds], axis=0)
        return assemble(
            sums, cov, [dfs.sum()], arm_df=arm_df, folds=tuple(folds) * self._bonferroni
        )


class CrossFit(_FixedDesign):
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
        super().__init__(
            n_folds=int(folds), **given(locals(), "learner", "folds", "bonferroni", "rng")
        )
        generator, log = np.random.default_rng(rng), self._log
        fold = _deal(log.arm, int(folds), generator)
        self._fold: IntArray = fold
        cell = fold * log.n_arms + log.arm
        self._log = replace(log, propensity=np.bincount(cell)[cell] / np.bincount(fold)[fold])
        self._regression: Regression = read_regression(learner, self._log, generator)
        self._covariances = {"within": _AcrossFolds(fold, bool(bonferroni))}
        self._notes.append(
            f"Predictions: {self._regression} in each arm, cross-fitted over {folds} random folds."
        )
        if bonferroni:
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
        fold = self._fold
        table = np.broadcast_to(fold[:, None], (len(fold), self._log.n_arms))
        return self._log.frame(table).iloc[:, 0].rename("fold")

    def _predicted(self) -> Log:
        log = self._log
        predictions = np.empty((log.n_units, log.n_arms))
        for g, z in product(range(self._fold.max() + 1), range(log.n_arms)):
            fold = self._fold == g
            predictions[fold, z] = self._regression.predict(z, ~fold & (log.arm == z), fold)
        return replace(log, predictions=predictions)

    def _describe(self, totals: Totals, covariance: Covariance) -> Description:
        return replace(super()._describe(totals, covariance), ngroups=int(self._fold.max()) + 1)


def _deal(arm: IntArray, n_folds: int, rng: np.random.Generator) -> IntArray:
    """Folds that, given the arm counts, are independent completely randomized experiments."""
    shuffled = rng.permutation(len(arm))
    fold = np.empty_like(arm)
    fold[shuffled[np.argsort(arm[shuffled], kind="stable")]] = np.arange(len(arm)) % n_folds
    return fold
