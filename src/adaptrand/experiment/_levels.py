"""Checks new units' ids and levels against those that an experiment knows."""

import shlex
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from adaptrand._validation import (
    at_row,
    blank_error,
    either,
    input_error,
    is_blank,
    is_sequence,
    name_column,
    plain,
    spell,
    suggest,
)
from adaptrand._warn import warn
from adaptrand.designs import Clustered, Design, Efron, HuHu, PermutedBlocks, PocockSimon
from adaptrand.exceptions import AmbiguousColumnWarning, InputError
from adaptrand.experiment._spelling import is_id_slip, is_level_slip, level_skeleton, skeleton
from adaptrand.experiment._store import Tables
from adaptrand.experiment._units import Types, stored_value

#: Some covariates' levels, by name.
Levels = dict[str, list[Any]]
# No covariate can have this name, so ids share the levels' index.
_ID = "id"
_SHOWN = 10


def read_levels(levels: Any) -> Levels:
    if not isinstance(levels, Mapping):
        raise TypeError(f"levels must be a mapping such as {{'site': ['a', 'b']}}, not {levels!r}.")
    declared = {}
    for name, given in levels.items():
        listed = sorted(given, key=str) if isinstance(given, set | frozenset) else given
        values = [_as_stored(level) for level in listed] if is_sequence(listed) else []
        if name == _ID or not values or None in values:
            problem = (
                f"has {given!r} for {name!r}. Give a covariate's list of levels, none missing."
            )
            raise input_error("levels", problem)
        declared[str(name)] = values
    return declared


def read_confirmed(confirm: Any) -> set[str]:
    if isinstance(confirm, bool | Mapping):
        raise TypeError(f"confirm must list the ids or levels that are meant, not {confirm!r}.")
    if isinstance(confirm, str) or not hasattr(confirm, "__iter__"):
        confirm = [confirm]
    return {_text(_as_stored(each)) for each in confirm}


def _as_stored(level: Any) -> Any:
    value, _ = stored_value(plain(level), as_text=False)
    return value


def factors(design: Design, types: Types) -> list[str]:
    """The covariates whose values the design takes for levels."""
    if not design.traits.takes_exog:
        return []
    inner = design.design if isinstance(design, Clustered) else design
    numbers_too = isinstance(inner, Efron | HuHu | PermutedBlocks | PocockSimon)
    used = types if design.covariates is None else map(str, design.covariates)
    cluster = None if design.traits.cluster is None else str(design.traits.cluster)
    return [
        name
        for name in used
        if name in types and (numbers_too or name == cluster or types[name] in ("text", "coded"))
    ]


def _text(level: Any) -> str:
    """The same for 1, 1.0 and True, as they are to a design."""
    whole = isinstance(level, bool) or (isinstance(level, float) and level.is_integer())
    return str(int(level) if whole else level)


def _key(name: str, text: str) -> str:
    return skeleton(text) if name == _ID else level_skeleton(text)


@dataclass
class Register:
    """An index of the spellings met so far, so that a check never reads the history."""

    tables: Tables
    factors: Sequence[str]
    declared: Levels
    #: The covariates that name strata or clusters, each with the labels that the design lists.
    label_columns: Mapping[Hashable, Sequence[Hashable]]
    check_spelling: bool

    def admit(
        self,
        ids: Sequence[str | int],
        records: Sequence[dict[str, Any]],
        index: pd.Index,
        rows: Sequence[int],
        confirmed: Collection[str],
    ) -> Levels:
        """Add these rows' spellings, or refuse them. Returns new levels, after the first call."""
        for name in self.declared:
            if name not in records[0]:
                raise InputError(
                    f"The experiment declares levels of {name!r}, but "
                    f"{either('exog', 'the input')} has no such column. Add it.",
                    "exog",
                )
        names = list(dict.fromkeys([*self.factors, *self.declared]))
        n_stored = self._catch_up(names)
        new: Levels = {}
        columns = {_ID: ids} | {name: [record[name] for record in records] for name in names}
        doubts: list[tuple[int, str, str, str]] = []
        for name, values in columns.items():
            first: dict[str, int] = {}
            for row in rows:
                if values[row] is not None:
                    first.setdefault(_text(values[row]), row)
            listed = {_text(level) for level in self.label_columns.get(name, ())}
            if name in self.label_columns:
                self._check_blanks(name, first, index, listed)
            for text, problem in self._add(name, first, index, confirmed, listed):
                if problem:
                    doubts.append((first[text], name, text, problem))
                elif name != _ID and n_stored:
                    new.setdefault(name, []).append(values[first[text]])
        if doubts:
            raise _refusal(sorted(doubts), index)
        self.tables.put("indexed", n_stored + len(rows))
        return new

    def _catch_up(self, names: Sequence[str]) -> int:
        """Index the units that a release without the index stored, and count all units."""
        if (indexed := self.tables.get("indexed")) is None:
            self.tables.create_spellings()
        units = self.tables.units(start=indexed or 0)
        known = {(_ID, str(unit.id)) for unit in units}
        for name in names:
            levels = [unit.covariates[name] for unit in units]
            levels += self.declared.get(name, []) if indexed is None else []
            known |= {(name, _text(level)) for level in levels if level is not None}
        self.tables.add_spellings((name, _key(name, text), text) for name, text in sorted(known))
        return (indexed or 0) + len(units)

    def _check_blanks(
        self, name: str, first: dict[str, int], index: pd.Index, listed: Collection[str]
    ) -> None:
        """A blank label is missing, unless it was declared. One that is stored must go on."""
        for text in filter(is_blank, first):
            if text in listed or text in self.declared.get(name, ()):
                continue
            if text not in self.tables.spellings(name, _key(name, text)):
                remedy = "Nobody was assigned. Fill it in, or give such units a named level."
                raise blank_error(name_column(name), text, index, first[text], remedy)
            warn(
                f"{name_column(name)} is blank{at_row(index, first[text])}. The unit joins the "
                f"stored ones whose label is {text!r}. If the label is only unknown, fill it in "
                "before you assign.",
                AmbiguousColumnWarning,
            )

    def _add(
        self,
        name: str,
        first: dict[str, int],
        index: pd.Index,
        confirmed: Collection[str],
        listed: Collection[str],
    ) -> Iterator[tuple[str, str | None]]:
        """Each spelling that is new, with what speaks against it."""
        is_slip = is_id_slip if name == _ID else is_level_slip
        met: dict[str, list[str]] = {}
        added = []
        # Confirmed ones last, so that confirming either of a pair will do.
        for text in sorted(first, key=confirmed.__contains__):
            if text in (stored := self.tables.spellings(name, key := _key(name, text))):
                continue
            added.append((name, key, text))
            alike = [*stored, *met.setdefault(key, [])]
            met[key].append(text)
            twin = next((other for other in alike if is_slip(text, other)), text)
            if text in confirmed:
                yield text, None
            elif name in self.declared:
                hint = suggest(twin, self.declared[name])
                yield text, f"which is not among its declared levels. {hint}"
            elif self.check_spelling and twin != text and not (text in listed and twin in listed):
                other = f"the stored {twin!r}"
                if twin not in stored:
                    other = f"{twin!r}{at_row(index, first[twin])}"
                if not (text + twin).isascii():  # they may look the same
                    other += f" ({text!a} against {twin!a})"
                ways = "case, spacing, punctuation or the way that it is written"
                yield text, f"which differs from {other} only in {ways}."
            else:
                yield text, None
        self.tables.add_spellings(added)


def _refusal(doubts: Sequence[tuple[int, str, str, str]], index: pd.Index) -> InputError:
    row, name, text, problem = doubts[0]
    texts = list(dict.fromkeys(doubt[2] for doubt in doubts))
    subject, thing = (
        (either("ids", "the id"), "unit") if name == _ID else (name_column(name), "level")
    )
    flag = "--confirm" + ("=" if text.startswith("-") else " ") + shlex.quote(text)
    others = ", ".join(map(repr, texts[1:_SHOWN])) + ", ..." * (len(texts) > _SHOWN)
    return InputError(
        f"{subject} is {text!r}{at_row(index, row)}, {problem} Nobody was assigned. Correct it or, "
        f"if it is another {thing}, pass {either(spell('confirm', [text]), flag)}."
        + f" Check {others} too."
        * bool(others),
        "ids" if name == _ID else name,
        plain(index[row]),
    )
