"""Regression adjustment, fitted to all the units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adaptrand._docstrings import borrows
from adaptrand._typing import Column, Label, Policies, Regressor, Seed, Table
from adaptrand._validation import called, spell
from adaptrand._warn import warn
from adaptrand.exceptions import InputError, SeparationWarning
from adaptrand.inference.core import (
    CR2,
    CR2_IK,
    HC2,
    HC2_BM,
    AnyCovariance,
    ForSlopes,
    Hybrid,
    OfDrawTotals,
    Sandwich,
    Superpopulation,
    Totals,
    Within,
)
from adaptrand.inference.data import Arguments, Log, Propensity
from adaptrand.inference.models.blocks import (
    blocked_covariances,
    require_whole_clusters,
    rescaling_may_bias,
    warn_of_rescaling,
)
from adaptrand.inference.models.difference import DifferenceInMeans
from adaptrand.inference.models.fixed_design import FixedDesign
from adaptrand.inference.models.incomplete import IncompleteStrata
from adaptrand.inference.models.joint import require_in_range
from adaptrand.inference.models.outcome_model import OutcomeModel
from adaptrand.inference.models.recipe import remembered
from adaptrand.inference.models.regression import (
    LeastSquares,
    Unidentified,
    fill_with_means,
    read_regression,
    warn_of_overfitting,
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
        Covariates measured before assignment. With ``strata``, ``clusters`` or a ``family`` there
        may be none.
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
    propensity, arms, missing, design_exog, per, policies, order
        As in :class:`DifferenceInMeans`.
    by
        As in :class:`DifferenceInMeans`. Each subgroup gets its own regressions.
    strata : array_like or table, optional
        Sites, blocks or pairs within which units or clusters were randomized, in any shares. With
        several columns, each combination is a stratum. Arms are compared within strata, and the
        covariances are those of :class:`DifferenceInMeans` with blocks, widened for the slopes.
    incomplete : {"raise", "pool", "drop"}
        What to do with strata that lack an arm. ``"pool"`` merges the smallest strata, and is
        valid if their units had the same chances. ``"drop"`` leaves them out, with a warning. Each
        acts in every subgroup too.
    rescale : {"stratum", "arm"}
        With weights, clusters or policies: where an arm's weights are made to sum to those of all
        units. In each ``"stratum"`` is estimatr's way, and is the more precise. It is biased if
        strata are many and small, and then gives a ``SmallStrataWarning``. ``"arm"`` is not.
    family : {"gaussian", "binomial", "poisson"}
        The working model: least squares, or statsmodels' logistic or Poisson regression. The
        effect is the same contrast of the arms' means, and the model need not be right. Separation
        gives a ``SeparationWarning`` or, if it is complete in an arm, an error.
    interact : bool, optional
        Whether each arm has its own slopes. By default it does, unless there are ``strata``.
        ``False`` gives the analysis of covariance, ``y ~ arm + x``.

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

    @remembered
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
        order: Column | None = None,
        strata: Column | Table | None = None,
        incomplete: str = "raise",
        rescale: str = "stratum",
        family: str = "gaussian",
        interact: bool | None = None,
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
            order=order,
            strata=strata,
        )
        if strata is None and (incomplete != "raise" or rescale != "stratum"):
            name = "rescale" if incomplete == "raise" else "incomplete"
            problem = f"is for strata. Pass {spell('strata')}, or leave it out."
            raise InputError(f"{called(name)} {problem}", name)
        self._outcome_model = OutcomeModel.read(family, interact, strata is not None, rescale)
        self._incomplete = IncompleteStrata(incomplete)
        self._separations: list[str] = []
        super().__init__(given)

        require_in_range(self._log, family)
        if missing_exog == "fill" and self._log.exog is not None:
            self._log = fill_with_means(self._log)
            self._notes.append("Missing covariates were filled with their means.")
        # Plain least squares without covariates is DifferenceInMeans.
        needs_covariates = self._outcome_model.fits_each_arm and self._log.clusters is None
        if learner is not None:
            self._outcome_model.check_learner(self._log)
        elif self._log.exog is None and not needs_covariates:
            self._log = replace(self._log, exog=np.empty((self._log.n_units, 0)))
        self._regression = read_regression(learner, self._log, np.random.default_rng(rng))
        self._learns_at_random = learner is not None
        if self._log.exog_names or strata is None:
            self._notes.append(
                f"{self._outcome_model.describe(self._regression)} Assumes that it does not "
                "overfit: with a flexible learner or many covariates the intervals are too short."
            )
        self._offer(*self._suitable_covariances())

    def _better_options(self) -> dict[str, object]:
        """Those that suit these units better than the defaults. No outcome's value is read."""
        regression = self._regression
        better: dict[str, object] = {}
        interacts = self._outcome_model.interact
        if interacts and isinstance(regression, LeastSquares) and not regression.suits_each_arm():
            better["interact"] = False
        if self._log.grouped and rescaling_may_bias(self._totals()):
            better["rescale"] = "arm"
        return better

    def _suitable_covariances(self) -> list[AnyCovariance]:
        log = self._log
        if self._outcome_model.rescale == "arm":
            return [ForSlopes(OfDrawTotals(Hybrid(count_df=False)))]
        if log.grouped:
            panels = [scores.given for scores in self._totals().panels]
            return [ForSlopes(each) for each in blocked_covariances(panels)]
        if log.clusters is not None:
            return [CR2, CR2_IK]
        if log.weights is not None:
            return [HC2, HC2_BM]
        of_any: list[AnyCovariance]
        of_any = [Within("Neyman's variance of the residuals"), Superpopulation()]
        return [*of_any, HC2, HC2_BM] if isinstance(self._regression, LeastSquares) else of_any

    def _settle_groups(self, log: Log) -> Log:
        if not log.grouped:
            return log
        require_whole_clusters(log, "strata")
        log = self._incomplete.settle(log)
        self._require_units(log)
        return log

    def _adjust(self, log: Log) -> Log:
        if log.grouped and not log.layout.is_plain:  # a subgroup's strata are smaller
            self._require_units(log)
            where = "" if log.subgroup is None else f"For {log.layout.by}={log.subgroup[0]}: "
            log = self._incomplete.settle(log, where)
        log = super()._adjust(log)
        regression = self._regression if log is self._log else self._regression.on(log)
        try:
            predicted = self._outcome_model.predict(log, regression)
        except Unidentified as error:
            raise ValueError(error.explain(log, self._covariates)) from None
        if predicted.separation is not None:
            self._separations.append(predicted.separation)
        return predicted.log

    def _warn(self, totals: Totals, covariance: AnyCovariance) -> None:
        for text in self._separations:
            warn(text, SeparationWarning)
        if self._outcome_model.rescale == "stratum":
            warn_of_rescaling(totals)
        if not isinstance(covariance, Sandwich):
            n_policies = max(len(totals.layout.policies), 1)  # which share one regression
            for scores in totals.panels[::n_policies]:
                warn_of_overfitting(scores.given, self._outcome_model.interact)

    def _describe(self, totals: Totals, covariance: AnyCovariance) -> Description:
        facts = super()._describe(totals, covariance).with_notes(*self._incomplete.notes)
        if self._outcome_model.family != "gaussian":  # a manuscript's readers need to know it
            method = self._outcome_model.describe(self._regression)
            facts = replace(facts, reported=(method, *(facts.reported or ())))
        if isinstance(covariance, Superpopulation):
            return replace(facts, population="the one that the units were sampled from")
        if self._incomplete.left_out_some:
            facts = replace(facts, population=f"{facts.population}, in strata that have every arm")
        return replace(facts, grouping="Strata") if self._log.grouped else facts
