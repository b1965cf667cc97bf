"""Inverse-propensity weights that do not average to 1.

Each test is an e-value: a product over groups whose expectation is at most 1 under any valid
design, however adaptive and however small its probabilities. A z-test would fire on the heavy
tails that bandits give.
"""

import math

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._warn import warn
from adaptrand.exceptions import PropensityWeightWarning
from adaptrand.inference._log import Log

_FALSE_ALARM_RATE = 5e-4
# Smaller departures are not tested: rounding in a very long log can cause them.
_LEAST_DEPARTURE = 0.02
_BETS = 0.9 * 0.5 ** np.arange(8)
_TILTS = 8 * 0.4 ** np.arange(8)


def check_weights(log: Log) -> None:
    n, inverse = len(log.y), 1 / log.propensity
    # A test for each arm, then one for all arms together.
    totals = np.bincount(log.arm, inverse, log.n_arms)
    squares = np.bincount(log.arm, np.minimum(inverse, 1e100) ** 2, log.n_arms)
    empty = np.append(totals == 0, False)
    totals = np.append(totals, totals.sum() / log.n_arms)
    squares = np.append(squares, squares.sum() / log.n_arms**2)
    scores = (totals - n) / np.sqrt(np.maximum(squares - 2 * totals + n, 1e-9))
    scores[(np.abs(totals / n - 1) < _LEAST_DEPARTURE) | empty] = 0
    bar = math.log(2 * len(totals) * len(_BETS) / _FALSE_ALARM_RATE)
    for test in dict.fromkeys([int(scores.argmin()), int(scores.argmax()), log.n_arms]):
        if abs(scores[test]) < 2:
            continue
        pooled = test == log.n_arms
        shares = np.full(log.n_arms, 1 / log.n_arms) if pooled else np.arange(log.n_arms) == test
        evidence = _too_high if scores[test] > 0 else _too_low
        if evidence(log, shares.astype(float)) > bar:
            where = "over all arms" if pooled else f"in arm {log.arms[test]!r}"
            attrition = "" if log.dropped is None else " Unequal loss of outcomes also does this."
            warn(
                f"The weights 1 / propensity average {totals[test] / n:.3g} {where}, not 1. A "
                "column is read as the probability of the arm received: if it holds P(treated), "
                "pass propensity={the treated arm: column}. If an arm's rows were left out, "
                f"rescale the probabilities to the arms that remain.{attrition}",
                PropensityWeightWarning,
            )
            return


def _group_means(log: Log, values: FloatArray) -> FloatArray:
    return log.group_totals(values) / np.diff(log.group_starts)


def _too_high(log: Log, shares: FloatArray) -> float:
    """The log of the best wealth from betting that weights, never negative, exceed 1."""
    excess = _group_means(log, shares[log.arm] / log.propensity) - 1
    return max(float(np.log1p(bet * excess).sum()) for bet in _BETS)


def _too_low(log: Log, shares: FloatArray) -> float:
    """The log of the best exponential tilt. It needs the probabilities of the other arms."""
    table, received = log.every_probability(), log.propensity
    if table is None:
        # Where one probability is logged throughout, it was never another arm's turn.
        if np.ptp(received) > 0 or np.ptp(shares) > 0:
            return 0.0
        most_such_arms = math.ceil(1 / received[0]) - 1
        return -(len(log.group_starts) - 1) * math.log(most_such_arms * received[0])
    total = _group_means(log, shares[log.arm] / received).sum()
    table = table[:, shares > 0]
    rest, weights = np.maximum(1 - table.sum(axis=1), 0), shares[shares > 0] / table

    def evidence(tilt: float) -> float:
        # By convexity, the mean over a group's units bounds the group's own, however they depend.
        expected = _group_means(log, rest + (table * np.exp(-tilt * weights)).sum(axis=1))
        return float(-tilt * total - np.log(expected).sum())

    return max(map(evidence, _TILTS))
