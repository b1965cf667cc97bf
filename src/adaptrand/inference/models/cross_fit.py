"""Regression adjustment with predictions from other folds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from numbers import Integral

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._typing import Column, IntArray, Label, Policies, Regressor, Seed, Table
from adaptrand.inference.core import AcrossFolds, AnyCovariance, Totals
from adaptrand.inference.data import Arguments, Log, Propensity
from adaptrand.inference.models.adjustment import FullSampleAdjustment
from adaptrand.inference.models.fixed_design import FixedDesign
from adaptrand.inference.models.recipe import remembered
from adaptrand.inference.models.regression import Regression, read_regression
from adaptrand.inference.results import Description


@borrows(FullSampleAdjustment)
class CrossFit(FixedDesign):
    r"""Adjust for covariates with a flexible learner, when the probabilities did not change.

    The units are split into folds, and each fold's predictions come from the others, so that
    overfitting does not shrink the residuals.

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
    propensity, arms, missing, design_exog, by, per, policies
        As in :class:`FullSampleAdjustment`.

    Notes
    -----
    Unit :math:`i` is in fold :math:`g`, where arm :math:`z` has the share :math:`p_g(z)` of the
    units. With :math:`m_i(z)` its prediction from the other folds, the arm's mean is

    .. math::

        \hat\mu(z) = \frac{1}{N} \sum_i
        \left( m_i(z) + 1\{Z_i = z\} \frac{Y_i - m_i(z)}{p_g(z)} \right).

    Each fold has Neyman's variance of its residuals.

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> age, noise = np.random.default_rng(0).normal(size=(2, 100))  # simulated
    >>> arm = ar.designs.CompleteRandomization().assign(n=100, rng=1)["arm"]
    >>> ar.CrossFit(2 * arm + age + noise, arm, age, rng=2).fit().params.round(2).to_dict()
    {'1 vs 0': 1.95}
    """

    _learns_at_random = True

    @remembered
    def __init__(
        self,
        endog: Table,
        arm: Column,
        exog: Table | None = None,
        *,
        learner: Regressor | None = None,
        folds: int = 2,
        bonferroni: bool = False,
        rng: Seed = None,
        propensity: Propensity | None = None,
        arms: Sequence[Label] | None = None,
        missing: str = "raise",
        design_exog: Table | None = None,
        by: Column | None = None,
        per: Column | None = None,
        policies: Policies | None = None,
    ) -> None:
        if not isinstance(folds, Integral) or folds < 2:
            raise ValueError(f"folds must be a whole number, 2 or more, not {folds!r}.")
        if not isinstance(bonferroni, bool | np.bool_):
            raise TypeError(f"bonferroni must be True or False, not {bonferroni!r}.")
        given = Arguments(
            endog=endog,
            arm=arm,
            exog=exog,
            propensity=propensity,
            arms=arms,
            missing=missing,
            design_exog=design_exog,
            by=by,
            per=per,
            policies=policies,
        )
        super().__init__(given, n_folds=int(folds))
        log = self._log
        generator = np.random.default_rng(rng)
        strata = log.arm
        if log.subgroup is not None:
            subgroup, _ = pd.factorize(log.subgroup)
            strata = strata + log.n_arms * subgroup
        self._fold: IntArray = _deal(strata, int(folds), generator)
        self._regression: Regression = read_regression(learner, log, generator)
        self._across: AcrossFolds = AcrossFolds(
            pd.Series(self._fold, log.unit_keys()), bool(bonferroni)
        )
        self._covariances = {"within": self._across}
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
        return self._log.frame(self._fold[:, None], pd.Index(["fold"]))["fold"]

    def _adjust(self, log: Log) -> Log:
        log = super()._adjust(log)
        folds = self._across.folds_of(log)
        regression = self._regression if log is self._log else self._regression.on(log)
        predictions = np.empty((log.n_units, log.n_arms))
        for g, z in product(range(self._n_folds), range(log.n_arms)):
            in_fold = folds == g
            train = ~in_fold & (log.arm == z)
            predictions[in_fold, z] = regression.predict(z, train, new=in_fold)
        cell = folds * log.n_arms + log.arm
        shares = np.bincount(cell)[cell] / np.bincount(folds)[folds]
        return replace(log, propensity=shares, predictions=predictions)

    def _describe(self, totals: Totals, covariance: AnyCovariance) -> Description:
        facts = super()._describe(totals, covariance)
        return replace(facts, ngroups=self._n_folds, grouping="Folds")


def _deal(arm: IntArray, n_folds: int, rng: np.random.Generator) -> IntArray:
    """Folds that, given the arm counts, are independent completely randomized experiments."""
    shuffled = rng.permutation(len(arm))
    fold = np.empty_like(arm)
    by_arm = shuffled[np.argsort(arm[shuffled], kind="stable")]
    fold[by_arm] = np.arange(len(arm)) % n_folds
    return fold
