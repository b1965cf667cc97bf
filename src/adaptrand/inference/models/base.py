"""What the models in memory share: a checked log, formulas, and replays of a design."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self, cast

import pandas as pd

from adaptrand._validation import Placeholder, as_frame, column, spell
from adaptrand._warn import caller_names
from adaptrand.designs import Design
from adaptrand.inference.core import Covariance, Totals
from adaptrand.inference.data import (
    FormulaColumns,
    Log,
    Logged,
    is_shares,
    look_up,
    read_data,
    read_log,
    with_shares,
)
from adaptrand.inference.guards import Needs, Rows, run_guards
from adaptrand.inference.models.front import Front
from adaptrand.inference.models.partitions import PartitionedModel
from adaptrand.inference.models.streams import Stream, is_dask
from adaptrand.inference.results import Description, describe


class Model(Front):
    """An estimator with all its rows in memory: a stream of one chunk."""

    needs_propensity: ClassVar[bool] = True
    _takes_exog: ClassVar[bool] = True
    _stream: ClassVar[type[Stream] | None] = None  # the same estimator, for Dask's partitions
    _backfilled = False

    def __init__(
        self, endog: Any, arm: Any, propensity: Any, learns: bool = False, **inputs: Any
    ) -> None:
        self._notes: list[str] = []
        self._covariates = inputs.get("exog")  # as the user knows them, for messages
        design = propensity if isinstance(propensity, Design) else None
        self._traits = propensity.traits if isinstance(propensity, Design | Logged) else None
        if design is not None:
            inputs["design_exog"] = _design_exog(design, inputs["design_exog"], inputs.get("exog"))
            self._notes.append(_describe_replay(design, inputs["design_exog"]))
            if (by := design.traits.cluster) is not None and not self.needs_propensity:
                if "clusters" not in inputs:
                    raise ValueError(f"{type(self).__name__} takes no clusters. Use another model.")
                if inputs["clusters"] is None:
                    inputs["clusters"] = column(
                        as_frame(inputs["design_exog"], "design_exog"), by, "design_exog"
                    )
        elif inputs["design_exog"] is not None:
            raise ValueError("design_exog is used only when propensity is a design. Leave it out.")
        if isinstance(propensity, Logged):
            self._notes.append(f"Propensities are as logged by {propensity.design.describe()}.")
        if propensity is None and self.needs_propensity:
            raise TypeError(
                "propensity is required, but it is None. Pass the logged probabilities, the "
                "design, or 'shares' for complete randomization."
            )
        self._log: Log = read_log(endog, arm, propensity, **inputs)
        replays = design is not None and design.traits.reads_history
        rows = Rows(self._log, learns, replays, self.needs_propensity)
        run_guards(rows, Needs.GROUPS, Needs.SAMPLE)
        if is_shares(propensity):
            self._notes.append("Propensities: arms' shares, which assumes complete randomization.")
        if inputs.get("missing_exog") == "fill" and self.needs_propensity:
            self._notes.append("Missing covariates were filled from earlier rows, with indicators.")
        if isinstance(inputs.get("order"), str):
            seed = f" (seed {inputs['rng']})" if isinstance(inputs["rng"], Integral) else ""
            self._notes.append(
                f"Units were put in random order{seed}, which assumes a fixed design. A learner's "
                "estimate varies with the seed, so fix it in advance."
            )
        self.endog_names = ", ".join(outcomes := self._log.layout.outcomes)
        if design is not None and design.traits.reads_outcomes and len(outcomes) > 1:
            self._notes.append(f"The design is taken to have read the outcome {outcomes[0]}.")
        self._kept: Totals | None = None

    @property
    def arms(self) -> tuple[Hashable, ...]:
        """The arms, in the order that contrast vectors follow."""
        return self._log.arms

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, arm: Any, propensity: Any = None, **options: Any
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
        arm : str
            The column of the arm that each unit was assigned.
        propensity : str, list, float, mapping or design
            The column that holds the probability of the arm assigned, a list with a column for
            each arm, or any other form in the class's parameters.
        **options
            The class's other parameters. ``predictions`` and ``design_exog`` may be lists of
            column names.
        """
        if "exog" in options:
            raise TypeError("from_formula takes covariates in the formula, not as exog.")
        context, named = caller_names(), {"arm": arm, "propensity": propensity, **options}
        if is_dask(data):
            if cls._stream is None:
                raise TypeError(f"{cls.__name__} needs every row in memory. Pass data.compute().")
            return cast(Self, PartitionedModel(cls._stream, formula, data, context, named))
        data = read_data(data, list(named.values()))
        sides = FormulaColumns(formula, data, context)
        endog = sides.outcome()
        options = look_up(named, data)

        replays = isinstance(propensity, Design) and propensity.traits.needs_exog
        needs_table = replays and options.get("design_exog") is None
        if needs_table and propensity.covariates is not None:
            options["design_exog"], needs_table = data, False
        raw = None
        if sides.has_covariates:
            if isinstance(propensity, Design) and options.get("design_exog") is None:
                _require_stated_strata(propensity)
            if not (cls._takes_exog or needs_table):
                raise ValueError(
                    f"{cls.__name__} would not use the covariates in {formula!r}. "
                    "Write '~ 1', or use AIPW to adjust for them."
                )
            matrix, raw = sides.covariates(named)
            if cls._takes_exog:
                options["exog"] = matrix
            if needs_table:
                by = propensity.traits.cluster
                options["design_exog"] = (
                    raw
                    if by is None or by in raw
                    else pd.concat([raw, column(data, by, "by")], axis=1)
                )
        model = cls(endog, **options)
        model._covariates = raw
        return model

    def _learn(self, log: Log) -> Log:
        """One outcome's log, with any predictions that draw on every subgroup."""
        return log

    def _adjust(self, log: Log) -> Log:
        """One outcome's log in one subgroup, with whatever is settled there alone."""
        if log.source != "shares" or log.layout.is_plain:
            return log
        return with_shares(log) if log.grouped else log.with_shares()

    def _parts(self, log: Log) -> list[Log]:
        """A log for each panel."""
        parts, layout = [], log.layout
        for c, outcome in enumerate(log.columns()):
            for g, part in enumerate(self._learn(outcome).subgroups()):
                try:
                    parts += (
                        self._adjust(part) if part.n_units else self._blank(part)
                    ).under_each_policy()
                except ValueError as error:
                    where = layout.name("", c // layout.shape[1], g).strip(" :|")
                    if layout.by is None and len(layout.outcomes) > 1:
                        error.args = (f"For the outcome {where}: {error}",)
                    if layout.by is None:
                        raise
                    parts += self._blank(part, f"For {where}: {error}").under_each_policy()
        return parts

    def _blank(self, log: Log, problem: str = "") -> Log:
        return log.emptied(problem)

    def _totals(self) -> Totals:
        # Kept, so that another contrast or covariance does not run the learner again.
        self._kept = self._kept or Totals.of(self._parts(self._log), source=self._log)
        return self._kept

    def _units(self, totals: Totals) -> tuple[Log, Sequence[Log]]:
        parts = [scores.given for scores in totals.panels]
        if totals.layout.is_plain:
            return parts[0], ()
        return replace(self._log, order=parts[0].order), parts

    def _describe(self, totals: Totals, covariance: Covariance) -> Description:
        log, name = self._log, type(self).__name__
        more = log.dropped, self._notes, self._backfilled, log.exog_names, self._traits
        return describe(name, self.arms, totals, covariance, *more, source=log)


def _require_stated_strata(design: Design) -> None:
    """A design for which covariates are optional may or may not have used the model's."""
    if design.traits.takes_exog and not design.traits.needs_exog and design.covariates is None:
        raise ValueError(
            f"It is not clear whether {type(design).__name__} used the model's covariates. Name "
            f"those that it used in the design, as {spell('covariates', Placeholder('[...]'))}, "
            f"or pass them as {spell('design_exog')}. If it used none, give the design "
            f"{spell('covariates', ())}."
        )


def _design_exog(design: Design, design_exog: Any, exog: Any) -> Any:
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


def _describe_replay(design: Design, exog: Any) -> str:
    text = f"Propensities come from replaying {design.describe()}"
    if exog is None or not design.traits.takes_exog or design.covariates == ():
        return f"{text}."
    columns = design.covariates or as_frame(exog, "design_exog").columns
    return f"{text} on {', '.join(map(str, columns))}."
