"""The door for chunks."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._input import first_true, name_row, plain
from adaptrand._tables import is_number
from adaptrand.inference._formula import look_up
from adaptrand.inference._guards.leaks import check_exog
from adaptrand.inference._log import Log
from adaptrand.inference._reading import read_log
from adaptrand.inference._streaming.encoding import ChunkColumns

LABELS_REMEDY = (
    "A stream remembers only its first and last group, so each group's rows must be adjacent and "
    "the labels must increase. Number the groups in time order and sort by that number."
)


def read_names(value: Any, name: str) -> Any:
    """An argument that says where to look in each chunk, in a form that can be compared."""
    if value is None or isinstance(value, str):
        return value
    forms = "a column's name"
    if name in ("propensity", "predictions"):
        forms += ", a number, a list of names, or a mapping from arm to a name or a number"
        if is_number(value):
            return float(value)
        if isinstance(value, list | tuple | pd.Index) and all(isinstance(v, str) for v in value):
            return list(value)
        if isinstance(value, Mapping) and all(
            isinstance(v, str) or is_number(v) for v in value.values()
        ):
            return dict(value)
    raise TypeError(
        f"For data read in chunks, {name} must be {forms}, not a {type(value).__name__}. "
        "Put the values in the table."
    )


@dataclass(frozen=True, eq=False)
class Reader:
    """How to read the next chunk, and what is known of those before it."""

    formula: str
    columns: dict[str, Any]  # arm, propensity, predictions, groups and weights
    arms: tuple[Hashable, ...]
    missing: str
    context: dict[str, Any]
    next_row: int = 0
    spec: Any = None
    labels: tuple[Any, Any] | None = None  # of the first group and the last
    outcome: str = "y"
    levels: dict[str, pd.Index] | None = None  # of each factor, where known before any chunk

    def read(self, chunk: pd.DataFrame) -> tuple[Log, "Reader"]:
        """The chunk's log, and the reader of the chunk after it."""
        try:
            return self._read(chunk.set_axis(pd.RangeIndex(len(chunk)) + self.next_row))
        except ValueError as error:
            # The checks give a row's position in the chunk, then its index: its stream position.
            error.args = (re.sub(r"row \d+ \(index (\d+)\)", r"row \1", str(error)),)
            raise

    def _read(self, chunk: pd.DataFrame) -> tuple[Log, "Reader"]:
        sides = ChunkColumns(self.formula, chunk, self.context, self.spec, self.levels)
        endog, inputs = sides.outcome(), look_up(self.columns, chunk)
        named = {**self.columns, "missing": self.missing}
        groups = inputs["groups"]
        if groups is not None and isinstance(groups.dtype, pd.CategoricalDtype):
            inputs["groups"] = groups = pd.Series(np.asarray(groups), chunk.index)
        log = read_log(
            endog,
            **inputs,
            exog=sides.covariates(named)[0] if sides.has_covariates else None,
            order=None,
            arms=self.arms,
            missing=self.missing,
            rng=None,
            design_exog=None,
            partial=True,
        )
        labels = None if groups is None else self._label_range(groups)
        if len(log.y):
            check_exog(log)
        rows = self.next_row + (np.arange(len(chunk)) if log.rows is None else log.rows)
        following = replace(
            self,
            context={k: v for k, v in self.context.items() if k not in chunk or callable(v)},
            next_row=self.next_row + len(chunk),
            spec=sides.spec,
            labels=labels,
            outcome=str(endog.name),
        )
        return replace(log, rows=rows, index=None, order="column"), following

    def _label_range(self, groups: pd.Series) -> tuple[Any, Any]:
        values = groups.to_numpy()
        first, last = self.labels or (groups.iloc[0], groups.iloc[0])
        try:
            falls = np.append(groups.iloc[0] < last, values[1:] < values[:-1])
        except TypeError:
            raise ValueError(
                f"groups mixes labels that cannot be compared, from {name_row(groups.index, 0)} "
                f"on. {LABELS_REMEDY}"
            ) from None
        if falls.any():
            row = first_true(falls)
            raise ValueError(
                f"groups is {plain(groups.iloc[row])!r} at {name_row(groups.index, row)}, after "
                f"group {plain(groups.iloc[row - 1] if row else last)!r}. {LABELS_REMEDY}"
            )
        return plain(first), plain(groups.iloc[-1])
