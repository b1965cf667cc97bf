"""The SQLite file: its format, and transactions on it."""

import json
import os
import sqlite3
import struct
import weakref
from collections.abc import Hashable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from adaptrand.exceptions import ExperimentFileError
from adaptrand.experiment._turns import turn
from adaptrand.experiment._waiting import execute_when_free

FORMAT_VERSION = 2
APPLICATION_ID = int.from_bytes(b"ADRN")
_VERSION_1 = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    "CREATE TABLE meta (key TEXT PRIMARY KEY, json TEXT NOT NULL)",
    """CREATE TABLE events (
        event INTEGER PRIMARY KEY, kind TEXT NOT NULL, size INTEGER NOT NULL, at TEXT NOT NULL)""",
    """CREATE TABLE units (
        position INTEGER PRIMARY KEY, event INTEGER NOT NULL, id TEXT NOT NULL UNIQUE,
        id_is_integer INTEGER NOT NULL, covariates TEXT NOT NULL, "group" INTEGER NOT NULL,
        arm INTEGER NOT NULL, probabilities TEXT NOT NULL)""",
    """CREATE TABLE outcomes (
        position INTEGER NOT NULL, event INTEGER NOT NULL, y REAL,
        PRIMARY KEY (position, event))""",
)
_FROM_1_TO_2 = (
    """CREATE TABLE changes (
        event INTEGER PRIMARY KEY, position INTEGER NOT NULL, arm TEXT NOT NULL,
        is_open INTEGER NOT NULL, "like" INTEGER NOT NULL)""",
    "PRAGMA user_version = 2",
)


class Unit(NamedTuple):
    position: int
    event: int
    id: str | int
    covariates: dict[str, Any]
    group: int
    arm: int
    probabilities: list[float]


class Outcome(NamedTuple):
    position: int
    event: int
    y: float | None


class Change(NamedTuple):
    """An arm opens or closes."""

    position: int  # of the next unit
    arm: Hashable
    is_open: bool
    like: int  # the design's own arm whose settings it has


class Event(NamedTuple):
    event: int
    kind: str
    size: int
    at: str


def _unit(row: tuple[Any, ...]) -> Unit:
    position, event, text, is_integer, covariates, group, arm, probabilities = row
    unit_id = int(text) if is_integer else text
    return Unit(
        position, event, unit_id, json.loads(covariates), group, arm, json.loads(probabilities)
    )


class Tables:
    """The experiment's tables, within one transaction. Only ``meta`` is ever rewritten."""

    def __init__(self, connection: sqlite3.Connection, version: int = FORMAT_VERSION) -> None:
        self._sql = connection
        self._version = version

    def get(self, key: str) -> Any:
        row = self._sql.execute("SELECT json FROM meta WHERE key = ?", (key,)).fetchone()
        return None if row is None else json.loads(row[0])

    def put(self, key: str, value: Any) -> None:
        self._sql.execute("REPLACE INTO meta VALUES (?, ?)", (key, json.dumps(value)))

    def add_event(self, kind: str, size: int) -> int:
        now = datetime.now(UTC).isoformat(timespec="microseconds")
        cursor = self._sql.execute("INSERT INTO events VALUES (NULL, ?, ?, ?)", (kind, size, now))
        return int(cursor.lastrowid or 0)

    def add_units(self, units: Iterable[Unit]) -> None:
        rows = (
            (
                *(u.position, u.event, str(u.id), isinstance(u.id, int)),
                *(json.dumps(u.covariates), u.group, u.arm, json.dumps(u.probabilities)),
            )
            for u in units
        )
        self._sql.executemany("INSERT INTO units VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def add_outcomes(self, outcomes: Iterable[Outcome]) -> None:
        self._sql.executemany("INSERT INTO outcomes VALUES (?, ?, ?)", outcomes)

    def add_change(self, change: Change) -> None:
        """Only now does a version 1 file migrate, so until then an earlier release can share it."""
        if self._version == 1:
            for statement in _FROM_1_TO_2:
                self._sql.execute(statement)
            self._version = 2
        event = self.add_event("open" if change.is_open else "close", 1)
        row = event, *change._replace(arm=json.dumps(change.arm))
        self._sql.execute("INSERT INTO changes VALUES (?, ?, ?, ?, ?)", row)

    def changes(self) -> dict[int, Change]:
        """By event, in order."""
        if self._version == 1:
            return {}
        rows = self._sql.execute("SELECT * FROM changes ORDER BY event")
        return {
            event: Change(position, json.loads(arm), bool(is_open), like)
            for event, position, arm, is_open, like in rows
        }

    def find(self, unit_id: str | int) -> Unit | None:
        row = self._sql.execute("SELECT * FROM units WHERE id = ?", (str(unit_id),)).fetchone()
        return None if row is None else _unit(row)

    def latest_outcome(self, position: int) -> float | None:
        query = "SELECT y FROM outcomes WHERE position = ? ORDER BY event DESC LIMIT 1"
        row = self._sql.execute(query, (position,)).fetchone()
        return None if row is None else row[0]

    def events(self) -> list[Event]:
        return list(map(Event._make, self._sql.execute("SELECT * FROM events ORDER BY event")))

    def units(self, start: int | None = None) -> list[Unit]:
        where = "" if start is None else f"WHERE position >= {start:d}"
        return list(map(_unit, self._sql.execute(f"SELECT * FROM units {where} ORDER BY position")))

    def outcomes(self) -> list[Outcome]:
        rows = self._sql.execute("SELECT * FROM outcomes ORDER BY event, position")
        return list(map(Outcome._make, rows))

    def create_spellings(self) -> None:
        """Not in the schema, because a version 1 file need not have it."""
        self._sql.execute(
            """CREATE TABLE IF NOT EXISTS spellings (
                name TEXT, skeleton TEXT, json TEXT, PRIMARY KEY (name, skeleton, json)
            ) WITHOUT ROWID"""
        )

    def add_spellings(self, spellings: Iterable[tuple[str, str, str]]) -> None:
        rows = ((name, skeleton, json.dumps(text)) for name, skeleton, text in spellings)
        self._sql.executemany("INSERT OR IGNORE INTO spellings VALUES (?, ?, ?)", rows)

    def spellings(self, name: str, skeleton: str) -> list[str]:
        query = "SELECT json FROM spellings WHERE name = ? AND skeleton = ?"
        return [json.loads(text) for (text,) in self._sql.execute(query, (name, skeleton))]

    def roll_back(self) -> None:
        self._sql.rollback()


class Store:
    """A file, connected to afresh for each transaction, or a database in memory."""

    def __init__(self, path: Path | None) -> None:
        self.path, self._closed = path, False
        self._memory = None
        if path is None:
            with turn(self):
                self._memory = sqlite3.connect(
                    ":memory:", isolation_level=None, check_same_thread=False
                )
            closer = weakref.finalize(self, self._memory.close)
            closer.atexit = False  # the user's own exit handlers may still read the log

    def __del__(self) -> None:
        # For the end of the program, when the closer no longer runs.
        if self._memory is not None:
            self._memory.close()

    @classmethod
    def create(cls, path: Path | None, meta: dict[str, Any]) -> "Store":
        store = cls(path)
        with _new_file(path), store._transaction("BEGIN IMMEDIATE") as connection:
            for statement in _VERSION_1 + _FROM_1_TO_2:
                connection.execute(statement)
            for key, value in meta.items():
                Tables(connection).put(key, value)
        return store

    @classmethod
    def open(cls, path: Path) -> "Store":
        # SQLite may repair or add to a file that it opens, so look at the header first.
        # Closing any handle drops the process's POSIX locks, so no transaction may overlap this.
        with turn(path), path.open("rb") as file:
            header = file.read(100)
        if len(header) < 100 or not header.startswith(b"SQLite format 3\0"):
            _check_format(path, 0, 0)
        version, _, application = struct.unpack(">3i", header[60:72])
        _check_format(path, application, version)
        return cls(path)

    def close(self) -> None:
        self._closed = True
        if self._memory is not None:
            with turn(self):
                self._memory.close()

    @contextmanager
    def tables(self, *, write: bool) -> Iterator[Tables]:
        """One transaction: all of it is committed, durably, or none."""
        with self._transaction("BEGIN IMMEDIATE" if write else "BEGIN") as connection:
            application, version = (
                connection.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version")
            )
            _check_format(self.path, application, version)
            yield Tables(connection, version)

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[sqlite3.Connection]:
        if self._closed:
            raise ValueError("The experiment is closed. Open it again with Experiment.open.")
        try:
            with self._connection() as connection, connection:
                execute_when_free(connection, begin, self.path)
                # A plain BEGIN takes its lock at the first read. Then only COMMIT needs another.
                execute_when_free(connection, "PRAGMA schema_version", self.path)
                yield connection
                if connection.in_transaction:
                    execute_when_free(connection, "COMMIT", self.path)
        except (sqlite3.DatabaseError, json.JSONDecodeError) as error:
            raise ExperimentFileError(
                f"Cannot use {self.path or 'the experiment'}: {error}. Nothing was changed. Check "
                "the file's permissions and the disk, or restore it from a backup."
            ) from error

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        if self.path is None:
            assert self._memory is not None
            with turn(self):
                yield self._memory
            return
        options: dict[str, Any] = {"timeout": 0, "isolation_level": None, "uri": True}
        with turn(self.path), closing(sqlite3.connect(_address(self.path), **options)) as sql:
            # Without fullfsync, macOS leaves a commit in the drive's cache.
            for setting in ("fullfsync = ON", "synchronous = EXTRA"):
                execute_when_free(sql, f"PRAGMA {setting}", self.path)
            yield sql


def _address(path: Path) -> str:
    """The URI that opens the file, and never creates it."""
    location = path.as_uri().removeprefix("file://")
    if not location.startswith("/"):
        # A Windows share. SQLite takes its server as part of the path, not as the URI's host.
        location = f"//{location}"
    return f"file://{location}?mode=rw"


@contextmanager
def _new_file(path: Path | None) -> Iterator[None]:
    """An empty file, which is removed again unless the block succeeds."""
    if path is None:
        yield
        return
    journal = Path(f"{path}-journal")
    taken = f"{path} exists, and is never overwritten. Open it, or choose another name."
    # SQLite would delete these, and a database that was moved may need them.
    for other in (journal, Path(f"{path}-wal")):
        if os.path.lexists(other) and not path.exists():
            raise FileExistsError(f"{other} is in the way. Move it, or choose another name.")
    try:
        # For its owner alone, because it holds the seed.
        handle = os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600)
    except FileExistsError:
        raise FileExistsError(taken) from None
    ours = os.fstat(handle)
    try:
        os.close(handle)
        yield
    except BaseException:
        with suppress(OSError):
            if os.path.samestat(ours, path.lstat()):
                with suppress(OSError):
                    journal.unlink()
                path.unlink()
        raise


def _check_format(path: Path | None, application: int, version: int) -> None:
    if application != APPLICATION_ID or version < 1:
        raise ExperimentFileError(f"{path} is not an adaptrand experiment. Check the file's name.")
    if version > FORMAT_VERSION:
        raise ExperimentFileError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade adaptrand."
        )
