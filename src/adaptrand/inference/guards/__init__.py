"""Checks for input that is well formed but would give a believable wrong answer.

To add a guard, write its function and list it in ``GUARDS`` with the data that it needs. In a
simulation it sees many replications, and counts those that it warns of. A guard that is written
for one log names its ``suspects`` instead: a quick test, which any log that it could object to
fails. It then runs on those replications alone.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

from adaptrand._typing import BoolArray
from adaptrand._warn import warning_for
from adaptrand.inference.guards import (
    approximation,
    attrition,
    dominance,
    estimable,
    events,
    leaks,
    order,
    positivity,
    precision,
    sample_ratio,
    starvation,
)
from adaptrand.inference.guards.changes import first_change
from adaptrand.inference.guards.estimable import warn_of_zero_variance
from adaptrand.inference.guards.events import ENOUGH_EVENTS
from adaptrand.inference.guards.fitted import Fitted
from adaptrand.inference.guards.order import check_order
from adaptrand.inference.guards.rows import Rows
from adaptrand.inference.guards.unlogged import NAME_OF_A_CHANCE, check_unlogged
from adaptrand.inference.guards.weights import WeightSums


class Needs(Enum):
    GROUPS = auto()  # Rows: any whole groups, so a stream runs it on each chunk
    SAMPLE = auto()  # Rows: groups from all along the log, of which a stream keeps some
    TOTALS = auto()  # Fitted, with the totals alone
    UNITS = auto()  # Fitted, with every unit's score: a stream cannot run it


class Guard(NamedTuple):
    subject: str
    needs: Needs
    check: Callable[[Any], None]
    suspects: Callable[[Rows], BoolArray] | None = None


GUARDS = (
    Guard("the order of a replay", Needs.SAMPLE, order.check_replay),
    Guard("covariates that leak", Needs.GROUPS, leaks.check_exog, leaks.exog_suspects),
    Guard(
        "subgroups and policies that leak",
        Needs.GROUPS,
        leaks.check_settled,
        leaks.settled_suspects,
    ),
    Guard("the sample ratio", Needs.SAMPLE, sample_ratio.check_weights, sample_ratio.suspects),
    Guard("arms that were closed", Needs.SAMPLE, positivity.check_closed_arms),
    Guard("unequal loss of outcomes", Needs.SAMPLE, attrition.check_attrition),
    Guard("positivity", Needs.GROUPS, positivity.check_positivity),
    Guard("the order of learning", Needs.SAMPLE, order.check_learning, order.suspects),
    Guard("extreme weights", Needs.TOTALS, precision.check_extreme_weight),
    Guard("empty arms and variances of 0", Needs.TOTALS, estimable.check_estimable),
    Guard("small subgroups", Needs.TOTALS, estimable.check_subgroups),
    Guard("ratios that have no value", Needs.TOTALS, estimable.check_defined),
    Guard("the number of groups", Needs.TOTALS, precision.check_group_count),
    Guard("starved arms", Needs.TOTALS, starvation.check_information),
    Guard("predictions that lag a drift", Needs.TOTALS, starvation.check_lag),
    Guard("few events", Needs.TOTALS, events.check_events),
    Guard("skewness and degrees of freedom", Needs.TOTALS, approximation.check_approximation),
    Guard("the cost of the outcome's level", Needs.UNITS, precision.check_origin),
    Guard("units that dominate the variance", Needs.UNITS, dominance.check_dominance),
)


def run_guards(evidence: Rows | Fitted, *available: Needs) -> None:
    for guard in GUARDS:
        if guard.needs not in available:
            continue
        if guard.suspects is None or isinstance(evidence, Fitted) or not evidence.log.runs:
            guard.check(evidence)
            continue
        for run in guard.suspects(evidence).nonzero()[0].tolist():
            with warning_for(1):
                guard.check(evidence._replace(log=evidence.log.of_run(run)))
