"""The door for chunks."""

import importlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._validation import (
    STREAM_ROW,
    Matrix,
    NewLevelError,
    Side,
    any_gap,
    first_true,
    input_error,
    is_number,
    name_row,
    plain,
    policy_inputs,
    read_formula,
    row_error,
)
from adaptrand.exceptions import InputError
from adaptrand.inference.data.arguments import Arguments
from adaptrand.inference.data.formula import FormulaColumns
from adaptrand.inference.data.log import Log
from adaptrand.inference.data.names import look_up
from adaptrand.inference.data.reading import read_log

LABELS_REMEDY = (
    "A stream remembers only its first and last group, so each group's rows must be adjacent and "
    "the labels must increase. Number the groups in time order and sort by that number."
)


def read_names(value: Any, name: str) -> Any:
    """An argument that says where to look in each chunk, in a form that can be compared."""
    if value is None or isinstance(value, str):
        return value
    if name == "normalize":
        return value
    if name == "policies":
        policy_inputs(value)  # refuses what is no mapping
        return {label: read_names(rule, "a policy") for label, rule in value.items()}
    forms = "a column's name"
    if name in ("propensity", "predictions", "a policy"):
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
    columns: dict[str, Any]  # the model's arguments that name columns
    arms: tuple[Hashable, ...]
    missing: str
    context: dict[str, Any]
    next_row: int = 0
    spec: Any = None
    labels: tuple[Any, Any] | None = None  # of the first group and the last
    levels: dict[str, pd.Index] | None = None  # of each factor, where known before any chunk

    def read(self, chunk: pd.DataFrame) -> tuple[Log, "Reader"]:
        """The chunk's log, and the reader of the chunk after it."""
        chunk = chunk.set_axis(pd.RangeIndex(len(chunk), name=STREAM_ROW) + self.next_row)
        sides = ChunkColumns(self.formula, chunk, self.context, self.spec, self.levels)
        endog = sides.outcome()
        columns = look_up(self.columns, chunk)
        groups = columns["groups"]
        if groups is not None and isinstance(groups.dtype, pd.CategoricalDtype):
            columns["groups"] = groups = pd.Series(np.asarray(groups), chunk.index)
        exog = None
        if sides.has_covariates:
            exog = sides.covariates({**self.columns, "missing": self.missing})
        given = Arguments(endog=endog, exog=exog, arms=self.arms, missing=self.missing, **columns)
        log = read_log(given, partial=True)
        labels = None if groups is None else self._label_range(groups)
        rows = self.next_row + (np.arange(len(chunk)) if log.rows is None else log.rows)
        following = replace(
            self,
            context={k: v for k, v in self.context.items() if k not in chunk or callable(v)},
            next_row=self.next_row + len(chunk),
            spec=sides.spec,
            labels=labels,
        )
        return replace(log, rows=rows, index=None), following

    def _label_range(self, groups: pd.Series) -> tuple[Any, Any]:
        values = groups.to_numpy()
        first, last = self.labels or (groups.iloc[0], groups.iloc[0])
        try:
            falls = np.append(groups.iloc[0] < last, values[1:] < values[:-1])
        except TypeError:
            what = f"mixes labels that cannot be compared, from {name_row(groups.index, 0)} on"
            raise input_error("groups", f"{what}. {LABELS_REMEDY}", groups.index[0]) from None
        if falls.any():
            row = first_true(falls)
            before = plain(groups.iloc[row - 1] if row else last)
            rest = f", after group {before!r}. {LABELS_REMEDY}"
            raise row_error("groups", f"is {plain(groups.iloc[row])!r}", groups.index, row, rest)
        return plain(first), plain(groups.iloc[-1])


_LEVELS_REMEDY = (
    "The first chunk fixes the levels: give the column a categorical dtype that lists them all, "
    "or write C(column, levels=[...])."
)
_PROBED_ROWS = 8


class _Module(NamedTuple):
    """Stands for a module, which cannot be pickled."""

    name: str


def names_used(formula: str, context: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's functions and constants that a formula mentions. Rows come from chunks alone."""
    return {
        name: _Module(value.__name__) if isinstance(value, ModuleType) else value
        for side in read_formula(formula, (), context)
        for name, value in side.names.items()
    }


class ChunkColumns(FormulaColumns):
    """A formula on one chunk. ``spec`` encodes the covariates; the first chunk sets it."""

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        context: Mapping[str, Any],
        spec: Any = None,
        levels: Mapping[str, pd.Index] | None = None,
    ) -> None:
        context = {
            name: importlib.import_module(value.name) if isinstance(value, _Module) else value
            for name, value in context.items()
        }
        super().__init__(formula, data, context)
        self.spec = spec
        self._levels = levels

    def distinct(self) -> dict[str, pd.Series]:
        return self._rhs.distinct(self._data)

    def _evaluate(self, side: Side) -> Matrix:
        if side is self._rhs:
            matrix = self._encode(side, self._data, self.spec)
            self.spec = matrix.spec if self.spec is None else self.spec
        else:
            matrix = side.evaluate(self._data)
            if matrix.spec is not None and matrix.spec.transform_state:
                raise InputError(
                    f"The outcome {side} depends on all the outcomes, which a stream never has. "
                    "Transform it with fixed numbers.",
                    "formula",
                )
        if set(side.factors) != set(side.bare):
            self._check_row_by_row(side, matrix)
        return matrix

    def _encode(self, side: Side, data: pd.DataFrame, spec: Any) -> Matrix:
        side.labels(data)  # an absent column is no matter of encoding
        try:
            return side.evaluate(data, spec, self._levels)
        except NewLevelError as error:
            raise InputError(f"{error} {_LEVELS_REMEDY}", error.argument, error.row) from None
        except ValueError as error:
            if spec is None:
                raise
            raise InputError(
                f"The chunk from {name_row(self._data.index, 0)} on does not fit the encoding "
                "that the first chunk fixed. Keep each column's type, and give splines bounds "
                f"that cover the stream. ({error})",
                "formula",
                plain(self._data.index[0]),
            ) from error

    def _check_row_by_row(self, side: Side, matrix: Matrix) -> None:
        """Refuse a term such as I(x - x.mean()), which means something else in each chunk."""
        complete = np.flatnonzero(~any_gap(matrix.gaps, len(self._data)))
        n = min(_PROBED_ROWS, len(complete) // 2)
        if n == 0:
            return
        alone = self._encode(side, self._data.iloc[complete[-n:]], matrix.spec).frame
        among = matrix.frame.iloc[complete[-n:]].to_numpy(dtype=float)
        same = np.isclose(
            alone.to_numpy(dtype=float), among, rtol=1e-12, atol=1e-12, equal_nan=True
        )
        if not same.all():
            raise InputError(
                f"The term {alone.columns[same.all(axis=0).argmin()]} of {side} depends on the "
                "other rows of its chunk. Use fixed numbers or, for a covariate, center() or "
                "scale().",
                "formula",
            )
