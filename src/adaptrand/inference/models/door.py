"""``adaptrand.model``: describe the design, and get the analysis that suits it."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from adaptrand._typing import Column, Table
from adaptrand._validation import called, spell, suggest
from adaptrand._warn import caller_names
from adaptrand.exceptions import InputError
from adaptrand.inference.data import Event, FormulaColumns, Propensity, read_data
from adaptrand.inference.guards import check_unlogged
from adaptrand.inference.models.adjustment import FullSampleAdjustment
from adaptrand.inference.models.advice import (
    ASKS_FOR,
    Advice,
    advise,
    advised_interval,
    weighting_advice,
)
from adaptrand.inference.models.assignment import Assignment
from adaptrand.inference.models.base import Model, made_by
from adaptrand.inference.models.choice import Choice
from adaptrand.inference.models.recipe import Recipe
from adaptrand.inference.models.streams import DaskFrame, is_dask
from adaptrand.inference.models.weighting import AIPW, IPW

_KINDS: set[type[Model]] = {FullSampleAdjustment, *ASKS_FOR.values()}
_WHY_BETTER = {
    "interact": "Some arm has too few units for slopes of its own, so the arms share them",
    "rescale": "The strata are too small for weights to be rescaled in each",
}
# Values that ask for nothing, and so must not steer the choice.
_IDLE = {
    "normalize": False,
    "bonferroni": False,
    "concurrent": False,
    "start": "backfill",
    "n_orders": 1,
    "family": "gaussian",
}


def model(
    formula: str,
    data: Table | DaskFrame,
    *,
    arm: str | Sequence[str] | Column,
    propensity: Propensity | None = None,
    strata: str | Sequence[str] | Column | None = None,
    clusters: str | Column | None = None,
    groups: str | Column | None = None,
    event: Event | None = None,
    **options: Any,
) -> Model:
    """Describe how units were assigned, and get the analysis that suits that design.

    Call ``fit()`` on the result, with no options. The choice rests on the design alone, never on
    the outcomes. The summary says what was chosen and why, and gives the explicit call.

    Parameters
    ----------
    formula : str
        The outcome and any baseline covariates, as in ``"y ~ age + sex"`` or ``"y ~ 1"``. The arm
        is not a term.
    data : DataFrame
        One row for each unit. A Dask DataFrame needs ``propensity``, and is analysed by AIPW.
    arm : str or list
        The column of the arm that each unit was assigned. For a factorial design, a list with a
        column for each factor; ``fit("factorial")`` then gives main effects and interactions.
    propensity : str, list, float, mapping or design, optional
        The column that holds the probability of the arm assigned, a list with a column for each
        arm, or the design. Without it, every unit of a stratum is taken to have had the same
        chances, and a ``VaryingPropensityWarning`` says if the data suggest otherwise.
    strata : str or list, optional
        The sites, blocks or pairs within which units were randomized, in any shares.
    clusters : str, optional
        The sets of units that were assigned as one, such as schools.
    groups : str, optional
        The blocks in which a design drew its units, as in :class:`IPW`.
    event : label, list or mapping, optional
        For a text or coded outcome, the level or levels that count as 1. Gaps stay gaps.
    **options
        Any option of the models, with strings naming columns: ``by``, ``weights``, ``per``,
        ``policies``, ``missing``, ``missing_exog``, ``arms``, ``order``, ``family``, ``interact``
        and the rest. Some ask for an estimator: ``learner``, ``predictions``, ``start``,
        ``n_orders`` and ``concurrent`` for :class:`AIPW`, ``normalize`` for :class:`IPW`,
        ``folds`` and ``bonferroni`` for :class:`CrossFit`, and ``allocation`` and ``decay`` for
        :class:`AdaptiveWeights`.

    Returns
    -------
    model
        One of the package's models, with the advised interval as the default of its ``fit``. Its
        ``choice`` is a :class:`~adaptrand.inference.Choice`.

    Notes
    -----
    - The same chances for all, or a design that only balances: regression, or the difference in
      means, with ``"HC2-BM"`` and t.
    - Strata or pairs: the same within strata, with ``"hybrid"`` and t.
    - Clusters: regression, with ``"CR2"`` and t.
    - Chances that vary, or a design that reads outcomes: AIPW with ``learner="tracking"`` and
      ``"pooled"``.

    The regression has slopes for each arm, unless there are strata, or some arm has under six
    units for each covariate (in any subgroup) or lacks a level. In many small strata whose weights,
    clusters' sizes or policies vary, it takes ``rescale="arm"``.

    ``"pooled"`` needs independent draws and every arm's probability; otherwise AIPW has its
    default. It uses t with fewer than 100 units or groups.

    Strata that lack an arm are pooled, with a note, if the probabilities or the arms' counts show
    equal chances in all strata. If not, they are left out with a warning, or refused if they hold
    over 5% of the units assigned. ``incomplete=`` overrides that.

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> trial = ar.designs.CompleteRandomization().assign(n=100, rng=1)
    >>> trial["age"], noise = np.random.default_rng(0).normal(size=(2, 100))  # simulated
    >>> trial["y"] = 2 * trial["arm"] + trial["age"] + noise
    >>> ar.model("y ~ age", trial, arm="arm").fit().params.round(2).to_dict()
    {'1 vs 0': 1.94}
    """
    roles = {"propensity": propensity, "strata": strata, "clusters": clusters, "groups": groups}
    given = _given({"arm": arm, **roles, "event": event, **options})
    if is_dask(data):
        return _partitioned(formula, data, given)

    frame = read_data(data, list(given.values()))
    scope = caller_names()
    recipe = Recipe.of(model, {"formula": formula, "data": frame, **given}, scope)
    sides = FormulaColumns(formula, frame, scope)
    advice = advise(Assignment(given, frame, sides))
    chosen = _build(advice, formula, frame)
    if isinstance(chosen, FullSampleAdjustment):
        better = {name: v for name, v in chosen._better_options().items() if name not in given}
        if better:
            why = ". ".join([advice.why, *(_WHY_BETTER[name] for name in better)])
            advice = advice._replace(options={**advice.options, **better}, why=why)
            chosen = _build(advice, formula, frame)
    if chosen._log.counts_shares:
        check_unlogged(chosen._log, frame.drop(columns=sides.outcome_columns()))
    cov_type, use_t = advised_interval(chosen, chosen._log, list(chosen._covariances))
    return made_by(_with_defaults(chosen, advice, formula, cov_type, use_t), recipe)


@cache
def _takes(kind: type[Model]) -> set[str]:
    return {*inspect.signature(kind).parameters, "event"} - {"endog", "exog"}


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that say something. An unknown one is refused."""
    known = {name for kind in _KINDS for name in _takes(kind)}
    for name in options:
        if name in ("cov_type", "use_t", "effect", "contrast", "reference"):
            raise TypeError(f"{name} is an option of fit(), not of model().")
        if name not in known:
            raise TypeError(f"model() has no option {name!r}. {suggest(name, sorted(known))}")
    if options["arm"] is None:
        raise TypeError("arm is required, but it is None.")
    said = {name: value for name, value in options.items() if value is not None}
    for name, idle in _IDLE.items():
        if type(said.get(name)) is type(idle) and said[name] == idle:
            del said[name]
    return said


def _build(advice: Advice, formula: str, data: Table | DaskFrame) -> Model:
    takes = _takes(advice.kind)
    for name in advice.options:
        if name not in takes:
            raise InputError(
                f"{called(name)} does not apply to {advice.kind.__name__}, which is used since "
                f"{advice.why}. Leave it out.",
                name,
            )
    return advice.kind.from_formula(formula, data, **advice.options)


def _with_defaults(
    chosen: Model, advice: Advice, formula: str, cov_type: str, use_t: bool
) -> Model:
    chosen.default_cov_type = cov_type
    chosen.default_use_t = use_t
    chosen.choice = Choice(
        reason=f"Chose {advice.what}, since {advice.why}.",
        estimator=advice.kind.__name__,
        formula=formula,
        options=advice.options,
        fit_options={"cov_type": cov_type, "use_t": use_t},
    )
    return chosen


def _partitioned(formula: str, data: DaskFrame, given: dict[str, Any]) -> Model:
    """Only IPW and AIPW can be fitted a partition at a time, whatever the chances are."""
    if "propensity" not in given:
        raise TypeError(
            f"A Dask DataFrame is analysed by AIPW, which needs {spell('propensity')}. Pass the "
            "probabilities or, for a regression, data.compute()."
        )
    if "clusters" in given and "groups" not in given:
        given["groups"] = given.pop("clusters")
    kind = IPW if "normalize" in given else AIPW
    advice = weighting_advice(kind, given, "the data are read a partition at a time")
    chosen = _build(advice, formula, data)
    is_grouped = "groups" in given
    knows_chances = len(chosen.arms) == 2 or not isinstance(given["propensity"], str)
    pools = kind is AIPW and knows_chances and not is_grouped
    cov_type = "pooled" if pools else chosen.default_cov_type
    return _with_defaults(chosen, advice, formula, cov_type, use_t=is_grouped)
