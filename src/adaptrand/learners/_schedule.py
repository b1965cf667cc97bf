"""When a model is refitted, on which units, and for which."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from adaptrand._progress import ProgressBar
from adaptrand._typing import IntArray
from adaptrand._validation import number_in, whole_number
from adaptrand.learners._window import Window, oldest_visible, renewal_gap

_T = TypeVar("_T")


class Stage(NamedTuple):
    """One model is fitted on the rows ``past`` and predicts the rows ``new``."""

    past: slice
    new: slice


def check_schedule(growth: float, every: int) -> None:
    number_in(growth, "growth", "[1, inf)", "It is the factor by which the past must grow.")
    whole_number(every, "every")


def describe_schedule(growth: float, every: int) -> str:
    if growth == 1:
        return "for every group" if every == 1 else f"every {every} units"
    return f"as the past grows by {100 * (growth - 1):.3g}%"


def stages(
    group_starts: IntArray, growth: float, every: int, window: int | Window | None
) -> list[Stage]:
    """Stages that cover every group but the first."""
    planned = []
    group, n_groups = 1, len(group_starts) - 1
    while group < n_groups:
        start = int(group_starts[group])
        gap, oldest = max(every, math.floor(start * growth) - start), 0
        if window is not None:
            gap = min(gap, renewal_gap(window, start))
            # The training rows must still be in the window of the last group served.
            oldest = int(oldest_visible(window, start + gap - 1))
        group = min(int(np.searchsorted(group_starts, start + gap)), n_groups)
        planned.append(Stage(slice(oldest, start), slice(start, int(group_starts[group]))))
    return planned


def with_progress(results: Iterable[_T], total: int, progress: bool | None) -> Iterator[_T]:
    """Pass ``results`` through, with a bar that by default appears only in a long run."""
    with ProgressBar(total, "Fitting", "fit", progress) as bar:
        for result in results:
            yield result
            bar.update()
