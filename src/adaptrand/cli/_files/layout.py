"""Finds the header and the rows of data in a grid of cells, from a text file or a sheet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_high

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, IntArray
from adaptrand._validation import first_true
from adaptrand.cli._files.cells import Column, as_text, fold

HEADER_SEARCH_ROWS = 100
_FIGURE = re.compile(r"[-+]?[\d.,]*\d\s?%?")
_SUMMARY = re.compile(r"(grand ?)?totals?:?|(sum|summe|gesamt|average|mean):?", re.IGNORECASE)


@dataclass
class Grid:
    """Rows of cells, padded with empty text. ``lengths`` are a text file's field counts."""

    cells: np.ndarray
    lines: IntArray
    place: str
    lengths: IntArray | None = None

    def texts(self, row: int) -> list[str]:
        return [as_text(cell) for cell in self.cells[row]]


def count_matches(row: Sequence[str], expected: Sequence[str]) -> int:
    return len({fold(text) for text in row if text} & {fold(name) for name in expected})


def has_figures(row: Sequence[str]) -> bool:
    return any(_FIGURE.fullmatch(text) for text in row)


def find_header(rows: Sequence[Sequence[str]], expected: Sequence[str]) -> int:
    """The row with most of the expected names, or else the first wide row of words."""
    filled = [sum(map(bool, row)) for row in rows]
    usual = median_high([count for count in filled if count] or [0])

    def merit(i: int) -> tuple[bool, int, bool, bool]:
        matches, wide = count_matches(rows[i], expected), 2 * filled[i] > usual
        return filled[i] > 0, matches, wide, not has_figures(rows[i])

    return max(range(len(rows)), key=merit)


def extract_columns(
    grid: Grid, header_row: int | None, expected: Sequence[str], notes: list[str]
) -> list[Column]:
    used = np.flatnonzero(_has_content(grid.cells))
    if not len(used):
        raise ValueError("The file is empty. It needs a header and rows of data.")
    if header_row is None:
        top = [grid.texts(row) for row in used[:HEADER_SEARCH_ROWS]]
        header = used[find_header(top, expected)]
        if header != used[0]:
            notes.append(
                f"Took {grid.place} {grid.lines[header]} as the header and skipped the text above "
                "it. If that is wrong, pass --header-row."
            )
    elif header_row in grid.lines[used]:
        header = np.searchsorted(grid.lines, header_row)
    else:
        raise ValueError(f"--header-row {header_row}: that {grid.place} is empty or past the end.")
    names = grid.texts(header)
    rows = _without_repeated_headers(grid, used[used > header], names, notes)
    rows = _without_footer(grid, rows, names, notes)
    if not len(rows):
        raise ValueError(f"There are no data below the header, {grid.place} {grid.lines[header]}.")
    _check_lengths(grid, header, rows, names)
    index = pd.Index(grid.lines[rows], name="line")
    columns = []
    for j, name in enumerate(names):
        cells = grid.cells[rows, j]
        if name:
            columns.append(Column(name, pd.Series(cells, index, dtype=object), grid.place))
        elif any(map(as_text, cells)):
            notes.append(f"Ignored column {j + 1}, which has values but no name.")
    return columns


def _has_content(cells: np.ndarray) -> BoolArray:
    found = np.zeros(len(cells), dtype=bool)
    for column in cells.T:
        undecided = np.flatnonzero(~found & (column != ""))
        found[undecided] = [as_text(cell) != "" for cell in column[undecided]]
    return found


def _without_repeated_headers(
    grid: Grid, rows: IntArray, names: list[str], notes: list[str]
) -> IntArray:
    """Drop the headers that joining files leaves behind."""
    folded = [fold(name) for name in names]
    first = next(j for j, name in enumerate(names) if name)
    cells = grid.cells[rows, first]
    headings = {name.lower() for name in names if name}
    repeats = []
    for row in rows[[i for i, cell in enumerate(cells) if as_text(cell).lower() in headings]]:
        again = [fold(text) for text in grid.texts(row)]
        if again == folded:
            repeats.append(row)
        elif sorted(again) == sorted(folded):
            raise ValueError(
                f"The header is repeated at {grid.place} {grid.lines[row]} with its columns in "
                "another order. Give every part of the file the same order."
            )
    if repeats:
        more = f" and {len(repeats) - 1} more" if len(repeats) > 1 else ""
        notes.append(f"Skipped a repeated header at {grid.place} {grid.lines[repeats[0]]}{more}.")
    return np.setdiff1d(rows, repeats, assume_unique=True)


def _without_footer(grid: Grid, rows: IntArray, names: list[str], notes: list[str]) -> IntArray:
    """Drop totals, and remarks that an empty line sets apart, from the end."""
    width = sum(map(bool, names))
    while len(rows) > 1:
        (j, first), *others = ((j, text) for j, text in enumerate(grid.texts(rows[-1])) if text)
        line, partial = grid.lines[rows[-1]], len(others) + 1 < width
        summary = (
            _SUMMARY.fullmatch(first)
            and (partial or any(_sums_up(grid.cells[rows, k]) for k, _ in others))
            and first not in map(as_text, grid.cells[rows[:-1], j])  # else it is a label
        )
        remark = partial and not others and " " in first and rows[-1] > rows[-2] + 1
        if not (summary or remark):
            break
        kind = "a row of totals" if summary else "a remark"
        notes.append(f"Skipped {grid.place} {line} ({first[:40]!r}) as {kind}.")
        rows = rows[:-1]
    return rows


def _sums_up(cells: np.ndarray) -> bool:
    """Whether the last cell is, to within rounding, the sum or mean of those above it."""
    texts = pd.Series([as_text(cell).replace(",", ".") for cell in cells])
    values = pd.to_numeric(texts, errors="coerce").astype(float)
    above, last = values.iloc[:-1], values.iloc[-1]
    return bool(np.isclose(last, [above.sum(), above.mean()], rtol=5e-3).any())


def _check_lengths(grid: Grid, header: int, rows: IntArray, names: list[str]) -> None:
    """A field too many or too few may have moved values into the wrong columns."""
    if grid.lengths is None:
        return
    lengths, declared = grid.lengths[rows], grid.lengths[header]
    named = max(j for j, name in enumerate(names) if name) + 1
    bad = (lengths < named) | _has_content(grid.cells[rows, declared:])
    uneven = lengths > max(declared, lengths.min())
    if uneven.any() and not _has_content(grid.cells[rows, named - 1 : named]).all():
        bad |= uneven  # its empty extra field could be the last column's, pushed along
    if bad.any():
        row = first_true(bad)
        raise ValueError(
            f"Line {grid.lines[rows[row]]} has {lengths[row]} field{'s' * int(lengths[row] != 1)} "
            f"but the header, line {grid.lines[header]}, has {declared}. Give it one for each "
            "column and quote any value that holds the delimiter, or pass --delimiter or "
            "--header-row."
        )
