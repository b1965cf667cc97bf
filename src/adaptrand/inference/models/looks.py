"""Which units each interim look has."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adaptrand._typing import BoolArray
from adaptrand._validation import input_error, name_row, require_choice, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.data import Enrolment
from adaptrand.monitoring import InterimPlan, describe_shortfall, read_sizes

_WHY_MOVED = "to keep blocks and clusters whole"
_OVERLAPS = (
    "Groups or clusters overlap in time. A look takes them whole, in the order in which they "
    "began, so its verdict stands only if they gain no more units."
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
    has_ended = sizes[-1] >= end and enrolment.n_units >= sizes[-1]

    looks: list[Look] = []
    notes = []
    taken = np.zeros(enrolment.n_units, dtype=bool)
    for size in sizes:
        cut = enrolment.final(size) if size >= end else enrolment.interim(size, end)
        if cut is None and not has_ended:
            notes.append(_await_units(enrolment, size, is_first=not looks))
            break
        if cut is None or not (cut & ~taken).any():
            notes.append(f"The look at {size:,} units is merged with another, {_WHY_MOVED}.")
            continue
        taken = taken | cut
        look = Look(taken, final=bool(taken.sum() >= end))
        may_wait = bool(looks) and at is None and not final
        if pending == "raise" and (awaited := _await_outcomes(enrolment, look, may_wait)):
            notes.append(awaited)
            break
        looks.append(look)
        if look.size != size:
            notes.append(f"Look {len(looks)} has {look.size:,} units, not {size:,}, {_WHY_MOVED}.")
        if look.final:
            break
    if looks[-1].final and (later := enrolment.n_units - looks[-1].size):
        notes.append(
            f"{later:,} units came after the final look. {spell('final', True)} adds them."
        )
    if enrolment.has_overlaps:
        notes.append(_OVERLAPS)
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


def _await_outcomes(enrolment: Enrolment, look: Look, may_wait: bool) -> str | None:
    """A note, if follow-up has not yet got to the look's end. Any other gap is an error."""
    gaps = np.asarray(np.isnan(enrolment.outcomes).any(axis=1))
    lacking = np.flatnonzero(gaps & look.taken)
    if not len(lacking):
        return None
    last = np.flatnonzero(look.taken)[-1]
    if may_wait and gaps[last:].all():
        return f"The next look has its {look.size:,} units, and awaits {len(lacking):,} outcomes."
    row = int(enrolment.rows[lacking[0]])
    raise InputError(
        f"The look at {look.size:,} units has {len(lacking):,} outcomes pending, the first at "
        f"{name_row(enrolment.index, row)}. Outcomes that arrive early are not a fair sample, so "
        f"wait for them; {spell('at')} reports on earlier looks alone. If they are lost for good, "
        f"pass {spell('pending', 'drop')}.",
        "pending",
        enrolment.index[row],
    )
