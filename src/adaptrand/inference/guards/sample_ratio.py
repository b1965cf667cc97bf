"""Inverse-propensity weights that do not average to 1.

Each test is an e-value: a product over groups whose expectation is at most 1 under any valid
design, however adaptive and however small its probabilities. A z-test would fire on the heavy
tails that bandits give.
"""

import math
from typing import NamedTuple

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import Placeholder, spell
from adaptrand._warn import warn
from adaptrand.exceptions import PropensityWeightWarning
from adaptrand.inference.core import pick
from adaptrand.inference.data import Log, remedy_for_empty_arms
from adaptrand.inference.guards.precision import is_extreme
from adaptrand.inference.guards.rows import Rows
from adaptrand.inference.guards.weights import WeightSums

FALSE_ALARM_RATE = 5e-4
# No larger departure is put down to rounding.
LEAST_DEPARTURE = 0.02
# Standard deviations.
_WORTH_TESTING = 2
_WORTH_TESTING_FINELY = 4
_BETS = 0.9 * 0.5 ** np.arange(8)
_FINE_BETS = 0.9 * 0.5 ** np.arange(20)
TILTS = 8 * 0.4 ** np.arange(8)
_STAKES_TRIED = 3  # on many replications at once, before one is tested alone


class _Departure(NamedTuple):
    arm: int | None  # None for all arms together


def check_weights(rows: Rows) -> None:
    if rows.log.counts_shares:
        return
    eras = rows.log.as_drawn().eras()
    for log in eras:
        _check_era(log, rows.weight_sums or WeightSums.of(log), FALSE_ALARM_RATE / len(eras))


def _check_era(log: Log, sums: WeightSums, rate: float) -> None:
    """Of units that all had the same arms open, with this ``rate`` of false alarms."""
    if is_extreme(sums.least.min(), sums.n_units, log.n_arms):  # another guard names it
        return
    found = _gross_departure(log, sums, rate) or _mismatch(log, sums, rate)
    if found is None:
        return
    if found.arm is None:
        where = "over all arms"
        mean = 1 + sums.excess.mean() / sums.n_units
    else:
        where = f"in arm {log.arms[found.arm]!r}"
        mean = 1 + sums.excess[found.arm] / sums.n_units
    digits = max(3, 2 - math.floor(math.log10(abs(mean - 1) or 1)))
    remedy = (
        "Look for rows that were lost or repeated. If an arm was left out, rescale the "
        "probabilities to the arms that remain."
    )
    if log.source == "design":
        remedy = (
            "The probabilities come from a replay, so check that the rows are in their order of "
            f"assignment, or pass {spell('order')}, and that the design has the settings used."
        )
    elif log.source == "column":
        example = spell("propensity", {log.arms[-1]: Placeholder("column")})
        remedy = (
            "A column is read as the probability of the arm assigned: if it holds P(treated), "
            f"pass it for that arm, as in {example}. {remedy}"
        )
    remedy += remedy_for_empty_arms(log.arms, sums.has_units)
    attrition = "" if log.dropped is None else " Unequal loss of outcomes also does this."
    warn(
        f"The weights 1 / propensity average {mean:.{digits}g} {where}, not 1: the arms' counts "
        f"contradict the probabilities (a sample ratio mismatch). {remedy}{attrition}",
        PropensityWeightWarning,
    )


def suspects(rows: Rows) -> BoolArray:
    """Those that are far enough off for either test to be tried, and that it might convict."""
    if rows.log.counts_shares:
        return np.zeros(rows.log.runs, dtype=bool)
    log = rows.log.as_drawn()
    sums = WeightSums.of(log)
    suspected = (np.abs(sums.statistics()) >= _WORTH_TESTING_FINELY).any(axis=-1)
    scores = _scores(sums)
    for arm in scores.argmin(axis=-1), scores.argmax(axis=-1):
        alone = np.eye(log.n_arms)[arm]
        score = (scores * alone).sum(axis=-1)
        suspected |= _may_be_proven(log, alone, score * (np.abs(score) >= _WORTH_TESTING))
    overall = sums.excess.mean(axis=-1)
    together = np.full(scores.shape, 1 / log.n_arms)
    return np.asarray(suspected | _may_be_proven(log, together, overall * _is_far(overall, sums)))


def _may_be_proven(log: Log, shares: FloatArray, excess: FloatArray) -> BoolArray:
    """For each replication, by a few stakes in place of all the bets or tilts. 0 is no excess.

    The evidence is concave in the stake, and starts from 0. So beyond any stake it lies under the
    line from 0 through that point, and cannot reach the bar before that line does.
    """
    if log.probabilities is None:
        return np.asarray(excess != 0)
    bar = _gross_bar(log.n_arms, FALSE_ALARM_RATE)
    doubtful = np.zeros(log.runs, dtype=bool)
    for sign, largest_stake in (1, _BETS[0]), (-1, TILTS[0]):
        runs = np.flatnonzero(sign * excess > 0)
        weights = group_means(log, pick(shares[runs], log.arm[runs]) / log.propensity[runs])
        slope = sign * (weights - 1).sum(axis=-1)  # at a stake of 0
        for _ in range(_STAKES_TRIED):
            may_reach = slope * largest_stake > bar
            runs = runs[may_reach]
            weights = weights[may_reach]
            stake = bar / slope[may_reach, None]
            if sign > 0:
                evidence = np.log1p(stake * (weights - 1))
            else:
                table = log.probabilities[runs]
                tilted = np.exp(-(stake * shares[runs])[:, None] / table)
                expected = group_means(log, np.einsum("...k,...k->...", table, tilted))
                evidence = -stake * weights - np.log(expected)
            slope = (evidence / stake).sum(axis=-1)
        doubtful[runs] = slope * largest_stake > bar
    return doubtful


def _is_far(excess: FloatArray, sums: WeightSums) -> BoolArray:
    has_units = excess > -sums.n_units
    return (np.abs(excess) >= LEAST_DEPARTURE * sums.n_units) & has_units


def _scores(sums: WeightSums) -> FloatArray:
    """Each arm's excess in its own standard deviations, if it is far off."""
    return sums.excess / np.sqrt(np.maximum(sums.squares, 1e-9)) * _is_far(sums.excess, sums)


def _mismatch(log: Log, sums: WeightSums, rate: float) -> _Departure | None:
    """The arm whose excess, less what rounding could explain, is beyond chance."""
    if np.abs(sums.statistics()).max() < _WORTH_TESTING_FINELY:
        return None
    received = log.propensity
    rounding = np.bincount(log.arm, _rounding(received) / received**2, log.n_arms) / len(received)
    excess = np.abs(sums.excess) - sums.n_units * np.minimum(rounding, LEAST_DEPARTURE)
    bets = _FINE_BETS[:, None] / sums.largest_group
    # Fan, Grama and Liu's (2015) bound for terms that are bounded below; Delyon's (2009) for any.
    penalties = (np.log1p(-_FINE_BETS) + _FINE_BETS)[:, None]
    high = bets * excess + penalties * (sums.squares / sums.largest_group**2)
    low = bets * excess - bets**2 * (sums.squares + 2 * sums.known_variance()) / 6
    evidence = np.nan_to_num(np.where(sums.excess > 0, high, low)).max(axis=0)
    evidence[~sums.has_units] = 0  # an empty arm has its own warning
    bar = math.log(2 * log.n_arms * len(_FINE_BETS) / rate)
    return _Departure(int(evidence.argmax())) if evidence.max() > bar else None


def _rounding(probabilities: FloatArray) -> FloatArray:
    """Half of each one's last digit. A round figure such as 0.5 is taken to have three."""
    error = np.zeros(len(probabilities))
    for steps in (1e6, 1e5, 1e4, 1e3, 100, 20):
        scaled = probabilities * steps
        is_whole = np.abs(scaled - scaled.round()) <= 1e-7 * scaled
        error[is_whole] = 5e-4 if steps == 20 else 0.5 / steps
    return error


def _gross_bar(n_arms: int, rate: float) -> float:
    n_tests = n_arms + 1
    return math.log(2 * n_tests * len(_BETS) / rate)


def _gross_departure(log: Log, sums: WeightSums, rate: float) -> _Departure | None:
    """Test the arm whose weights are lowest, the one whose are highest, and all arms together."""
    bar = _gross_bar(log.n_arms, rate)

    def is_proven(shares: FloatArray, excess: float) -> bool:
        evidence = _too_high(log, shares) if excess > 0 else _too_low(log, shares)
        return evidence > bar

    scores = _scores(sums)
    for arm in dict.fromkeys([int(scores.argmin()), int(scores.argmax())]):
        alone = (np.arange(log.n_arms) == arm).astype(float)
        if abs(scores[arm]) >= _WORTH_TESTING and is_proven(alone, scores[arm]):
            return _Departure(arm)
    overall = sums.excess.mean()
    if _is_far(overall, sums) and is_proven(np.full(log.n_arms, 1 / log.n_arms), overall):
        return _Departure(arm=None)
    return None


def group_means(log: Log, values: FloatArray) -> FloatArray:
    return log.group_totals(values) / log.group_sizes()


def _too_high(log: Log, shares: FloatArray) -> float:
    """The log of the best wealth from betting that weights, never negative, exceed 1."""
    excess = group_means(log, shares[log.arm] / log.propensity) - 1
    return max(float(np.log1p(bet * excess).sum()) for bet in _BETS)


def _too_low(log: Log, shares: FloatArray) -> float:
    """The log of the best exponential tilt. It needs the probabilities of the other arms."""
    table = log.every_probability()
    received = log.propensity
    if table is None:
        # Where one probability is logged throughout, it was never another arm's turn.
        if np.ptp(received) > 0 or np.ptp(shares) > 0:
            return 0.0
        most_such_arms = math.ceil(1 / received[0]) - 1
        return -log.n_groups * math.log(most_such_arms * received[0])
    total = group_means(log, shares[log.arm] / received).sum()
    table = table[:, shares > 0]
    rest = np.maximum(1 - table.sum(axis=1), 0)
    weights = shares[shares > 0] / table

    def evidence(tilt: float) -> float:
        # By convexity, the mean over a group's units bounds the group's own, however they depend.
        expected = group_means(log, rest + (table * np.exp(-tilt * weights)).sum(axis=1))
        return float(-tilt * total - np.log(expected).sum())

    return max(map(evidence, TILTS))
