"""Cuts and joins logs. Their ``rows`` are positions in the whole stream."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from adaptrand._typing import IntArray
from adaptrand.inference.data import Log

_BY_ROW = ("y", "arm", "propensity", "weights", "exog", "probabilities", "predictions", "rows")


def n_groups(log: Log) -> int:
    return len(log.group_starts) - 1


def all_but_last(log: Log) -> Log:
    """A view of every group but the last."""
    return _select(log, slice(log.group_starts[-2]), slice(-1), log.group_starts[:-1])


def take(log: Log, groups: IntArray) -> Log:
    """A copy of some groups, which does not keep the rest in memory."""
    firsts = log.group_starts[groups]
    sizes = log.group_starts[groups + 1] - firsts
    starts = np.append(0, sizes.cumsum())
    return _select(
        log, np.arange(starts[-1]) + (firsts - starts[:-1]).repeat(sizes), groups, starts
    )


def _select(log: Log, rows: Any, groups: Any, starts: IntArray) -> Log:
    fields = {name: v[rows] for name in _BY_ROW if (v := getattr(log, name)) is not None}
    labels = None if log.group_labels is None else log.group_labels[groups]
    return replace(log, group_starts=starts, group_labels=labels, **fields)


def continues(earlier: Log, later: Log) -> bool:
    """Whether one group runs across the boundary."""
    if earlier.group_labels is None or later.group_labels is None:
        return False
    return bool(earlier.group_labels[-1] == later.group_labels[0])


def join(logs: Sequence[Log]) -> Log:
    """The logs end to end, with a group that runs across a boundary made whole."""
    logs = [log for log in logs if len(log.y)] or logs[:1]
    first = logs[0]
    fields: dict[str, Any] = {
        name: np.concatenate([getattr(log, name) for log in logs])
        for name in _BY_ROW
        if getattr(first, name) is not None
    }
    starts, labels, offset = [], [], 0
    for i, log in enumerate(logs):
        skipped = int(i > 0 and continues(logs[i - 1], log))
        starts.append(log.group_starts[skipped:-1] + offset)
        if log.group_labels is not None and skipped < n_groups(log):
            labels.append(log.group_labels[skipped:])
        offset += len(log.y)
    if labels:
        fields["group_labels"] = labels[0].append(labels[1:])
    return replace(first, group_starts=np.concatenate([*starts, [offset]]), **fields)
