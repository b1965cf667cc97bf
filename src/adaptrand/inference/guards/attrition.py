"""Outcomes that are missing more often in one arm than in another."""

from statistics import NormalDist

import numpy as np

from adaptrand._warn import warn
from adaptrand.exceptions import UnequalLossWarning
from adaptrand.inference.guards.rows import Rows

_FALSE_ALARM_RATE = 1e-3


def check_attrition(rows: Rows) -> None:
    log = rows.log
    if log.attrition is None or not log.attrition.lost.any():
        return
    statistics = np.abs(log.attrition.statistics())
    # Two arms make one comparison.
    n_tests = len(statistics) * (1 if log.n_arms == 2 else log.n_arms)
    if statistics.max() < -NormalDist().inv_cdf(_FALSE_ALARM_RATE / 2 / n_tests):
        return
    row = int(statistics.max(axis=1).argmax())
    outcome = row % len(log.layout.outcomes)
    rates = np.where(log.attrition.assigned > 0, log.attrition.rates(), np.nan)[row]
    most = np.nanargmax(rates)
    least = np.nanargmin(rates)
    warn(
        f"{log.layout.outcomes[outcome]!r} is missing for {rates[most]:.1%} of arm "
        f"{log.arms[most]!r} and {rates[least]:.1%} of arm {log.arms[least]!r}, a gap beyond "
        "chance. If treatment affects who has an outcome, the estimate is biased. Find out why "
        "they are missing, and report how the result moves when they are filled with good and "
        "with bad values.",
        UnequalLossWarning,
    )
