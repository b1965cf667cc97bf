"""Fits a Dask DataFrame: a stream for each partition, merged in order."""

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from adaptrand._typing import Label
from adaptrand._validation import column, read_arms
from adaptrand.inference.core import AnyCovariance, Totals
from adaptrand.inference.data import (
    ChunkColumns,
    Codings,
    Event,
    FormulaColumns,
    code_levels,
    describe_codes,
    events_by_outcome,
    names_used,
    read_names,
    with_codes,
)
from adaptrand.inference.models.front import Front
from adaptrand.inference.models.streams import DaskFrame, Stream
from adaptrand.inference.results import Description

_NEED_ALL_ROWS = {
    "order": None,
    "rng": None,
    "design_exog": None,
    "missing_exog": "raise",
    "n_orders": 1,
    "concurrent": False,
}


class PartitionedModel(Front):
    """IPW or AIPW on a Dask DataFrame, whose partitions are in time order."""

    def __init__(
        self,
        kind: Callable[..., Stream],
        formula: str,
        data: DaskFrame,
        context: Mapping[str, Any],
        options: dict[str, Any],
        event: Event | None = None,
    ) -> None:
        for name, default in _NEED_ALL_ROWS.items():
            value = options.pop(name, default)
            if not (value is default or (isinstance(value, str) and value == default)):
                raise ValueError(
                    f"{name} needs every row in memory, so it cannot go with a Dask DataFrame. "
                    "Prepare the table in time order and leave it out, or pass data.compute()."
                )
        if isinstance(options["arm"], list | tuple):
            raise TypeError("Several arm columns need every row in memory. Pass data.compute().")
        arm = read_names(options["arm"], "arm")
        arms = options.pop("arms", None)
        kind(formula, arms=(0, 1) if arms is None else arms, **options)  # refuse before any pass
        empty = pd.DataFrame(columns=data.columns)
        column(empty, arm, "arm")
        names = names_used(formula, context)
        names = {k: v for k, v in names.items() if k not in empty or callable(v)}
        self._partitions = data.to_delayed()
        self._codings: Codings = {}
        if event is not None:
            outcomes = FormulaColumns(formula, empty, context).outcome_columns()
            self._code_events(events_by_outcome(event, outcomes))
        self._sizes, found = _survey(
            self._partitions, formula, names, arm if arms is None else None
        )
        if arms is None:
            arms = read_arms(found.pop(None), None)
        levels = {
            label: values.astype("category").cat.categories for label, values in found.items()
        }
        self._template = kind(formula, arms=arms, **options)
        self._template._reader = replace(self._template._reader, context=names, levels=levels)
        self._merged: Any = None
        self.default_cov_type = self._template.default_cov_type

    def _code_events(self, events_of: Mapping[Hashable, list[Label]]) -> None:
        """It takes a pass over the data for each outcome, to see all its levels."""
        from dask import compute, delayed

        for name, events in events_of.items():
            found = compute(*(each[name].drop_duplicates() for each in self._partitions))
            self._codings[name] = code_levels(pd.concat(found).drop_duplicates(), events)
        recode = partial(with_codes, codings=self._codings)
        self._partitions = [delayed(recode)(each) for each in self._partitions]

    @property
    def arms(self) -> tuple[Hashable, ...]:
        """The arms, in the order that contrast vectors follow."""
        return self._template.arms

    def _totals(self) -> Totals:
        """Only the first fit reads the data."""
        self._merged = self._merged or self._run()
        return self._merged._totals()

    def _describe(self, totals: Totals, covariance: AnyCovariance) -> Description:
        facts: Description = self._merged._describe(totals, covariance)
        return facts.with_notes(*describe_codes(self._codings))

    def _run(self) -> Any:
        from dask import delayed

        streams = []
        first_row = 0
        for partition, size in zip(self._partitions, self._sizes, strict=True):
            streams.append(delayed(_stream)(self._template, partition, first_row))
            first_row += size
        while len(streams) > 1:
            neighbours = [streams[i : i + 2] for i in range(0, len(streams), 2)]
            streams = [delayed(_merge)(*pair) for pair in neighbours]
        return streams[0].compute()


def _survey(partitions: list[Any], *reading: Any) -> tuple[list[int], dict[Any, pd.Series]]:
    """One pass for the partitions' sizes and the distinct values of the factors and the arm."""
    from dask import compute, delayed

    distinct = partial(_distinct, *reading)  # Dask would take apart what it is passed
    found = compute(*(delayed(distinct)(partition) for partition in partitions))
    filled = [values for size, values in found if size]
    if not filled:
        raise ValueError("data has no rows.")
    levels = {}
    for name in {name for values in filled for name in values}:
        parts = [values[name] for values in filled if name in values]
        if not all(_same_categories(part, parts[0]) for part in parts):
            parts = [part.astype(object) for part in parts]
        levels[name] = pd.concat(parts, ignore_index=True).infer_objects()
    return [size for size, _ in found], levels


def _same_categories(one: pd.Series, other: pd.Series) -> bool:
    both = all(isinstance(series.dtype, pd.CategoricalDtype) for series in (one, other))
    return both and one.cat.categories.equals(other.cat.categories)


def _distinct(
    formula: str, names: Mapping[str, Any], arm: str | None, partition: pd.DataFrame
) -> tuple[int, dict[Any, pd.Series]]:
    found: dict[Any, pd.Series] = {**ChunkColumns(formula, partition, names).distinct()}
    if arm is not None:
        found[None] = partition[arm].dropna().drop_duplicates()
    return len(partition), found


def _stream(template: Any, partition: pd.DataFrame, first_row: int) -> Any:
    stream = copy.copy(template)
    stream._reader = replace(stream._reader, next_row=first_row)
    return stream.update(partition)


def _merge(first: Any, *rest: Any) -> Any:
    # Dask may run a task again, so its inputs must stay as they are.
    return copy.copy(first).merge(*rest) if rest else first
