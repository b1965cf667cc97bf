"""The type of a column when nothing says what it is for.

The command reads a column as an arm, an outcome, a covariate or a time. A DataFrame has one type
for it, chosen here so that a model gives the command's numbers, or else refuses the column.
"""

import datetime as dt
import re
from collections.abc import Mapping
from decimal import Decimal

import numpy as np
import pandas as pd

from adaptrand._validation import standardise, standardise_labels
from adaptrand.files import numbers, times
from adaptrand.files.cells import EXACT_INTEGERS, MISSING, PROBED_ROWS, Column, fold
from adaptrand.files.labels import RespellingError
from adaptrand.files.outcomes import answer
from adaptrand.files.table import Table

_INTEGER = re.compile(r"0|[-+]?[1-9][0-9]*")
_INT64 = np.iinfo(np.int64)
_TRUTH = {"true", "false"}
_YES_AND_NO = {"yes", "no"}
_HOURS_AND_MINUTES = re.compile(r"\d+:\d+")
_MOST_SHOWN = 8


def as_written(table: Table, name: str) -> pd.Series:
    return standardise(table.labels(name, ids=True))


def as_numbers(table: Table, name: str) -> pd.Series:
    return _narrowed(table.numbers(name), table.unread(name))


def as_shown(table: Table, name: str) -> pd.Series:
    """The column in the first type that its cells fit."""
    if (moments := table.unread(name).plain_times()) is not None:
        return moments
    if (values := table.plain_covariate(name)) is not None:
        return _narrowed(values, table.unread(name))
    column = table.column(name)
    if not column.value_labels and column.cells.dtype.kind in "iubmM":
        return standardise_labels(column.cells)
    if not column.value_labels and column.cells.dtype.kind == "f":
        return table.numbers(name)
    for attempt in (_answers, _categories, _dates, _durations, _percentages, _identifiers):
        if (values := attempt(table, column)) is not None:
            return values
    if table.covariate_kind(column) == "number":
        return _narrowed(table.covariate(name), column)
    return standardise(_labels(table, column))


def _narrowed(values: pd.Series, column: Column) -> pd.Series:
    """Integers, if the numbers are written as such and none is missing."""
    is_whole = (values == np.floor(values)) & (values.abs() < EXACT_INTEGERS)
    if not is_whole.all() or column.head.dtype.kind == "f":
        return values
    has_mark = any(re.search("[.,]", cell) for cell in column.head if isinstance(cell, str))
    return values if has_mark else values.astype(np.int64)


def _labels(table: Table, column: Column) -> pd.Series:
    table.check_labels(column.name)
    if len(column.distinct) > PROBED_ROWS and len(column.distinct) == len(column):
        return table.labels(column.name, ids=True)
    try:
        return table.labels(column.name)
    except RespellingError as error:
        table.warnings.append(str(error))
        return table.labels(column.name, ids=True)


def _answers(table: Table, column: Column) -> pd.Series | None:
    """Yes and no as booleans. Labelled numbers count only if yes is 1 and no is 0."""
    words = set()
    truths: list[bool | None] = []
    for cell, text in zip(column.distinct, column.texts, strict=True):
        if MISSING.fullmatch(text):
            truths.append(None)
            continue
        word = column.value_labels.get(cell, text)
        value = answer(word)
        if value is None or (answer(text) is None and cell != value):
            return None
        words.add(fold(word))
        truths.append(bool(value))
    if not words or not ({True, False} <= set(truths) or words <= _TRUTH | _YES_AND_NO):
        return None  # a lone F or N is no answer
    if not (words <= _TRUTH or words == _YES_AND_NO):
        table.notes.append(
            f"Column {column.name!r} has only {', '.join(map(repr, sorted(words)))} and was read "
            "as True for yes and False for no. If these are labels, name it in text=."
        )
    return column.spread(truths, "boolean" if None in truths else bool)


def _categories(table: Table, column: Column) -> pd.Series | None:
    """Value labels and factors, sorted as the command sorts arms."""
    if not column.is_fully_labelled:
        return None
    labels = _labels(table, column)
    levels = sorted(labels.dropna().unique())
    if numbers.are_plain(levels) and "," not in "".join(levels):
        levels.sort(key=float)
    return labels.astype(pd.CategoricalDtype(levels))


def note_categories(table: Table, found: Mapping[str, pd.Series]) -> None:
    """Say once for the whole file which columns lost their codes, and which their first level."""
    coded = []
    reordered = []
    for name, values in found.items():
        if not isinstance(values.dtype, pd.CategoricalDtype):
            continue
        if not table.unread(name).is_factor:
            coded.append(repr(name))
        levels = list(values.cat.categories)
        first = next((level for level in table.label_order(name) if level in levels), None)
        if first is not None and first != levels[0]:
            reordered.append(f"{name!r} has {levels[0]!r} before {first!r}")
    if coded:
        table.notes.append(
            f"Value labels were read as categories in {_some(coded)}. For a column's codes, as an "
            "outcome needs, name it in numbers=."
        )
    if reordered:
        table.notes.append(
            f"Categories are sorted, so unlike in the file, {_some(reordered)}. The first arm is "
            "the reference, unless you pass reference= to fit."
        )


def _some(items: list[str]) -> str:
    more = len(items) - _MOST_SHOWN
    return ", ".join(items[:_MOST_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _dates(table: Table, column: Column) -> pd.Series | None:
    """A column that is mostly dates must be dates throughout."""
    examples = column.present[:PROBED_ROWS]
    dates = sum(times.is_surely_date(text, table.date_order) for text in examples)
    return table.dates(column) if 2 * dates > len(examples) else None


def _durations(table: Table, column: Column) -> pd.Series | None:
    """Durations, and times of day as the time since midnight."""
    has_durations = any(isinstance(cell, dt.timedelta) for cell in column.distinct)
    are_clocks = bool(column.present) and all(map(times.is_time_of_day, column.present))
    if not (has_durations or are_clocks):
        return None
    elapsed = table.times(column.name) - pd.Timestamp("1970-01-01")
    if all(map(_HOURS_AND_MINUTES.fullmatch, column.present)):
        table.notes.append(
            f"Column {column.name!r} was read as hours and minutes. If {column.present[0]!r} means "
            "something else, name the column in text=."
        )
    return elapsed


def _percentages(table: Table, column: Column) -> pd.Series | None:
    has_sign = any(text.endswith("%") for text in column.present)
    if not (has_sign and all(map(numbers.is_number, column.present))):
        return None
    values = table.probabilities(column.name)
    table.notes.append(
        f"Column {column.name!r} has percentages, and 50% was read as 0.5. If they are labels, "
        "name it in text=."
    )
    return values


def _identifiers(table: Table, column: Column) -> pd.Series | None:
    """Whole numbers that a float would change: very long ones, and serial numbers like 007."""
    has_floats = any(isinstance(cell, float) and pd.notna(cell) for cell in column.distinct)
    if has_floats or not column.present:
        return None
    if not all(map(_INTEGER.fullmatch, column.present)):
        is_serial = len(column.distinct) == len(column) and all(map(str.isdecimal, column.present))
        return as_written(table, column.name) if is_serial else None
    largest = max(abs(Decimal(text)) for text in column.present)
    if largest < EXACT_INTEGERS:
        return None
    if largest > _INT64.max:
        return as_written(table, column.name)
    whole = [None if MISSING.fullmatch(text) else int(text) for text in column.texts]
    return column.spread(whole, "Int64" if None in whole else np.int64)
