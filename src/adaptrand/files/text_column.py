"""A column of a text file, which pandas' C parser reads only if it is used.

The first rows suggest what a column holds, and pandas parses it as that. The result is kept only if
reading cell by cell would give the same, so a wrong guess costs time and changes no value.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, IntArray
from adaptrand.files.cells import EXACT_INTEGERS, PROBED_ROWS, Column
from adaptrand.files.fields import Fields
from adaptrand.files.numbers import are_plain
from adaptrand.files.pieces import GAPS, Form, parse_columns, parse_lines

_FIELD = re.compile(rb'((?:"[^"]*")+|[^\n]*)\n')
_CODE = re.compile(rb"\n0\d")
# A mark that cannot be one for thousands, as it could in 1.234.
_DECIMAL = re.compile(rb"\n(?![-+]?[1-9]\d{0,2}\.\d{3}\n)[-+]?(\d+\.|\.\d)")
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_ISO_SHAPE = re.compile(rb"0000-00-00(?:[T ]00:00(?::00(?:\.0+)?)?(?P<zone>Z|[-+]00:?00)?)?")
_ISO_WITHOUT_ZONE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")


class TextColumn(Column):
    """Field ``j`` of some ``rows``."""

    def __init__(self, name: str, fields: Fields, j: int, rows: IntArray, index: pd.Index) -> None:
        self.name = name
        self.value_labels = {}
        self._fields = fields
        self._j = j
        self._rows = rows
        self._index = index
        self._is_parsed = False
        self._parsed: pd.Series | None = None  # stays None unless every row has the column's form

    def __len__(self) -> int:
        return len(self._rows)

    def _written(self, rows: IntArray) -> Iterator[bytes]:
        return self._fields.column(rows, self._j)

    def _as_text(self, rows: slice) -> pd.Series:
        cells = parse_lines(b"".join(self._written(self._rows[rows])))
        return cells.set_axis(self._index[rows])

    @cached_property
    def head(self) -> pd.Series:
        return self._as_text(slice(PROBED_ROWS))

    @cached_property
    def _examples(self) -> list[str]:
        return [text for text in map(str.strip, self.head.unique()) if text not in GAPS]

    @cached_property
    def _first_mark(self) -> str | None:
        """The decimal mark, if the first rows are numbers that have one."""
        if not are_plain(self._examples):
            return None
        return next((mark for mark in ".," if mark in "".join(self._examples)), None)

    @cached_property
    def _form(self) -> Form | None:
        if self._first_mark or not self._examples:
            return Form.NUMBERS
        if all(map(_ISO_WITHOUT_ZONE.fullmatch, self._examples)):
            return Form.TIMES
        if len(self._examples) <= len(self.head) // 2:
            return Form.FEW_VALUES  # whole numbers too, which may be wanted as labels
        return Form.NUMBERS if are_plain(self._examples) else None

    def _parsed_as(self, form: Form, decimal: str | None = None) -> pd.Series | None:
        if self._form is not form:
            return None
        parse_together([self], decimal)
        return self._parsed

    @cached_property
    def cells(self) -> pd.Series:
        if len(self) <= PROBED_ROWS:
            return self.head
        # A column without a name is a look at the layout, whose rows may lack this field.
        coded = self._parsed_as(Form.FEW_VALUES) if self.name else None
        return self._as_text(slice(None)) if coded is None else coded

    @property
    def quoted(self) -> BoolArray:
        written = b"".join(self._written(self._rows))
        if b'"' not in written:
            return np.zeros(len(self), dtype=bool)
        return np.array([field.startswith(b'"') for field in _FIELD.findall(written)])

    @cached_property
    def bare_missing(self) -> BoolArray:
        if "NA" not in self.distinct:
            return super().bare_missing
        quoted = self.quoted
        bare = ~quoted & (self.cells == "NA").to_numpy()
        empty = (self.cells == "").to_numpy()
        labels_are_quoted = quoted.any() and (quoted | bare | empty).all()
        return bare & labels_are_quoted

    def plain_numbers(self, decimal: str | None) -> pd.Series | None:
        values = self._parsed_as(Form.NUMBERS, decimal)
        if values is None or not values.abs().max() < EXACT_INTEGERS:  # larger counters would tie
            return None
        return values if decimal or not self._may_mark_thousands() else None

    def _bare_numbers(self, rows: IntArray) -> Iterator[bytes]:
        """Without quotes and spaces, and each after a line feed."""
        for piece in self._written(rows):
            yield b"\n" + piece.translate(None, b'" \t\r\v\f')

    def _may_mark_thousands(self) -> bool:
        """Whether the numbers have a mark, and none of them proves that it is for decimals."""
        has_mark = False
        for piece in self._bare_numbers(self._rows):
            piece = piece.replace(b",", b".")
            if b"." in piece and _DECIMAL.search(piece):
                return False
            has_mark |= b"." in piece
        return has_mark

    def has_leading_zeros(self, values: pd.Series) -> bool:
        is_whole = (values == np.floor(values)).to_numpy()
        return any(map(_CODE.search, self._bare_numbers(self._rows[is_whole])))

    def plain_times(self) -> pd.Series | None:
        zoned = set()
        for piece in map(_unquoted, self._written(self._rows)):
            matches = [_ISO_SHAPE.fullmatch(shape) for shape in _shapes(piece)]
            if not piece or not all(matches):
                return None
            zoned |= {bool(match["zone"]) for match in matches if match}
        if len(zoned) != 1:
            return None
        if (moments := self._parsed_as(Form.TIMES)) is not None:
            return moments
        pieces = map(_unquoted, self._written(self._rows))
        try:
            parts = [_read_iso(piece, True in zoned) for piece in pieces]
        except ValueError:
            return None
        return self._as_rows(pd.concat(parts))

    def _as_rows(self, values: pd.Series) -> pd.Series:
        return pd.Series(values.array, self._index, name=self.name, copy=False)


def parse_together(columns: Sequence[Column], decimal: str | None) -> None:
    """Parse those of a file's columns that have a form, in one pass."""
    waiting = [each for each in columns if isinstance(each, TextColumn) and not each._is_parsed]
    marks = (column._first_mark for column in waiting if column._first_mark)
    mark = decimal or next(marks, ".")
    if decimal is None:  # a column with the other mark waits for a pass of its own
        waiting = [column for column in waiting if column._first_mark in (None, mark)]
    forms = {column._j: column._form for column in waiting if column._form}
    if not forms:
        return
    parsed = parse_columns(waiting[0]._fields, waiting[0]._rows, forms, mark)
    for column in waiting:
        column._is_parsed = True
        if column._j in parsed:
            column._parsed = column._as_rows(parsed[column._j])


def _shapes(piece: bytes) -> set[bytes]:
    """The different lines that are no gap, once every digit is 0."""
    shapes = piece.translate(_DIGITS_TO_ZERO)
    first = shapes[: shapes.find(b"\n") + 1]
    if first and shapes == first * (len(shapes) // len(first)):
        shapes = first
    return set(shapes.split(b"\n")) - {b"", b"NA"}


def _read_iso(piece: bytes, zoned: bool) -> pd.Series:
    stamps = ["" if stamp == "NA" else stamp for stamp in piece.decode().splitlines()]
    if zoned or max(map(len, stamps)) > len("2026-01-01 00:00:00.000000"):
        return pd.to_datetime(pd.Series(stamps, dtype=object), format="ISO8601", utc=zoned)
    # Before version 3, pandas parses no year past 2262.
    return pd.Series(np.array(stamps, dtype="datetime64[us]"))


def _unquoted(piece: bytes) -> bytes:
    """Fields without their quotes; nothing if any holds a quote or a line break of its own."""
    if b'"' not in piece:
        return piece
    parts = piece.split(b'"')
    has_line_break = b"\n" in b"".join(parts[1::2])
    has_quote = b"" in parts[2:-1:2]
    return b"" if has_line_break or has_quote else b"".join(parts)
