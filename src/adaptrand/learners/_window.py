"""Limits on how far back a learner looks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptrand._typing import IntArray
from adaptrand._validation import number_in, whole_number

# A windowed model is replaced this many times while the window passes over a unit.
_RENEWALS = 4
_LONGEST = 2**53


@dataclass(frozen=True)
class Window:
    """A growing window: unit t is predicted from the last ``c * t**beta`` units before it.

    The length is rounded down, and is at least 1. In a group, t is the group's first unit.

    Parameters
    ----------
    c : float
        A positive multiplier.
    beta : float
        An exponent in [0, 1).

    Examples
    --------
    >>> import adaptrand as ar
    >>> print(ar.learners.RunningMean(window=ar.learners.Window(10, 0.5)))
    running mean of the last 10 t^0.5 units
    """

    c: float
    beta: float

    def __post_init__(self) -> None:
        number_in(self.c, "c", "(0, inf)")
        number_in(self.beta, "beta", "[0, 1)", "For the whole past, leave window out.")

    def __str__(self) -> str:
        return f"{self.c:g} t^{self.beta:g}"


def check_window(window: Any) -> None:
    if window is not None and not isinstance(window, Window):
        whole_number(window, "window, unless it is a Window(c, beta),")


def describe_window(window: int | Window | None, preposition: str = "within") -> str:
    return "" if window is None else f" {preposition} the last {window} units"


def window_length(window: int | Window, n_past: Any) -> IntArray:
    """The window of a group that has ``n_past`` units before it."""
    c, beta = (window.c, window.beta) if isinstance(window, Window) else (window, 0)
    return np.clip(c * (np.asarray(n_past) + 1.0) ** beta, 1, _LONGEST).astype(np.intp)


def oldest_visible(window: int | Window, n_past: Any) -> IntArray:
    """The position of the first unit in that window. It never decreases as ``n_past`` grows."""
    return np.maximum(n_past - window_length(window, n_past), 0)


def renewal_gap(window: int | Window, n_past: int) -> int:
    """The most units that may pass before a newer model is started."""
    return max(1, int(window_length(window, n_past)) // _RENEWALS)
