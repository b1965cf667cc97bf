"""A sheet's rows as a grid, which knows the formulas that seem never to have been calculated."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, IntArray
from adaptrand._validation import require_room
from adaptrand.files.cells import Column, as_text
from adaptrand.files.layout import Grid
from adaptrand.files.sheets import Formula, Result

_RECALCULATE = "Open the workbook in a spreadsheet program, recalculate every formula and save it"


class SheetGrid(Grid):
    """Holds only the columns with something in them, so that a far cell costs little."""

    def __init__(self, source: Iterable[list[Any]]) -> None:
        # By the sheet's column, then by its row.
        self._formulas: dict[int, dict[int, Formula]] = defaultdict(dict)
        rows: list[list[Any]] = []
        used: set[int] = set()
        held = 0
        for i, row in enumerate(source):
            for j, value in enumerate(row):
                if isinstance(value, Formula):
                    self._formulas[j][i] = value
                    row[j] = value.value
                if value != "":
                    used.add(j)
            while row and row[-1] == "":  # formatting can reach far beyond the data
                row.pop()
            rows.append(row)
            held += len(row)
            require_room(
                held + len(rows) * len(used),
                f"its first {len(rows):,} rows",
                "Look for stray values far from the data",
            )
        self._used = sorted(used)
        cells = np.full((len(rows), len(used)), "", dtype=object)
        for i, row in enumerate(rows):
            values = [row[j] for j in self._used if j < len(row)]
            cells[i, : len(values)] = values
        super().__init__(cells, np.arange(1, len(rows) + 1), "row")

    def explain_emptiness(self) -> str:
        """A sentence to follow the finding that the sheet has no data, if formulas are why."""
        for j, formulas in self._formulas.items():
            for i, formula in formulas.items():
                if formula.value == "":
                    return (
                        f" Cell {_address(i, j)} is a formula with no saved result. {_RECALCULATE}."
                    )
        return ""

    def column_number(self, j: int) -> int:
        return self._used[j] + 1

    def column(self, name: str, j: int, rows: IntArray, index: pd.Index) -> Column:
        column = super().column(name, j, rows, index)
        if not name:  # a look at the layout, not a column of data
            return column
        formulas = self._formulas_among(j, rows)
        absent = [i for i, formula in formulas.items() if formula.result is Result.ABSENT]
        if absent:
            column.refusal = (
                f"{self._cell(name, j, absent[0])} is a formula with no saved result. "
                f"{_RECALCULATE}; if the cell is a label, store it as text."
            )
        # One other result shows that the column was calculated, and that its zeros are true.
        elif {formula.result for formula in formulas.values()} == {Result.PLACEHOLDER}:
            first = min(formulas)
            column.warning = (
                f"{self._cell(name, j, first)} is a formula that seems never to have been "
                f"calculated. It was read as {as_text(formulas[first].value) or 'missing'}, like "
                f"every formula in the column. {_RECALCULATE}."
            )
        return column

    def _formulas_among(self, j: int, rows: IntArray) -> dict[int, Formula]:
        """In these rows, and in those under the header that are empty for want of results."""
        formulas = self._formulas.get(self._used[j])
        if not formulas:
            return {}
        header = np.flatnonzero(self._filled[: rows[0]])[-1]
        counted = ~self._filled
        counted[:header] = False
        counted[rows] = True
        return {i: formula for i, formula in formulas.items() if counted[i]}

    @cached_property
    def _filled(self) -> BoolArray:
        return self.filled_rows()

    def _cell(self, name: str, j: int, i: int) -> str:
        return f"Column {name!r}, row {i + 1}: cell {_address(i, self._used[j])}"


def _address(i: int, j: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(j + 1)}{i + 1}"
