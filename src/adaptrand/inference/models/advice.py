"""The rule by which ``adaptrand.model`` chooses: from how units were assigned, to an analysis."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from adaptrand._validation import called, spell
from adaptrand.designs import Traits
from adaptrand.exceptions import InputError
from adaptrand.inference.data import Log, agreed, is_random
from adaptrand.inference.models.adaptive_weights import AdaptiveWeights
from adaptrand.inference.models.adjustment import FullSampleAdjustment
from adaptrand.inference.models.assignment import Assignment
from adaptrand.inference.models.base import Model
from adaptrand.inference.models.cross_fit import CrossFit
from adaptrand.inference.models.difference import DifferenceInMeans
from adaptrand.inference.models.incomplete import lacks_an_arm
from adaptrand.inference.models.weighting import AIPW, IPW

#: Options that ask for an estimator by themselves. The first that is given decides.
ASKS_FOR: dict[str, type[Model]] = {
    "folds": CrossFit,
    "bonferroni": CrossFit,
    "allocation": AdaptiveWeights,
    "decay": AdaptiveWeights,
    "normalize": IPW,
    "learner": AIPW,
    "predictions": AIPW,
    "start": AIPW,
    "n_orders": AIPW,
    "concurrent": AIPW,
}
# Strata that lack an arm are left out unasked only if they hold at most this share of the units.
_NEGLIGIBLE = 0.05
# With more independent pieces than this, t and the normal give nearly one interval.
_MANY = 100


class Advice(NamedTuple):
    kind: type[Model]
    options: Mapping[str, Any]  # for its from_formula
    what: str
    why: str


def advise(assigned: Assignment) -> Advice:
    traits = assigned.traits
    reads_outcomes = traits is not None and traits.reads_outcomes
    asked = next((name for name in ASKS_FOR if name in assigned.options), None)
    if asked is None and assigned.is_shuffled:
        asked = "order"
    if asked is not None:
        return _as_asked(assigned, asked)
    if reads_outcomes:
        return _weighting(assigned, AIPW, "the design read outcomes")
    described = _with_roles(assigned)
    if described.chances_vary():
        return _weighting(assigned, AIPW, "the units' chances varied")
    return _fixed(described)


def _as_asked(assigned: Assignment, option: str) -> Advice:
    kind = ASKS_FOR.get(option, AIPW)
    why = f"{spell(option)} asks for it"
    if kind is CrossFit:
        return Advice(kind, assigned.options, "cross-fitting", why)
    options = assigned.options
    if assigned.states_chances:
        return _weighting(assigned, kind, why)
    # With no probabilities, the trial is an ordinary one, or its strata are.
    if "clusters" in options:
        remedy = f"Pass each cluster's chance of its arm as {spell('propensity')}."
        raise InputError(f"{spell(option)} needs probabilities, for clusters. {remedy}", option)
    blocks = options.get("groups", options.get("strata"))
    assigned = assigned.changed(propensity="shares", groups=blocks, strata=None)
    if kind is AIPW and "predictions" not in options:
        orders = {"order": "random", "n_orders": 16, "rng": 0}
        if "order" not in options or assigned.is_shuffled:
            assigned = assigned.changed(**(orders | dict(assigned.options)))
    return _weighting(assigned, kind, why)


# Designs whose chances stand still.


def _with_roles(assigned: Assignment) -> Assignment:
    """With the design's strata and clusters, and any groups, named for what they are."""
    of_design = {"strata": assigned.design_strata(), "clusters": assigned.design_clusters()}
    assigned = assigned.changed(**(of_design | dict(assigned.options)))
    if "groups" not in assigned.options:
        return assigned
    if assigned.codes("groups").nunique() in (1, len(assigned.data)):
        return assigned.changed(groups=None)
    if assigned.traits is None:
        return _with_users_groups(assigned)
    return _with_designs_groups(assigned, assigned.traits)


def _with_designs_groups(assigned: Assignment, traits: Traits) -> Assignment:
    """Blocks are strata, unless there are others or covariates capture what was balanced."""
    if not (traits.blocked or traits.stratified):
        return assigned.changed(groups=None)
    if "strata" in assigned.options or (traits.balances and assigned.sides.has_covariates):
        return assigned
    groups = assigned.options["groups"]
    for_replay = groups if traits.reads_history else None
    return assigned.changed(strata=groups, groups=for_replay)


def _with_users_groups(assigned: Assignment) -> Assignment:
    role = "clusters" if assigned.lie_in_one_arm("groups") else "strata"
    if role in assigned.options:
        problem = f"would serve as {spell(role)} here, and that is given too. Pass one of them."
        raise InputError(f"{called('groups')} {problem}", "groups")
    ungrouped = assigned.changed(groups=None)
    # Groups with chances of their own may be a bandit's batches, which are no strata.
    if role == "strata" and ungrouped.chances_vary():
        return ungrouped
    return ungrouped.changed(**{role: assigned.options["groups"]})


def _fixed(assigned: Assignment) -> Advice:
    if not assigned.states_chances:
        assigned = assigned.changed(propensity=None)
    options = assigned.options
    traits = assigned.traits
    has_covariates = assigned.sides.has_covariates
    is_clustered = "clusters" in options or (traits is not None and traits.cluster is not None)

    what = "regression on the covariates" if has_covariates else "the difference in means"
    why = "every unit is taken to have had the same chances"
    if assigned.states_chances:
        why = "every unit had the same chances"
    if traits is not None and traits.balances:
        why = "the design read no outcome, and only balanced the arms"
    if "strata" in options:
        what += ", within strata"
        why = f"{'clusters' if is_clustered else 'units'} were randomized within strata"
        if "incomplete" not in options:
            assigned = assigned.changed(incomplete=_for_incomplete_strata(assigned))
    elif is_clustered:
        what += ", with errors by cluster"
        why = f"units come in clusters, and {why}"

    if has_covariates or is_clustered or {"strata", "family", "incomplete"} & set(options):
        return Advice(FullSampleAdjustment, assigned.options, what, why)
    # These act on covariates alone.
    assigned = assigned.changed(interact=None, missing_exog=None, rng=None)
    return Advice(DifferenceInMeans, assigned.options, what, why)


def _for_incomplete_strata(assigned: Assignment) -> str | None:
    """It is settled before outcomes go missing or subgroups are formed, and serves those too."""
    if assigned.strata_look_alike():
        return "pool"
    log = assigned.log
    n_lost = lacks_an_arm(log) @ log.group_sizes()
    return "drop" if agreed(n_lost <= _NEGLIGIBLE * log.n_units) else None


# Designs whose chances move.


def _weighting(assigned: Assignment, kind: type[Model], why: str) -> Advice:
    options = assigned.options
    if "strata" in options:
        raise InputError(
            f"{called('strata')} is for a regression, but this is {kind.__name__}, since {why}. "
            f"Put the column among the covariates or, if each stratum's units were drawn "
            f"together, pass it as {spell('groups')}.",
            "strata",
        )
    if "clusters" in options:
        assigned = _with_clusters_as_groups(assigned)
    return weighting_advice(kind, assigned.options, why)


def weighting_advice(kind: type[Model], options: Mapping[str, Any], why: str) -> Advice:
    """With predictions that follow a drift, unless the user chose others or shuffles the units."""
    is_shuffled = is_random(options.get("order"))
    if kind is IPW or is_shuffled or {"learner", "predictions"} & set(options):
        return Advice(kind, options, kind.__name__, why)
    what = f"{kind.__name__}, with predictions that follow any drift"
    return Advice(kind, {**options, "learner": "tracking"}, what, why)


def _with_clusters_as_groups(assigned: Assignment) -> Assignment:
    if not assigned.lie_in_one_arm("clusters"):
        raise InputError(
            f"Some of the {called('clusters')} hold several arms, so they were not assigned as "
            "one. Weighting then needs no allowance for them. Leave them out.",
            "clusters",
        )
    if "groups" in assigned.options:
        if assigned.codes("groups").groupby(assigned.codes("clusters")).nunique().max() > 1:
            problem = f"lie in several {called('groups')}, but a cluster is drawn in one"
            remedy = "Give each cluster its own label."
            raise InputError(f"Some of the {called('clusters')} {problem}. {remedy}", "clusters")
        return assigned.changed(clusters=None)
    traits = assigned.traits
    if traits is not None and traits.cluster is not None:  # the design knows its own groups
        return assigned.changed(clusters=None)
    return assigned.changed(groups=assigned.options["clusters"], clusters=None)


# The interval.


def advised_interval(model: Model, log: Log, offered: list[str]) -> tuple[str, bool]:
    """The ``cov_type`` and ``use_t`` for a model in memory, from its log and its covariances."""
    if not model.needs_propensity:
        careful = [name for name in ("hybrid", "HC2-BM") if name in offered]
        return next(iter(careful), model.default_cov_type), True
    is_independent = log.n_groups == log.n_units
    use_t = log.n_groups < _MANY
    if log.source == "shares":
        has_variances = not is_independent and log.draws().min() > 1 and "within" in offered
        return ("within", True) if has_variances else (model.default_cov_type, use_t)
    return aipw_interval(log) if type(model) is AIPW else (model.default_cov_type, use_t)


def aipw_interval(log: Log) -> tuple[str, bool]:
    """The same for AIPW with stated probabilities."""
    knows_chances = log.probabilities is not None or log.n_arms == 2 or log.source == "number"
    can_pool = knows_chances and log.n_groups == log.n_units
    return "pooled" if can_pool else AIPW.default_cov_type, log.n_groups < _MANY
