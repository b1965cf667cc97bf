"""What the models in memory share: a checked log, formulas, and replays of a design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._typing import Column, Contrast, IntArray, Label, Table
from adaptrand._validation import Placeholder, as_frame, column, spell
from adaptrand._warn import caller_names, counting_warnings
from adaptrand.designs import Design
from adaptrand.inference.core import AnyCovariance, Totals
from adaptrand.inference.data import (
    Arguments,
    Codings,
    Event,
    FormulaColumns,
    Log,
    Logged,
    Propensity,
    as_checked,
    code_levels,
    describe_codes,
    events_by_outcome,
    find_populations,
    look_up,
    read_data,
    read_enrolment,
    read_log,
    with_checked_shares,
    with_codes,
)
from adaptrand.inference.guards import Fitted, Needs, Rows, run_guards
from adaptrand.inference.models.front import Front
from adaptrand.inference.models.looks import schedule
from adaptrand.inference.models.monitoring import Question, take_looks
from adaptrand.inference.models.partitions import PartitionedModel
from adaptrand.inference.models.recipe import Origin, Recipe
from adaptrand.inference.models.streams import DaskFrame, Stream, is_dask
from adaptrand.inference.results import Description, InterimReport, describe
from adaptrand.monitoring import InterimPlan

Made = TypeVar("Made", bound="Model")


class Model(Front):
    """An estimator with all its rows in memory: a stream of one chunk."""

    #: Whether it weights by the propensity. One that does not is for a fixed design.
    needs_propensity: ClassVar[bool] = True
    _takes_exog: ClassVar[bool] = True
    _takes_clusters: ClassVar[bool] = False
    _stream: ClassVar[type[Stream] | None] = None  # the same estimator, for Dask's partitions
    _backfilled = False
    _learns_at_random = False
    _origin = Origin()

    def __init__(self, given: Arguments, learns: bool = False) -> None:
        """``learns`` says whether a learner will take earlier rows as each unit's past."""
        design = given.design
        if design is not None:
            given = self._for_replay(given, design)
        elif given.design_exog is not None:
            raise ValueError("design_exog is used only when propensity is a design. Leave it out.")
        if given.propensity is None and self.needs_propensity:
            raise TypeError(
                "propensity is required, but it is None. Pass the logged probabilities, the "
                "design, or 'shares' for complete randomization."
            )
        self._log: Log = read_log(given, fixed=not self.needs_propensity)
        replays = design is not None and design.traits.reads_history
        rows = Rows(self._log, learns=learns, replays=replays, weighs=self.needs_propensity)
        run_guards(rows, Needs.GROUPS, Needs.SAMPLE)

        self.endog_names = ", ".join(self._log.layout.outcomes)
        self._covariates = given.exog  # as the user knows them, for messages
        self._traits = None
        if isinstance(given.propensity, Design | Logged):
            self._traits = given.propensity.traits
        self._notes = self._describe_input(given)
        self._kept: Totals | None = None
        self._origin = Origin(given)

    def _for_replay(self, given: Arguments, design: Design) -> Arguments:
        """With the covariates that the design reads, and any clusters that it assigned."""
        design_exog = _design_exog(design, given.design_exog, given.exog)
        clusters = given.clusters
        if design.traits.cluster is not None and not self.needs_propensity:
            if not self._takes_clusters:
                raise ValueError(f"{type(self).__name__} takes no clusters. Use another model.")
            if clusters is None:
                table = as_frame(design_exog, "design_exog")
                clusters = column(table, design.traits.cluster, "design_exog")
        return replace(given, design_exog=design_exog, clusters=clusters)

    def _describe_input(self, given: Arguments) -> list[str]:
        """The summary's notes on how the arguments were read."""
        design = given.design
        outcomes = self._log.layout.outcomes
        notes = []
        if design is not None:
            notes.append(_describe_replay(design, given.design_exog))
        if isinstance(given.propensity, Logged):
            notes.append(f"Propensities are as logged by {given.propensity.design.describe()}.")
        if self._log.source == "shares":
            notes.append("Propensities: arms' shares, which assumes complete randomization.")
        if given.missing_exog == "fill" and self.needs_propensity:
            notes.append("Missing covariates were filled from earlier rows, with indicators.")
        if given.is_shuffled:
            seed = f" (seed {given.rng})" if isinstance(given.rng, Integral) else ""
            notes.append(
                f"Units were put in random order{seed}, which assumes a fixed design. A learner's "
                "estimate varies with the seed, so fix it in advance."
            )
        if design is not None and design.traits.reads_outcomes and len(outcomes) > 1:
            notes.append(f"The design is taken to have read the outcome {outcomes[0]}.")
        return notes

    @property
    def arms(self) -> tuple[Label, ...]:
        """The arms, in the order that contrast vectors follow."""
        return self._log.arms

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Table | DaskFrame,
        *,
        arm: str | Sequence[str] | Column,
        propensity: Propensity | None = None,
        event: Event | None = None,
        **options: Any,
    ) -> Self:
        """Make the model from a formula and a table, with strings naming its columns.

        Parameters
        ----------
        formula : str
            ``"y ~ age + sex"`` for AIPW, ``"y ~ 1"`` for IPW, ``"y1 + y2 ~ age"`` for two
            outcomes. The arm is not a term. If
            ``propensity`` is a design, IPW too takes covariates, for the design's use.
        data : DataFrame
            One row for each unit. A Dask DataFrame is fitted partition by partition.
        arm : str or list
            The column of the arm that each unit was assigned. For a factorial design, a list with
            a column for each factor.
        propensity : str, list, float, mapping or design
            The column that holds the probability of the arm assigned, a list with a column for
            each arm, or any other form in the class's parameters.
        event : label, list or mapping, optional
            For a text or coded outcome, the level or levels that count as 1. Other levels count as
            0, and gaps stay gaps. A mapping gives each outcome its own.
        **options
            The class's other parameters. ``predictions``, ``strata`` and ``design_exog`` may be
            lists of column names.
        """
        if "exog" in options:
            raise TypeError("from_formula takes covariates in the formula, not as exog.")
        context = caller_names()
        named = {"arm": arm, "propensity": propensity, **options}
        if is_dask(data):
            if cls._stream is None:
                raise TypeError(f"{cls.__name__} needs every row in memory. Pass data.compute().")
            return cast(Self, PartitionedModel(cls._stream, formula, data, context, named, event))
        frame = read_data(data, list(named.values()))
        call = {"formula": formula, "data": frame, "event": event, **named}
        recipe = Recipe.of(cls.from_formula, call, context)
        sides = FormulaColumns(formula, frame, context)
        codings: Codings = {}
        if event is not None:
            for name, events in events_by_outcome(event, sides.outcome_columns()).items():
                codings[name] = code_levels(frame[name].drop_duplicates(), events)
            frame = with_codes(frame, codings)
            sides = FormulaColumns(formula, frame, context)
        endog = sides.outcome()
        options = look_up(named, frame)
        if isinstance(propensity, Design) and options.get("design_exog") is None:
            options["design_exog"] = design_columns(propensity, sides, frame)

        if sides.has_covariates:
            if not (cls._takes_exog or _borrows_covariates(propensity, named)):
                raise ValueError(
                    f"{cls.__name__} would not use the covariates in {formula!r}. "
                    "Write '~ 1', or use AIPW to adjust for them."
                )
            matrix = sides.covariates(named)
            if cls._takes_exog:
                options["exog"] = matrix
        model = cast(Any, cls)(endog, **options)  # each subclass has its own signature
        model._covariates = sides.raw_covariates if sides.has_covariates else None
        model._notes += describe_codes(codings)
        return cast(Self, made_by(model, recipe))

    @borrows(Front.fit)
    def monitor(
        self,
        plan: InterimPlan,
        contrast: Contrast | None = None,
        *,
        reference: Label | None = None,
        cov_type: str | None = None,
        use_t: bool | None = None,
        effect: str = "difference",
        at: Sequence[int] | None = None,
        final: bool = False,
        pending: str = "raise",
    ) -> InterimReport:
        """Take each look of a plan that the data have reached, and say whether to stop.

        A look makes this model again from the first units in order of assignment, so its verdict
        does not change as more arrive. It takes blocks and clusters whole, and spends alpha for the
        size that it then has. A model that draws at random and has no ``rng`` gets the seed 0.

        Parameters
        ----------
        plan : InterimPlan
            The looks, their boundaries, and which direction is the benefit.
        contrast, reference, cov_type, use_t, effect
            As in :meth:`fit`. All the terms share the plan's ``alpha``.
        at : sequence of int, optional
            The sizes of the looks that were held, if they were not those planned.
        final : bool
            The trial has ended, short of its planned size or past it. The last look takes every
            unit, and spends all the alpha that is left. It is not for a trial that its results
            stopped.
        pending : {"raise", "drop"}
            What to do if a unit within a look has no outcome, as ``missing="drop"`` allows. Pass
            ``"drop"`` only if such outcomes will never come. A look still waits until follow-up
            has reached its last unit.

        Returns
        -------
        InterimReport
        """
        if not isinstance(plan, InterimPlan):
            raise TypeError(f"plan must be an adaptrand.InterimPlan, not {plan!r}.")
        given, recipe = self._origin.given, self._origin.recipe
        if given is None or recipe is None:
            raise ValueError("A pickled model has lost its input, which monitor needs. Remake it.")
        log = self._log
        terms = log.layout.own_contrasts(contrast, reference, self.arms)
        if log.has_closed_arms:
            find_populations(log, terms)  # refuses arms that never met
        fit_options = {"cov_type": cov_type, "use_t": use_t, "effect": effect}
        question = Question(terms, log.layout.policies or self.arms, fit_options)
        # adaptrand.model passes on the user's blocks as strata.
        said = {name for name, value in recipe.arguments.items() if value is not None}
        strata_are_blocks = "groups" in said and "strata" not in said and given.groups is None
        enrolment = read_enrolment(given, not self.needs_propensity, strata_are_blocks)
        looks = schedule(plan, enrolment, at, final, pending)
        with counting_warnings():  # the user has had them
            _require_same_outcomes(log, self._remade(recipe, np.arange(enrolment.n_units))._log)
        return take_looks(plan, looks, enrolment, question, partial(self._remade, recipe))

    def _remade(self, recipe: Recipe, rows: IntArray) -> Model:
        """The same model, of some of the user's rows."""
        log = self._log
        defaults: dict[str, Any] = {}
        if self._is_random:
            defaults["rng"] = 0
        if recipe.arguments.get("concurrent") and not log.layout.factors:
            defaults["arms"] = self.arms  # its table has a column for an arm that opens later
        if (event := recipe.arguments.get("event")) is not None:  # nobody may have had it yet
            recipe = replace(recipe, arguments={**recipe.arguments, "event": as_checked(event)})
        return cast(Model, recipe.on(rows, cast(pd.Index, log.index), **defaults))

    @property
    def _is_random(self) -> bool:
        """Whether ``rng`` could change its numbers."""
        return self._log.order == "random" or self._learns_at_random

    def _learn(self, log: Log) -> Log:
        """One outcome's log, with any predictions that draw on every subgroup."""
        return log

    def _adjust(self, log: Log) -> Log:
        """One outcome's log in one subgroup, with whatever is settled there alone."""
        if log.source != "shares" or log.layout.is_plain:
            return log
        return with_checked_shares(log) if log.grouped else log.with_shares()

    def _panel_logs(self, log: Log) -> list[Log]:
        """A log for each panel."""
        logs = []
        for column_place, of_outcome in enumerate(log.columns()):
            outcome = column_place // log.layout.depth
            for level, subgroup in enumerate(self._learn(of_outcome).subgroups()):
                for population in subgroup.populations():
                    logs += self._adjust_or_blank(population, outcome, level).under_each_policy()
        return logs

    def _adjust_or_blank(self, log: Log, outcome: int, level: int) -> Log:
        """A subgroup that cannot be fitted is left blank, and does not cost the others theirs."""
        if not log.n_units:
            return self._blank(log)
        try:
            return self._adjust(log)
        except ValueError as error:
            if log.runs:  # it may be the fault of only some replications
                raise
            where = log.layout.name_panel(outcome, level)
            if log.layout.by is not None:
                return self._blank(log, f"For {where}: {error}")
            if len(log.layout.outcomes) > 1:
                error.args = (f"For the outcome {where}: {error}",)
            raise

    def _blank(self, log: Log, problem: str | None = None) -> Log:
        return log.emptied(problem)

    def _totals(self) -> Totals:
        # Kept, so that another contrast or covariance does not run the learner again.
        if self._kept is None:
            self._kept = self._add_up()
        return self._kept

    def _add_up(self) -> Totals:
        return Totals.of(self._panel_logs(self._log), source=self._log)

    def _units(self, totals: Totals) -> tuple[Log, Sequence[Log]]:
        logs = [scores.given for scores in totals.panels]
        if totals.layout.is_plain:
            return logs[0], ()
        return replace(self._log, order=logs[0].order), logs

    def _describe(self, totals: Totals, covariance: AnyCovariance) -> Description:
        return describe(
            type(self).__name__,
            self.arms,
            totals,
            covariance,
            dropped=self._log.dropped,
            method=self._notes,
            backfilled=self._backfilled,
            exog_names=self._log.exog_names,
            traits=self._traits,
            source=self._log,
        )


def made_by(model: Made, recipe: Recipe) -> Made:
    """Say which call made the model, for ``monitor`` to repeat."""
    model._origin.recipe = recipe
    return model


def _require_same_outcomes(first: Log, again: Log) -> None:
    """A recipe holds the user's own arrays, which may since have been written to."""
    here, there = first.shared_rows(again)
    is_same = np.array_equal(first.y[here], again.y[there], equal_nan=True)
    if not (is_same and len(here) == first.n_units == again.n_units):
        raise ValueError("The outcomes have changed since the model was made. Make it again.")


def fit_bare(
    model: Model, contrast: Contrast | None, cov_type: str | None, use_t: bool | None, effect: str
) -> Fitted:
    """A fit's numbers and warnings, without Results. The model may hold many ``Replications``."""
    return model._fit(contrast, None, cov_type, use_t, effect)


def _borrows_covariates(propensity: object, named: Mapping[str, Any]) -> bool:
    """Whether it is a design that needs covariates, and can only take the formula's."""
    if not isinstance(propensity, Design) or named.get("design_exog") is not None:
        return False
    return propensity.traits.needs_exog and propensity.covariates is None


def design_columns(design: Design, sides: FormulaColumns, data: pd.DataFrame) -> Table | None:
    """A design that is given no covariates finds those that it names, or takes the formula's."""
    if design.traits.needs_exog and design.covariates is not None:
        return data
    if not sides.has_covariates:
        return None
    if not design.traits.needs_exog:
        _require_stated_strata(design)
        return None
    raw = sides.raw_covariates
    by = design.traits.cluster
    if by is None or by in raw:
        return raw
    return pd.concat([raw, column(data, by, "by")], axis=1)


def _require_stated_strata(design: Design) -> None:
    """A design for which covariates are optional may or may not have used the model's."""
    if design.traits.takes_exog and not design.traits.needs_exog and design.covariates is None:
        raise ValueError(
            f"It is not clear whether {type(design).__name__} used the model's covariates. Name "
            f"those that it used in the design, as {spell('covariates', Placeholder('[...]'))}, "
            f"or pass them as {spell('design_exog')}. If it used none, give the design "
            f"{spell('covariates', ())}."
        )


def _design_exog(design: Design, design_exog: Table | None, exog: Table | None) -> Table | None:
    if design_exog is None and exog is not None:
        _require_stated_strata(design)
    if design_exog is not None or not design.traits.needs_exog:
        return design_exog
    if exog is None:
        raise ValueError(
            f"Replaying {type(design).__name__} needs the covariates that it balanced. Pass them "
            f"as {spell('design_exog')}, or name them on the right of the formula."
        )
    return exog


def _describe_replay(design: Design, exog: Table | None) -> str:
    text = f"Propensities come from replaying {design.describe()}"
    if exog is None or not design.traits.takes_exog or design.covariates == ():
        return f"{text}."
    columns = design.covariates or as_frame(exog, "design_exog").columns
    return f"{text} on {', '.join(map(str, columns))}."
