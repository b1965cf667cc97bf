"""Forks, failed creations, and files that move between processors."""

import json
import multiprocessing
import os
import platform
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing

import numpy as np
import pytest

import adaptrand as ar
from adaptrand.exceptions import ExperimentFileError
from adaptrand.experiment._store import Tables

forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def succeeds_in_child(task):
    child = multiprocessing.get_context("fork").Process(target=task)
    child.start()
    child.join(60)
    child.kill()
    return child.exitcode == 0


@forks
@pytest.mark.parametrize("name", [None, "t.db"])
@pytest.mark.parametrize(
    "call", [lambda e: e.assign(2), lambda e: e.record(1, 1), lambda e: e.verify()]
)
def test_a_child_forked_during_a_call_can_go_on(tmp_path, monkeypatch, name, call):
    experiment = ar.Experiment.create(ar.designs.Efron(), name and tmp_path / name)
    experiment.assign(1)
    inside, go, enter = threading.Event(), threading.Event(), Tables.__init__

    def pause(*arguments):
        enter(*arguments)
        inside.set()
        go.wait()

    monkeypatch.setattr(Tables, "__init__", pause)
    thread = threading.Thread(target=call, args=[experiment])
    thread.start()
    inside.wait()
    threading.Timer(0.1, go.set).start()
    assert succeeds_in_child(lambda: experiment.assign("child"))
    thread.join()
    assert experiment.verify()


@forks
def test_a_fork_from_inside_a_call_blocks_nobody(tmp_path):
    experiment = ar.Experiment.create(ar.designs.Efron(), tmp_path / "t.db")

    def is_refused():
        with pytest.raises(ExperimentFileError, match="forked from inside"):
            experiment.assign(1)

    with experiment._store.tables(write=True):
        assert succeeds_in_child(is_refused)
    assert succeeds_in_child(lambda: experiment.assign(1))


@pytest.mark.parametrize("error", [KeyboardInterrupt, sqlite3.OperationalError])
def test_a_failed_create_leaves_nothing(tmp_path, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(Tables, "put", fail)
    with pytest.raises((KeyboardInterrupt, ExperimentFileError)):
        ar.Experiment.create(ar.designs.Efron(), tmp_path / "t.db")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["t.db", "t.db-journal", "t.db-wal"])
def test_create_spares_other_files(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(FileExistsError):
        ar.Experiment.create(ar.designs.Efron(), tmp_path / "t.db")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def collinear(path, noise):
    experiment = ar.Experiment.create(ar.designs.LinearThompson(sigma=10), path, rng=1)
    rng = np.random.default_rng(1)
    for unit in range(20):
        wage, other = rng.lognormal([10.8, 8], 0.5).round()
        total = wage + other + noise * rng.normal()
        experiment.assign(unit, {"wage": wage, "other": other, "total": total})
        experiment.record(unit, rng.normal(100, 10))
    return experiment


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 kernel")
def test_collinear_covariates_verify_under_another_kernel(tmp_path):
    for noise in (0, 0.3):
        collinear(tmp_path / f"{noise}.db", noise)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(12, 1)) + 5e-6 * rng.normal(size=(12, 6))
        ar.Experiment.create(ar.designs.Atkinson(), tmp_path / f"a{seed}", rng=0).assign(
            range(12), x
        )
    code = "import sys, adaptrand as ar\n"
    code += "for p in sys.argv[1:]: assert ar.Experiment.open(p).verify()"
    environment = os.environ | {"OPENBLAS_CORETYPE": "Nehalem"}
    subprocess.run([sys.executable, "-c", code, *tmp_path.iterdir()], env=environment, check=True)


@pytest.mark.parametrize(("noise", "shift"), [(0, 1e-7), (0.3, 0.011)])
def test_an_edit_is_found_despite_collinearity(tmp_path, noise, shift):
    experiment = collinear(tmp_path / "t.db", noise)
    first, second = experiment.log().loc[19, ["p_0", "p_1"]]
    with closing(sqlite3.connect(tmp_path / "t.db")) as sql, sql:
        edited = json.dumps([first + shift, second - shift])
        sql.execute("UPDATE units SET probabilities = ? WHERE position = 19", [edited])
    assert experiment.verify().mismatches[["id", "field"]].to_numpy().tolist() == [
        [19, "probabilities"]
    ]
