"""Finds the header and the rows of data in a grid of cells, from a text file or a sheet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_high

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, IntArray
from adaptrand._validation import first_true, spell
from adaptrand.files.cells import Column, as_text, fold

HEADER_SEARCH_ROWS = 100
_FIGURE = re.compile(r"[-+]?[\d.,]*\d\s?%?")
_SUMMARY = re.compile(
    r"((grand|sub)[- ]?)?totals?:?|(sum|summe|gesamt|average|mean):?"
    r"|((grand |sub)?totals?\b[a-z ]*|sum|summe|gesamt|average|mean|count)\s*[:=(][\sn=]*[\d.,]+.*",
    re.IGNORECASE,
)
# An id is held to a stricter test than a label, because enrolment cannot be undone.
_NOT_AN_ID = re.compile(
    r"((grand|sub)[- ]?)?totals?([\s:=(].*)?|.*\stotals?:?|gesamt\w*(\W.*)?"
    r"|(sum|summe|average|mean|median|count|overall)(( of [a-z ]+)? [\d.,]+|\s*[:=(].*)?"
    r"|(n|number of [a-z ]+)\s*[:=].*|end of (report|file|list|data)"
    r"|\(?[\d.,]+ (rows?|records?|participants|patients|subjects|responses|units)\b.*",
    re.IGNORECASE,
)
_IMPORT_ID = '{"importid"'
# Qualtrics' own columns, as its row of questions words them.
_QUALTRICS = (
    *("response id", "responseid", "start date", "end date", "recorded date", "ip address"),
    *("recipient email", "user language", "distribution channel", "duration (in seconds)"),
)


@dataclass
class Grid:
    """Rows of cells, padded with empty text. ``lengths`` are a text file's field counts."""

    cells: np.ndarray
    lines: IntArray
    place: str
    lengths: IntArray | None = None

    def texts(self, row: int) -> list[str]:
        return [as_text(cell) for cell in self.cells[row]]

    def texts_of(self, rows: IntArray) -> list[list[str]]:
        return [self.texts(row) for row in rows]

    def column(self, name: str, j: int, rows: IntArray, index: pd.Index) -> Column:
        return Column(name, pd.Series(self.cells[rows, j], index, dtype=object), self.place)

    def column_number(self, j: int) -> int:
        return j + 1

    def explain_emptiness(self) -> str:
        return ""

    def occupied(self, rows: IntArray) -> IntArray:
        """The columns that may hold something in these rows."""
        return np.flatnonzero((self.cells != "")[rows].any(axis=0))

    def filled_rows(self) -> BoolArray:
        return self.has_content(np.arange(len(self.lines)))

    def has_row_names(self, header: int, rows: IntArray) -> bool:
        """Whether each row starts with a name that has no cell in the header, as R writes."""
        return False

    def texts_down(self, j: int, rows: IntArray) -> pd.Series:
        column = self.column("", j, rows, pd.RangeIndex(len(rows)))
        return column.spread(column.texts, object)

    def has_content(self, rows: IntArray, first_column: int = 0) -> BoolArray:
        found = np.zeros(len(rows), dtype=bool)
        for j in self.occupied(rows):
            if j >= first_column and len(undecided := np.flatnonzero(~found)):
                found[undecided] = self.texts_down(j, rows[undecided]) != ""
        return found

    def starting_with(self, words: Sequence[str], j: int, rows: IntArray) -> IntArray:
        """The rows whose cell in column ``j`` is one of these words, or opens Qualtrics' ids."""
        texts = self.texts_down(j, rows).str.lower()
        return rows[texts.isin([word.lower() for word in words]) | texts.str.startswith(_IMPORT_ID)]


def refuse_summaries(ids: pd.Series) -> None:
    """Stop at an id such as "Total: 2", or the column's own name, wherever it stands."""
    heading = fold(str(ids.name))
    for line, text in ids.dropna().items():
        if _NOT_AN_ID.fullmatch(text) or fold(text) == heading:
            raise ValueError(
                f"Column {ids.name!r}, line {line}: {text!r} looks like a summary or a heading, "
                "not a unit. Delete that row. If it is a unit, give it on its own with --id."
            )


def count_matches(row: Sequence[str], expected: Sequence[str]) -> int:
    return len(set(map(fold, filter(None, row))).intersection(map(fold, expected)))


def has_figures(row: Sequence[str]) -> bool:
    return any(_FIGURE.fullmatch(text) for text in row)


def find_header(rows: Sequence[Sequence[str]], expected: Sequence[str]) -> int:
    """The row with most of the expected names, or else the first wide row of words."""
    filled = [sum(map(bool, row)) for row in rows]
    usual = median_high([count for count in filled if count] or [0])
    # With no names to look for, a title of a few cells is told from the header by its width. That
    # is safe only if the data cannot pass for a header too.
    data_have_figures = not expected and 2 * sum(map(has_figures, rows)) >= len(rows)

    def merit(i: int) -> tuple[bool, int, bool, bool, bool]:
        is_wide = 2 * filled[i] > usual
        is_full = data_have_figures and filled[i] >= usual
        matches = count_matches(rows[i], expected)
        return filled[i] > 0, matches, is_wide, not has_figures(rows[i]), is_full

    return max(range(len(rows)), key=merit)


def extract_columns(
    grid: Grid, header_row: int | None, expected: Sequence[str], notes: list[str]
) -> list[Column]:
    used = np.flatnonzero(grid.filled_rows())
    if not len(used):
        raise ValueError(
            f"The file is empty. It needs a header and rows of data.{grid.explain_emptiness()}"
        )
    if header_row is None:
        top = grid.texts_of(used[:HEADER_SEARCH_ROWS])
        header = used[find_header(top, expected)]
        if header != used[0]:
            notes.append(
                f"Took {grid.place} {grid.lines[header]} as the header and skipped the text above "
                f"it. If that is wrong, pass {spell('header_row')}."
            )
    elif header_row in grid.lines[used]:
        header = np.searchsorted(grid.lines, header_row)
    else:
        raise ValueError(
            f"{spell('header_row', header_row)}: that {grid.place} is empty or past the end."
        )
    names = grid.texts(header)
    rows = _without_extra_headers(grid, used[used > header], header, notes)
    rows = _without_footer(grid, rows, names, notes)
    if not len(rows):
        raise ValueError(
            f"There are no data below the header, {grid.place} {grid.lines[header]}."
            f"{grid.explain_emptiness()}"
        )
    if grid.has_row_names(header, rows):
        notes.append("Ignored the first field of each row, a row name as R's write.table writes.")
        names = ["", *names]
        first = 1
    else:
        _check_lengths(grid, header, rows, names)
        first = 0
    if not all(names[first:]):
        for j in grid.occupied(rows):
            unnamed = first <= j < len(names) and not names[j]
            if unnamed and any(any(grid.texts_down(j, some)) for some in (rows[:100], rows)):
                notes.append(
                    f"Ignored column {grid.column_number(j)}, which has values but no name."
                )
    index = pd.Index(grid.lines[rows], name="line")
    return [grid.column(name, j, rows, index) for j, name in enumerate(names) if name]


def _without_extra_headers(grid: Grid, rows: IntArray, header: int, notes: list[str]) -> IntArray:
    """Drop the headers that joining files leaves behind, and those that Qualtrics adds."""
    if not len(rows):
        return rows
    names = grid.texts(header)
    folded = _folded(names)
    first = next(j for j, name in enumerate(names) if name)
    suspects = grid.starting_with([*filter(None, names), _IMPORT_ID], first, rows)
    repeats = []
    qualtrics = []
    if len(suspects):
        # A label may be spelled like a heading in many rows, so the last column sifts them first.
        last = grid.texts_down(len(folded) - 1, suspects).map(fold)
        suspects = suspects[[text in folded or text.startswith(_IMPORT_ID) for text in last]]
    for row in suspects:
        again = _folded(grid.texts(row))
        if again == folded:
            repeats.append(row)
        elif sorted(again) == sorted(folded):
            raise ValueError(
                f"The header is repeated at {grid.place} {grid.lines[row]} with its columns in "
                "another order. Give every part of the file the same order."
            )
        elif again[first].startswith(_IMPORT_ID):
            qualtrics.append(row)
    for at in np.searchsorted(rows, [header, *repeats], side="right"):
        if at < len(rows) and (
            (at + 1 < len(rows) and rows[at + 1] in qualtrics)
            or _are_questions(grid.texts(rows[at]), folded)  # a workbook has no row of ids
        ):
            qualtrics.append(rows[at])
    if repeats:
        more = f" and {len(repeats) - 1} more" if len(repeats) > 1 else ""
        notes.append(f"Skipped a repeated header at {grid.place} {grid.lines[repeats[0]]}{more}.")
    if qualtrics:
        lines = " and ".join(f"{grid.place} {line}" for line in grid.lines[np.unique(qualtrics)])
        notes.append(f"Skipped {lines}, which Qualtrics adds to its header.")
    return np.delete(rows, np.searchsorted(rows, repeats + qualtrics))


def _folded(texts: list[str]) -> list[str]:
    width = max(j for j, text in enumerate(texts) if text) + 1
    return [fold(text) for text in texts[:width]]


def _are_questions(texts: list[str], folded_names: list[str]) -> bool:
    return any(
        text.lower() in _QUALTRICS and (fold(text) == name or re.fullmatch(r"v\d+", name))
        for text, name in zip(texts, folded_names, strict=False)
    )


def _without_footer(grid: Grid, rows: IntArray, names: list[str], notes: list[str]) -> IntArray:
    """Drop totals, and remarks that an empty line sets apart, from the end."""
    width = sum(map(bool, names))
    while len(rows) > 1:
        filled = {j: text for j, text in enumerate(grid.texts(rows[-1])) if text}
        j, *others = filled
        first = filled[j]
        line = grid.lines[rows[-1]]
        partial = len(filled) < width
        summary = (
            _SUMMARY.fullmatch(first)
            and (partial or any(_sums_up(grid.texts_down(k, rows)) for k in others))
            and first not in grid.texts_down(j, rows[:-1]).to_numpy()  # else it is a label
        )
        remark = partial and not others and " " in first and rows[-1] > rows[-2] + 1
        if not (summary or remark):
            break
        kind = "a row of totals" if summary else "a remark"
        notes.append(f"Skipped {grid.place} {line} ({first[:40]!r}) as {kind}.")
        rows = rows[:-1]
    return rows


def _sums_up(texts: pd.Series) -> bool:
    """Whether the last cell is the sum or mean of the numbers above it, or counts the labels."""
    values = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").astype(float)
    above, last = values.iloc[:-1], values.iloc[-1]
    summaries = [above.sum(), above.mean()] if above.notna().any() else [len(above)]
    return bool(np.isclose(last, summaries, rtol=5e-3).any())


def _check_lengths(grid: Grid, header: int, rows: IntArray, names: list[str]) -> None:
    """A field too many or too few may have moved values into the wrong columns."""
    if grid.lengths is None:
        return
    lengths = grid.lengths[rows]
    declared = grid.lengths[header]
    named = max(j for j, name in enumerate(names) if name) + 1
    bad = lengths < named
    longer = lengths > declared
    bad[longer] = grid.has_content(rows[longer], declared)
    uneven = lengths > max(declared, lengths.min())
    if uneven.any() and (grid.texts_down(named - 1, rows) == "").any():
        bad |= uneven  # its empty extra field could be the last column's, pushed along
    if bad.any():
        row = first_true(bad)
        raise ValueError(
            f"Line {grid.lines[rows[row]]} has {lengths[row]} field{'s' * int(lengths[row] != 1)} "
            f"but the header, line {grid.lines[header]}, has {declared}. Give it one for each "
            "column and quote any value that holds the delimiter, or pass "
            f"{spell('delimiter')} or {spell('header_row')}."
        )
