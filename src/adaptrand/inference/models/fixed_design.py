"""What estimators share whose design reads no outcome, and gives every unit the same chances."""

from dataclasses import replace

import numpy as np

from adaptrand._validation import called, first_true, spell
from adaptrand._warn import warn
from adaptrand.exceptions import InputError, VaryingPropensityWarning
from adaptrand.inference.core import AnyCovariance, Totals
from adaptrand.inference.data import Arguments, Log, rarely
from adaptrand.inference.guards import first_change
from adaptrand.inference.models.base import Model
from adaptrand.inference.results import Description


class FixedDesign(Model):
    """AIPW with each arm's share of the units, or of each block, in place of the propensity."""

    default_cov_type = "within"
    needs_propensity = False

    def __init__(self, given: Arguments, n_folds: int = 1, blocked: bool = False) -> None:
        """``blocked`` says whether the groups are blocks to estimate within."""
        if given.is_shuffled:
            problem = "serves a learner of AIPW, and this estimator needs no order. Leave it out."
            raise InputError(f"{spell('order', 'random')} {problem}", "order")
        super().__init__(given)
        log = self._log
        if not blocked and self._traits is None and given.groups is not None:
            raise InputError(
                f"{called('groups')} serves only to replay a design. Pass blocks as "
                f"{spell('strata')}, or use DifferenceInMeans. Pass clusters as "
                f"{spell('clusters')}.",
                "groups",
            )
        if not blocked and given.strata is None:
            log = log.without_groups()
        if log.weights is not None and not log.weights.all():
            self._notes.append(f"N leaves out {np.sum(log.weights == 0)} units of weight 0.")
            log = log.where(log.weights > 0)
        self._log = log
        self._n_folds = n_folds
        self._require_units(log)
        self._log = self._settle_groups(log)
        self._notes.append(self._check_design())
        counted = self._log is log and log.source == "none" and log.weights is None  # by read_log
        if not counted:
            self._log = self._log.with_shares(by_weight=True)

    def _settle_groups(self, log: Log) -> Log:
        """The log with the groups that are to be estimated within."""
        return log

    def _adjust(self, log: Log) -> Log:
        if log.layout.is_plain:
            return log
        self._require_units(log)
        return log.with_shares(by_weight=True)

    def _blank(self, log: Log, problem: str | None = None) -> Log:
        adjusts = self._takes_exog or log.policies is not None
        predictions = np.empty((*log.runs, 0, log.n_arms)) if adjusts else None
        return replace(log.emptied(problem), predictions=predictions)

    def _require_units(self, log: Log) -> None:
        counts = log.draws().sum(axis=-2)
        n_folds = self._n_folds
        if rarely((counts < 2 * n_folds).any(axis=-1)):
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
        log = self._log
        traits = self._traits
        if traits is not None and traits.balances:
            return (
                "Assumes a large sample, under a design that reads no outcome and only balances "
                "the arms. The interval is conservative unless the model holds the covariates that "
                "the design balanced."
            )
        kind = "unit" if log.clusters is None else "cluster"
        among = f"every {kind} of a block" if log.grouped else f"every {kind}"
        assumes = f"Assumes a design that reads no outcome and gives {among} the same chances."
        if log.source == "none":
            return f"{assumes} No propensity was given, so this was not checked."
        change = first_change(log)
        if change is None:
            return f"{assumes} The given propensities are constant."
        remedy = "Use IPW or AIPW."
        if traits is None:
            remedy += (
                " If they moved only to balance the arms, pass the design as "
                f"{spell('propensity')}."
            )
        warn(
            f"{type(self).__name__} assumes constant probabilities, but that of arm "
            f"{log.arms[change.arm]!r} is {change.before:.4g} at {log.name_row(change.first_row)} "
            f"and {change.after:.4g} at {log.name_row(change.later_row)}, so the estimate may be "
            f"biased. {remedy}",
            VaryingPropensityWarning,
        )
        return f"{assumes} The given propensities VARY, so the estimate may be biased."

    def _offer(self, *covariances: AnyCovariance) -> None:
        """The first is the default."""
        self._covariances = {each.name: each for each in covariances}
        self.default_cov_type = covariances[0].name

    def _describe(self, totals: Totals, covariance: AnyCovariance) -> Description:
        facts = replace(super()._describe(totals, covariance), min_propensity=None, scored=False)
        if self._log.clusters is None:
            return facts
        if not self._log.grouped:
            return replace(facts, ngroups=self._log.n_clusters, grouping="Clusters")
        return facts.with_notes(f"Units are in {self._log.n_clusters:,} clusters.")
