"""Probabilities that move, where an analysis needs them to stand still."""

from typing import NamedTuple

import numpy as np

from adaptrand._validation import first_true
from adaptrand.inference.data import Log, agreed, in_first_run

# One probability, logged to three digits or more, differs from itself by at most this share.
_SAME_PROBABILITY = 2e-3


class Change(NamedTuple):
    """Of one arm's probability, within a group."""

    arm: int
    first_row: int
    before: float
    later_row: int
    after: float


def first_change(log: Log) -> Change | None:
    """``None`` if each arm's probability is the same throughout each group, or else the sample."""
    group = np.zeros(log.n_units, dtype=np.intp)
    if log.grouped:
        group = np.arange(log.n_groups).repeat(log.group_sizes())
    for arm in range(log.n_arms):
        if log.probabilities is None:
            rows = np.flatnonzero(log.arm == arm)
            values = log.propensity[rows]
        else:
            rows = np.arange(log.n_units)
            values = log.probabilities[..., arm]
        first_in_group = group[rows].searchsorted(group[rows])
        expected = values[..., first_in_group]
        differs = np.abs(values - expected) > _SAME_PROBABILITY * expected
        if agreed(differs.any(axis=-1)):
            values = in_first_run(values)
            later = first_true(in_first_run(differs))
            first = first_in_group[later]
            return Change(arm, int(rows[first]), values[first], int(rows[later]), values[later])
    return None
