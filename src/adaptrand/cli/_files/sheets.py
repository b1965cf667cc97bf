"""The rows of xlsx, xls and ods workbooks."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from adaptrand.cli._files.cells import Unreadable
from adaptrand.cli._files.libraries import reading, require

_UNCALCULATED = (
    "is a formula with no saved result. Open the workbook in a spreadsheet program and save it; "
    "if the cell is a label, store it as text."
)
_PADDED = re.compile(r"00+")
_ODS_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])|Err:\d+")
_ODS_BAD_CELL = re.compile(
    rb'<table:table-cell (?=[^>]*(value-type="error"|table:formula=))[^>]*?(?=/?>)'
)
_NO_RESULT = "=..."


@dataclass
class Sheet:
    """``rows`` starts at cell A1. It may skip the costly checks when it is not ``thorough``."""

    visible: bool
    rows: Callable[[bool], Iterable[list[Any]]]


def _error(shown: str) -> Unreadable:
    return Unreadable(shown, "is a spreadsheet error. Correct the formula or empty the cell.")


def _plain(value: Any, number_format: str = "") -> Any:
    if isinstance(value, bool):  # as a Python value, TRUE would be the same cell as 1
        return str(value).upper()
    if isinstance(value, int) and _PADDED.fullmatch(number_format):
        return str(value).zfill(len(number_format))  # the id 007, as the sheet shows it
    return value


def xlsx_sheets(data: bytes) -> dict[str, Sheet]:
    from openpyxl import load_workbook
    from openpyxl.cell.read_only import EMPTY_CELL

    def value(cell: Any) -> Any:
        if cell.value is None:
            return ""
        if cell.data_type == "e":
            return _error(cell.value)
        return _plain(cell.value, cell.number_format if isinstance(cell.value, int) else "")

    def written(title: str) -> Iterator[tuple[int, Any]]:
        sheet = load_workbook(io.BytesIO(data), read_only=True)[title]
        sheet.reset_dimensions()
        yield from enumerate(sheet.iter_rows())

    def rows(sheet: Any, thorough: bool) -> Iterator[list[Any]]:
        sheet.reset_dimensions()  # some programs record too small a range, which would cut the data
        # Only a second reading tells an empty cell from a formula never calculated.
        formulas = written(sheet.title)
        for i, row in enumerate(sheet.iter_rows()):
            values, twin = list(map(value, row)), None
            for j, cell in enumerate(row if thorough else ()):
                # The type "str" marks a formula whose saved result is empty text.
                if cell.value is None and cell is not EMPTY_CELL and cell.data_type != "str":
                    twin = twin or next(cells for k, cells in formulas if k == i)
                    if twin[j].data_type == "f":
                        shown = twin[j].value if isinstance(twin[j].value, str) else _NO_RESULT
                        values[j] = Unreadable(shown, _UNCALCULATED)
            yield values

    with reading("xlsx"):
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return {
        sheet.title: Sheet(sheet.sheet_state == "visible", partial(rows, sheet))
        for sheet in book.worksheets
    }


def xls_sheets(data: bytes) -> dict[str, Sheet]:
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise ValueError("The workbook is protected by a password. Save a copy without one.")
    # Not calamine, which gives an error such as #N/A as an empty cell.
    xlrd = require("xlrd", "Reading xls")
    with reading("xls"):
        book = xlrd.open_workbook(
            file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return _error(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return _plain(bool(cell.value))
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_NUMBER and float(cell.value).is_integer():
            style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return _plain(int(cell.value), (style and style.format_str) or "")
        return cell.value

    def rows(sheet: Any, thorough: bool) -> Iterator[list[Any]]:
        return (list(map(value, row)) for row in sheet.get_rows())

    return {sheet.name: Sheet(not sheet.visibility, partial(rows, sheet)) for sheet in book}


def ods_sheets(data: bytes) -> dict[str, Sheet]:
    calamine = require("python_calamine", "Reading ods")
    with reading("ods"):
        book = calamine.CalamineWorkbook.from_filelike(_with_bad_cells_as_text(data))

    def value(cell: Any) -> Any:
        if isinstance(cell, str) and _ODS_ERROR.fullmatch(cell):
            return _error(cell)
        return Unreadable(cell, _UNCALCULATED) if cell == _NO_RESULT else _plain(cell)

    def rows(name: str, thorough: bool) -> Iterator[list[Any]]:
        sheet = book.get_sheet_by_name(name)
        if sheet.start is not None:
            # iter_rows starts at the first row, but at the first column that is used.
            yield from ([*[""] * sheet.start[1], *map(value, row)] for row in sheet.iter_rows())

    return {
        sheet.name: Sheet(
            sheet.visible == calamine.SheetVisibleEnum.Visible, partial(rows, sheet.name)
        )
        for sheet in book.sheets_metadata
    }


def _with_bad_cells_as_text(data: bytes) -> io.BytesIO:
    """calamine would give errors, and formulas with no result, as empty cells."""

    def as_text(match: re.Match[bytes]) -> bytes:
        tag = match[0]
        if b'value-type="error"' in tag:  # without a value, the text shown is read
            return re.sub(rb' (office:string-value|calcext:value-type)="[^"]*"', b"", tag)
        # A result that is empty text has no type either, but it has a paragraph.
        if b"value-type=" not in tag and not match.string.startswith(b"><text:p", match.end()):
            return tag + f' office:string-value="{_NO_RESULT}"'.encode()
        return tag

    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out, "w") as new:
        for name in ("mimetype", "META-INF/manifest.xml", "content.xml"):
            with old.open(name) as part:
                xml = part.read(old.getinfo(name).file_size)
            new.writestr(name, _ODS_BAD_CELL.sub(as_text, xml))
    out.seek(0)
    return out
