"""The rows of an xlsx workbook.

This uses the parts of openpyxl's reader, because the cells that it hands out no longer show
whether a formula had a result, nor which of their text was escaped.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from adaptrand.files.cells import Unreadable
from adaptrand.files.libraries import reading
from adaptrand.files.packed import check_part
from adaptrand.files.sheets import Formula, Result, Sheet, error_cell, plain_cell
from adaptrand.files.stored_dates import NOT_A_DATE

_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_ESCAPES = re.compile(r"(?:_x[0-9A-Fa-f]{4}_)+")


class _Archive(zipfile.ZipFile):
    """Checks the size of the parts that are opened, and so not of pictures or pivot caches."""

    def open(self, name: Any, *args: Any, **options: Any) -> IO[bytes]:
        check_part(self.getinfo(name))
        return super().open(name, *args, **options)


def xlsx_sheets(data: bytes) -> dict[str, Sheet]:
    with reading("xlsx"):
        book = _Book(data)
        return {
            _unescape(sheet.name): Sheet(sheet.state == "visible", partial(book.rows, link.target))
            for sheet, link in book.parser.find_sheets()
            if link.target in book.archive.namelist() and "chartsheet" not in link.Type
        }


class _Book:
    def __init__(self, data: bytes) -> None:
        from openpyxl.reader.excel import ExcelReader
        from openpyxl.styles.stylesheet import Stylesheet
        from openpyxl.xml.constants import ARC_STYLE, SHARED_STRINGS
        from openpyxl.xml.functions import fromstring

        self.archive = _Archive(io.BytesIO(data))
        reader = ExcelReader(io.BytesIO(data), read_only=True, keep_links=False)
        reader.archive = self.archive
        reader.read_manifest()
        reader.read_workbook()
        self.parser = reader.parser

        self._strings: list[str] = []
        if (part := reader.package.find(SHARED_STRINGS)) is not None:
            self._strings = list(self._shared_strings(part.PartName[1:]))

        self._styles = Stylesheet()
        if ARC_STYLE in self.archive.namelist():
            self._styles = Stylesheet.from_tree(fromstring(self.archive.read(ARC_STYLE)))
        formats = self._styles.custom_formats
        self._formats = {
            i: formats.get(s.numFmtId, "") for i, s in enumerate(self._styles.cellXfs.xf)
        }

        settings = fromstring(self.archive.read(self.parser.workbook_part_name))
        self._calculated = not any(map(_awaits_calculation, settings.iter(f"{_MAIN}calcPr")))

    def _shared_strings(self, path: str) -> Iterator[str]:
        from openpyxl.cell.text import Text
        from openpyxl.xml.functions import iterparse

        with self.archive.open(path) as source:
            for _, node in iterparse(source):
                if node.tag == f"{_MAIN}si":
                    yield Text.from_tree(node).content
                    node.clear()

    def rows(self, path: str) -> Iterator[list[Any]]:
        from openpyxl.worksheet._reader import WorkSheetParser

        with self.archive.open(path) as source:
            parser = WorkSheetParser(
                source,
                self._strings,
                data_only=True,
                epoch=self.parser.wb.epoch,
                date_formats=self._styles.date_formats,
                timedelta_formats=self._styles.timedelta_formats,
            )
            parser.parse_cell = partial(self._cell, parser.parse_cell)
            last = 0
            for number, cells in parser.parse():
                if number <= last:
                    raise ValueError(f"its row {number} is stored after row {last}")
                yield from ([] for _ in range(last + 1, number))
                last = number
                values = dict(cells)
                yield [values.get(j, "") for j in range(1, max(values, default=0) + 1)]

    def _cell(self, parse: Any, element: Any) -> tuple[int, Any]:
        """The number of a cell's column, and its value."""
        cell = parse(element)
        value = self._value(cell, element)
        if element.find(f"{_MAIN}f") is not None:
            is_empty_text = cell["data_type"] == "str" and element.find(f"{_MAIN}v") is not None
            if cell["value"] is None and not is_empty_text:
                value = Formula("", Result.ABSENT)
            elif not self._calculated:
                is_zero = element.findtext(f"{_MAIN}v") in ("0", "0.0") and element.get("t") != "b"
                value = Formula(value, Result.PLACEHOLDER if is_zero else Result.CALCULATED)
        return cell["column"], value

    def _value(self, cell: dict[str, Any], element: Any) -> Any:
        value = cell["value"]
        if value is None:
            return ""
        if cell["data_type"] == "e":
            if element.get("t") == "e":
                return error_cell(value)
            return Unreadable(element.findtext(f"{_MAIN}v"), NOT_A_DATE)  # openpyxl's own error
        if isinstance(value, str):
            return _unescape(value)
        return plain_cell(value, self._formats.get(cell["style_id"], ""))


def _awaits_calculation(settings: Any) -> bool:
    """Libraries that write formulas, but cannot calculate them, leave one of these settings."""
    on_load = settings.get("fullCalcOnLoad") in ("1", "true")
    return on_load or settings.get("calcOnSave") in ("0", "false")


def _unescape(text: str) -> str:
    """_x000D_ stands for a carriage return, and so on for any unit of UTF-16."""

    def decode(run: re.Match[str]) -> str:
        digits = run[0].replace("_x", "").replace("_", "")
        return bytes.fromhex(digits).decode("utf-16-be", "replace")

    return _ESCAPES.sub(decode, text)
