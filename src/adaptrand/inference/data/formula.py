"""Turns a formula into the outcomes and covariates that it names."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray
from adaptrand._validation import (
    Matrix,
    Named,
    Side,
    as_frame,
    first_true,
    is_foreign_table,
    missing_remedy,
    read_formula,
    require_levels,
    row_error,
    standardise,
    without_blanks,
)
from adaptrand.exceptions import InputError
from adaptrand.inference.data.leaks import check_formula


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

    def outcome_columns(self) -> list[Hashable]:
        """The labels of those outcomes that are columns as they stand."""
        bare = [side for side in self._lhs.each() if side.bare == [str(side)]]
        return [side.labels(self._data)[0] for side in bare]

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
            name = Named.of("formula", f"The outcome {side}")
            remedy = "Use a transformation that is defined for every unit."
            rest = f", where the data are not missing. {remedy}"
            raise row_error(name, "is undefined", outcome.index, first_true(undefined), rest)
        return outcome

    @cached_property
    def raw_covariates(self) -> pd.DataFrame:
        """The columns that the right side names."""
        return self._data[self._rhs.labels(self._data)]

    def covariates(self, arguments: Mapping[str, Any]) -> pd.DataFrame:
        """The model matrix, without its intercept."""
        raw = self.raw_covariates
        outcomes = [side.labels(self._data) for side in self._lhs.each()]
        check_formula(raw, outcomes, arguments, self._data)
        for label, series in raw.items():
            if str(label) in self._rhs.bare:  # C(x) says that it is meant as levels
                require_levels(standardise(series), Named.of(label, f"The covariate {label!r}"))
        self._rhs.warn_of_codes(self._data)
        frame, gaps, _ = self._evaluate(self._rhs)
        if arguments.get("missing_exog") != "fill":
            self._require_complete(gaps, drops=arguments.get("missing") == "drop")
        return frame.drop(columns="Intercept", errors="ignore")

    def _require_complete(self, gaps: Mapping[Any, BoolArray], drops: bool) -> None:
        """A row that is dropped for want of an outcome needs no covariates."""
        kept = np.ones(len(self._data), dtype=bool)
        if drops:
            kept = pd.DataFrame(self.outcome()).notna().any(axis=1).to_numpy()
        for label, missing in gaps.items():
            if (missing & kept).any():
                name = Named.of(label, f"The covariate {label!r}")
                row = first_true(missing & kept)
                raise row_error(name, "is missing", self._data.index, row, f". {missing_remedy()}")


def read_data(data: Any, arguments: list[Any]) -> pd.DataFrame:
    """The table. One that has no index takes that of the pandas arguments, if there are any."""
    frame = as_frame(data, "data")
    if is_foreign_table(data):
        for argument in arguments:
            for value in argument.values() if isinstance(argument, Mapping) else [argument]:
                if isinstance(value, pd.Series | pd.DataFrame) and len(value) == len(frame):
                    return frame.set_axis(value.index)
    return frame
