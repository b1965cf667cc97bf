"""A formula whose encoding is fixed by the first chunk."""

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._formulas import Matrix, NewLevelError, Side, any_gap, read_formula
from adaptrand._input import name_row
from adaptrand.inference._formula import FormulaColumns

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
        self.spec, self._levels = spec, levels

    def distinct(self) -> dict[str, pd.Series]:
        return self._rhs.distinct(self._data)

    def _evaluate(self, side: Side) -> Matrix:
        if side is self._rhs:
            matrix = self._encode(side, self._data, self.spec)
            self.spec = matrix.spec if self.spec is None else self.spec
        else:
            matrix = side.evaluate(self._data)
            if matrix.spec is not None and matrix.spec.transform_state:
                raise ValueError(
                    f"The outcome {side} depends on all the outcomes, which a stream never has. "
                    "Transform it with fixed numbers."
                )
        if set(side.factors) != set(side.bare):
            self._check_row_by_row(side, matrix)
        return matrix

    def _encode(self, side: Side, data: pd.DataFrame, spec: Any) -> Matrix:
        side.labels(data)  # an absent column is no matter of encoding
        try:
            return side.evaluate(data, spec, self._levels)
        except NewLevelError as error:
            raise ValueError(f"{error} {_LEVELS_REMEDY}") from None
        except ValueError as error:
            if spec is None:
                raise
            raise ValueError(
                f"The chunk from {name_row(self._data.index, 0)} on does not fit the encoding "
                "that the first chunk fixed. Keep each column's type, and give splines bounds "
                f"that cover the stream. ({error})"
            ) from error

    def _check_row_by_row(self, side: Side, matrix: Matrix) -> None:
        """Refuse a term such as I(x - x.mean()), which means something else in each chunk."""
        complete = np.flatnonzero(~any_gap(matrix.gaps, len(self._data)))
        n = min(_PROBED_ROWS, len(complete) // 2)
        if n == 0:
            return
        alone = self._encode(side, self._data.iloc[complete[-n:]], matrix.spec).frame
        among = matrix.frame.iloc[complete[-n:]].to_numpy(dtype=float)
        same = np.isclose(alone.to_numpy(dtype=float), among, 1e-12, 1e-12, equal_nan=True)
        if not same.all():
            raise ValueError(
                f"The term {alone.columns[same.all(axis=0).argmin()]} of {side} depends on the "
                "other rows of its chunk. Use fixed numbers or, for a covariate, center() or "
                "scale()."
            )
