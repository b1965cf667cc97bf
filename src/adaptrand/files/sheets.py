"""What the sheets of any workbook give, and the rows of xls and ods workbooks."""

import datetime as dt
import io
import re
import struct
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any

from adaptrand.files.cells import Unreadable, as_text
from adaptrand.files.libraries import reading, require
from adaptrand.files.stored_dates import NOT_A_DATE

_PADDED = re.compile(r"00+")
_ODS_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])|Err:\d+")
_ODS_BAD_CELL = re.compile(
    rb'<table:table-cell (?=[^>]*(value-type="error"|table:formula=))[^>]*?(?=/?>)'
)
_ODS_DURATION = re.compile(r"(-?)PT(\d{2,9})H(\d\d)M(\d\d(?:\.\d+)?)S")
_ODS_CONTENT = re.compile(rb">\s*<(?!/)")
_NO_RESULT = "=..."
_ELAPSED = re.compile(r"\[(h+|m+|s+)\]", re.IGNORECASE)
# Kinds of record in an xls file.
_FORMULA, _END, _SHEET, _CALCULATED_BY = 0x06, 0x0A, 0x85, 0x1C1


@dataclass
class Sheet:
    """``rows`` starts at cell A1."""

    visible: bool
    rows: Callable[[], Iterable[list[Any]]]


class Result(Enum):
    ABSENT = auto()
    # What a library that cannot calculate saves for every formula. It may also be the true result.
    PLACEHOLDER = auto()
    CALCULATED = auto()


@dataclass(frozen=True)
class Formula:
    """A formula with no result, or one in a workbook that shows no sign of being calculated."""

    value: Any
    result: Result


def error_cell(shown: str) -> Unreadable:
    return Unreadable(shown, "is a spreadsheet error. Correct the formula or empty the cell.")


def plain_cell(value: Any, number_format: str = "") -> Any:
    if isinstance(value, bool):  # as a Python value, TRUE would be the same cell as 1
        return str(value).upper()
    if isinstance(value, int) and _PADDED.fullmatch(number_format):
        return str(value).zfill(len(number_format))  # the id 007, as the sheet shows it
    return value


def xls_sheets(data: bytes) -> dict[str, Sheet]:
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise ValueError("The workbook is protected by a password. Save a copy without one.")
    # Not calamine, which gives an error such as #N/A as an empty cell.
    xlrd = require("xlrd", "Reading xls")
    with reading("xls"):
        book = xlrd.open_workbook(
            file_contents=data,
            formatting_info=True,
            ragged_rows=True,
            on_demand=True,  # which keeps the file's records
            logfile=io.StringIO(),
        )
        sheets = list(book)
        formulas = _unproven_formulas(book)

    def number_format(cell: Any) -> str:
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return (style and style.format_str) or ""

    def date(cell: Any) -> Any:
        try:
            if not 0 <= cell.value < 1 and _ELAPSED.search(number_format(cell)):
                return dt.timedelta(milliseconds=round(cell.value * 86_400_000))
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        except (OverflowError, ValueError):
            return Unreadable(as_text(cell.value), NOT_A_DATE)
        return moment.time() if 0 <= cell.value < 1 else moment

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return error_cell(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return plain_cell(bool(cell.value))
        if cell.ctype == xlrd.XL_CELL_DATE:
            return date(cell)
        if cell.ctype == xlrd.XL_CELL_NUMBER and float(cell.value).is_integer():
            return plain_cell(int(cell.value), number_format(cell))
        return cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        for i, cells in enumerate(sheet.get_rows()):
            row = list(map(value, cells))
            for j, cell in enumerate(cells):
                if (sheet.number, i, j) in formulas:
                    is_number = cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE)
                    is_blank = cell.value == "" or (is_number and cell.value == 0)
                    row[j] = Formula(row[j], Result.PLACEHOLDER if is_blank else Result.CALCULATED)
            yield row

    return {sheet.name: Sheet(not sheet.visibility, partial(rows, sheet)) for sheet in sheets}


def _unproven_formulas(book: Any) -> set[tuple[int, ...]]:
    """The sheet, row and column of each formula, unless the file says what calculated them.

    xlrd gives only their results.
    """

    def records(offset: int) -> Iterator[tuple[int, bytes]]:
        start = book.base + offset
        while (head := struct.unpack_from("<HH", book.mem, start))[0] != _END:
            kind, length = head
            yield kind, book.mem[start + 4 : start + 4 + length]
            start += 4 + length

    if any(kind == _CALCULATED_BY for kind, _ in records(0)):
        return set()
    listed = [struct.unpack_from("<IxB", body) for kind, body in records(0) if kind == _SHEET]
    offsets = [offset for offset, is_chart_or_macro in listed if not is_chart_or_macro]
    return {
        (number, *struct.unpack_from("<HH", body))
        for number, offset in enumerate(offsets)
        for kind, body in records(offset)
        if kind == _FORMULA
    }


def ods_sheets(data: bytes) -> dict[str, Sheet]:
    calamine = require("python_calamine", "Reading ods")
    with reading("ods"):
        book = calamine.CalamineWorkbook.from_filelike(_with_bad_cells_as_text(data))

    def value(cell: Any) -> Any:
        if isinstance(cell, str) and _ODS_ERROR.fullmatch(cell):
            return error_cell(cell)
        if isinstance(cell, str) and (span := _ODS_DURATION.fullmatch(cell)):  # of a day or more
            elapsed = dt.timedelta(hours=int(span[2]), minutes=int(span[3]), seconds=float(span[4]))
            return -elapsed if span[1] else elapsed
        return Formula("", Result.ABSENT) if cell == _NO_RESULT else plain_cell(cell)

    def rows(name: str) -> Iterator[list[Any]]:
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
        # A result that is empty text has no value either, but it has a paragraph.
        if b"value=" not in tag and not _ODS_CONTENT.match(match.string, match.end()):
            untyped = re.sub(rb' \w+:value-type="[^"]*"', b"", tag)
            return untyped + f' office:string-value="{_NO_RESULT}"'.encode()
        return tag

    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out, "w") as new:
        for name in ("mimetype", "META-INF/manifest.xml", "content.xml"):
            with old.open(name) as part:
                xml = part.read(old.getinfo(name).file_size)
            new.writestr(name, _ODS_BAD_CELL.sub(as_text, xml))
    out.seek(0)
    return out
