"""A formula whose encoding is fixed by the first chunk."""

import importlib
import re
import threading
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._input import column, first_true, name_row, plain
from adaptrand.inference._formula import FormulaColumns

_LEVELS_REMEDY = (
    "The first chunk fixes the levels: give the column a categorical dtype that lists them all, "
    "or write C(column, levels=[...])."
)
_PROBED_ROWS = 8
# Warning filters are shared by all threads.
_FILTERS = threading.Lock()


class _Module(NamedTuple):
    """Stands for a module, which cannot be pickled."""

    name: str


def names_used(formula: str, context: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's functions and constants that a formula mentions. Rows come from chunks alone."""
    words = set(re.findall(r"[^\W\d]\w*", formula))
    return {
        name: _Module(value.__name__) if isinstance(value, ModuleType) else value
        for name, value in context.items()
        if name in words and not isinstance(value, pd.Series | pd.DataFrame)
    }


def factor_column(expression: str, data: Any) -> str | None:
    """The column behind a factor written as ``x`` or ``C(x, ...)``."""
    wrapped = re.match(r"C\(\s*`?([^`,()]+?)`?\s*[,)]", expression)
    name = wrapped[1] if wrapped else expression
    return name if name in data.columns else None


class ChunkColumns(FormulaColumns):
    """A formula on one chunk. ``spec`` encodes the covariates; the first chunk sets it."""

    def __init__(
        self, formula: str, data: pd.DataFrame, context: Mapping[str, Any], spec: Any = None
    ) -> None:
        context = {
            name: importlib.import_module(value.name) if isinstance(value, _Module) else value
            for name, value in context.items()
        }
        super().__init__(formula, data, context)
        self.spec = spec

    def factors(self) -> list[str]:
        return [factor.expr for term in self._rhs for factor in term.factors]

    def _evaluate(self, side: Any) -> pd.DataFrame:
        if side is self._rhs and self.spec is not None:
            self._check_columns(self.spec)
            matrix = self._encode(self.spec, self._data)
        else:
            matrix = super()._evaluate(side)
        spec = matrix.model_spec
        if side is self._rhs:
            self.spec = spec if self.spec is None else self.spec
        elif spec.transform_state:
            raise ValueError(
                f"The outcome {side} depends on all the outcomes, which a stream never has. "
                "Transform it with fixed numbers."
            )
        if any(f.eval_method.value == "python" for term in side for f in term.factors):
            self._check_row_by_row(side, matrix)
        return matrix

    def _check_columns(self, spec: Any) -> None:
        for name in spec.variables_by_source.get("data", ()):
            column(
                self._data, str(name).split(".")[0] if name not in self._data else name, "formula"
            )
        for expression, (_, state) in spec.encoder_state.items():
            name = factor_column(expression, self._data)
            if name is None or "categories" not in state:
                continue
            values = self._data[name]
            unseen = (~values.isin(state["categories"]) & values.notna()).to_numpy()
            if unseen.any():
                row = first_true(unseen)
                raise ValueError(
                    f"The covariate {name!r} has the new level {plain(values.iloc[row])!r} at "
                    f"{name_row(values.index, row)}. {_LEVELS_REMEDY}"
                )

    def _encode(self, spec: Any, data: pd.DataFrame) -> pd.DataFrame:
        from formulaic.errors import DataMismatchWarning, FormulaicError

        try:
            with _FILTERS, warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(data.reset_index(drop=True), context=self._context)
        except (DataMismatchWarning, FormulaicError) as error:
            remedy = (
                _LEVELS_REMEDY
                if isinstance(error, DataMismatchWarning)
                else "Keep each column's type, and give splines bounds that cover the stream."
            )
            raise ValueError(
                f"The chunk from {name_row(self._data.index, 0)} on does not fit the encoding "
                f"that the first chunk fixed. {remedy} ({error})"
            ) from error

    def _check_row_by_row(self, side: Any, matrix: Any) -> None:
        """Refuse a term such as I(x - x.mean()), which means something else in each chunk."""
        n = min(_PROBED_ROWS, len(matrix) // 2)
        if n == 0:
            return
        alone = self._encode(matrix.model_spec, self._data.iloc[-n:]).to_numpy(dtype=float)
        among = matrix.iloc[-n:].to_numpy(dtype=float)
        same = np.isclose(alone, among, rtol=1e-12, atol=1e-12, equal_nan=True).all(axis=0)
        if not same.all():
            raise ValueError(
                f"The term {matrix.columns[same.argmin()]} of {side} depends on the other rows "
                "of its chunk. Use fixed numbers or, for a covariate, center() or scale()."
            )
