"""Inverse-propensity weights that do not average to 1.

Each test is an e-value: a product over groups whose expectation is at most 1 under any valid
design, however adaptive and however small its probabilities. A z-test would fire on the heavy
tails that bandits give.
"""

import math
from dataclasses import dataclass

import numpy as np

from adaptrand._kernels.moments import weight_sums
from adaptrand._typing import FloatArray
from adaptrand._validation import Placeholder, first_true, spell
from adaptrand._warn import warn
from adaptrand.exceptions import PositivityWarning, PropensityWeightWarning
from adaptrand.inference.core import over_probabilities
from adaptrand.inference.data import Log, no_chance_remedy, remedy_for_empty_arms
from adaptrand.inference.guards.order import Rows
from adaptrand.inference.guards.precision import is_extreme

_FALSE_ALARM_RATE = 5e-4
# No larger departure is put down to rounding.
_LEAST_DEPARTURE = 0.02
_CLEAR_SHORTFALL = 4  # standard deviations
_BETS = 0.9 * 0.5 ** np.arange(8)
_FINE_BETS = 0.9 * 0.5 ** np.arange(20)
_TILTS = 8 * 0.4 ** np.arange(8)


@dataclass(frozen=True)
class WeightSums:
    """By arm, sums over independent groups of the excess X, the total of 1{arm} / e - 1."""

    n_units: int
    excess: FloatArray
    squares: FloatArray
    variance: FloatArray  # as the probabilities imply it; NaN where they do not
    extremes: FloatArray  # each arm's largest propensity, and its largest negated one
    largest_group: int

    @classmethod
    def of(cls, log: Log) -> "WeightSums":
        sums, n = weight_sums(log.arm, log.propensity, log.group_starts, log.n_arms), log.n_units
        if not log.grouped:
            return cls(n, sums[0] - n, sums[1] + n, over_probabilities(log, None) - n, sums[2:], 1)
        sizes = np.diff(log.group_starts)
        return cls(n, sums[0] - n, sums[1] + sizes @ sizes, np.nan * sums[0], sums[2:], sizes.max())

    def __add__(self, other: "WeightSums | None") -> "WeightSums":
        if other is None:
            return self
        return WeightSums(
            self.n_units + other.n_units,
            self.excess + other.excess,
            self.squares + other.squares,
            self.variance + other.variance,
            np.maximum(self.extremes, other.extremes),
            max(self.largest_group, other.largest_group),
        )

    def known_variance(self) -> FloatArray:
        """Probabilities that never vary within an arm, and sum to 1, are every unit's."""
        most, least = self.extremes[0], -self.extremes[1]
        fixed = (most == least).all() and abs(most.sum() - 1) < 5e-3 * len(most)
        return self.n_units * (1 / most - 1) if fixed and self.largest_group == 1 else self.variance

    def statistics(self) -> FloatArray:
        """Each arm's excess in standard deviations. With two fixed arms, Pearson's statistic."""
        known = self.known_variance()
        return self.excess / np.sqrt(
            np.maximum(np.where(np.isnan(known), self.squares, known), 1e-9)
        )


def check_weights(rows: Rows) -> None:
    if rows.log.source in ("shares", "none"):
        return
    log = rows.log.as_drawn()
    sums: WeightSums = rows.weight_sums or WeightSums.of(log)
    if is_extreme(-sums.extremes[1].max(), sums.n_units, log.n_arms):  # another guard names it
        return
    if (test := _gross_departure(log, sums)) is None and (test := _mismatch(log, sums)) is None:
        return
    pooled = test == log.n_arms
    where = "over all arms" if pooled else f"in arm {log.arms[test]!r}"
    mean = 1 + (sums.excess.mean() if pooled else sums.excess[test]) / sums.n_units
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
    remedy += remedy_for_empty_arms(log.arms, sums.extremes[0] > 0)
    attrition = "" if log.dropped is None else " Unequal loss of outcomes also does this."
    warn(
        f"The weights 1 / propensity average {mean:.{digits}g} {where}, not 1: the arms' counts "
        f"contradict the probabilities (a sample ratio mismatch). {remedy}{attrition}",
        PropensityWeightWarning,
    )


def _mismatch(log: Log, sums: WeightSums) -> int | None:
    """The arm whose excess, less what rounding could explain, is beyond chance."""
    if np.abs(sums.statistics()).max() < 4:
        return None
    received = log.propensity
    rounding = np.bincount(log.arm, _rounding(received) / received**2, log.n_arms) / len(received)
    excess = np.abs(sums.excess) - sums.n_units * np.minimum(rounding, _LEAST_DEPARTURE)
    bets = _FINE_BETS[:, None] / sums.largest_group
    # Fan, Grama and Liu's (2015) bound for terms that are bounded below; Delyon's (2009) for any.
    high = bets * excess + (np.log1p(-_FINE_BETS) + _FINE_BETS)[:, None] * (
        sums.squares / sums.largest_group**2
    )
    low = bets * excess - bets**2 * (sums.squares + 2 * sums.known_variance()) / 6
    evidence = np.nan_to_num(np.where(sums.excess > 0, high, low)).max(axis=0)
    evidence[sums.extremes[0] < 0] = 0  # an empty arm has its own warning
    bar = math.log(2 * log.n_arms * len(_FINE_BETS) / _FALSE_ALARM_RATE)
    return int(evidence.argmax()) if evidence.max() > bar else None


def _rounding(probabilities: FloatArray) -> FloatArray:
    """Half of each one's last digit. A round figure such as 0.5 is taken to have three."""
    error = np.zeros(len(probabilities))
    for steps in (1e6, 1e5, 1e4, 1e3, 100, 20):
        scaled = probabilities * steps
        error[np.abs(scaled - scaled.round()) <= 1e-7 * scaled] = (
            5e-4 if steps == 20 else 0.5 / steps
        )
    return error


def _gross_departure(log: Log, sums: WeightSums) -> int | None:
    """The arm whose weights are far from 1, or the number of arms if all are together."""
    excess = np.concatenate((sums.excess, [sums.excess.sum() / log.n_arms]))
    far = (np.abs(excess) >= _LEAST_DEPARTURE * sums.n_units) & (excess > -sums.n_units)
    scores = excess / np.sqrt(np.maximum(np.concatenate((sums.squares, [0])), 1e-9)) * far
    bar = math.log(2 * len(excess) * len(_BETS) / _FALSE_ALARM_RATE)
    for test in dict.fromkeys([int(scores[:-1].argmin()), int(scores[:-1].argmax()), log.n_arms]):
        if abs(scores[test]) < 2:
            continue
        pooled = test == log.n_arms
        shares = np.full(log.n_arms, 1 / log.n_arms) if pooled else np.arange(log.n_arms) == test
        evidence = _too_high if scores[test] > 0 else _too_low
        if evidence(log, shares.astype(float)) > bar:
            return test
    return None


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


def check_closed_arms(rows: Rows) -> None:
    """Warn of an arm whose weights fall short, in a log that has only each unit's own probability.

    Such a log cannot show that an arm had no chance. But if every chance was at least half the
    least one logged, a large shortfall or a long absence is beyond chance.
    """
    if rows.log.source != "column" or rows.log.n_arms < 3:
        return
    log = rows.log.as_drawn()
    sums: WeightSums = rows.weight_sums or WeightSums.of(log)
    present = sums.extremes[0] > 0  # an empty arm has its own warning
    short = present & (sums.statistics() < -_CLEAR_SHORTFALL)
    short &= sums.excess < -_LEAST_DEPARTURE * sums.n_units
    floor = -sums.extremes[1].max() / 2
    bar = math.log(2 * log.n_arms / _FALSE_ALARM_RATE)
    for z in np.flatnonzero(short):
        weights = _group_means(log, (log.arm == z) / log.propensity)
        if max(_shortfall(weights, floor), _absence(weights, floor)) > bar:
            warn(
                f"The weights 1 / propensity of arm {log.arms[z]!r} average "
                f"{1 + sums.excess[z] / sums.n_units:.3g}, not 1. It seems to have been closed to "
                "some units, or to have had almost no chance, so its comparisons are biased if "
                "those units differ from the rest. Analyse only the units to which every arm was "
                "open, or look for rows that were lost.",
                PositivityWarning,
            )
            return


def _shortfall(weights: FloatArray, floor: float) -> float:
    """The log of an e-value: E exp(-t W) <= 1 - f (1 - exp(-t / f)) if no chance is below f."""
    bounds = np.log1p(floor * np.expm1(-_TILTS))
    evidence = -_TILTS * floor * weights.sum() - len(weights) * bounds
    return float(evidence.max()) - math.log(len(_TILTS))


def _absence(weights: FloatArray, floor: float) -> float:
    """Minus the log of a bound on the chance that the arm is ever absent for so long."""
    longest = np.diff(np.flatnonzero(weights), prepend=-1, append=len(weights)).max() - 1
    return float(-longest * math.log1p(-floor) - math.log(len(weights)))


# In a smaller group, units' own probabilities could sum to 1 by chance.
_LEAST_GROUP = 6


def check_positivity(rows: Rows) -> None:
    """Warn of a group whose assigned arms use up all the probability, though one is absent."""
    log = rows.log
    if not (rows.weighs and log.grouped) or log.probabilities is not None or log.n_arms < 3:
        return
    telling = np.diff(log.group_starts) >= max(_LEAST_GROUP, log.n_arms / 4)
    if not (telling := telling & (log.group_weights() > 0)).any():
        return
    log = log.take(telling)
    cell, counts = log.cells()
    counts = counts.reshape(-1, log.n_arms)
    least = np.ones(counts.size)
    np.minimum.at(least, cell, log.propensity)
    used = (least.reshape(counts.shape) * (counts > 0)).sum(axis=1)
    if (excluded := (np.abs(used - 1) < 1e-9) & (counts == 0).any(axis=1)).any():
        group = first_true(excluded)
        warn(
            f"In {log.name_group(group)} the arms assigned have probabilities that sum to 1, "
            f"which leaves none for arm {log.arms[int(counts[group].argmin())]!r}, so that arm's "
            f"estimate is biased. {no_chance_remedy()}",
            PositivityWarning,
        )
