"""Turns a formula and column names into the columns themselves."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from adaptrand._validation import (
    Matrix,
    Named,
    NamedColumns,
    Side,
    as_frame,
    column,
    either,
    first_true,
    is_foreign_table,
    missing_remedy,
    read_formula,
    require_levels,
    row_error,
    spell,
    standardise,
    without_blanks,
)
from adaptrand.designs import Design
from adaptrand.exceptions import InputError
from adaptrand.inference.data.leaks import check_formula
from adaptrand.inference.data.shares import is_shares


class Logged(dict[Any, Any]):
    """Each arm's logged probabilities, with the design that gave them."""

    def __init__(self, columns: Mapping[Any, Any], design: Design) -> None:
        super().__init__(columns)
        self.design, self.traits = design, design.traits


class FormulaColumns:
    """The two sides of a formula, evaluated on the data with no row dropped."""

    def __init__(self, formula: str, data: pd.DataFrame, context: Mapping[str, Any]) -> None:
        self._lhs, self._rhs = read_formula(formula, data.columns, context)
        self._data = data
        self.has_covariates = bool(self._rhs.factors)

    def _evaluate(self, side: Side) -> Matrix:
        return side.evaluate(self._data)

    def outcome(self) -> pd.Series | pd.DataFrame:
        """A table, if there are several."""
        columns = [self._outcome(side) for side in self._lhs.each()]
        return columns[0] if len(columns) == 1 else pd.concat(columns, axis=1)

    def _outcome(self, side: Side) -> pd.Series:
        if side.bare == [str(side)]:
            return self._data[side.labels(self._data)[0]]
        frame = self._evaluate(side).frame
        if frame.shape[1] != 1:
            raise InputError(f"The outcome {side} must be one numeric column.", "formula")
        outcome = frame.iloc[:, 0]
        # Dropping these as missing would select units by their outcome.
        undefined = outcome.isna().to_numpy()
        for label in side.labels(self._data):
            undefined = undefined & without_blanks(self._data[label]).notna().to_numpy()
        if undefined.any():
            name, row = Named.of("formula", f"The outcome {side}"), first_true(undefined)
            remedy = "Use a transformation that is defined for every unit."
            rest = f", where the data are not missing. {remedy}"
            raise row_error(name, "is undefined", outcome.index, row, rest)
        return outcome

    def covariates(self, arguments: Mapping[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The model matrix without its intercept, and the raw columns that it was made from."""
        raw = self._data[self._rhs.labels(self._data)]
        outcomes = [side.labels(self._data) for side in self._lhs.each()]
        check_formula(raw, outcomes, arguments, self._data)
        for label, series in raw.items():
            if str(label) in self._rhs.bare:  # C(x) says that it is meant as levels
                require_levels(standardise(series), Named.of(label, f"The covariate {label!r}"))
        self._rhs.warn_of_codes(self._data)
        frame, gaps, _ = self._evaluate(self._rhs)
        if arguments.get("missing_exog") != "fill":
            kept: Any = True
            if arguments.get("missing") == "drop":
                kept = pd.DataFrame(self.outcome()).notna().any(axis=1).to_numpy()
            for label, missing in gaps.items():
                if (missing & kept).any():
                    name = Named.of(label, f"The covariate {label!r}")
                    row, rest = first_true(missing & kept), f". {missing_remedy()}"
                    raise row_error(name, "is missing", raw.index, row, rest)
        return frame.drop(columns="Intercept", errors="ignore"), raw


def read_data(data: Any, arguments: list[Any]) -> pd.DataFrame:
    """The table. One that has no index takes that of the pandas arguments, if there are any."""
    frame = as_frame(data, "data")
    if is_foreign_table(data):
        for argument in arguments:
            for value in argument.values() if isinstance(argument, Mapping) else [argument]:
                if isinstance(value, pd.Series | pd.DataFrame) and len(value) == len(frame):
                    return frame.set_axis(value.index)
    return frame


def look_up(arguments: dict[str, Any], data: pd.DataFrame) -> dict[str, Any]:
    """The arguments with each column name replaced by its column."""

    def one(value: Any, name: str) -> Any:
        return column(data, value, name) if isinstance(value, str) else value

    def names_columns(value: Any) -> bool:
        return isinstance(value, list | tuple | pd.Index) and all(isinstance(v, str) for v in value)

    def several(labels: Any, name: str) -> pd.DataFrame:
        for label in labels:
            column(data, label, name)
        return as_frame(data[list(labels)], name)

    def by_arm(value: Any, name: str) -> Any:
        if isinstance(value, Mapping) and not isinstance(value, Logged):
            return {key: one(v, name) for key, v in value.items()}
        return NamedColumns(several(value, name)) if names_columns(value) else one(value, name)

    def policy(rule: Any) -> Any:
        """Text that names no column is an arm, for every unit or for each."""
        if isinstance(rule, str) and rule not in data.columns:
            return rule
        if names_columns(rule) and len(rule) == len(data) and rule[0] not in data.columns:
            return rule
        return by_arm(rule, "policies")

    found = dict(arguments)
    for name, value in arguments.items():
        if name == "order" and isinstance(value, str) and value == "random":
            if "random" in data.columns:
                problem = "is ambiguous, because data has a column of that name"
                remedy = either("Rename it, or pass the column itself.", "Rename it.")
                raise InputError(f"{spell(name, value)} {problem}. {remedy}", name)
        elif name == "propensity" and is_shares(value) and value not in data.columns:
            continue
        elif name in ("arm", "groups", "order", "weights", "clusters", "by", "per"):
            found[name] = one(value, name)
        elif name == "design_exog":
            found[name] = several(value, name) if names_columns(value) else one(value, name)
        elif name in ("propensity", "predictions"):
            found[name] = by_arm(value, name)
        elif name == "policies" and isinstance(value, Mapping):
            found[name] = {label: policy(rule) for label, rule in value.items()}
    return found
