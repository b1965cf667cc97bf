"""Regression adjustment, fitted to all the units of each arm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adaptrand._docstrings import borrows
from adaptrand._typing import Column, Label, Policies, Regressor, Seed, Table
from adaptrand._validation import called, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.core import (
    CR2,
    CR2_IK,
    HC2,
    HC2_BM,
    AnyCovariance,
    Sandwich,
    Superpopulation,
    Totals,
    Within,
)
from adaptrand.inference.data import Arguments, Log, Propensity
from adaptrand.inference.models.difference import DifferenceInMeans
from adaptrand.inference.models.fixed_design import FixedDesign
from adaptrand.inference.models.regression import (
    LeastSquares,
    Regression,
    Unidentified,
    fill_with_means,
    read_regression,
)
from adaptrand.inference.results import Description


@borrows(DifferenceInMeans)
class FullSampleAdjustment(FixedDesign):
    r"""Estimate effects by regression on baseline covariates. With OLS it is Lin's (2013).

    It gives the shortest interval after a design that reads no outcome, such as minimization or
    rerandomization: put the balanced covariates in the model, and call
    ``fit(cov_type="HC2-BM", use_t=True)``. The variance comes from in-sample residuals, so a
    flexible learner makes the intervals far too short.

    Parameters
    ----------
    endog, arm
        As in :class:`DifferenceInMeans`.
    exog : table
        Covariates measured before assignment. With ``clusters`` there may be none.
    learner : scikit-learn estimator, optional
        Fitted to each arm. By default, OLS with an intercept.
    rng : int or Generator, optional
        Seeds the learner.
    clusters : array_like, optional
        Labels of the sets of units that were assigned as one. The covariance is then ``"CR2"``.
    weights : array_like, optional
        Non-negative weights for a target population. The covariance is then ``"HC2"`` or ``"CR2"``.
    missing_exog : {"raise", "fill"}
        ``"fill"`` gives a missing covariate its mean, and adds an indicator if every arm has two
        or more such gaps.
    groups : array_like, optional
        The blocks on which a design is replayed.
    propensity, arms, missing, design_exog, per, policies
        As in :class:`DifferenceInMeans`.
    by
        As in :class:`DifferenceInMeans`. Each subgroup gets its own regressions.

    Notes
    -----
    With :math:`m_z` the regression fitted to the :math:`n_z` units of arm :math:`z`, the arm's mean
    is its mean prediction over all :math:`N` units plus its mean residual:

    .. math::

        \hat\mu(z) = \frac{1}{N} \sum_i m_z(X_i)
            + \frac{1}{n_z} \sum_{i : Z_i = z} (Y_i - m_z(X_i)).

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> age, noise = np.random.default_rng(0).normal(size=(2, 100))  # simulated
    >>> arm = ar.designs.Atkinson().assign(age, rng=1)["arm"]
    >>> model = ar.FullSampleAdjustment(2 * arm + age + noise, arm, age)
    >>> model.fit(cov_type="HC2-BM", use_t=True).conf_int().round(2)
               0     1
    1 vs 0  1.52  2.29
    """

    _takes_clusters = True

    def __init__(
        self,
        endog: Table,
        arm: Column,
        exog: Table | None = None,
        *,
        learner: Regressor | None = None,
        rng: Seed = None,
        clusters: Column | None = None,
        weights: Column | None = None,
        missing_exog: str = "raise",
        groups: Column | None = None,
        propensity: Propensity | None = None,
        arms: Sequence[Label] | None = None,
        missing: str = "raise",
        design_exog: Table | None = None,
        by: Column | None = None,
        per: Column | None = None,
        policies: Policies | None = None,
    ) -> None:
        given = Arguments(
            endog=endog,
            arm=arm,
            exog=exog,
            clusters=clusters,
            weights=weights,
            missing_exog=missing_exog,
            groups=groups,
            propensity=propensity,
            arms=arms,
            missing=missing,
            design_exog=design_exog,
            by=by,
            per=per,
            policies=policies,
        )
        super().__init__(given)
        if missing_exog == "fill" and self._log.exog is not None:
            self._log = fill_with_means(self._log)
            self._notes.append("Missing covariates were filled with their means.")
        if self._log.exog is None and self._log.clusters is not None and learner is None:
            self._log = replace(self._log, exog=np.empty((self._log.n_units, 0)))
        self._regression = read_regression(learner, self._log, np.random.default_rng(rng))
        self._fitted: list[Regression] = []
        self._notes.append(
            f"Predictions: {self._regression} in each arm, fitted to all units. Assumes that it "
            "does not overfit: with a flexible learner or many covariates the intervals are too "
            "short."
        )
        self._offer(*self._suitable_covariances())

    def _suitable_covariances(self) -> list[AnyCovariance]:
        log = self._log
        is_ols = isinstance(self._regression, LeastSquares)
        if log.clusters is None and log.weights is None:
            neyman = Within("Neyman's variance of the residuals")
            sampled = Superpopulation()
            return [neyman, sampled, HC2, HC2_BM] if is_ols else [neyman, sampled]
        if not is_ols:
            problem = f"cannot go with {spell('clusters')} or {spell('weights')}, which need OLS"
            raise InputError(
                f"{called('learner')} {problem}. Leave it out, or use AIPW.", "learner"
            )
        return [HC2, HC2_BM] if log.clusters is None else [CR2, CR2_IK]

    def _adjust(self, log: Log) -> Log:
        """Predict every unit from each arm's regression. The mean scores are then Lin's means."""
        log = super()._adjust(log)
        regression = self._regression if log is self._log else self._regression.on(log)
        everyone = np.ones(log.n_units, dtype=bool)
        try:
            columns = [regression.predict(z, log.arm == z, everyone) for z in range(log.n_arms)]
        except Unidentified as error:
            raise ValueError(error.explain(log, self._covariates)) from None
        self._fitted.append(regression)
        basis = regression.basis if isinstance(regression, LeastSquares) else None
        return replace(log, predictions=np.column_stack(columns), basis=basis)

    def _describe(self, totals: Totals, covariance: AnyCovariance) -> Description:
        for regression in self._fitted:
            if isinstance(regression, LeastSquares) and not isinstance(covariance, Sandwich):
                regression.warn_of_overfitting()
        facts = super()._describe(totals, covariance)
        if isinstance(covariance, Superpopulation):
            return replace(facts, population="the one that the units were sampled from")
        return facts
