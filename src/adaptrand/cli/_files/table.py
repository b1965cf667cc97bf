"""A file's columns, each interpreted only when a command says what it is for."""

import re
import unicodedata
from functools import cache

import numpy as np
import pandas as pd

from adaptrand._validation import suggest
from adaptrand.cli._files import numbers, times
from adaptrand.cli._files.cells import MISSING, Column, Contents, Unreadable, fold, trim
from adaptrand.cli._files.options import ReadOptions

_CODE = re.compile(r"0\d+")
_CURRENCY = "$€£¥₹ \xa0"


class Table:
    """Columns of a file. Accessors return a Series indexed by the line in that file.

    ``columns`` holds the header's names. ``notes`` holds sentences about what was inferred or
    skipped, and grows as columns are read, so print it last.
    """

    def __init__(self, contents: Contents, options: ReadOptions) -> None:
        self.columns = [column.name for column in contents.columns]
        self.notes = contents.notes
        self._columns = contents.columns
        self._date_order = options.date_order
        marks = cache(lambda: numbers.proven_marks(contents.columns))
        self._decimals = numbers.DecimalContext(options.decimal, contents.delimiter, marks)

    def __len__(self) -> int:
        return len(self._columns[0].cells)

    def find(self, name: str, flag: str | None = None) -> str:
        """The header's own spelling of ``name``, which ``flag`` asked for."""
        asker = f"{flag}: the" if flag else "The"
        found = [i for i, own in enumerate(self.columns) if own == name]
        found = found or [i for i, own in enumerate(self.columns) if fold(own) == fold(name)]
        if not found:
            raise ValueError(f"{asker} file has no column {name!r}. {suggest(name, self.columns)}")
        own = self.columns[found[0]]
        if len(found) > 1:
            raise ValueError(
                f"{asker} file has two columns that match {name!r}: {own!r} and "
                f"{self.columns[found[1]]!r}. Rename or delete one."
            )
        if own != name:
            self._note(f"Used the column {own!r} for {name!r}.")
        return own

    def labels(self, name: str, ids: bool = False) -> pd.Series:
        """Text as written. Unless these are ``ids``, two spellings of one label are an error."""
        column = self._column(name)
        texts = column.texts
        if column.value_labels:
            texts = _apply_value_labels(column)
        if not ids:
            _refuse_respellings(column, texts)
        return column.spread([text or None for text in texts], object)

    def numbers(self, name: str) -> pd.Series:
        """Floats, with NaN where a value is missing."""
        return self._numbers(self._column(name))

    def _numbers(self, column: Column, remedy: str = "") -> pd.Series:
        if column.cells.dtype.kind == "f" and not np.isinf(column.cells).any():
            return column.cells.astype(np.float64).rename(column.name)
        return column.spread(numbers.read_numbers(column, self._decimals, remedy=remedy))

    def probabilities(self, name: str) -> pd.Series:
        """Floats from 0 to 1, written as such or with a percent sign."""
        column = self._column(name)
        values = numbers.read_numbers(column, self._decimals, percent=True)
        column.refuse_any(
            (values < 0) | (values > 1),
            "is not a probability from 0 to 1. Write percentages with their sign, as in 25%.",
        )
        if {text.endswith("%") for text in _present(column)} == {True, False}:
            self._note(
                f"Column {column.name!r} mixes percentages and numbers; 0.5 was read as 50%."
            )
        return column.spread(values)

    def times(self, name: str) -> pd.Series:
        """Values to sort by: numbers, or dates and times."""
        column = self._column(name)
        if column.cells.dtype.kind in "Mi":
            return column.cells.rename(column.name)
        present = _present(column)
        if not numbers.are_plain(present) and 2 * sum(map(numbers.is_number, present)) < len(
            present
        ):
            return column.spread(times.read_times(column, self._date_order))
        values = self.numbers(name)
        if values.max() >= 2**53 and all(map(str.isdecimal, column.texts)):
            return column.spread([int(text) for text in column.texts])  # floats would tie
        return values

    def covariate(self, name: str, kind: str | None = None) -> pd.Series:
        """Numbers or text, as the values show or as ``kind`` says: number, text or time."""
        column = self._column(name)
        remedy = "" if kind else " If the column holds categories, name it in --text."
        kind = kind or self._covariate_kind(column)
        if kind == "number":
            return self._numbers(column, remedy)
        if kind == "time":
            return self.times(name)
        if kind != "text":
            raise ValueError(f"kind must be 'number', 'text' or 'time', not {kind!r}.")
        labels = self.labels(name)
        for i, text in enumerate(column.texts):
            if text and MISSING.fullmatch(text):
                self._note(
                    f"Column {column.name!r} is text, so {text!r} at {column.where(i)} is a "
                    "category. Leave the cell empty if the value is missing."
                )
        return labels

    def _covariate_kind(self, column: Column) -> str:
        if column.value_labels:
            if all(cell in column.value_labels for cell in column.distinct if pd.notna(cell)):
                self._note(f"Column {column.name!r} has value labels and was read as categories.")
                return "text"
            self._note(f"Column {column.name!r} is only partly labelled and was read as numbers.")
        if column.cells.dtype.kind in "fiub" or numbers.is_boolean(column):
            return "number"
        present = _present(column)
        if code := next(filter(_CODE.fullmatch, present), None):
            self._note(f"Column {column.name!r} has codes such as {code!r} and was read as text.")
            return "text"
        if numbers.are_plain(present):
            return "number"
        numeric = [numbers.is_number(text.strip(_CURRENCY)) for text in column.texts]
        # Counted by rows and by distinct values: a 0/1 column has few of the latter, and a
        # column full of "unknown" few of the former.
        rows = column.spread([not MISSING.fullmatch(text) for text in column.texts]).sum()
        if 2 * sum(numeric) >= len(present) or 2 * column.spread(numeric).sum() >= rows:
            return "number"
        if any(numeric):
            self._note(f"Column {column.name!r} mixes words and numbers and was read as text.")
        elif all(map(times.looks_like_date, present)):
            self._note(f"Column {column.name!r} holds dates; each was read as a category.")
        return "text"

    def _column(self, name: str) -> Column:
        column = self._columns[self.columns.index(self.find(name))]
        if column.cells.dtype == object:
            for i, cell in enumerate(column.distinct):
                if isinstance(cell, Unreadable):
                    column.refuse(i, cell.problem)
        return column

    def _note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)


def _present(column: Column) -> list[str]:
    return [text for text in column.texts if len(text) > 3 or not MISSING.fullmatch(text)]


def _apply_value_labels(column: Column) -> list[str]:
    named = zip(column.distinct, column.texts, strict=True)
    texts = [trim(column.value_labels.get(cell, "")) or text for cell, text in named]
    column.refuse_any(
        pd.Index(texts).duplicated(),
        "has the same value label as another code. Give each code its own label.",
    )
    return texts


def _refuse_respellings(column: Column, texts: list[str]) -> None:
    seen: dict[object, int] = {}
    for i, text in enumerate(texts):
        value = numbers.exact_value(text)
        words = tuple(unicodedata.normalize("NFC", text).casefold().split())
        first = seen.setdefault(words if value is None else value, i)
        if texts[first] != text:
            how = "case, spacing or encoding" if value is None else "how the number is written"
            raise ValueError(
                f"Column {column.name!r} has {texts[first]!r} at {column.where(first)} and "
                f"{text!r} at {column.where(i)}, which differ only in {how}. Spell them alike if "
                "they are the same, or rename one."
            )
