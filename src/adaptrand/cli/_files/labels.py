"""Which cells of a column of labels are the same label, and which are none."""

import re
import unicodedata

from adaptrand.cli._files.cells import Column
from adaptrand.cli._files.numbers import are_plain

_STATA_MISSING = re.compile(r"\.[a-z]?")
_FIXED_SPACES = dict.fromkeys(map(ord, "\xa0\u2007\u202f"), " ")
SUSPECT = frozenset({"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"})


def canonical(label: str) -> str:
    """One spelling for labels that nobody could tell apart on a screen."""
    if label.isascii():
        return label
    return unicodedata.normalize("NFC", label).translate(_FIXED_SPACES)


def merge_lookalikes(texts: list[str]) -> list[str]:
    """A label that has several such spellings gets the canonical one; the rest stay as written."""
    if "".join(texts).isascii():
        return texts
    spellings: dict[str, set[str]] = {}
    for text in texts:
        spellings.setdefault(canonical(text), set()).add(text)
    merged = {text: one for one, group in spellings.items() if len(group) > 1 for text in group}
    return [merged.get(text, text) for text in texts]


def blank_missing(column: Column, texts: list[str]) -> list[str]:
    """Without Stata's dots, and without an NA that stands among numbers."""
    marks = [
        i
        for i, text in enumerate(texts)
        if len(text) in (1, 2) and (text == "NA" or _STATA_MISSING.fullmatch(text))
    ]
    if not marks:
        return texts
    blanked = list(texts)
    for i in marks:
        blanked[i] = ""
    others = [text for text in blanked if text]
    among_numbers = bool(others) and are_plain(others)
    for i in marks:
        if texts[i] == "NA" and not among_numbers:
            blanked[i] = "NA"
    return blanked
