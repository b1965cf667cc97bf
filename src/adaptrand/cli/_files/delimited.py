"""Reads CSV and its relatives."""

import csv
import io
import re
from collections.abc import Sequence
from itertools import islice

import numpy as np

from adaptrand._validation import first_true
from adaptrand.cli._files import layout
from adaptrand.cli._files.cells import Contents, trim
from adaptrand.cli._files.decoding import decode
from adaptrand.cli._files.options import ReadOptions

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)


def read_delimited(data: bytes, options: ReadOptions, expected: Sequence[str]) -> Contents:
    notes: list[str] = []
    text = decode(data, options.encoding, notes)
    delimiter = options.delimiter
    if declared := _DECLARATION.match(text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or _detect_delimiter(text, options.header_row, expected)
    grid = _split(text, delimiter, notes)
    columns = layout.extract_columns(grid, options.header_row, expected, notes)
    return Contents(columns, notes, delimiter if len(columns) > 1 else None)


def _detect_delimiter(text: str, header_row: int | None, expected: Sequence[str]) -> str:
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

    return max(",\t;|", key=merit)


def _split(text: str, delimiter: str, notes: list[str], tidied: bool = False) -> layout.Grid:
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    # One flat list: a million lists of fields would keep the garbage collector busy.
    fields: list[str] = []
    counts, ends = [], [0]
    try:
        for row in reader:
            fields += row
            counts.append(len(row))
            ends.append(reader.line_num)
    except csv.Error as error:
        if not tidied:  # spaces after a closing quote are harmless
            spaces = rf'"[ \xa0]+(?={re.escape(delimiter)}|[\r\n]|$)'
            return _split(re.sub(spaces, '"', text), delimiter, notes, tidied=True)
        raise ValueError(
            f"Line {ends[-1] + 1} has a badly quoted value ({error}). Close the quotation mark, "
            "and double any that is part of the value."
        ) from None
    lengths, lines = np.array(counts, dtype=np.intp), np.array(ends[:-1], dtype=np.intp) + 1
    if (spanning := np.diff(ends) > 1).any():
        notes.append(
            f"A quoted value at line {lines[first_true(spanning)]} runs over several lines, "
            "which were read as one row."
        )
    width = lengths.max(initial=0)
    cells = np.full((len(lengths), width), "", dtype=object)
    cells[np.arange(width) < lengths[:, None]] = np.array(fields, dtype=object)
    return layout.Grid(cells, lines, "line", lengths)
