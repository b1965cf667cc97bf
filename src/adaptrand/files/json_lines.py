"""Reads JSON Lines: one record on each line."""

import io
import json
from functools import partial

import pandas as pd

from adaptrand.files.cells import Column, Contents, Unreadable, trim
from adaptrand.files.decoding import decode
from adaptrand.files.typed import NESTED, LazyColumn

_REPEATED = Unreadable("...", "is given twice in one record. Keep one value.")


def read_json_lines(data: bytes, encoding: str | None) -> Contents:
    notes: list[str] = []
    decoder = json.JSONDecoder(object_pairs_hook=tuple)
    found: dict[str, dict[int, object]] = {}
    lines = []
    for number, line in enumerate(io.StringIO(decode(data, encoding, notes), newline=None), 1):
        if not (line := trim(line)):
            continue
        try:
            record = decoder.decode(line)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, tuple):
            raise ValueError(
                f"The file is JSON, but line {number} is not one whole record. Save it as JSON "
                'Lines, with a record such as {"arm": "a", "y": 1} on each line.'
            )
        lines.append(number)
        for name, value in record:
            cells = found.setdefault(name, {})
            cells[number] = _REPEATED if number in cells else value
    index = pd.Index(lines, name="line")

    def load(name: str) -> Column:
        cells = [_cell(found[name].get(line)) for line in lines]
        return Column(name, pd.Series(cells, index, dtype=object))

    return Contents([LazyColumn(name, partial(load, name), "line") for name in found], notes)


def _cell(value: object) -> object:
    if isinstance(value, bool):  # as a Python value, true would be the same cell as 1
        return str(value).upper()
    if isinstance(value, list | tuple):
        return NESTED
    return "" if value is None else value
