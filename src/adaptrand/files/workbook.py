"""Reads one sheet of a workbook."""

import warnings
from collections.abc import Sequence
from itertools import islice

from adaptrand._validation import called, spell, suggest
from adaptrand.files import layout
from adaptrand.files.cells import Contents, as_text, fold
from adaptrand.files.libraries import reading
from adaptrand.files.options import ReadOptions
from adaptrand.files.sheet_grid import SheetGrid
from adaptrand.files.sheets import Formula, Sheet, ods_sheets, xls_sheets
from adaptrand.files.xlsx import xlsx_sheets

_OPENERS = {"xlsx": xlsx_sheets, "xls": xls_sheets, "ods": ods_sheets}


def read_workbook(
    data: bytes, form: str, options: ReadOptions, expected: Sequence[str]
) -> Contents:
    notes: list[str] = []
    with warnings.catch_warnings():
        # These concern styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = _OPENERS[form](data)
        with reading(form):
            tops = {title: _top(sheet) for title, sheet in sheets.items()}
        visible = [title for title, sheet in sheets.items() if sheet.visible]
        title = choose_sheet(tops, visible, options.sheet, expected, notes)
        with reading(form):
            grid = SheetGrid(sheets[title].rows())
    columns = layout.extract_columns(grid, options.header_row, expected, notes)
    return Contents(columns, notes, has_layout=True)


def _top(sheet: Sheet) -> list[list[str]]:
    def text(cell: object) -> str:
        return as_text(cell.value if isinstance(cell, Formula) else cell)

    rows = (list(map(text, row)) for row in sheet.rows())
    return list(islice(filter(any, rows), layout.HEADER_SEARCH_ROWS))


def choose_sheet(
    tops: dict[str, list[list[str]]],
    visible: list[str],
    wanted: str | None,
    expected: Sequence[str],
    notes: list[str],
    kind: str = "sheet",
) -> str:
    titles = list(tops)
    if wanted is not None:
        wanted = str(wanted)
        known = {str(n): title for n, title in enumerate(titles, 1)}
        known |= {fold(title): title for title in titles}
        if wanted in titles or fold(wanted) in known:
            return wanted if wanted in titles else known[fold(wanted)]
        raise ValueError(
            f"{called('sheet')}: there is no {kind} {wanted!r}. {suggest(wanted, titles)}"
        )
    matches = {
        title: max(layout.count_matches(row, expected) for row in tops[title])
        for title in visible
        if tops[title]
    }
    if not matches:
        raise ValueError(
            f"The workbook's visible sheets are empty. Name a hidden one with {spell('sheet')}."
        )
    best = [title for title in matches if matches[title] == max(matches.values())]
    if len(best) > 1:
        raise ValueError(
            f"The data could be on any of the {kind}s {', '.join(map(repr, best))}. "
            f"Choose one with {spell('sheet')}."
        )
    if sum(map(bool, tops.values())) > 1:
        notes.append(f"Read only the {kind} {best[0]!r}. To read another, pass {spell('sheet')}.")
    return best[0]
