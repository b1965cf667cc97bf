"""Warnings that point at the user's line, however deep they arise."""

import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import SupportsIndex

from adaptrand.exceptions import AdaptrandWarning

#: While one is set, it takes each warning's message and class in place of Python's filters.
_sink: ContextVar[Callable[[str, type[AdaptrandWarning]], object] | None] = ContextVar(
    "sink", default=None
)
#: How many replications of a simulation are being fitted as one.
_replications: ContextVar[int] = ContextVar("replications", default=1)
#: While a model is made again, the names that were in scope the first time.
_scope: ContextVar[dict[str, object] | None] = ContextVar("scope", default=None)


def user_frame() -> tuple[FrameType | None, int]:
    """The nearest frame outside this package, and its depth with the caller's counted as 1."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("adaptrand."):
        frame, level = frame.f_back, level + 1
    return frame, level


def caller_names() -> dict[str, object]:
    """The names in scope where the user called this package."""
    if (scope := _scope.get()) is not None:
        return scope
    frame, _ = user_frame()
    return {**frame.f_globals, **frame.f_locals} if frame else {}


@contextmanager
def calling_from(scope: dict[str, object]) -> Iterator[None]:
    """Within this block, ``caller_names`` gives these."""
    token = _scope.set(scope)
    try:
        yield
    finally:
        _scope.reset(token)


def warn(
    message: str, category: type[AdaptrandWarning], times: SupportsIndex | None = None
) -> None:
    """``times`` counts the replications that the warning stands for: by default, all of them."""
    if (sink := _sink.get()) is None:
        warnings.warn(message, category, stacklevel=user_frame()[1])
        return
    for _ in range(_replications.get() if times is None else times):
        sink(message, category)


@contextmanager
def diverting_warnings(sink: Callable[[str, type[AdaptrandWarning]], object]) -> Iterator[None]:
    """Pass this thread's warnings to ``sink``, in place of giving them."""
    token = _sink.set(sink)
    try:
        yield
    finally:
        _sink.reset(token)


@contextmanager
def counting_warnings() -> Iterator[Counter[str]]:
    """Count this thread's warnings by name, in place of giving them."""
    tally: Counter[str] = Counter()
    with diverting_warnings(lambda _, category: tally.update([category.__name__])):
        yield tally


@contextmanager
def warning_for(replications: int) -> Iterator[None]:
    """For a fit of so many replications as one. If it fails, its warnings are not given."""
    held: Counter[tuple[str, type[AdaptrandWarning]]] = Counter()
    token = _replications.set(replications)
    try:
        with diverting_warnings(lambda message, category: held.update([(message, category)])):
            yield
    finally:
        _replications.reset(token)
    for (message, category), times in held.items():
        warn(message, category, times)
