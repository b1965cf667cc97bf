"""The ``adaptrand`` command."""

from adaptrand.cli._main import main

__all__ = ["main"]
