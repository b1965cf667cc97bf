"""Reads one sheet of an xlsx workbook."""

import io
import re
import warnings
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from adaptrand._validation import suggest
from adaptrand.cli._files import layout
from adaptrand.cli._files.cells import Contents, Unreadable, as_text, fold
from adaptrand.cli._files.options import ReadOptions
from adaptrand.cli._files.typed import reading

_PADDED = re.compile(r"00+")


def read_workbook(data: bytes, options: ReadOptions, expected: Sequence[str]) -> Contents:
    from openpyxl import load_workbook

    notes: list[str] = []
    with warnings.catch_warnings():
        # These concern styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        with reading("xlsx"):
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            tops = {sheet.title: _top(sheet) for sheet in book.worksheets}
        visible = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        title = _choose_sheet(tops, visible, options.sheet, expected, notes)
        with reading("xlsx"):
            cells = _cells(book[title], data)
    grid = layout.Grid(cells, np.arange(1, len(cells) + 1), "row")
    return Contents(layout.extract_columns(grid, options.header_row, expected, notes), notes)


def _top(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs record too small a range, which would cut the data
    rows = ([as_text(value) for value in row] for row in sheet.iter_rows(values_only=True))
    return list(islice(filter(any, rows), layout.HEADER_SEARCH_ROWS))


def _choose_sheet(
    tops: dict[str, list[list[str]]],
    visible: list[str],
    wanted: str | None,
    expected: Sequence[str],
    notes: list[str],
) -> str:
    titles = list(tops)
    if wanted is not None:
        wanted = str(wanted)
        known = {str(n): title for n, title in enumerate(titles, 1)}
        known |= {fold(title): title for title in titles}
        if wanted in titles or fold(wanted) in known:
            return wanted if wanted in titles else known[fold(wanted)]
        raise ValueError(f"--sheet: there is no sheet {wanted!r}. {suggest(wanted, titles)}")
    matches = {
        title: max(layout.count_matches(row, expected) for row in tops[title])
        for title in visible
        if tops[title]
    }
    if not matches:
        raise ValueError("The workbook's visible sheets are empty. Name a hidden one with --sheet.")
    best = [title for title in matches if matches[title] == max(matches.values())]
    if len(best) > 1:
        raise ValueError(
            f"The data could be on any of the sheets {', '.join(map(repr, best))}. "
            "Choose one with --sheet."
        )
    if sum(map(bool, tops.values())) > 1:
        notes.append(f"Read only the sheet {best[0]!r}. To read another, pass --sheet.")
    return best[0]


def _cells(sheet: Any, data: bytes) -> np.ndarray:
    from openpyxl import load_workbook
    from openpyxl.cell.read_only import EMPTY_CELL

    rows, valueless = [], set()
    for i, row in enumerate(sheet.iter_rows()):
        rows.append([_value(cell) for cell in row])
        for j, cell in enumerate(row):
            # The type "str" marks a formula whose saved result is empty text.
            if cell.value is None and cell is not EMPTY_CELL and cell.data_type != "str":
                valueless.add((i, j))
    cells = np.full((len(rows), max(map(len, rows), default=0)), "", dtype=object)
    for i, values in enumerate(rows):
        cells[i, : len(values)] = values
    if valueless:  # only a second reading tells an empty cell from a formula never calculated
        formulas = load_workbook(io.BytesIO(data), read_only=True)[sheet.title]
        formulas.reset_dimensions()
        for i, row in enumerate(formulas.iter_rows()):
            for j, cell in enumerate(row):
                if cell.data_type == "f" and (i, j) in valueless:
                    cells[i, j] = Unreadable(
                        cell.value if isinstance(cell.value, str) else "=...",
                        "is a formula with no saved result. Open the workbook in a spreadsheet "
                        "program and save it; if the cell is a label, store it as text.",
                    )
    return cells


def _value(cell: Any) -> Any:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "e":
        return Unreadable(value, "is a spreadsheet error. Correct the formula or empty the cell.")
    if isinstance(value, bool):  # as a Python value, TRUE would be the same cell as 1
        return str(value).upper()
    if isinstance(value, int) and _PADDED.fullmatch(cell.number_format):
        return str(value).zfill(len(cell.number_format))  # the id 007, as the sheet shows it
    return value
