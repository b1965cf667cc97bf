"""When a simulated trial's looks fall, and when its design reads outcomes. Time counts units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaptrand._typing import IntArray
from adaptrand._validation import spell
from adaptrand.designs import Design, Runner
from adaptrand.exceptions import InputError
from adaptrand.monitoring import InterimPlan
from adaptrand.simulation._population import Population
from adaptrand.simulation._sources import draw_numbers


class Stage(NamedTuple):
    """One look."""

    analysed: int
    enrolled: int  # by the time that those units' outcomes are in
    drawn: int  # before its verdict. It may be more, since only a closing changes later draws.


@dataclass(frozen=True, eq=False)
class Timetable:
    stages: list[Stage]
    delay: int
    #: Where the design's steps begin, if it reads outcomes that come late. Otherwise ``None``.
    steps: IntArray | None

    @classmethod
    def of(cls, population: Population, plan: InterimPlan | None, delay: int) -> "Timetable":
        """A look, and enrolment, go on to the end of a block or cluster."""
        design = population.design
        n_units = population.n_units
        draws = draw_numbers(population)
        steps = Runner(design).step_numbers(population.units)
        _require_together(draws, steps)

        whole = _ends(_kept_whole(design, draws, steps))
        pauses = np.array([n_units])
        if may_close_arms(design, plan):
            pauses = whole if population.units.group is None else _ends(steps)

        def rounded(size: int, ends: IntArray) -> int:
            return int(ends[ends.searchsorted(min(size, n_units))])

        looks = [n_units] if plan is None else plan.looks
        stages = []
        for analysed in dict.fromkeys(rounded(size, whole) for size in looks):
            enrolled = rounded(analysed + delay, whole) if delay else analysed
            stages.append(Stage(analysed, enrolled, rounded(enrolled, pauses)))
        is_late = delay > 0 and design.traits.reads_outcomes
        return cls(stages, delay, np.append(0, _ends(steps)[:-1]) if is_late else None)


def may_close_arms(design: Design, plan: InterimPlan | None) -> bool:
    return plan is not None and len(plan.looks) > 1 and len(design.arms) > 2


def _kept_whole(design: Design, draws: IntArray, steps: IntArray) -> IntArray:
    """For each unit, the set that no look splits. A trial that is all one block has to be split."""
    if design.traits.blocked and steps[-1] > 0:
        return steps
    if design.traits.stratified:
        return draws // Runner(design).multiple()
    return draws


def _ends(sets: IntArray) -> IntArray:
    return np.flatnonzero(np.diff(sets, append=-1)) + 1


def _require_together(*numbers: IntArray) -> None:
    for sets in numbers:
        if (is_back := np.diff(sets) < 0).any():
            raise InputError(
                f"With {spell('monitor')} or {spell('delay')}, units come in the order of their "
                f"rows, but row {is_back.argmax() + 1} goes back to an earlier block or cluster. "
                "Put the rows of each together.",
                "groups",
            )
