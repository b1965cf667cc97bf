"""Pickles that name a class as it is documented, so that moving a file cannot break them."""

import copyreg
import pkgutil
from collections.abc import Iterable
from functools import partial
from typing import Any


def unpickle(path: str) -> object:
    """An empty instance of the class at a public path. Stored pickles call it by this name."""
    return object.__new__(pkgutil.resolve_name(path))


unpickle.__module__ = "adaptrand"


def _reduce(path: str, instance: object) -> tuple[Any, ...]:
    return unpickle, (path,), instance.__getstate__()


def publish(module: str, classes: Iterable[type]) -> None:
    """Pickle these classes' instances under ``module``.

    Setting their ``__module__`` would do the same, but hide their source from ``inspect``.
    """
    for public in classes:
        copyreg.pickle(public, partial(_reduce, f"{module}:{public.__name__}"))
