"""Which units each interim look has."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from adaptrand._typing import BoolArray, IntArray
from adaptrand._validation import input_error, name_row, require_choice, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.data import Enrolment
from adaptrand.monitoring import InterimPlan, describe_shortfall, read_sizes

_WHY_MOVED = "to keep blocks and clusters whole"
_OVERLAPS = (
    "Groups or clusters overlap in time. A look takes them whole, in the order in which they "
    "began, so its verdict stands only if they gain no more units."
)
_ENDED_SHORT = (
    "The last look spent all the alpha that was left. That is valid only if the results played no "
    "part in ending the trial. If they did, leave out {final}."
)


class Look(NamedTuple):
    taken: BoolArray  # for each unit, in order of assignment
    final: bool

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.taken))


class Schedule(NamedTuple):
    looks: list[Look]  # those that have been reached
    notes: list[str]


def schedule(
    plan: InterimPlan, enrolment: Enrolment, at: Sequence[int] | None, final: bool, pending: str
) -> Schedule:
    """``Model.monitor`` describes the options."""
    require_choice(pending, "pending", ["raise", "drop"])
    sizes = list(plan.looks) if at is None else _read_held(at, plan.looks[-1], enrolment)
    end = plan.looks[-1]
    if final:
        end = min(end, enrolment.n_units)
        sizes = [*(size for size in sizes if size < end), enrolment.n_units]
    reached = _cut(sizes, end, enrolment)
    looks, notes = _followed_up(reached, enrolment, pending, were_held=at is not None or final)

    if looks[-1].final and (later := enrolment.n_units - looks[-1].size):
        notes.append(
            f"{later:,} units came after the final look. {spell('final', True)} adds them."
        )
    if end < plan.looks[-1]:
        notes.append(_ENDED_SHORT.format(final=spell("final", True)))
    if enrolment.has_overlaps:
        notes.append(_OVERLAPS)
    return Schedule(looks, notes)


def _cut(sizes: list[int], end: int, enrolment: Enrolment) -> Iterator[Look | str]:
    """Each look that has its units, and notes on where the looks fell, in order."""
    has_ended = sizes[-1] >= end and enrolment.n_units >= sizes[-1]
    taken = np.zeros(enrolment.n_units, dtype=bool)
    number = 0
    for size in sizes:
        cut = enrolment.final(size) if size >= end else enrolment.interim(size, end)
        if cut is None and not has_ended:
            yield _await_units(enrolment, size, is_first=number == 0)
            return
        if cut is None or not (cut & ~taken).any():
            yield f"The look at {size:,} units is merged with another, {_WHY_MOVED}."
            continue
        taken = taken | cut
        number += 1
        look = Look(taken, final=bool(taken.sum() >= end))
        yield look
        if look.size != size:
            yield f"Look {number} has {look.size:,} units, not {size:,}, {_WHY_MOVED}."
        if look.final:
            return


def _followed_up(
    reached: Iterator[Look | str], enrolment: Enrolment, pending: str, were_held: bool
) -> Schedule:
    """Up to the first look that follow-up has not got to. Other gaps need ``pending``."""
    looks: list[Look] = []
    notes = []
    for look in reached:
        if isinstance(look, str):
            notes.append(look)
            continue
        lacking = np.flatnonzero(enrolment.gaps & look.taken)
        is_awaited = not were_held and _is_in_follow_up(enrolment, look)
        if is_awaited and looks:
            notes.append(_await_outcomes(look, lacking, pending))
            break
        if len(lacking) and (is_awaited or pending == "raise"):
            raise _pending_error(enrolment, look, lacking, pending)
        looks.append(look)
        if len(lacking):
            notes.append(f"Look {len(looks)} counts {len(lacking):,} units that have no outcome.")
    return Schedule(looks, notes)


def _read_held(at: Sequence[int], end: int, enrolment: Enrolment) -> list[int]:
    sizes = list(read_sizes(at, "at"))
    if sizes[-1] > enrolment.n_units:
        problem = f"has a look at {sizes[-1]:,} units, but there are {enrolment.n_units:,}"
        raise input_error("at", f"{problem}. List only the looks that have been held.")
    if len(sizes) > 1 and sizes[-2] >= end:
        problem = f"has a look after the one at {sizes[-2]:,} units, which spent all of alpha"
        raise input_error("at", f"{problem}: the plan ends at {end:,}. Keep one of them.")
    return sizes


def _await_units(enrolment: Enrolment, size: int, is_first: bool) -> str:
    """A note on the next look or, if no look is reached, an error."""
    have, kind = enrolment.n_units, "units"
    if have >= size:
        have, kind = int(np.isfinite(enrolment.ready).sum()), "units in finished blocks"
    if is_first:
        raise InputError(describe_shortfall("first", size, have, kind), "looks")
    return describe_shortfall("next", size, have, kind)


def _is_in_follow_up(enrolment: Enrolment, look: Look) -> bool:
    """Whether neither its last unit nor any later one has an outcome."""
    return bool(enrolment.gaps[np.flatnonzero(look.taken)[-1] :].all())


def _await_outcomes(look: Look, lacking: IntArray, pending: str) -> str:
    note = f"The next look has its {look.size:,} units, and awaits {len(lacking):,} outcomes."
    return f"{note} {_if_lost(pending)}" if pending == "drop" else note


def _if_lost(pending: str) -> str:
    if pending == "drop":
        return f"If the latest too are lost for good, list the looks in {spell('at')}."
    return f"If they are lost for good, pass {spell('pending', 'drop')}."


def _pending_error(enrolment: Enrolment, look: Look, lacking: IntArray, pending: str) -> InputError:
    row = int(enrolment.rows[lacking[0]])
    return InputError(
        f"The look at {look.size:,} units has {len(lacking):,} outcomes pending, the first at "
        f"{name_row(enrolment.index, row)}. Outcomes that arrive early are not a fair sample, so "
        f"wait for them; {spell('at')} reports on earlier looks alone. {_if_lost(pending)}",
        "pending",
        enrolment.index[row],
    )
