"""Warnings that point at the user's line, however deep they arise."""

import inspect
import warnings

from adaptrand.exceptions import AdaptrandWarning


def warn(message: str, category: type[AdaptrandWarning]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("adaptrand."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
