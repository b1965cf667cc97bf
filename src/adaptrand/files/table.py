"""A file's columns, each interpreted only when a command says what it is for."""

import re
from collections.abc import Iterable, Sequence
from functools import cache
from numbers import Real

import numpy as np
import pandas as pd

from adaptrand._validation import called, either, spell, suggest
from adaptrand.files import numbers, outcomes, times
from adaptrand.files.cells import (
    EXACT_INTEGERS,
    MISSING,
    Column,
    Contents,
    Unreadable,
    as_text,
    fold,
    trim,
)
from adaptrand.files.labels import (
    SUSPECT,
    blank_missing,
    merge_lookalikes,
    refuse_respellings,
    unescape,
)
from adaptrand.files.options import NO_CODES, ReadOptions
from adaptrand.files.text_column import parse_together

_CODE = re.compile(r"0\d+")
_CURRENCY = "$€£¥₹ \xa0"


class Table:
    """Columns of a file. Accessors return a Series indexed by the line in that file.

    ``columns`` holds the header's names, and ``all_columns`` adds those found only by name.
    ``notes`` holds sentences about what was inferred or skipped, and grows as columns are read, so
    print it last. ``warnings`` does the same for what was probably misread.
    """

    def __init__(self, contents: Contents, options: ReadOptions) -> None:
        self.columns = [column.name for column in contents.columns]
        self.notes = contents.notes
        self.has_layout = contents.has_layout
        self._columns = [*contents.columns, *contents.on_request]
        self.all_columns = [column.name for column in self._columns]
        self.warnings: list[str] = []
        self.declared: set[str] = set()  # labels that the user listed, and so no slips
        self.date_order = options.date_order
        self.missing_codes = options.listed_codes()
        marks = cache(lambda: numbers.proven_marks(contents.columns))
        self._decimals = numbers.DecimalContext(options.decimal, contents.delimiter, marks)

    def __len__(self) -> int:
        return len(self._columns[0])

    def find(self, name: str, flag: str | None = None) -> str:
        """The header's own spelling of ``name``, which ``flag`` asked for."""
        asker = f"{flag}: the" if flag else "The"
        found = [own for own in self.all_columns if own == name]
        found = found or [own for own in self.all_columns if fold(own) == fold(name)]
        if not found:
            hint = suggest(name, self.all_columns)
            raise ValueError(f"{asker} file has no column {name!r}. {hint}")
        own = found[0]
        if len(found) > 1:
            raise ValueError(
                f"{asker} file has two columns that match {name!r}: {own!r} and {found[1]!r}. "
                "Rename or delete one."
            )
        if own != name:
            self._note(f"Used the column {own!r} for {name!r}.")
        return own

    def read_ahead(self, names: Iterable[str]) -> None:
        """Prepare the columns of these names together, which is quicker than one by one."""
        wanted = set(map(fold, names))
        columns = [column for column in self._columns if fold(column.name) in wanted]
        parse_together(columns, self._decimals.given)

    def labels(self, name: str, ids: bool = False) -> pd.Series:
        """Text as written. Unless these are ``ids``, two spellings of one label are an error."""
        column = self.column(name)
        return column.spread(self._labels(column, ids), object)

    def factor(self, name: str) -> pd.Series:
        """The labels as a categorical, whose categories are sorted."""
        column = self.column(name)
        return column.spread(self._labels(column), "category")

    def _labels(self, column: Column, ids: bool = False) -> list[str | None]:
        texts = _apply_value_labels(column) if column.value_labels else column.texts
        texts = blank_missing(column, texts)
        if not ids:
            texts = merge_lookalikes(texts)
            refuse_respellings(column, texts, self.declared, self.notes)
        return [text or None for text in unescape(column, texts, self.notes)]

    def check_labels(self, name: str, meant: Sequence[str] = ()) -> None:
        """Warn of labels that look like a missing value, unless they are ``meant``."""
        column = self.column(name)
        texts = _apply_value_labels(column) if column.value_labels else column.texts
        suspect = SUSPECT.union(outcomes.labels_of_missing_codes(column))
        if found := suspect.intersection(texts).difference(meant):
            for i, text in enumerate(blank_missing(column, texts)):
                if text in found:
                    self.warnings.append(
                        f"In {column.name!r}, {text!r} at {column.where(i)} was read as a label. "
                        "If the value is missing, leave the cell empty."
                    )

    def label_order(self, name: str) -> list[str]:
        """A factor's levels as the file lists them, or value labels in the order of their codes."""
        column = self.column(name)
        labels = column.value_labels
        if column.is_factor or any(isinstance(code, str) for code in labels):
            return [trim(label) for label in labels.values()]
        used = [cell for cell in column.distinct if isinstance(cell, Real) and pd.notna(cell)]
        codes = sorted({*labels, *used})
        return [trim(labels.get(code, "")) or as_text(code) for code in codes]

    def outcome(self, name: str, event: str | None = None, partial: bool = False) -> pd.Series:
        """Floats: numbers, 1 for yes and 0 for no, or 1 for ``event`` and 0 for other levels.

        A ``partial`` file is one batch of many, which may have no event.
        """
        if event is None and (plain := self._plain_numbers(name)) is not None:
            return plain
        column = self._measured(name)
        if event is not None:
            values = outcomes.code_events(column, event, partial, self.notes, self.warnings)
            return column.spread(values)
        if (answers := outcomes.code_answers(column, self.notes)) is not None:
            return column.spread(answers)
        result = self._numbers(
            column, f" For a word that means missing, pass {spell('missing_codes')}."
        )
        if column.value_labels:
            values = numbers.read_numbers(column, self._decimals)
            outcomes.show_codes(column, values, self.notes, self.warnings)
        return result

    def numbers(self, name: str) -> pd.Series:
        """Floats, with NaN where a value is missing."""
        plain = self._plain_numbers(name)
        return self._numbers(self._measured(name)) if plain is None else plain

    def _plain_numbers(self, name: str) -> pd.Series | None:
        column = self.unread(name)
        return None if self._codes_for(column) else column.plain_numbers(self._decimals.given)

    def _measured(self, name: str) -> Column:
        """A column without the codes that the options give for it, or for every column."""
        column = self.column(name)
        return outcomes.without_codes(column, self._codes_for(column), self.notes)

    def blank_missing_codes(self, name: str) -> None:
        """From now on the missing codes count in this column, whatever it is read as."""
        if self._codes_for(self.unread(name)):
            self._columns[self.all_columns.index(name)] = self._measured(name)

    def _codes_for(self, column: Column) -> list[str]:
        return [
            each.code.strip()
            for each in self.missing_codes
            if each != NO_CODES and each.code.strip()
            if not each.column or self.find(each.column, called("missing_codes")) == column.name
        ]

    def _numbers(self, column: Column, remedy: str = "") -> pd.Series:
        if column.value_labels and NO_CODES not in self.missing_codes:
            values = numbers.read_numbers(column, self._decimals, remedy=remedy)
            self.warnings += outcomes.check_labelled_codes(column, values)
        if column.cells.dtype.kind == "f" and not np.isinf(column.cells).any():
            return column.cells.astype(np.float64).rename(column.name)
        return column.spread(numbers.read_numbers(column, self._decimals, remedy=remedy))

    def probabilities(self, name: str) -> pd.Series:
        """Floats from 0 to 1, written as such or with a percent sign."""
        if (plain := self._plain_numbers(name)) is not None and plain.between(0, 1).all():
            return plain
        column = self.column(name)
        values = numbers.read_numbers(column, self._decimals, percent=True)
        column.refuse_any(
            (values < 0) | (values > 1),
            "is not a probability from 0 to 1. Write percentages with their sign, as in 25%.",
        )
        if {text.endswith("%") for text in column.present} == {True, False}:
            self._note(
                f"Column {column.name!r} mixes percentages and numbers; 0.5 was read as 50%."
            )
        return column.spread(values)

    def times(self, name: str) -> pd.Series:
        """Values to sort by: numbers, or dates and times."""
        if (plain := self.unread(name).plain_times()) is not None:
            return plain.dt.tz_localize(None)
        if (plain := self._plain_numbers(name)) is not None:
            return plain
        column = self.column(name)
        if column.cells.dtype.kind in "Mi":
            return column.cells.rename(column.name)
        if (elapsed := times.read_durations(column)) is not None:
            return column.spread(elapsed)
        present = column.present
        if not _are_mostly_numbers(present):
            return self.dates(column).dt.tz_localize(None)
        values = self._numbers(column)
        if values.max() >= EXACT_INTEGERS and all(map(str.isdecimal, column.texts)):
            return column.spread([int(text) for text in column.texts])  # floats would tie
        return values

    def dates(self, column: Column) -> pd.Series:
        """Written dates and times, in UTC if they name their zones."""
        return column.spread(times.read_times(column, self.date_order, self.notes, self.warnings))

    def covariate(self, name: str, kind: str | None = None, coded: bool = False) -> pd.Series:
        """Numbers or text, as the values show or as ``kind`` says: number, text or time.

        With ``coded``, words come as a categorical. Text with numbers among it does not, since a
        model would then take it for levels unchecked.
        """
        if kind is None and (plain := self.plain_covariate(name)) is not None:
            return plain
        if kind == "number":
            return self.numbers(name)
        column = self._measured(name)
        kind = kind or self.covariate_kind(column)
        if kind == "number":
            for_a_word = either(" For a word that means missing, pass missing_codes=.", "")
            for_labels = f" If the column holds categories, name it in {spell('text')}."
            return self._numbers(column, for_a_word + for_labels)
        if kind == "time":
            return self.times(name)
        if kind != "text":
            raise ValueError(f"kind must be 'number', 'text' or 'time', not {kind!r}.")
        labels = self._labels(column)
        for i, text in enumerate(blank_missing(column, column.texts)):
            if text and MISSING.fullmatch(text):
                self._note(
                    f"Column {column.name!r} is text, so {text!r} at {column.where(i)} is a "
                    "category. Leave the cell empty if the value is missing."
                )
        are_words = coded and not any(map(numbers.is_number, column.present))
        return column.spread(labels, "category" if are_words else object)

    def plain_covariate(self, name: str) -> pd.Series | None:
        """Floats, if the column is numbers that need no interpreting and are no codes."""
        plain = self._plain_numbers(name)
        return None if plain is None or self.unread(name).has_leading_zeros(plain) else plain

    def covariate_kind(self, column: Column) -> str:
        if column.value_labels:
            if column.is_fully_labelled:
                self._note(f"Column {column.name!r} has value labels and was read as categories.")
                return "text"
            self._note(f"Column {column.name!r} is only partly labelled and was read as numbers.")
        if column.cells.dtype.kind in "fiub" or numbers.is_boolean(column):
            return "number"
        present = column.present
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
            remedy = either(" To read them as dates, pass date_order=.", "")
            self._note(f"Column {column.name!r} holds dates; each was read as a category.{remedy}")
        return "text"

    def unread(self, name: str) -> Column:
        """The column as its reader left it."""
        return self._columns[self.all_columns.index(self.find(name))]

    def column(self, name: str) -> Column:
        """The column without what the file itself marks as missing. A bad cell is an error."""
        column = self.unread(name)
        if column.refusal:
            raise ValueError(column.refusal)
        if column.warning and column.warning not in self.warnings:
            self.warnings.append(column.warning)
        if (gaps := column.bare_missing).any():
            return Column(column.name, column.cells.astype(object).mask(gaps, ""), column.place)
        column = outcomes.without_codes(column, list(column.missing_codes), self.notes)
        if column.cells.dtype == object:
            for i, cell in enumerate(column.distinct):
                if isinstance(cell, Unreadable):
                    column.refuse(i, cell.problem)
        return column

    def _note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)


def _are_mostly_numbers(texts: list[str]) -> bool:
    return numbers.are_plain(texts) or 2 * sum(map(numbers.is_number, texts)) >= len(texts)


def _apply_value_labels(column: Column) -> list[str]:
    named = zip(column.distinct, column.texts, strict=True)
    texts = [trim(column.value_labels.get(cell, "")) or text for cell, text in named]
    # Cells that are written alike, such as a blank level and a gap, are one code.
    column.refuse_any(
        pd.Index(texts).duplicated() & ~pd.Index(column.texts).duplicated(),
        "has the same value label as another code. Give each code its own label.",
    )
    return texts
