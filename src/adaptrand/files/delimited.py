"""Reads CSV and its relatives."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, IntArray
from adaptrand._validation import first_true
from adaptrand.files import layout
from adaptrand.files.cells import Contents, trim
from adaptrand.files.decoding import BLOCK_BYTES, Source, as_utf8
from adaptrand.files.fields import ByteArray, Fields, IrregularTextError, regularize
from adaptrand.files.options import ReadOptions
from adaptrand.files.text_column import TextColumn

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_WRITE_TABLE = re.compile(r'"[^"]*"( "[^"]*")*\r?\n"[^"]*" [^\s,;|]')


def read_delimited(data: Source, options: ReadOptions, expected: Sequence[str]) -> Contents:
    notes: list[str] = []
    data, start = as_utf8(data, options.encoding, notes)
    top = data[start : start + BLOCK_BYTES].decode(errors="ignore")
    delimiter = options.delimiter
    if declared := _DECLARATION.match(top):
        delimiter = delimiter or declared[1]
        start += len(declared[0].encode())
    delimiter = delimiter or _detect_delimiter(top, options.header_row, expected)
    grid = TextGrid(data, start, delimiter)
    if grid.fields.spanning.any():
        notes.append(
            f"A quoted value at line {grid.lines[first_true(grid.fields.spanning)]} runs over "
            "several lines, which were read as one row."
        )
    columns = layout.extract_columns(grid, options.header_row, expected, notes)
    return Contents(columns, notes, delimiter if len(columns) > 1 else None, has_layout=True)


class TextGrid(layout.Grid):
    """A grid whose cells stay in the file's bytes until they are asked for."""

    lengths: IntArray

    def __init__(self, data: Source, start: int, delimiter: str) -> None:
        try:
            if not delimiter.isascii():
                raise IrregularTextError
            self.fields = Fields(data, start, delimiter)
        except IrregularTextError:
            data, delimiter = regularize(data[start:].decode(), delimiter)
            self.fields = Fields(data, 0, delimiter)
        self.lines = self.fields.lines
        self.lengths = self.fields.lengths
        self.place = "line"
        self._field = re.compile(rf'((?:"[^"]*")+|[^{re.escape(delimiter)}]*).?', re.DOTALL)

    def _written(self, rows: IntArray) -> Iterator[list[str]]:
        for row, length in zip(self.fields.rows(rows), self.lengths[rows], strict=True):
            yield self._field.findall(row.decode())[:length]

    def texts(self, row: int) -> list[str]:
        return self.texts_of(np.array([row]))[0]

    def texts_of(self, rows: IntArray) -> list[list[str]]:
        return [list(map(_as_meant, row)) for row in self._written(rows)]

    def column(self, name: str, j: int, rows: IntArray, index: pd.Index) -> TextColumn:
        return TextColumn(name, self.fields, j, rows, index)

    def occupied(self, rows: IntArray) -> IntArray:
        return self.fields.occupied(rows)

    def filled_rows(self) -> BoolArray:
        filled = self.fields.filled.copy()
        unsure = np.flatnonzero(~filled & ~self.fields.blank)
        filled[unsure] = self.has_content(unsure)
        return filled

    def starting_with(self, words: Sequence[str], j: int, rows: IntArray) -> IntArray:
        written = [word.replace('"', '""').encode().lower() for word in words]
        if j == 0:
            initials = self.fields.initials
            may_match = _may_be(initials, [word[:1] for word in written])
            may_match &= _may_be(self.fields.seconds, [word[1:2] for word in written])
            rows = rows[(may_match | _may_be(initials, []))[rows]]
        choices = b"|".join(map(re.escape, written))
        pattern = re.compile(rb"\n[^\w\n]*(?:%s)(?!\w)" % choices)
        for piece in self.fields.column(rows, j):
            text = b"\n" + piece.lower()
            possible = (word for word in written if all(byte in text for byte in word))
            if any(word in text for word in possible) and pattern.search(text):
                return super().starting_with(words, j, rows)
        return rows[:0]

    def has_row_names(self, header: int, rows: IntArray) -> bool:
        width = self.lengths[header]
        (headings,) = self._written(np.array([header]))
        # Without R's quotes, the extra field could as well come from a decimal comma.
        if not all(text.startswith('"') for text in headings):
            return False
        if (self.lengths[rows] != width + 1).any():
            return False
        names = self.column("", 0, rows, pd.RangeIndex(len(rows)))
        return bool(width in self.occupied(rows) and names.quoted.all() and names.cells.is_unique)


def _may_be(found: ByteArray, wanted: Sequence[bytes]) -> BoolArray:
    """Which bytes are ``wanted`` in either case, or are no letter or digit and so tell nothing."""
    every = (bytes([byte]) for byte in range(256))
    return np.array([byte.lower() in wanted or not byte.isalnum() for byte in every]).take(found)


def _as_meant(field: str) -> str:
    return trim(field[1:-1].replace('""', '"') if field.startswith('"') else field)


def _detect_delimiter(text: str, header_row: int | None, expected: Sequence[str]) -> str:
    if _WRITE_TABLE.match(text):
        return " "
    start = (header_row or 1) - 1
    lines = list(islice(io.StringIO(text, newline=""), start, start + layout.HEADER_SEARCH_ROWS))

    def merit(delimiter: str) -> tuple[float, ...]:
        try:
            parsed = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return ()
        rows = [[trim(cell) for cell in row] for row in parsed if any(row)]
        if not rows:
            return ()
        header, *body = rows[0 if header_row else layout.find_header(rows, expected) :]
        return (
            layout.count_matches(header, expected),
            not layout.has_figures(header),
            len(header) > 1,
            sum(len(row) == len(header) for row in body),
            len(header),
        )

    best = max(",\t;|", key=merit)
    # Spaces also stand inside names, so they count only if they alone give the needed columns.
    return " " if merit(best)[:1] == (0,) and merit(" ")[:1] >= (2,) else best
