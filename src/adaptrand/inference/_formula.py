"""Turns a formula and column names into the columns themselves."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from adaptrand._foreign import is_foreign_table
from adaptrand._input import as_frame, column, first_true, name_row, require_levels
from adaptrand._tables import NamedColumns
from adaptrand.inference._exog import MISSING_REMEDY
from adaptrand.inference._guards.leaks import check_formula
from adaptrand.inference._shares import is_shares


class FormulaColumns:
    """The two sides of a formula, evaluated on the data with no row dropped."""

    def __init__(self, formula: str, data: pd.DataFrame, context: Mapping[str, Any]) -> None:
        from formulaic import Formula, SimpleFormula
        from formulaic.errors import FormulaicError

        try:
            parsed = Formula(formula)
        except FormulaicError as error:
            raise ValueError(f"Cannot read the formula {formula!r}: {error}") from None
        lhs, rhs = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
        if not (isinstance(lhs, SimpleFormula) and isinstance(rhs, SimpleFormula)) or len(lhs) != 1:
            raise ValueError(
                f"The formula {formula!r} must have one outcome, as in 'y ~ 1' or 'y ~ age + sex'."
            )
        self._lhs, self._rhs, self._data = lhs, rhs, data
        # The caller's own pandas objects would be matched by position, whatever their index.
        self._context = {
            name: value
            for name, value in context.items()
            if not isinstance(value, pd.Series | pd.DataFrame)
        }
        self.has_covariates = any(term != "1" for term in rhs)

    def _evaluate(self, side: Any) -> pd.DataFrame:
        from formulaic.errors import FormulaicError

        for term in side:
            for factor in term.factors:
                if factor.eval_method.value == "lookup" and factor.expr not in self._context:
                    column(self._data, factor.expr, "formula")
        # formulaic aligns on the index, which may repeat.
        data = self._data.reset_index(drop=True)
        try:
            return side.get_model_matrix(data, context=self._context, na_action="ignore")
        except FormulaicError as error:
            raise ValueError(f"Cannot evaluate the formula: {error}") from error

    def outcome(self) -> pd.Series:
        factors = self._lhs[0].factors
        if len(factors) == 1 and factors[0].expr in self._data.columns:
            return self._data[factors[0].expr]
        matrix = self._evaluate(self._lhs)
        if matrix.shape[1] != 1:
            raise ValueError(f"The outcome {self._lhs} must be one numeric column.")
        outcome = matrix.iloc[:, 0].set_axis(self._data.index)
        # Dropping these as missing would select units by their outcome.
        observed = self._used_columns(matrix).notna().all(axis=1)
        undefined = outcome.isna().to_numpy() & observed.to_numpy()
        if undefined.any():
            raise ValueError(
                f"The outcome {self._lhs} is undefined at "
                f"{name_row(outcome.index, first_true(undefined))}, where the data are not "
                "missing. Use a transformation that is defined for every unit."
            )
        return outcome

    def _used_columns(self, matrix: Any) -> pd.DataFrame:
        used = matrix.model_spec.required_variables
        return self._data[[label for label in self._data.columns if label in used]]

    def covariates(self, arguments: Mapping[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The model matrix without its intercept, and the raw columns that it was made from."""
        matrix = self._evaluate(self._rhs)
        raw = self._used_columns(matrix)
        outcome = [label for label in self._data.columns if label in self._lhs.required_variables]
        check_formula(list(raw.columns), outcome, arguments)
        frame = pd.DataFrame(matrix).set_axis(self._data.index)
        kept = self.outcome().notna().to_numpy() if arguments.get("missing") == "drop" else True
        factors = {factor.expr for term in self._rhs for factor in term.factors}
        # formulaic would code a missing level as the reference level.
        for label, series in raw.items():
            if str(label) in factors:  # C(x) says that it is meant as levels
                require_levels(series, f"The covariate {label!r}")
            gaps = series.isna().to_numpy() & kept
            if not gaps.any():
                continue
            if arguments.get("missing_exog") != "fill":
                raise ValueError(
                    f"The covariate {label!r} is missing at "
                    f"{name_row(raw.index, first_true(gaps))}. {MISSING_REMEDY}"
                )
            frame = frame.astype(float)
            frame.iloc[gaps, matrix.model_spec.variable_indices[label]] = float("nan")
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

    found = dict(arguments)
    for name, value in arguments.items():
        if name == "order" and isinstance(value, str) and value == "random":
            if "random" in data.columns:
                raise ValueError(
                    "order='random' is ambiguous, because data has a column of that name. "
                    "Rename it, or pass the column itself."
                )
        elif name == "propensity" and is_shares(value) and value not in data.columns:
            continue
        elif name in ("arm", "groups", "order", "weights"):
            found[name] = one(value, name)
        elif name == "design_exog":
            found[name] = several(value, name) if names_columns(value) else one(value, name)
        elif name in ("propensity", "predictions"):
            if isinstance(value, Mapping):
                found[name] = {key: one(v, name) for key, v in value.items()}
            elif names_columns(value):
                found[name] = NamedColumns(several(value, name))
            else:
                found[name] = one(value, name)
    return found
