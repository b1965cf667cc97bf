"""Warnings that point at the user's line, however deep they arise."""

import inspect
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from adaptrand.exceptions import AdaptrandWarning

_tally: ContextVar[Counter[str] | None] = ContextVar("tally", default=None)


def user_frame() -> tuple[FrameType | None, int]:
    """The nearest frame outside this package, and its depth with the caller's counted as 1."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("adaptrand."):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[AdaptrandWarning]) -> None:
    if (tally := _tally.get()) is not None:
        tally[category.__name__] += 1
        return
    warnings.warn(message, category, stacklevel=user_frame()[1])


@contextmanager
def counting_warnings() -> Iterator[Counter[str]]:
    """Count this thread's warnings by name, in place of giving them."""
    tally: Counter[str] = Counter()
    token = _tally.set(tally)
    try:
        yield tally
    finally:
        _tally.reset(token)
