"""Propensities that are each arm's share of its group, as under complete randomization."""

from dataclasses import replace
from typing import Any

import numpy as np

from adaptrand._input import first_true
from adaptrand._sizes import require_room
from adaptrand._typing import IntArray
from adaptrand._warn import warn
from adaptrand.exceptions import PositivityWarning
from adaptrand.inference._log import Log

NO_CHANCE_REMEDY = (
    "If its units had no chance of that arm, leave the group out; otherwise pool it with a like "
    "group, by giving both one label in groups=."
)
# In a smaller group, units' own probabilities could sum to 1 by chance.
_LEAST_GROUP = 6


def is_shares(propensity: Any) -> bool:
    return isinstance(propensity, str) and propensity == "shares"


def _cells(log: Log) -> tuple[IntArray, IntArray]:
    """Each unit's cell, and the groups x arms counts. Without groups there is one group."""
    sizes = np.diff(log.group_starts) if log.grouped else np.array([len(log.y)])
    what = f"Counting {log.n_arms:,} arms in each of {len(sizes):,} groups"
    require_room(3 * len(sizes) * log.n_arms, what, "Check that neither column is an identifier.")
    cell = np.arange(len(sizes)).repeat(sizes) * log.n_arms + log.arm
    return cell, np.bincount(cell, minlength=len(sizes) * log.n_arms).reshape(-1, log.n_arms)


def with_shares(log: Log) -> Log:
    if log.is_clustered():
        share = np.mean(log.arm[log.group_starts[:-1]] == log.n_arms - 1)
        example = f"{{{log.arms[-1]!r}: {share:.6g}}}" if log.n_arms == 2 else "a column"
        raise ValueError(
            "Each group lies wholly in one arm, so the groups are clusters, and 'shares' cannot "
            "be counted within them. Keep groups=, and pass the probability with which a "
            f"cluster got its arm, such as propensity={example}."
        )
    cell, counts = _cells(log)
    empty = counts == 0
    if log.grouped:
        empty &= log.group_weights()[:, None] > 0
    if empty.any():
        group = first_true(empty)
        raise ValueError(
            "propensity='shares' needs every arm in every group, but "
            f"{log.name_group(group) if log.grouped else 'the sample'} has no unit with an outcome "
            f"in arm {log.arms[int(empty[group].argmax())]!r}. "
            + (NO_CHANCE_REMEDY if log.grouped else "Leave that arm out of arms=.")
        )
    return replace(log, propensity=(counts / counts.sum(axis=1, keepdims=True)).ravel()[cell])


def check_positivity(log: Log) -> None:
    """Warn of a group whose received arms use up all the probability, though one is absent."""
    if not log.grouped or log.probabilities is not None or log.n_arms < 3:
        return
    if (len(log.group_starts) - 1) * log.n_arms > 4 * len(log.y):  # groups too small to tell
        return
    cell, counts = _cells(log)
    least = np.ones(counts.size)
    np.minimum.at(least, cell, log.propensity)
    used = (least.reshape(counts.shape) * (counts > 0)).sum(axis=1)
    excluded = (np.abs(used - 1) < 1e-9) & (counts == 0).any(axis=1) & (log.group_weights() > 0)
    if (excluded := excluded & (counts.sum(axis=1) >= _LEAST_GROUP)).any():
        group = first_true(excluded)
        warn(
            f"In {log.name_group(group)} the arms received have probabilities that sum to 1, "
            f"which leaves none for arm {log.arms[int(counts[group].argmin())]!r}, so that arm's "
            f"estimate is biased. {NO_CHANCE_REMEDY}",
            PositivityWarning,
        )
