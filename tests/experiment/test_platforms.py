"""The store on other systems, behind other programs' locks, and at the end of its life."""

import gc
import logging
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import PureWindowsPath

import pytest

import adaptrand as ar
from adaptrand.cli import main
from adaptrand.exceptions import ExperimentFileError
from adaptrand.experiment import _store, _waiting

# What another program has begun, and a call that must wait for it.
LOCKS = {
    "to open": (["BEGIN EXCLUSIVE"], lambda trial, path: ar.Experiment.open(path)),
    "to read": (["BEGIN EXCLUSIVE"], lambda trial, path: trial.log()),
    "to write": (["BEGIN IMMEDIATE"], lambda trial, path: trial.assign("new")),
    "to commit": (["BEGIN", "SELECT * FROM units"], lambda trial, path: trial.assign("new")),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trial.db"


@pytest.fixture
def trial(path):
    return ar.Experiment.create(ar.designs.Efron(), path)


@pytest.fixture
def other(trial, path):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        yield connection


@pytest.fixture(params=LOCKS)
def blocked_call(request, trial, path, other):
    statements, call = LOCKS[request.param]
    for statement in statements:
        other.execute(statement).fetchall()
    return lambda: call(trial, path)


def test_a_call_says_that_it_waits_and_then_goes_on(blocked_call, other, monkeypatch, caplog):
    monkeypatch.setattr(_waiting, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(_waiting.time, "sleep", lambda _: other.rollback())
    with caplog.at_level(logging.INFO, "adaptrand.experiment"):
        blocked_call()
    assert caplog.text.count("Waiting for another program") == 1


def test_ctrl_c_ends_a_wait_and_nothing_is_stored(blocked_call, trial, other, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_waiting.time, "sleep", interrupt)
    with pytest.raises(KeyboardInterrupt):
        blocked_call()
    other.rollback()
    assert trial.log().empty


def test_a_wait_has_an_end(blocked_call, monkeypatch):
    monkeypatch.setattr(_waiting, "_WAIT_SECONDS", 0)
    with pytest.raises(ExperimentFileError, match="trial.db is still locked"):
        blocked_call()


def test_a_lock_taken_just_after_connecting_is_waited_for(trial, other, monkeypatch):
    def lock_first(connection, statement, path):
        if statement == "BEGIN":
            other.execute("BEGIN EXCLUSIVE")
        _waiting.execute_when_free(connection, statement, path)

    monkeypatch.setattr(_store, "execute_when_free", lock_first)
    monkeypatch.setattr(_waiting.time, "sleep", lambda _: other.rollback())
    assert trial.log().empty


def test_the_command_says_that_it_waits(path, other, monkeypatch, capsys):
    other.execute("BEGIN IMMEDIATE")
    monkeypatch.setattr(_waiting, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(_waiting.time, "sleep", lambda _: other.rollback())
    assert main(["assign", str(path), "--id", "1"]) == 0
    assert f"note: Waiting for another program to unlock {path}." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("windows_path", "address"),
    [
        (r"\\server\share\a b#1.db", "file:////server/share/a%20b%231.db?mode=rw"),
        (r"\\localhost\share\t.db", "file:////localhost/share/t.db?mode=rw"),
        (r"C:\trials\50%.db", "file:///C:/trials/50%25.db?mode=rw"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*as_uri:DeprecationWarning")
def test_a_windows_path_gives_sqlite_no_host(windows_path, address):
    assert _store._address(PureWindowsPath(windows_path)) == address


@pytest.mark.skipif(sys.platform == "win32", reason="Windows forbids some of these names")
@pytest.mark.parametrize("on_share", [False, True])
@pytest.mark.parametrize("name", ["a b#c.db", "x?mode=ro&y", "100%41.db", "é試験.db", ":memory:"])
def test_any_name_is_the_file_that_is_used(tmp_path, monkeypatch, name, on_share):
    if on_share:  # the first folder plays the server, since POSIX reads //tmp as /tmp
        as_uri = type(tmp_path).as_uri
        monkeypatch.setattr(type(tmp_path), "as_uri", lambda p: as_uri(p).replace("///", "//"))
    ar.Experiment.create(ar.designs.Efron(), tmp_path / name).assign("ann")
    assert ar.Experiment.open(tmp_path / name).log()["id"].tolist() == ["ann"]
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_commits_ask_the_drive_to_empty_its_cache(trial):
    with trial._store.tables(write=True) as tables:
        assert tables._sql.execute("PRAGMA fullfsync").fetchone() == (1,)
        assert tables._sql.execute("PRAGMA synchronous").fetchone() == (3,)


def test_a_dropped_experiment_closes_its_memory():
    trial = ar.Experiment.create(ar.designs.Efron())
    connection = trial._store._memory
    del trial
    gc.collect()
    with pytest.raises(sqlite3.ProgrammingError, match="closed"):
        connection.execute("SELECT 1")


def test_an_exit_handler_can_read_an_experiment_in_memory():
    script = (
        "import atexit; atexit.register(lambda: print(len(trial.log())));"
        "import adaptrand as ar; trial = ar.Experiment.create(ar.designs.Efron());"
        "trial.assign([1, 2]); trial.log()"
    )
    command = [sys.executable, "-W", "error::ResourceWarning", "-c", script]
    ran = subprocess.run(command, capture_output=True, text=True)
    assert ran.stdout == "2\n"
    assert "unclosed" not in ran.stderr
