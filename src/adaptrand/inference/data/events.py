"""``event=``: a text or coded outcome as 1 and 0, with its gaps kept."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from adaptrand._typing import Label
from adaptrand._validation import (
    BLANKS,
    is_blank,
    is_sequence,
    may_be_missing_code,
    means_missing,
    plain,
    spell,
    suggest,
)
from adaptrand._warn import warn
from adaptrand.exceptions import AmbiguousColumnWarning, InputError

#: The level that counts as an event, or several. A mapping gives each outcome its own.
Event: TypeAlias = Label | Sequence[Label] | Mapping[str, Label | Sequence[Label]]
#: For each outcome, the number that each of its levels stands for.
Codings: TypeAlias = dict[Hashable, dict[Label, float]]

_MOST_LEVELS = 20


def events_by_outcome(event: Event, outcomes: Sequence[Hashable]) -> dict[Hashable, list[Label]]:
    """``outcomes`` are those of the formula that are columns as they stand."""
    if not outcomes:
        problem = "needs an outcome that is a column as it stands, as in 'cured ~ age'."
        raise InputError(f"{spell('event')} {problem}", "event")
    named: dict[Any, Any]
    named = dict(event) if isinstance(event, Mapping) else dict.fromkeys(outcomes, event)
    for name in named:
        if name not in outcomes:
            problem = f"names {name!r}, which is no outcome. {suggest(name, outcomes)}"
            raise InputError(f"{spell('event')} {problem}", "event")
    return {name: _as_list(levels) for name, levels in named.items()}


class _Checked(list[Label]):
    """Levels that the outcome is known to have, though these rows may not."""


def as_checked(event: Event) -> Event:
    if isinstance(event, Mapping):
        return {name: _Checked(_as_list(levels)) for name, levels in event.items()}
    return _Checked(_as_list(event))


def _as_list(levels: Any) -> list[Label]:
    if isinstance(levels, _Checked):
        return levels
    return list(levels) if is_sequence(levels) else [levels]


def code_levels(distinct: pd.Series, events: Sequence[Label]) -> dict[Label, float]:
    """From an outcome's distinct values, under its name."""
    levels = [plain(value) for value in distinct.dropna() if not is_blank(value)]
    subject = f"The outcome {distinct.name!r}"
    if len(levels) > _MOST_LEVELS:
        problem = f"has {len(levels):,} different values, so it is no coded outcome"
        raise InputError(f"{subject} {problem}. Leave out {spell('event')}.", "event")
    declared = list(distinct.cat.categories) if distinct.dtype == "category" else levels
    for event in events or [None]:
        if event not in declared and not isinstance(events, _Checked):
            problem = f"has no level {event!r} for {spell('event')}"
            raise InputError(f"{subject} {problem}. {suggest(event, declared)}", "event")

    others = [level for level in levels if level not in events]
    for level in others:
        if _folded(level) in map(_folded, events):
            remedy = f"Give it one spelling, or list each in {spell('event')}."
            problem = f"has {level!r}, which looks like another spelling of the event"
            raise InputError(f"{subject} {problem}. {remedy}", "event")
        text = str(level).removesuffix(".0")
        if len(others) > 1 and (means_missing(text) or may_be_missing_code(text)):
            remedy = "If it means missing, blank it first."
            warn(f"{subject} counts {level!r} as no event. {remedy}", AmbiguousColumnWarning)
    return {level: float(level in events) for level in levels}


def _folded(level: Label) -> str:
    return str(level).strip(BLANKS).casefold()


def with_codes(data: pd.DataFrame, codings: Codings) -> pd.DataFrame:
    """A copy of the table. A value that has no code is a gap."""
    data = data.copy(deep=False)
    for name, coding in codings.items():
        data[name] = data[name].astype(object).map(coding).astype(float)
    return data


def describe_codes(codings: Codings) -> list[str]:
    notes = []
    for name, coding in codings.items():
        events = ", ".join(repr(level) for level, code in coding.items() if code)
        others = ", ".join(repr(level) for level, code in coding.items() if not code)
        notes.append(f"{name} is 1 for {events or 'no unit'}, and 0 for {others or 'no unit'}.")
    return notes
