"""Estimators for designs that never look at outcomes, and give every unit the same chances."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from adaptrand._docstrings import borrows
from adaptrand._typing import Seed
from adaptrand._validation import called, first_true, spell
from adaptrand._warn import warn
from adaptrand.exceptions import InputError, VaryingPropensityWarning
from adaptrand.inference.core import (
    CR2,
    HC2,
    AcrossGroups,
    BellMcCaffrey,
    BlockedCR2,
    Covariance,
    Hybrid,
    ImbensKolesar,
    Superpopulation,
    Totals,
    Within,
)
from adaptrand.inference.data import Log, no_chance_remedy
from adaptrand.inference.models.base import Model
from adaptrand.inference.models.front import given
from adaptrand.inference.models.regression import (
    LeastSquares,
    Regression,
    Unidentified,
    fill_with_means,
    read_regression,
)
from adaptrand.inference.models.weighting import IPW
from adaptrand.inference.results import Description

# One probability, logged to three digits or more, differs from itself by at most this share.
_SAME_PROBABILITY = 2e-3


class FixedDesign(Model):
    """AIPW with each arm's share of the units, or of each block, in place of the propensity."""

    default_cov_type = "within"
    needs_propensity = False

    def __init__(
        self, propensity: Any, n_folds: int = 1, blocked: bool = False, **inputs: Any
    ) -> None:
        super().__init__(propensity=propensity, fixed=True, **inputs)
        log = self._log
        if not blocked:
            if self._traits is None and inputs.get("groups") is not None:
                raise InputError(
                    f"{called('groups')} serves only to replay a design. Put the blocks among "
                    "the covariates, or use DifferenceInMeans. Pass clusters as "
                    f"{spell('clusters')}.",
                    "groups",
                )
            log = log.without_groups()
        if log.weights is not None and not log.weights.all():
            self._notes.append(f"N leaves out {np.sum(log.weights == 0)} units of weight 0.")
            log = log.where(log.weights > 0)
        self._log = log
        self._n_folds = n_folds
        self._require_units(log)
        self._notes.append(self._check_design())
        counted = log.source == "none" and log.weights is None  # by read_log, already
        self._log = log if counted else log.with_shares(by_weight=True)

    def _adjust(self, log: Log) -> Log:
        if log.layout.is_plain:
            return log
        self._require_units(log)
        return log.with_shares(by_weight=True)

    def _blank(self, log: Log, problem: str = "") -> Log:
        adjusts = self._takes_exog or log.policies is not None
        return replace(
            log.emptied(problem), predictions=np.empty((0, log.n_arms)) if adjusts else None
        )

    def _require_units(self, log: Log) -> None:
        counts, n_folds = log.draws().sum(axis=0), self._n_folds
        if (counts < 2 * n_folds).any():
            z = first_true(counts < 2 * n_folds)
            where = f" of each of {n_folds} folds" if n_folds > 1 else ""
            kind = "units" if self._log.clusters is None else "clusters"
            raise ValueError(
                f"{type(self).__name__} needs two {kind} with an outcome in each arm{where}, but "
                f"arm {self.arms[z]!r} has {counts[z]} in all. Leave any such {kind} out, and list "
                f"the other arms in {spell('arms')}"
                f"{', or use fewer folds' if n_folds > 2 else ''}."
            )

    def _check_design(self) -> str:
        """Warn if the chances vary, and say for the summary what is assumed and what was found."""
        log, name, traits = self._log, type(self).__name__, self._traits
        if traits is not None and traits.balances:
            return (
                "Assumes a large sample, under a design that reads no outcome and only balances "
                "the arms. The interval is conservative unless the model holds the covariates that "
                "the design balanced."
            )
        kind = "unit" if log.clusters is None else "cluster"
        among = f"every {kind}" + " of a block" * log.grouped
        assumes = f"Assumes a design that reads no outcome and gives {among} the same chances."
        if log.source == "none":
            return f"{assumes} No propensity was given, so this was not checked."
        block = log.cells()[0] // log.n_arms
        for z, label in enumerate(log.arms):
            if log.probabilities is None:
                rows = np.flatnonzero(log.arm == z)
                values = log.propensity[rows]
            else:
                rows, values = np.arange(len(log.y)), log.probabilities[:, z]
            firsts = block[rows].searchsorted(block[rows])
            if (
                differs := np.abs(values - values[firsts]) > _SAME_PROBABILITY * values[firsts]
            ).any():
                j = firsts[i := first_true(differs)]
                balanced = (
                    f" If they moved only to balance the arms, pass the design as "
                    f"{spell('propensity')}."
                )
                warn(
                    f"{name} assumes constant probabilities, but that of arm "
                    f"{label!r} is {values[j]:.4g} at {log.name_row(int(rows[j]))} and "
                    f"{values[i]:.4g} at {log.name_row(int(rows[i]))}, so the estimate may be "
                    f"biased. Use IPW or AIPW.{balanced * (traits is None)}",
                    VaryingPropensityWarning,
                )
                return f"{assumes} The given propensities VARY, so the estimate may be biased."
        return f"{assumes} The given propensities are constant."

    def _offer(self, *covariances: Covariance) -> None:
        """The first is the default."""
        self._covariances = {each.name: each for each in covariances}
        self.default_cov_type = covariances[0].name

    def _describe(self, totals: Totals, covariance: Covariance) -> Description:
        facts = replace(super()._describe(totals, covariance), min_propensity=None, scored=False)
        if self._log.clusters is None:
            return facts
        if not self._log.grouped:
            return replace(facts, ngroups=self._log.n_clusters, grouping="Clusters")
        note = f"Units are in {self._log.n_clusters:,} clusters."
        return replace(facts, notes=(*facts.notes, note), reported=(*(facts.reported or ()), note))


@borrows(IPW)
class DifferenceInMeans(FixedDesign):
    r"""Compare the arms' sample means, in an experiment whose probabilities did not change.

    The variance suits the blocks, clusters and weights that you give.

    Parameters
    ----------
    endog, arm
        As in :class:`IPW`.
    groups : array_like, optional
        Blocks. Means are taken in each, and averaged by the blocks' sizes or weights.
    clusters : array_like, optional
        Labels of the sets of units that were assigned as one, such as schools.
    weights : array_like, optional
        Non-negative weights for a target population.
    propensity : optional
        The probability of the arm assigned, a table or mapping of each arm's, or the design. It is
        only checked: probabilities that differ within a block give a ``VaryingPropensityWarning``,
        unless they come from a design that only balances the arms.
    arms, missing, design_exog, by, per, policies
        As in :class:`IPW`.

    Notes
    -----
    Block :math:`t` holds the share :math:`\pi_t` of the units. Its :math:`n_{tz}` units in arm
    :math:`z` have mean :math:`\bar Y_{tz}` and sample variance :math:`v_{tz}`. Without clusters or
    weights, and with every :math:`n_{tz} \ge 2`, the arm's mean and Neyman's variance are

    .. math::

        \hat\mu(z) = \sum_t \pi_t \bar Y_{tz}, \qquad
        \hat v(z) = \sum_t \pi_t^2 \frac{v_{tz}}{n_{tz}}.

    A block with one unit in some arm has no :math:`v_{tz}` there. The covariance is then
    ``"hybrid"``: six or more such blocks are compared with each other, and fewer borrow the arm's
    variance from the rest. If every block is like that, as with pairs, it is ``"score"``.

    Examples
    --------
    >>> import adaptrand as ar
    >>> res = ar.DifferenceInMeans([1.0, 4.0, 2.0, 5.0, 3.0], list("ababa")).fit(use_t=True)
    >>> res.params.round(6).to_dict()
    {'b vs a': 2.5}
    """

    _takes_exog = False

    def __init__(
        self,
        endog: Any,
        arm: Any,
        *,
        groups: Any = None,
        clusters: Any = None,
        weights: Any = None,
        propensity: Any = None,
        arms: Sequence[Hashable] | None = None,
        missing: str = "raise",
        design_exog: Any = None,
        by: Any = None,
        per: Any = None,
        policies: Mapping[Hashable, Any] | None = None,
    ) -> None:
        super().__init__(**given(locals()), blocked=groups is not None)
        log = self._log
        _require_whole_clusters(log)
        self._require_blocks(log)
        self._offer(*self._suitable_covariances())

    def _suitable_covariances(self) -> list[Covariance]:
        log = self._log
        parts = [log] if log.layout.is_plain or not log.grouped else self._parts(log)
        small = [part.draws().min(axis=1) == 1 for part in parts if part.n_units]
        if any(strata.any() for strata in small):
            about = "across blocks, since some have one draw in an arm, as pairs do"
            across = AcrossGroups("score", about, True)
            if all(strata.all() for strata in small):
                return [across]
            return [Hybrid(count_df=True), across]
        # The first is estimatr's, and the second has degrees of freedom for an uneven trial.
        if log.clusters is not None:
            return (
                [BlockedCR2(), Hybrid(count_df=False)] if log.grouped else [CR2(), ImbensKolesar()]
            )
        if log.weights is not None or log.policies is not None:
            return [HC2(), Hybrid(count_df=False) if log.grouped else BellMcCaffrey()]
        neyman = Within("Neyman's variance")
        return [neyman, Hybrid(count_df=False)] if log.grouped else [neyman]

    def _require_blocks(self, log: Log) -> None:
        if not (draws := log.draws()).all():
            block, z = divmod(first_true(draws.ravel() == 0), log.n_arms)
            remedy = (
                f"{no_chance_remedy()} If every unit had the same chances, and the groups only "
                f"share outcomes, use FullSampleAdjustment with {spell('clusters')}."
            )
            if log.is_clustered():
                remedy = f"Each lies wholly in one arm, so pass them as {spell('clusters')}."
            raise InputError(
                f"Every block needs every arm, but {log.name_group(block)} has no unit with an "
                f"outcome in arm {log.arms[z]!r}. {remedy}",
                "groups",
            )

    def _adjust(self, log: Log) -> Log:
        log = super()._adjust(log)
        if not log.layout.is_plain:
            self._require_blocks(log)
        if log.policies is None:
            return log
        # Centred on each cell's mean, a policy's value does not depend on the outcome's origin.
        cell, weights = log.cells()[0], log.weighted(np.ones(log.n_units))
        means = (np.bincount(cell, weights * log.y) / np.bincount(cell, weights)).reshape(
            -1, log.n_arms
        )
        return replace(log, predictions=means[cell // log.n_arms])


def _require_whole_clusters(log: Log) -> None:
    if log.clusters is None:
        return
    cell = log.cells()[0]
    _, first, cluster = np.unique(log.clusters, True, True)
    if (split := cell != cell[first][cluster]).any():
        i, j = first_true(split), int(first[cluster[first_true(split)]])
        what = "arms" if log.arm[i] != log.arm[j] else "blocks"
        raise InputError(
            f"{called('clusters')} puts {log.name_row(j)} and {log.name_row(i)} in one cluster, "
            f"but they are in different {what}. Give each cluster its own label. If a fixed number "
            f"was treated in each of these sets, pass them as {spell('groups')}. If they only "
            f"share outcomes, use FullSampleAdjustment with {spell('clusters')}, which needs no "
            "covariates.",
            "clusters",
        )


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

    def __init__(
        self,
        endog: Any,
        arm: Any,
        exog: Any = None,
        *,
        learner: Any = None,
        rng: Seed = None,
        clusters: Any = None,
        weights: Any = None,
        missing_exog: str = "raise",
        groups: Any = None,
        propensity: Any = None,
        arms: Sequence[Hashable] | None = None,
        missing: str = "raise",
        design_exog: Any = None,
        by: Any = None,
        per: Any = None,
        policies: Mapping[Hashable, Any] | None = None,
    ) -> None:
        super().__init__(**given(locals(), "learner", "rng"))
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
        if self._log.clusters is None and weights is None:
            plain = Within("Neyman's variance of the residuals"), Superpopulation()
            self._offer(*plain, *[HC2(), BellMcCaffrey()] * (learner is None))
        elif learner is None and self._log.clusters is None:
            self._offer(HC2(), BellMcCaffrey())
        elif learner is None:
            self._offer(CR2(), ImbensKolesar())
        else:
            problem = f"cannot go with {spell('clusters')} or {spell('weights')}, which need OLS"
            raise InputError(
                f"{called('learner')} {problem}. Leave it out, or use AIPW.", "learner"
            )

    def _adjust(self, log: Log) -> Log:
        log, everyone = super()._adjust(log), np.ones(log.n_units, dtype=bool)
        regression = self._regression if log is self._log else self._regression.on(log)
        try:
            columns = [regression.predict(z, log.arm == z, everyone) for z in range(log.n_arms)]
        except Unidentified as error:
            raise ValueError(error.explain(log, self._covariates)) from None
        self._fitted.append(regression)
        return replace(log, predictions=np.column_stack(columns))

    def _describe(self, totals: Totals, covariance: Covariance) -> Description:
        for regression in self._fitted:
            if isinstance(regression, LeastSquares) and not isinstance(covariance, HC2):
                regression.warn_of_overfitting()
        facts = super()._describe(totals, covariance)
        if isinstance(covariance, Superpopulation):
            return replace(facts, population="the one that the units were sampled from")
        return facts
