"""Fits a model at each interim look, and asks the plan for its verdicts."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from adaptrand._typing import BoolArray, IntArray, Label
from adaptrand._validation import Contrasts, spell
from adaptrand._warn import diverting_warnings, warn
from adaptrand.exceptions import AdaptrandWarning
from adaptrand.inference.data import Enrolment, open_to_all
from adaptrand.inference.models.front import Front
from adaptrand.inference.models.looks import Look, Schedule
from adaptrand.inference.results import InterimReport, Reading, Results
from adaptrand.monitoring import Evidence, InterimPlan, Monitor

# An arm is taken to be closed, not just closed to some units, after an absence so many times its
# longest before. That counts as one unit at least, since any one unit may be ineligible.
_LONG_ABSENCE = 3


class Question(NamedTuple):
    """What is asked at every look."""

    terms: Contrasts  # of the arms or policies, before any split by outcome or subgroup
    labels: tuple[Label, ...]  # of those arms or policies
    fit_options: Mapping[str, Any]

    def contrast(self, terms: list[int]) -> dict[str, dict[Label, float]]:
        """By label, since an early look may lack an arm."""
        contrast = {}
        for term in terms:
            coefficients = zip(self.labels, self.terms.matrix[term].tolist(), strict=True)
            contrast[self.terms.names[term]] = {arm: c for arm, c in coefficients if c}
        return contrast


def take_looks(
    plan: InterimPlan,
    schedule: Schedule,
    enrolment: Enrolment,
    question: Question,
    model_of: Callable[[IntArray], Front],
) -> InterimReport:
    """``model_of`` makes the model again from some of the user's rows."""
    monitor = Monitor(plan)
    readings = []
    raised: dict[type[AdaptrandWarning], dict[int, str]] = defaultdict(dict)
    for number, look in enumerate(schedule.looks, start=1):
        concurrent = _concurrent_units(enrolment, look, question.terms)
        if not concurrent:
            raise ValueError(
                f"By look {number}, the arms of {question.terms.names} were never open together. "
                f"If an arm that opened later has become the reference, pass {spell('reference')}. "
                "Otherwise plan the looks from the time at which they were."
            )
        with _at_look(number, look.size, raised):
            model = model_of(np.sort(enrolment.rows[look.taken]))
            results = model.fit(question.contrast(list(concurrent)), **question.fit_options)
        evidence = _evidence(results, list(concurrent.values()))
        verdicts = monitor.look(look.size, look.final, evidence)
        readings.append(Reading(look.size, results, evidence, verdicts))
    _repeat(raised)
    return InterimReport(plan, readings, question.terms.estimand, schedule.notes)


def _concurrent_units(enrolment: Enrolment, look: Look, terms: Contrasts) -> dict[int, BoolArray]:
    """For each term that has any yet, which of the look's units it compares."""
    if enrolment.is_open is None:
        return dict.fromkeys(range(len(terms.names)), np.ones(look.size, dtype=bool))
    is_open = enrolment.is_open[look.taken]
    found = (open_to_all(is_open, uses) for uses in terms.matrix != 0)
    return {term: units for term, units in enumerate(found) if units.any()}


def _evidence(results: Results, concurrent: list[BoolArray]) -> dict[str, Evidence]:
    """The fit repeats its terms for each outcome and subgroup, whose units grow in step."""
    courses = [_course(units) for units in concurrent]
    z = results.basis.fit.z_scores(results.use_t).tolist()
    return {
        term: courses[place % len(courses)]._replace(z=z[place])
        for place, term in enumerate(results.params.index)
    }


def _course(concurrent: BoolArray) -> Evidence:
    """All but the z."""
    times = np.flatnonzero(concurrent)
    reach = int(times[-1]) + 1
    longest_absence = np.diff(times).max(initial=2) - 1
    is_closed = len(concurrent) - reach > _LONG_ABSENCE * longest_absence
    since_opening = reach - int(times[0])
    rate = 0.0 if is_closed else len(times) / since_opening
    return Evidence(math.nan, len(times), reach, rate)


@contextmanager
def _at_look(
    number: int, size: int, raised: dict[type[AdaptrandWarning], dict[int, str]]
) -> Iterator[None]:
    """Errors name the look. Warnings are held, so that each kind is given once for all looks."""
    try:
        with diverting_warnings(lambda message, kind: raised[kind].setdefault(number, message)):
            yield
    except ValueError as error:
        error.args = (f"At look {number}, of {size:,} units: {error}",)
        raise


def _repeat(raised: Mapping[type[AdaptrandWarning], Mapping[int, str]]) -> None:
    for kind, messages in raised.items():
        *earlier, latest = messages
        also = f" (and at {', '.join(map(str, earlier))})" if earlier else ""
        warn(f"At look {latest}{also}: {messages[latest]}", kind)
