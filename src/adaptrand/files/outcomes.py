"""What codes stand for: the level that counts as an event, and codes for a missing value."""

import re

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._validation import either, may_be_missing_code, means_missing, spell
from adaptrand.files.cells import MISSING, Column, as_text, fold, trim

_YES = ("yes", "y", "true", "t", "checked", "ja", "oui", "si", "sí", "sì", "sim")
_NO = ("no", "n", "false", "f", "unchecked", "nein", "nee", "nej", "non", "não", "nao")
_ANSWERS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_SENTINEL = re.compile(r"-\d+|9+[6-9]|9|77+|88+")
_MOST_SHOWN = 8


def answer(text: str) -> float | None:
    """1 for yes and its kin, 0 for no and its kin."""
    return _ANSWERS.get(fold(text))


def labels_of_missing_codes(column: Column) -> list[str]:
    labels = column.value_labels.items()
    return [
        trim(s) for code, s in labels if means_missing(s) and _SENTINEL.fullmatch(as_text(code))
    ]


def without_codes(column: Column, codes: list[str], notes: list[str]) -> Column:
    """The column with no value wherever it has one of these codes, or a code of that label."""
    if not codes:
        return column
    found = np.any([_matches(column, code) for code in codes], axis=0)
    if not found.any():
        return column
    rows = column.spread(found)
    listed = _listed(column, np.flatnonzero(found).tolist())
    notes.append(f"In {column.name!r}, {listed} was read as missing ({rows.sum()} of the rows).")
    cells = column.cells.astype(object) if column.cells.dtype.kind in "iub" else column.cells
    return Column(column.name, cells.mask(rows), column.place, column.value_labels)


def check_labelled_codes(column: Column, values: FloatArray) -> list[str]:
    """Refuse numbers whose labels say that there was no answer. Returns warnings of lesser ones."""
    labelled = [i for i in _levels(column) if _label(column, i)]
    others = np.delete(values, labelled)
    others = others[~np.isnan(others)]
    warnings = []
    for i in labelled:
        # Beside one other label, 'refused' is as likely to be the outcome itself.
        worded = means_missing(_label(column, i)) and len(labelled) + len(others) > 2
        apart = len(others) > 0 and not others.min() <= values[i] <= others.max()
        sentinel = bool(_SENTINEL.fullmatch(column.texts[i]))
        remedy = f"If it means missing, pass {_as_missing(column, i)}"
        if worded and sentinel:
            column.refuse(
                i,
                f"is labelled {_label(column, i)!r}. {remedy}; if it is a value, pass "
                f"{spell('missing_codes', 'none')}.",
            )
        if worded or (sentinel and apart and abs(values[i]) > 9):
            warnings.append(
                f"In {column.name!r}, {_listed(column, [i])} was read as a number. {remedy}."
            )
    return warnings


def code_events(
    column: Column, event: str, partial: bool, notes: list[str], warnings: list[str]
) -> FloatArray:
    """1 for each distinct cell that is ``event``, by code or label, and 0 for other levels.

    A ``partial`` column is one batch of many, which may well have no event.
    """
    levels = _levels(column, keep=event)
    hit = _matches(column, event)
    if not hit.any() and answer(event) is not None:
        answers = [answer(_name(column, i)) for i in range(len(hit))]
        hit = np.array(answers) == answer(event)
    events = [i for i in levels if hit[i]]
    rest = [i for i in levels if not hit[i]]
    if len({fold(_name(column, i)) for i in events}) > 1 and column.value_labels:
        raise ValueError(f"--event {event!r} could be any of {_listed(column, events)}.")
    kinds = {fold(_name(column, i)) for i in rest}
    if not events and fold(event) not in map(fold, column.value_labels.values()):
        absent = f"--event: {column.name!r} has no level {event!r}, only {_listed(column, rest)}."
        if not partial or len(kinds) > 1:
            raise ValueError(f"{absent} Name one of them.")
        warnings.append(f"{absent} Check its spelling.")
    if len(kinds) > 1:
        for i in rest:
            if means_missing(_name(column, i)) or may_be_missing_code(column.texts[i]):
                warnings.append(
                    f"In {column.name!r}, {_listed(column, [i])} counts as no event. If it means "
                    f"missing, pass {_as_missing(column, i)}."
                )
    values = np.full(len(hit), np.nan)
    values[events] = 1
    values[rest] = 0
    notes.append(_coding(column, values))
    return values


def code_answers(column: Column, notes: list[str]) -> FloatArray | None:
    """1 for yes and 0 for no, or None if the cells are not such words."""
    if column.cells.dtype.kind in "fiu":
        return None
    first = next((text for text in column.texts if not MISSING.fullmatch(text)), "")
    if not first[:1].isalpha():
        return None
    levels = _levels(column)
    if any(column.texts[i][0].isdigit() for i in levels):
        return None
    answers = [answer(column.texts[i]) for i in levels]
    if None in answers:
        odd = levels[answers.index(None)]
        column.refuse(
            odd,
            f"is not a number, nor yes or no. The levels are {_listed(column, levels)}. Name the "
            "one that counts with --event, and any that mean missing with --missing-codes.",
        )
    values = np.full(len(column.distinct), np.nan)
    values[levels] = answers
    notes.append(_coding(column, values))
    return values


def show_codes(column: Column, values: FloatArray, notes: list[str], warnings: list[str]) -> None:
    """Say what the numbers of a labelled outcome stand for."""
    labelled = sorted((i for i in _levels(column) if _label(column, i)), key=lambda i: values[i])
    if not labelled:
        return
    said = f"The outcome {column.name!r} was read as its codes: {_listed(column, labelled)}."
    answers = [answer(_label(column, i)) for i in labelled]
    if 1 in answers and 0 in answers[answers.index(1) :]:
        yes = _label(column, labelled[answers.index(1)])
        warnings.append(
            f"{said} So a positive effect means less of {yes!r}. To count it, pass --event {yes}."
        )
    elif set(values[~np.isnan(values)]) <= {0, 1}:
        notes.append(said)
    else:
        notes.append(f"{said} To count one level, pass --event.")


def _levels(column: Column, keep: str = "") -> list[int]:
    return [
        i
        for i, text in enumerate(column.texts)
        if not MISSING.fullmatch(text) or "" != text == keep
    ]


def _label(column: Column, i: int) -> str:
    """A cell's value label, if that says more than the cell."""
    label = trim(column.value_labels.get(column.distinct[i], ""))
    return "" if label == column.texts[i] else label


def _name(column: Column, i: int) -> str:
    return _label(column, i) or column.texts[i]


def _matches(column: Column, wanted: str) -> np.ndarray:
    def key(text: str) -> str | float:
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return fold(text)

    target = key(wanted)
    found = [key(text) == target for text in column.texts]
    for i in range(len(found)) if column.value_labels else ():
        found[i] |= key(_name(column, i)) == target
    return np.array(found)


def _as_missing(column: Column, i: int) -> str:
    """The option that declares distinct cell ``i`` missing."""
    item = f"{column.name}={column.texts[i]}"
    typed = item if re.fullmatch(r"[-\w.=]+", item) else repr(item)
    keyword = spell("missing_codes", {column.name: column.texts[i]})
    return either(keyword, f"--missing-codes {typed}")


def _listed(column: Column, positions: list[int]) -> str:
    shown = [
        f"{column.texts[i]} = {label!r}" if (label := _label(column, i)) else repr(column.texts[i])
        for i in positions[:_MOST_SHOWN]
    ]
    more = len(positions) - len(shown)
    return ", ".join(shown) + f" and {more} more" * bool(more)


def _coding(column: Column, values: FloatArray) -> str:
    parts = [
        f"{_listed(column, positions)} as {value}"
        for value in (1, 0)
        if (positions := np.flatnonzero(values == value).tolist())
    ]
    return f"The outcome {column.name!r} counts {' and '.join(parts) or 'nothing'}."
