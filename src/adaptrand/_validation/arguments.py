"""Turns what users pass into pandas objects and arrays, with errors that name the bad row."""

from collections.abc import Hashable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation.columns import STANDARD, holds_levels, standardise, unmask
from adaptrand._validation.foreign import refuse_lazy, to_pandas
from adaptrand._validation.sizes import MAX_COLUMNS, require_room
from adaptrand._validation.wording import STREAM_ROW, called, either, is_one_unit, word_row
from adaptrand.exceptions import InputError

_MOST_NUMERIC_CODES = 20
FEWER_LEVELS = "Leave it out if it is an identifier, or pool its rare levels."


def plain(label: Any) -> Any:
    """A NumPy scalar as its Python value, so that it prints and serialises plainly."""
    return label.item() if isinstance(label, np.generic) else label


def name_row(index: pd.Index, position: int) -> str:
    """'row 3', with the index label too where that differs; 'line 5' for rows from a file."""
    label = plain(index[position])
    if index.name == "line":
        return f"line {label}"
    if index.name == STREAM_ROW:
        return word_row(label, None)
    return word_row(position, None if isinstance(label, int) and label == position else label)


def at_row(index: pd.Index, position: int, form: str = " at {}") -> str:
    """' at row 3', or nothing for the one unit that a command's flags gave."""
    return "" if is_one_unit() and len(index) == 1 else form.format(name_row(index, position))


def input_error(name: str, predicate: str, row: Hashable | None = None) -> InputError:
    """The error '<name> <predicate>'. ``row`` is an index label."""
    subject = called(name)
    return InputError(f"{subject} {predicate}", subject.argument, plain(row))


def row_error(name: str, what: str, index: pd.Index, position: int, rest: str) -> InputError:
    """The error '<name> <what> at <row><rest>'. ``rest`` starts with its punctuation."""
    return input_error(name, f"{what}{at_row(index, position)}{rest}", index[position])


def first_true(flags: BoolArray) -> int:
    """Position of the first row that has a true entry."""
    return int(np.argmax(flags.reshape(len(flags), -1).any(axis=1)))


def shared_index(inputs: Mapping[str, Any]) -> pd.Index:
    """The one index of all row-wise inputs, keyed by argument name. ``None`` is skipped."""
    given = {name: value for name, value in inputs.items() if value is not None}
    for name, value in given.items():
        refuse_lazy(value, name)
        if isinstance(value, str) or not hasattr(value, "__len__"):
            raise TypeError(
                f"{name} must hold one value for each unit, not {value!r}. "
                "Pass the column itself; only from_formula takes column names."
            )
    (first, rows), *others = ((name, len(value)) for name, value in given.items())
    for name, length in others:
        if length != rows:
            raise input_error(
                name,
                f"has {length} rows but {called(first)} has {rows}. Pass one row for each unit.",
            )
    indexed = [(n, v.index) for n, v in given.items() if isinstance(v, pd.Series | pd.DataFrame)]
    if not indexed:
        return pd.RangeIndex(rows)
    first, index = indexed[0]
    for name, other in indexed[1:]:
        if not other.equals(index):
            row = next((i for i in range(rows) if other[i] != index[i]), 0)
            raise InputError(
                f"The indexes of {name} and {first} differ, first at row {row} "
                f"({plain(other[row])!r} against {plain(index[row])!r}). "
                "Align them with reindex, or pass arrays to match by position.",
                name,
                plain(index[row]),
            )
    return index


def as_series(values: Any, name: str) -> pd.Series:
    """One column, with its dtype kept."""
    values = unmask(to_pandas(values, name))
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    if getattr(values, "ndim", 1) != 1:
        raise input_error(name, f"must be one column, but its shape is {np.shape(values)}.")
    return pd.Series(values, copy=False)


def as_column(values: Any, name: str) -> Any:
    """One column: an array if it holds NumPy's plain numbers, which need no Series, or else one."""
    column = values if type(values) is np.ndarray and values.ndim == 1 else as_series(values, name)
    if isinstance(column.dtype, np.dtype) and column.dtype in STANDARD:
        return column if isinstance(column, np.ndarray) else column.to_numpy()
    return as_series(column, name)


def as_frame(values: Any, name: str) -> pd.DataFrame:
    """A table. Columns that come without names are called x0, x1, ..."""
    values = unmask(to_pandas(values, name))
    if isinstance(values, pd.Series):
        return values.to_frame("x0" if values.name is None else values.name)
    if isinstance(values, pd.DataFrame):
        frame = values
    elif isinstance(values, Mapping):
        frame = pd.DataFrame({k: _unindexed(v, name) for k, v in values.items()})
    elif np.ndim(values) in (1, 2):
        frame = pd.DataFrame(values, copy=False).infer_objects()
        frame.columns = [f"x{j}" for j in range(frame.shape[1])]
    else:
        raise input_error(name, f"must be a table, but its shape is {np.shape(values)}.")
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise input_error(name, f"has two columns called {repeated!r}. Rename or drop one.")
    return frame


def _unindexed(values: Any, name: str) -> Any:
    """A polars or pyarrow column as an array, so that it takes its neighbours' index."""
    converted = to_pandas(values, name)
    return unmask(values) if converted is values else converted.array


def suggest(word: Any, known: Sequence[Any]) -> str:
    """A sentence that offers the nearest known name, or lists them."""
    by_lower = {str(label).lower(): plain(label) for label in known}
    close = get_close_matches(str(word).lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    shown = ", ".join(repr(plain(label)) for label in known[:12])
    return f"Choose from {shown}{', ...' if len(known) > 12 else ''}."


def require_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{called(name)}: {value!r} is unknown. {suggest(value, choices)}", name)


def column(frame: pd.DataFrame, label: Hashable, name: str) -> pd.Series:
    """The column that argument ``name`` asks for."""
    if label not in frame.columns:
        hint = suggest(label, list(frame.columns))
        raise InputError(f"{called(name)}: no column {label!r}. {hint}", name)
    return frame[label]


def as_floats(values: Any, name: str, index: pd.Index, hint: str = "") -> FloatArray:
    """A numeric column as float64, with NaN for missing values. ``hint`` is a remedy for text."""
    if isinstance(series := as_column(values, name), np.ndarray):
        return series.astype(np.float64, copy=False)
    series = standardise(series)
    if series.dtype.kind in "mMc":
        raise input_error(name, f"has type {series.dtype}. Convert it to real numbers.")
    if holds_levels(series):
        numbers = pd.to_numeric(series.astype(object), errors="coerce")
        bad = (numbers.isna() & series.notna()).to_numpy()
        if bad.any():
            row = first_true(bad)
            raise input_error(
                name,
                f"must be numeric, but {name_row(index, row)} is {series.iloc[row]!r}. "
                f"Correct it or recode the column. {hint}".strip(),
                index[row],
            )
        series = numbers
    return np.asarray(series, dtype=np.float64)


def require_finite(values: FloatArray, name: str, index: pd.Index, remedy: str) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        row = first_true(~finite)
        what = "missing" if np.isnan(values[row]).any() else "infinite"
        raise row_error(name, f"is {what}", index, row, f". {remedy}")


def require_present(series: pd.Series, name: str, index: pd.Index, remedy: str) -> None:
    missing = series.isna().to_numpy()
    if missing.any():
        raise row_error(name, "is missing", index, first_true(missing), f". {remedy}")


def require_few_levels(levels: Mapping[str, int], cells: int) -> None:
    """Refuse factors, counted by name, whose indicators are too many or need too many cells."""
    if not levels:
        return
    widest = max(levels, key=levels.__getitem__)
    what, total = f"{widest} has {levels[widest]:,} levels", sum(levels.values())
    if total > MAX_COLUMNS:
        together = f" ({total:,} with the other factors')" * (len(levels) > 1)
        message = f"{what}{together}, and the limit is {MAX_COLUMNS:,}. {FEWER_LEVELS}"
        raise InputError(message, called(widest).argument)
    require_room(cells, f"{what}, which", FEWER_LEVELS)


def require_levels(series: pd.Series, name: str) -> None:
    """Refuse a column of text that was surely meant to hold numbers."""
    series = standardise(series)
    if isinstance(series.dtype, pd.CategoricalDtype) or not holds_levels(series):
        return
    # More levels than these are refused anyway, and parsing a million takes seconds.
    levels = pd.Series(series.dropna().unique()[: MAX_COLUMNS + 1], dtype=object)
    is_text = levels.map(type).isin([str, np.str_])
    numbers = pd.to_numeric(levels.where(is_text), errors="coerce")
    odd = levels[is_text & (numbers.isna() | (numbers % 1 != 0))]
    if is_text.any() and not is_text.all():
        odd, problem = levels[is_text], "mixes numbers and text"
    elif len(odd) and numbers.count() > max(_MOST_NUMERIC_CODES, len(levels) / 2):
        odd, problem = levels[numbers.isna()] if numbers.hasnans else odd, "holds numbers as text"
    else:
        return
    row = first_true(series.isin(odd[:1]).to_numpy())
    raise input_error(
        name,
        f"{problem}: {name_row(series.index, row)} is {series.iloc[row]!r}. "
        "Make it numeric, or categorical with " + either("astype('category').", "--text."),
        series.index[row],
    )
