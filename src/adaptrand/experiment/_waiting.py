"""Waits for another process's lock on the file. SQLite's own wait would ignore Ctrl-C."""

import logging
import sqlite3
import time
from pathlib import Path

from adaptrand.exceptions import ExperimentFileError

# The command shows what this logger is told.
_LOGGER = logging.getLogger("adaptrand.experiment.waiting")
# Another process may be enumerating a large block.
_WAIT_SECONDS = 900
_QUIET_SECONDS = 1
_RETRY_SECONDS = 0.01


def execute_when_free(connection: sqlite3.Connection, statement: str, path: Path | None) -> None:
    """Run a statement that may need a lock, on a connection whose own timeout is 0."""
    start = time.monotonic()
    announced = False
    while not _attempt(connection, statement):
        waited = time.monotonic() - start
        if waited >= _WAIT_SECONDS:
            raise ExperimentFileError(
                f"{path} is still locked after {_WAIT_SECONDS / 60:g} minutes. Nothing was "
                "changed. Close any other program that has it open, and try again."
            )
        if waited >= _QUIET_SECONDS and not announced:
            _LOGGER.info("Waiting for another program to unlock %s. Ctrl-C stops the wait.", path)
            announced = True
        time.sleep(_RETRY_SECONDS)


def _attempt(connection: sqlite3.Connection, statement: str) -> bool:
    try:
        connection.execute(statement).fetchall()
    except sqlite3.OperationalError as error:
        if getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
            return False
        raise
    return True
