"""Reads numbers written with either decimal mark."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand._validation import called, first_true, spell
from adaptrand.files.cells import MISSING, Column, trim

_SPACERS = " '\u2019\xa0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
_NAME = {".": "point", ",": "comma"}
_TRUTH = {"true": 1.0, "false": 0.0}


def _pattern(mark: str) -> re.Pattern[str]:
    group = f"[{_OTHER[mark]}{_SPACERS}]"
    whole = (
        rf"\d+|[1-9]\d{{0,2}}({group})(?:\d{{3}}\1)*\d{{3}}|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    )
    digits = rf"(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+\u2212]?(?:{digits})(?:[eE][-+]?\d+)?(?:\s?%)?")


_NUMBER = {mark: _pattern(mark) for mark in ".,"}
_TO_PYTHON = {
    mark: str.maketrans(mark + "\u2212", ".-", _OTHER[mark] + _SPACERS + "%") for mark in ".,"
}
_EITHER_WAY = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_SURELY_GROUPED = re.compile(r"[.,]\d+[.,]")
_NOT_PLAIN = re.compile(r"[^-+.,0-9eE]")


@dataclass(frozen=True)
class DecimalContext:
    """What, outside a column, tells its decimal mark."""

    given: str | None
    delimiter: str | None
    marks_elsewhere: Callable[[], set[str]]


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def are_plain(texts: list[str]) -> bool:
    """A quick test that every text is a number without separators or units."""
    return _plain_values(texts) is not None


def _plain_values(texts: list[str]) -> tuple[FloatArray, str] | None:
    """The values of such texts, and the one decimal mark that they use, if any."""
    joined = "".join(texts)
    marks = "".join(mark for mark in ".," if mark in joined)
    if len(marks) > 1 or _NOT_PLAIN.search(joined):  # float() also takes 1_000 and "infinity"
        return None
    if marks == ",":
        texts = [text.replace(",", ".") for text in texts]
    try:
        return np.fromiter(map(float, texts), np.float64), marks
    except ValueError:
        return None


def is_boolean(column: Column) -> bool:
    return all(text.lower() in _TRUTH or MISSING.fullmatch(text) for text in column.texts)


def exact_value(text: str) -> Decimal | None:
    """The value of a plainly written number, for telling that 1 and 1.0 are the same."""
    plain = re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)", text)
    return Decimal(text.replace(",", ".")) if plain else None


def proven_marks(columns: Sequence[Column]) -> set[str]:
    """The decimal marks of the columns whose first rows can be read in only one way."""
    proven = set()
    for column in columns:
        texts = {trim(cell) for cell in column.head if isinstance(cell, str)}
        texts = {text for text in texts if not MISSING.fullmatch(text)}
        marks = [mark for mark in ".," if all(map(_NUMBER[mark].fullmatch, texts))]
        if len(marks) == 1:
            proven.add(marks[0])
    return proven


def read_numbers(
    column: Column, context: DecimalContext, percent: bool = False, remedy: str = ""
) -> FloatArray:
    """The value of each distinct cell. ``remedy`` adds to the message about a word."""
    if column.cells.dtype.kind in "fiub":
        values = pd.Series(column.distinct).to_numpy(dtype=np.float64, na_value=np.nan)
    elif is_boolean(column):
        values = np.array([_TRUTH.get(text.lower(), np.nan) for text in column.texts])
    else:
        values = _parse(column, context, percent, remedy)
    column.refuse_any(np.isinf(values), "is infinite. Correct it or leave the cell empty.")
    return values


def _parse(column: Column, context: DecimalContext, percent: bool, remedy: str) -> FloatArray:
    values = np.full(len(column.distinct), np.nan)
    texts = column.texts
    present = np.array([len(text) > 3 or not MISSING.fullmatch(text) for text in texts])
    # A number that the format has typed owes nothing to the decimal mark.
    typed = present & np.array([type(cell) in (int, float, Decimal) for cell in column.distinct])
    values[typed] = column.distinct[typed]
    written = np.flatnonzero(present & ~typed)
    texts = [texts[i] for i in written.tolist()]
    if (plain_column := _plain_values(texts)) is not None:
        quick, mark = plain_column
        marked = (text for text in texts if mark in text)
        if (
            not mark
            or context.given == mark
            or (not context.given and not all(map(_EITHER_WAY.fullmatch, marked)))
        ):
            values[written] = quick
            return values
    mark = _decimal_mark(column, written, context, remedy)
    plain = [text.translate(_TO_PYTHON[mark]) for text in texts]
    values[written] = np.array(plain, dtype=object).astype(np.float64)
    for i in np.flatnonzero([text.endswith("%") for text in texts]):
        if not percent:
            column.refuse(
                written[i],
                "is a percentage, which is read only as a probability. Write it without the sign.",
            )
        values[written[i]] = Decimal(plain[i]).scaleb(-2)  # 33.3 / 100 is not exactly 0.333
    return values


def _decimal_mark(column: Column, written: np.ndarray, context: DecimalContext, remedy: str) -> str:
    texts = [column.texts[i] for i in written]
    marks = context.given or ".,"
    fitting = [mark for mark in marks if all(map(_NUMBER[mark].fullmatch, texts))]
    if not fitting:
        _refuse_misfit(column, written, context.given, remedy)
    unsure = next((i for i in written if _EITHER_WAY.fullmatch(column.texts[i])), None)
    if context.given or unsure is None:
        return fitting[0]
    if len(fitting) == 1:
        mark = fitting[0]
        # Beside 2.5, the cell 1,234 may be a thousand or a slip for 1.234.
        grouped = (i for i in written if _OTHER[mark] in column.texts[i])
        unsure = next(grouped, None)
        if unsure is None or any(map(_SURELY_GROUPED.search, texts)):
            return mark
    else:
        mark = column.texts[unsure][-4]  # three digits follow it
        elsewhere = context.marks_elsewhere()
        usual = mark == "." and context.delimiter != ";" and "," not in elsewhere
        if (usual or elsewhere == {mark}) and not any(_OTHER[mark] in text for text in texts):
            return mark
    inside = "," if "," in column.texts[unsure] else "."
    as_decimals = spell("decimal", _NAME[inside])
    as_thousands = spell("decimal", _NAME[_OTHER[inside]])
    column.refuse(
        unsure,
        f"is ambiguous: the {_NAME[inside]} may mark decimals (pass {as_decimals}) "
        f"or thousands (pass {as_thousands}).",
    )


def _refuse_misfit(column: Column, written: np.ndarray, given: str | None, remedy: str) -> None:
    fits = {
        mark: np.array([bool(pattern.fullmatch(column.texts[i])) for i in written])
        for mark, pattern in _NUMBER.items()
    }
    if (words := ~(fits["."] | fits[","])).any():
        column.refuse(
            written[first_true(words)],
            f"is not a number. Correct it, or write NA if the value is missing.{remedy}",
        )
    mark = given or max(fits, key=lambda mark: fits[mark].sum())
    source = f"{called('decimal')} asks for" if given else "other values in the column have"
    column.refuse(
        written[first_true(~fits[mark])],
        f"does not have the decimal {_NAME[mark]} that {source}. Use one mark throughout.",
    )
