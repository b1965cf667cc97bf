"""Arms that some units had no chance of, in a log that has only each unit's own probability."""

import math

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._validation import first_true, spell
from adaptrand._warn import warn
from adaptrand.exceptions import PositivityWarning
from adaptrand.inference.data import no_chance_remedy
from adaptrand.inference.guards.rows import Rows
from adaptrand.inference.guards.sample_ratio import (
    FALSE_ALARM_RATE,
    LEAST_DEPARTURE,
    TILTS,
    group_means,
)
from adaptrand.inference.guards.weights import WeightSums

_CLEAR_SHORTFALL = 4  # standard deviations
# In a smaller group, units' own probabilities could sum to 1 by chance.
_LEAST_GROUP = 6


def check_closed_arms(rows: Rows) -> None:
    """Warn of an arm whose weights fall short, in a log that has only each unit's own probability.

    Such a log cannot show that an arm had no chance. But if every chance was at least half the
    least one logged, a large shortfall or a long absence is beyond chance.
    """
    if rows.log.source != "column" or rows.log.n_arms < 3:
        return
    log = rows.log.as_drawn()
    sums = rows.weight_sums or WeightSums.of(log)
    present = sums.has_units  # an empty arm has its own warning
    short = present & (sums.statistics() < -_CLEAR_SHORTFALL)
    short &= sums.excess < -LEAST_DEPARTURE * sums.n_units
    floor = sums.least.min() / 2
    bar = math.log(2 * log.n_arms / FALSE_ALARM_RATE)
    for z in np.flatnonzero(short):
        weights = group_means(log, (log.arm == z) / log.propensity)
        if max(_shortfall(weights, floor), _absence(weights, floor)) > bar:
            warn(
                f"The weights 1 / propensity of arm {log.arms[z]!r} average "
                f"{1 + sums.excess[z] / sums.n_units:.3g}, not 1. It seems to have been closed to "
                "some units, or to have had almost no chance, so its comparisons are biased if "
                "those units differ from the rest. Pass every arm's probability, with 0 where it "
                f"was closed, and {spell('concurrent', True)}; or look for rows that were lost.",
                PositivityWarning,
            )
            return


def _shortfall(weights: FloatArray, floor: float) -> float:
    """The log of an e-value: E exp(-t W) <= 1 - f (1 - exp(-t / f)) if no chance is below f."""
    bounds = np.log1p(floor * np.expm1(-TILTS))
    evidence = -TILTS * floor * weights.sum() - len(weights) * bounds
    return float(evidence.max()) - math.log(len(TILTS))


def _absence(weights: FloatArray, floor: float) -> float:
    """Minus the log of a bound on the chance that the arm is ever absent for so long."""
    longest = np.diff(np.flatnonzero(weights), prepend=-1, append=len(weights)).max() - 1
    return float(-longest * math.log1p(-floor) - math.log(len(weights)))


def check_positivity(rows: Rows) -> None:
    """Warn of a group whose assigned arms use up all the probability, though one is absent."""
    log = rows.log
    if not (rows.weighs and log.grouped) or log.probabilities is not None or log.n_arms < 3:
        return
    telling = log.group_sizes() >= max(_LEAST_GROUP, log.n_arms / 4)
    telling &= log.group_weights() > 0
    if not telling.any():
        return
    log = log.take(telling)
    cell, counts = log.cells()
    counts = counts.reshape(-1, log.n_arms)
    least = np.ones(counts.size)
    np.minimum.at(least, cell, log.propensity)
    used = (least.reshape(counts.shape) * (counts > 0)).sum(axis=1)
    excluded = (np.abs(used - 1) < 1e-9) & (counts == 0).any(axis=1)
    if excluded.any():
        group = first_true(excluded)
        warn(
            f"In {log.name_group(group)} the arms assigned have probabilities that sum to 1, "
            f"which leaves none for arm {log.arms[int(counts[group].argmin())]!r}, so that arm's "
            f"estimate is biased. {no_chance_remedy()}",
            PositivityWarning,
        )
