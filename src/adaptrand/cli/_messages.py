"""What goes to standard error: one line each."""

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def describe(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted."
    if isinstance(error, MemoryError):
        return "There is not enough memory."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return str(error)
    return f"Unexpected {type(error).__name__}: {error}"


def printable(text: str) -> str:
    """Text that cannot start a line or command a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def say(kind: str, message: str) -> None:
    # formulaic colours the part of a formula that it cannot read.
    line = re.sub(r"\s*\n\s*", " ", re.sub(r"\x1b\[[\d;]*m", "", message)).strip()
    print(f"adaptrand: {kind}: {printable(line)}", file=sys.stderr)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say("note", record.getMessage())


@contextmanager
def announcing_waits() -> Iterator[None]:
    """Say so whenever an experiment waits for another program's lock."""
    logger = logging.getLogger("adaptrand.experiment.waiting")
    handler = _Notes()
    earlier_level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(earlier_level)
