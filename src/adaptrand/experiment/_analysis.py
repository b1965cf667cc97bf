"""From an experiment's log to a model that knows how its units were assigned."""

from dataclasses import replace
from typing import Any

import pandas as pd

from adaptrand import inference
from adaptrand._validation import is_blank, require_choice, spell
from adaptrand._warn import caller_names
from adaptrand.designs import Design
from adaptrand.exceptions import InputError
from adaptrand.experiment._units import Types
from adaptrand.inference import Choice, Model, Recipe, made_by
from adaptrand.inference.data import Logged, describe_assignment, look_up, write_formula

_MODELS: dict[str, Any] = {
    "aipw": inference.AIPW,
    "ipw": inference.IPW,
    "lin": inference.FullSampleAdjustment,
    "dim": inference.DifferenceInMeans,
}
ESTIMATORS = ("auto", *_MODELS)
_SET_BY_EXPERIMENT = {"arm", "propensity", "groups", "order", "design_exog"}


def model_of_log(
    design: Design,
    log: pd.DataFrame,
    types: Types,
    formula: str | None,
    estimator: str,
    options: dict[str, Any],
) -> Model:
    """``log`` is indexed by id, and ``options`` are the user's."""

    def make(log: pd.DataFrame, formula: str | None, **options: Any) -> Model:
        return _model(design, log, types, formula, estimator, options)

    # An interim look is analysed as it was before any later change of arms.
    recipe = Recipe.of(make, {"log": log, "formula": formula, **options}, caller_names())
    return made_by(make(log, formula, **options), recipe)


def _model(
    design: Design,
    log: pd.DataFrame,
    types: Types,
    formula: str | None,
    estimator: str,
    options: dict[str, Any],
) -> Model:
    require_choice(estimator, "estimator", ESTIMATORS)
    if fixed := sorted(_SET_BY_EXPERIMENT & set(options)):
        raise InputError(
            f"The experiment sets {fixed[0]} itself. To change it, analyse log().", fixed[0]
        )
    log = _with_offered_arms(log)
    arms = list(log["arm"].cat.categories)
    if options.get("arms") is not None:
        options["arms"] = [arm for arm in options["arms"] if arm in arms or f"p_{arm}" not in log]
    if (log[[f"p_{arm}" for arm in arms]] == 0).any(axis=None):
        if estimator in ("lin", "dim"):
            raise InputError(
                f"{spell('estimator', estimator)} needs every arm to have been open to every unit, "
                f"and some were opened or closed. Pass {spell('estimator', 'auto')}.",
                "estimator",
            )
        options = {"concurrent": True} | options
    if estimator == "auto":
        return _advised(design, log, types, formula, options)
    return _named(design, log, types, formula, estimator, options)


def _with_offered_arms(log: pd.DataFrame) -> pd.DataFrame:
    """An arm that no unit could have had is not yet part of the analysis."""
    arms = log["arm"].cat.categories
    offered = [arm for arm in arms if log[f"p_{arm}"].any()]
    if log.empty or len(offered) == len(arms):
        return log
    return log.assign(arm=log["arm"].cat.set_categories(offered))


def _logged(design: Design, log: pd.DataFrame, types: Types) -> dict[str, Any]:
    """Outcomes and members of clusters may have come late, so the design is not replayed."""
    arms = tuple(log["arm"].cat.categories)
    chances = {arm: log[f"p_{arm}"] for arm in arms}
    groups = log["group"] if design.traits.joint else None
    return {"arms": arms, "propensity": Logged(chances, design, groups, log[list(types)])}


def _default_covariates(design: Design, types: Types) -> list[str]:
    cluster = design.traits.cluster
    usable = [name for name in types if types[name] not in ("time", None)]
    return [name for name in usable if cluster is None or name != str(cluster)]


def _drawn_clusters(design: Design, log: pd.DataFrame) -> Any:
    """As numbers, because the clusters are those that were drawn, even a blank one."""
    return pd.factorize(log[str(design.traits.cluster)])[0]


# The model that adaptrand.model chooses.


def _advised(
    design: Design, log: pd.DataFrame, types: Types, formula: str | None, options: dict[str, Any]
) -> Model:
    if "exog" in options:
        raise InputError("estimator='auto' takes covariates in the formula, not as exog.", "exog")
    if formula is None:
        formula = write_formula(["y"], _default_covariates(design, types))
    assignment = describe_assignment(design, log, list(types))
    assignment |= _logged(assignment["propensity"].design, log, types)
    if "clusters" in assignment and _has_blanks(log[assignment["clusters"]]):
        assignment["clusters"] = _drawn_clusters(design, log)
    # An option of None says nothing, and must not erase what the design says.
    said = {name: value for name, value in options.items() if value is not None}
    model = inference.model(formula, log, arm="arm", **(assignment | said))
    if model.choice is not None:
        model.choice = _in_terms_of_log(model.choice, assignment, model.needs_propensity)
    return model


def _has_blanks(labels: pd.Series) -> bool:
    return any(is_blank(label) for label in labels.unique())


def _in_terms_of_log(choice: Choice, assignment: dict[str, Any], weighs: bool) -> Choice:
    """With the log's columns by name, so that the explicit call runs as it is printed."""
    options = dict(choice.options)
    meanings = {"data": "the experiment's log().set_index('id')", "arms": "the design's arms"}
    if weighs:
        options["propensity"] = {
            arm: chances.name for arm, chances in assignment["propensity"].items()
        }
        meanings["propensity"] = "a mapping from each arm to its column p_<arm>"
    else:
        # A model without weights only checks these, and no number depends on them.
        options.pop("propensity")
        options.pop("groups", None)
    for role in ("groups", "strata"):
        if "groups" in assignment and options.get(role) is assignment["groups"]:
            options[role] = "group"
    if options.get("clusters") is assignment.get("clusters"):
        meanings["clusters"] = "pd.factorize(...)[0] of the design's column of clusters"
    return replace(choice, options=options, meanings=meanings)


# A model that the user names.


def _named(
    design: Design,
    log: pd.DataFrame,
    types: Types,
    formula: str | None,
    estimator: str,
    options: dict[str, Any],
) -> Model:
    if "normalize" in options and estimator in ("lin", "dim"):
        raise InputError("normalize needs estimator='ipw'. Leave it out.", "normalize")
    kind = _MODELS[estimator]
    options = _design_options(design, log, types, estimator) | options
    model: Model
    if formula is not None:
        model = kind.from_formula(formula, log, arm="arm", **options)
    else:
        options = look_up(options, log)
        if estimator in ("aipw", "lin") and "exog" not in options:
            # "lin" fits each subgroup alone, and there the subgroup's column is constant.
            by = getattr(options.get("by"), "name", None) if estimator == "lin" else None
            covariates = _default_covariates(design, types)
            options["exog"] = log[[name for name in covariates if name != by]]
        model = kind(log["y"], log["arm"], **options)
    offers_hc2 = estimator == "lin" and "learner" not in options and options.get("strata") is None
    if offers_hc2 and model.default_cov_type == "within":
        model.default_cov_type = "HC2"
    return model


def _design_options(
    design: Design, log: pd.DataFrame, types: Types, estimator: str
) -> dict[str, Any]:
    """What a model is told of how the units were assigned."""
    traits = design.traits
    options = _logged(design, log, types)
    if _MODELS[estimator].needs_propensity:
        if traits.joint:
            options["groups"] = log["group"]
        return options
    # Blocks that fill as units arrive may lack an arm, and "dim" is conservative without them.
    if estimator == "dim" and traits.blocked and 1 < log["group"].nunique() < len(log):
        options["groups"] = log["group"]
    if traits.cluster is not None:
        options["clusters"] = _drawn_clusters(design, log)
    return options
