"""The file: its format, what verify finds in it, and many or dying processes."""

import json
import multiprocessing
import os
import shutil
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand.exceptions import ExperimentFileError
from adaptrand.experiment import _json

FIXTURES = Path(__file__).parent / "version1"
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="forks worker processes")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.fixture
def path(tmp_path):
    experiment = ar.Experiment.create(ar.designs.EpsilonGreedy(), tmp_path / "trial.db", rng=0)
    for i in range(8):
        experiment.record(i, experiment.assign(i)["arm"].item() + 0.1 * i)
    return tmp_path / "trial.db"


@pytest.mark.parametrize("rebuilt", [False, True])
@pytest.mark.parametrize("name", ["rerandomization", "blocks", "bandit"])
def test_a_version_1_file_opens_and_continues(name, rebuilt, tmp_path, monkeypatch):
    if rebuilt:  # as after a release that changes what designs remember
        monkeypatch.setattr(_json, "STATE_LAYOUT", _json.STATE_LAYOUT + 1)
    experiment = ar.Experiment.open(shutil.copy(FIXTURES / f"{name}.db", tmp_path))
    expected = pd.read_csv(FIXTURES / f"{name}.csv", dtype={"id": str})
    assert experiment.verify() and len(experiment.outcomes()) == 13
    experiment.assign(expected[["id", "age", "site"]][16:])
    log = experiment.log().astype({"arm": object})
    pd.testing.assert_frame_equal(log[expected.columns], expected, check_dtype=False)
    assert experiment.verify()


def test_the_file_holds_its_version_and_the_design_as_json(path):
    assert execute(path, "PRAGMA user_version") == [(2,)]
    ((design,),) = execute(path, "SELECT json FROM meta WHERE key = 'design'")
    assert json.loads(design)["name"] == "EpsilonGreedy"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("kind", ["newer", "foreign", "text", "empty", "unknown design", "cut"])
def test_a_file_that_cannot_be_read_is_refused_untouched(path, kind):
    if kind == "newer":
        execute(path, "PRAGMA user_version = 3")
    elif kind == "foreign":
        path.unlink()
        execute(path, "PRAGMA journal_mode = WAL")
        execute(path, "CREATE TABLE meta (key, json)")
    elif kind == "unknown design":
        execute(path, "UPDATE meta SET json = replace(json, 'EpsilonGreedy', 'os.system')")
    else:
        path.write_bytes(
            {"text": b"id,y\n" * 50, "empty": b"", "cut": path.read_bytes()[:5000]}[kind]
        )
    before = path.read_bytes()
    message = {"newer": "version 3", "unknown design": "unknown", "cut": "backup"}
    with pytest.raises(ExperimentFileError, match=message.get(kind, "not an adaptrand")):
        ar.Experiment.open(path)
    with pytest.raises(FileExistsError):
        ar.Experiment.create(ar.designs.Efron(), path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("edit", "field", "unit"),
    [
        ("UPDATE units SET arm = 1 - arm WHERE id = '3'", "arm", 3),
        ("UPDATE units SET probabilities = '[0.4, 0.6]' WHERE id = '5'", "probabilities", 5),
        ("UPDATE units SET \"group\" = 0 WHERE id = '2'", "group", 2),
        ("UPDATE outcomes SET y = -100 * y", "probabilities", ...),
        ("UPDATE outcomes SET y = 9 WHERE position = 7", "the design's running totals", None),
        ("DELETE FROM units WHERE id = '7'", "rows of event 15", None),
        ("DELETE FROM events WHERE event >= 15", "event", 7),
    ],
)
def test_verify_reports_what_was_edited(path, edit, field, unit):
    execute(path, edit)
    found = ar.Experiment.open(path).verify()
    assert not found and field in found.mismatches["field"].tolist() and field in repr(found)
    assert unit is ... or found.mismatches["id"][0] == unit


def enrol(path, prefix, blocks, tell=lambda line: None):
    """Assign blocks of four and record them, telling each result only once it was returned."""
    experiment, rng = ar.Experiment.open(path), np.random.default_rng(0)
    for block in range(blocks):
        ids = [f"{prefix}-{block}-{i}" for i in range(4)]
        tell(["started", {}])
        plan = experiment.assign(ids, {"age": rng.normal(size=4)})
        tell(["arm", dict(zip(ids, plan["arm"], strict=True))])
        outcomes = dict(zip(ids, rng.random(4), strict=True))
        experiment.record(outcomes)
        tell(["y", outcomes])


@needs_fork
def test_killing_the_process_loses_nothing_and_leaves_no_half_block(tmp_path):
    path, rng = tmp_path / "trial.db", np.random.default_rng(0)
    ar.Experiment.create(ar.designs.LinearThompson(sigma=1, batch=4), path)
    start = time.perf_counter()
    enrol(path, "warm", 3)
    cycle = (time.perf_counter() - start) / 3
    context, returned = multiprocessing.get_context("fork"), {"started": {}, "arm": {}, "y": {}}
    for number in range(100):
        reader, writer = context.Pipe(duplex=False)
        child = context.Process(target=enrol, args=(path, number, 10**6, writer.send))
        child.start()
        writer.close()
        reader.recv()
        time.sleep(rng.uniform(0, 3 * cycle))
        child.kill()
        child.join()
        assert child.exitcode == -9
        try:
            while True:
                column, values = reader.recv()
                returned[column] |= values
        except EOFError:
            reader.close()
    experiment = ar.Experiment.open(path)
    log = experiment.log().set_index("id")
    for column in ("arm", "y"):
        assert (
            returned[column] and log[column][list(returned[column])].to_dict() == returned[column]
        )
    blocks = log.groupby(log.index.str.rsplit("-", n=1).str[0])["y"]
    assert (blocks.size() == 4).all() and blocks.count().isin([0, 4]).all()
    assert (blocks.count() == 0).any()  # some kills fell between assigning and recording
    assert experiment.verify() and execute(path, "PRAGMA integrity_check") == [("ok",)]


@needs_fork
def test_four_processes_make_one_history(tmp_path):
    path, context = tmp_path / "trial.db", multiprocessing.get_context("fork")
    experiment = ar.Experiment.create(ar.designs.SequentialRerandomization(best=2), path)
    # Two of them ask for the very same units.
    workers = [context.Process(target=enrol, args=(path, name, 25)) for name in "abcc"]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert [worker.exitcode for worker in workers] == [0] * 4
    log = experiment.log()
    assert log["id"].is_unique and log["group"].tolist() == list(np.arange(300) // 4)
    assert experiment.verify()


@pytest.mark.parametrize("in_file", [False, True])
def test_threads_can_share_an_experiment(tmp_path, in_file):
    experiment = ar.Experiment.create(ar.designs.Efron(), tmp_path / "t.db" if in_file else None)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(experiment.assign, range(40)))
    assert len(experiment.log()) == 40 and experiment.verify()
