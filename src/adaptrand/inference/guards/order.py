"""Rows whose order depends on arms or outcomes."""

import math

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation import called, spell
from adaptrand._warn import warn
from adaptrand.exceptions import InterleavedGroupsWarning, SortedByArmError, SortedByOutcomeWarning
from adaptrand.inference.data import Log
from adaptrand.inference.guards.changes import first_change
from adaptrand.inference.guards.rows import Rows

# A valid log reaches a likelihood ratio of r with probability below 1 / r, whatever its design.
_RATIO_IF_SORTED = 1e3
_RATIO_IF_STREAKY = 1e4
_CHANCE_OF_SORTED_OUTCOMES = 1e-6


def check_replay(rows: Rows) -> None:
    if rows.replays and rows.log.replay_needs_ties:
        check_order(rows.log, "A replay of the design")


def check_learning(rows: Rows) -> None:
    if rows.learns:
        check_order(rows.log, "The learner")
        _check_interleaving(rows.log)


def suspects(rows: Rows) -> BoolArray:
    """Those whose arms change seldom, or whose outcomes are sorted."""
    log = rows.log
    if not rows.learns or log.interleaved:
        return np.full(log.runs, rows.learns)
    listed = _as_listed(log)
    switches = np.count_nonzero(np.diff(log.arm[:, listed]), axis=-1)
    if log.grouped:
        suspected = (switches < log.n_arms) | ~log.has_mixed_groups()
    else:
        distinct, which = np.unique(switches, return_inverse=True)
        streaky = np.array([_log_chance_of_runs(log.n_units, s, log.n_arms) for s in distinct])
        suspected = streaky[which] - math.log(_RATIO_IF_SORTED) > np.log(log.propensity).sum(axis=1)
    for y in log.column_values():
        suspected |= _is_monotone(y[:, listed])
    return np.asarray(suspected)


def _check_interleaving(log: Log) -> None:
    """Strata and clusters may overlap in time, but their chances do not move as units arrive."""
    if not log.interleaved or log.source not in ("table", "column"):
        return
    if first_change(log) is not None:
        warn(
            f"The {called('groups')} overlap in time, and probabilities change within them. The "
            "learner takes a whole group as the next one's past, so it sees later outcomes, and "
            "the answer is biased if the design was adaptive. If units were drawn one by one, as "
            f"within sites, leave out {spell('groups')}. Otherwise pass each group's time of "
            f"assignment as {spell('order')}.",
            InterleavedGroupsWarning,
        )


def _remedy(log: Log) -> str:
    if log.order == "stream":
        return "Supply the rows in their order of assignment, or use IPW."
    if log.order == "column":
        return (
            f"Pass as {spell('order')} the exact sequence of assignment, without ties; or pass "
            f"the logged probabilities with the times as {spell('groups')} too."
        )
    remedy = f"Pass the time of assignment as {spell('order')}"
    if log.source == "design":
        return f"{remedy}."
    return f"{remedy}, or {spell('order', 'random')} if the design was not adaptive."


def check_order(log: Log, user: str) -> None:
    """Refuse rows sorted by arm and warn of rows sorted by outcome. ``user`` reads the order."""
    if log.order in ("random", "several"):
        return
    why = f"{user} takes earlier rows as each unit's past, so the answer"
    if log.ties_by_arm:
        problem = "Rows that share a value of order are sorted by arm."
        raise SortedByArmError(f"{problem} {why} would be biased. {_remedy(log)}", "order")
    listed = _as_listed(log)
    if _sorted_by_arm(log, log.arm[listed]):
        raise SortedByArmError(
            f"The rows are sorted by arm, or nearly so: from {log.name_row(0)} on, runs of one "
            f"arm are far longer than the propensities allow. {why} would be biased. "
            f"{_remedy(log)} If clusters were assigned together, pass them as {spell('groups')}.",
            "arm",
        )
    if any(_sorted_beyond_chance(y[listed]) for y in log.column_values()):
        warn(
            f"The rows are sorted by outcome. {why} is biased unless this is the true order of "
            f"assignment. {_remedy(log)}",
            SortedByOutcomeWarning,
        )


def _as_listed(log: Log) -> IntArray | slice:
    """The user's order, which gathering each group's rows would hide."""
    if log.order == "rows" and log.grouped and log.rows is not None:
        return np.argsort(log.rows)
    return slice(None)


def _sorted_by_arm(log: Log, listed: IntArray) -> bool:
    if not log.grouped:
        return _too_streaky(log.arm, log.propensity, log.n_arms)
    first = log.group_starts[:-1]
    mixed = np.minimum.reduceat(log.arm, first) != np.maximum.reduceat(log.arm, first)
    if not mixed.any():
        return _too_streaky(log.arm[first], log.propensity[first], log.n_arms)
    # Sorting within a group is harmless. Sorting the whole table can shuffle the groups.
    runs = np.count_nonzero(listed[1:] != listed[:-1]) + 1
    return runs == np.count_nonzero(np.bincount(listed)) and mixed.sum() >= log.n_arms + 8


def _too_streaky(arm: IntArray, propensity: FloatArray, n_arms: int) -> bool:
    """Whether long runs explain the arms far better than the log does, or any fixed coin."""
    n = len(arm)
    switches = int(np.count_nonzero(arm[1:] != arm[:-1]))
    counts = np.bincount(arm)
    counts = counts[counts > 0]
    streaky = _log_chance_of_runs(n, switches, n_arms)
    if switches + 1 == len(counts):
        streaky -= math.log(_RATIO_IF_SORTED)
    elif switches < n - counts @ counts / n:
        streaky -= math.log(_RATIO_IF_STREAKY * n)
    else:  # more switches than chance gives, as in alternation
        return False
    return bool(streaky > counts @ np.log(counts / n) and streaky > np.log(propensity).sum())


def _log_chance_of_runs(n: int, switches: int, n_arms: int) -> float:
    """Of a sequence, when the number of switches, their places and the arms are uniform."""
    places = math.lgamma(n) - math.lgamma(switches + 1) - math.lgamma(n - switches)
    return -places - math.log(n_arms) - switches * math.log(n_arms - 1)


def _is_monotone(y: FloatArray) -> BoolArray:
    earlier, later = y[..., :-1], y[..., 1:]
    return np.asarray((later >= earlier).all(axis=-1) | (later <= earlier).all(axis=-1))


def _sorted_beyond_chance(y: FloatArray) -> bool:
    if not _is_monotone(y):
        return False
    _, ties = np.unique(y, return_counts=True)
    # Of the n! orders, those that only permute equal outcomes are sorted.
    log_sorted_orders = sum(math.lgamma(count + 1) for count in ties[ties > 1])
    log_chance = log_sorted_orders - math.lgamma(len(y) + 1)
    return log_chance < math.log(_CHANCE_OF_SORTED_OUTCOMES)
