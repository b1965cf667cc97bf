"""Gives classes the names under which they are documented."""

from collections.abc import Iterable


def publish(module: str, classes: Iterable[type]) -> None:
    """Make pickles name ``module``, so that moving a private file cannot break them."""
    for public in classes:
        public.__module__ = module
