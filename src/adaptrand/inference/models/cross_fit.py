"""Regression adjustment with predictions from other folds."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._typing import FloatArray, IntArray, Seed
from adaptrand.inference.core import (
    WITHIN,
    Covariance,
    Estimate,
    Points,
    Scores,
    Shape,
    Sums,
    Tally,
    Totals,
    assemble,
)
from adaptrand.inference.data import Log
from adaptrand.inference.models.fixed_design import FixedDesign, FullSampleAdjustment
from adaptrand.inference.models.front import given
from adaptrand.inference.models.regression import Regression, read_regression
from adaptrand.inference.results import Description


class _AcrossFolds(Covariance):
    """The folds' estimates, averaged. Their variances add or, by Bonferroni, their errors do."""

    description = "Neyman's variance of the residuals within each fold"

    def __init__(self, fold: pd.Series, bonferroni: bool) -> None:
        self._fold, self._bonferroni = fold, bonferroni
        self.name = "bonferroni" if bonferroni else "within"

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        logs = [(s.given, _folds_of(s.given, self._fold)) for s in panels]
        return {
            g: replace(Totals.of([log.take(fold == g) for log, fold in logs]), shape=shape)
            for g in range(self._fold.max() + 1)
        }

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        folds = []
        for totals in tally.values():
            own, pairs = totals.estimate(WITHIN), zip(totals.sums, sums, strict=True)
            share = np.repeat(
                [a.weight / (b.weight or 1) for a, b in pairs], len(own.parts) // len(sums)
            )
            cov = own.parts_cov * np.outer(share, share)
            folds.append(replace(own, parts_cov=cov, magnitude=own.magnitude * share))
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
            sums,
            cov,
            np.sum([fold.df for fold in folds], axis=0),
            arm_df=arm_df,
            folds=tuple(folds) * self._bonferroni,
        )

    def roots(
        self, panel: int, scores: Scores, tally: Tally, shape: Shape, loadings: FloatArray
    ) -> Points:
        log = scores.log
        return Points(np.arange(log.n_units), scores.residual * loadings[log.arm] / log.n_units)


def _folds_of(log: Log, fold: pd.Series) -> IntArray:
    return np.asarray(fold[log.keys(np.arange(log.n_units), False)])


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
        by: Any = None,
        per: Any = None,
        policies: Mapping[Hashable, Any] | None = None,
    ) -> None:
        if not isinstance(folds, Integral) or folds < 2:
            raise ValueError(f"folds must be a whole number, 2 or more, not {folds!r}.")
        if not isinstance(bonferroni, bool | np.bool_):
            raise TypeError(f"bonferroni must be True or False, not {bonferroni!r}.")
        super().__init__(
            n_folds=int(folds), **given(locals(), "learner", "folds", "bonferroni", "rng")
        )
        generator, log = np.random.default_rng(rng), self._log
        strata = log.arm
        if log.subgroup is not None:
            strata = strata + log.n_arms * pd.factorize(log.subgroup)[0]
        keys = log.keys(np.arange(log.n_units), False)
        self._fold: pd.Series = pd.Series(_deal(strata, int(folds), generator), keys)
        self._regression: Regression = read_regression(learner, log, generator)
        self._covariances = {"within": _AcrossFolds(self._fold, bool(bonferroni))}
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
        fold = self._fold.to_numpy()
        table = np.broadcast_to(fold[:, None], (len(fold), self._log.n_arms))
        return self._log.frame(table).iloc[:, 0].rename("fold")

    def _adjust(self, log: Log) -> Log:
        log, folds = super()._adjust(log), _folds_of(log, self._fold)
        regression = self._regression if log is self._log else self._regression.on(log)
        predictions, cell = np.empty((log.n_units, log.n_arms)), folds * log.n_arms + log.arm
        for g, z in product(range(self._n_folds), range(log.n_arms)):
            fold = folds == g
            predictions[fold, z] = regression.predict(z, ~fold & (log.arm == z), fold)
        shares = np.bincount(cell)[cell] / np.bincount(folds)[folds]
        return replace(log, propensity=shares, predictions=predictions)

    def _describe(self, totals: Totals, covariance: Covariance) -> Description:
        facts = super()._describe(totals, covariance)
        return replace(facts, ngroups=self._n_folds, grouping="Folds")


def _deal(arm: IntArray, n_folds: int, rng: np.random.Generator) -> IntArray:
    """Folds that, given the arm counts, are independent completely randomized experiments."""
    shuffled = rng.permutation(len(arm))
    fold = np.empty_like(arm)
    fold[shuffled[np.argsort(arm[shuffled], kind="stable")]] = np.arange(len(arm)) % n_folds
    return fold
