"""Which cells of a column of labels are the same label, and which are none."""

import re
import unicodedata
from collections.abc import Collection

from adaptrand._escape import from_spreadsheet
from adaptrand._validation import are_told_apart, either, spell
from adaptrand.files.cells import Column
from adaptrand.files.numbers import are_plain, exact_value

_STATA_MISSING = re.compile(r"\.[a-z]?")
_FIXED_SPACES = dict.fromkeys(map(ord, "\xa0\u2007\u202f"), " ")
SUSPECT = frozenset({"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"})


class RespellingError(ValueError):
    """A column has two spellings of what seems to be one label."""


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


def refuse_respellings(
    column: Column, texts: list[str], declared: Collection[str], notes: list[str]
) -> None:
    """Refuse two labels that are alike, unless both are ``declared`` or such pairs are common."""
    declared = set(map(canonical, declared))
    seen: dict[object, list[int]] = {}
    for i, text in enumerate(texts):
        value = exact_value(text)
        bare = unicodedata.normalize("NFKC", text).casefold()
        words = tuple((bare.rstrip(".,;") or bare).split())
        alike = seen.setdefault(words if value is None else value, [])
        if alike and any(texts[j] == text for j in alike):
            continue
        for j in alike:
            if canonical(text) in declared and canonical(texts[j]) in declared:
                continue
            if are_told_apart(texts[j], text):
                notes.append(f"In {column.name!r}, {texts[j]!r} and {text!r} are two labels.")
                continue
            how = "case, spacing or punctuation" if value is None else "how the number is written"
            remedy = either(
                f"If they are two labels, name the column in {spell('text')}.",
                "If they are two arms, list both in --arms.",
            )
            raise RespellingError(
                f"Column {column.name!r} has {texts[j]!r} at {column.where(j)} and "
                f"{text!r} at {column.where(i)}, which differ only in {how}. Spell them alike if "
                f"they are the same, or rename one. {remedy}"
            )
        alike.append(i)


def unescape(column: Column, texts: list[str], notes: list[str]) -> list[str]:
    """Without the apostrophe that keeps a spreadsheet from running a label such as =1+1."""
    originals = list(map(from_spreadsheet, texts))
    for text, original in zip(texts, originals, strict=True):
        if text != original:
            notes.append(f"In {column.name!r}, a spreadsheet's {text!r} is read as {original!r}.")
            break
    return originals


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
