import csv
import io
import shlex
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar

HOSTILE = ["=1+1", "<b>", "a_b & c", "'; --", "007", "NA", "-A1", "@x"]


@pytest.fixture
def trial(run):
    assert run("init t.db --design Bernoulli --set arms=usual,new --seed 1").status == 0
    Path("u.csv").write_text("ID,age,site\n007,40,north\n7,-3.5,south\n")
    assert run("assign t.db u.csv").status == 0
    return ar.Experiment.open("t.db")


@pytest.mark.parametrize(
    "design",
    [
        "SequentialRerandomization --set accept=0.5 arms=usual,=1+1",
        "PermutedBlocks --set block_size=2,4 covariates=site arms=usual,new",
        "PocockSimon --set covariates=site arms=10,2",
        "Thompson --set model=gaussian sigma=1 batch=8 arms=None,NA,-x",
        """Bernoulli --set by=site 'p={"1": 0.4, "2": 0.5, "3": 0.6}'""",
    ],
)
def test_an_export_gives_the_experiments_numbers(run, design):
    rng = np.random.default_rng(5)
    assert run(f"init t.db --seed 2 --design {design}").status == 0
    for block in range(5):
        ids = [*HOSTILE] if block == 0 else [f"{block}-{i}" for i in range(8)]
        units = {"id": ids, "Age": rng.normal(size=8), "site": rng.integers(1, 4, 8)}
        pd.DataFrame(units).to_csv("u.csv", index=False)
        ran = run("assign t.db u.csv -o plan.csv" + " --text site" * (block == 0))
        assert ran.status == 0, ran.err
        plan = pd.read_csv("plan.csv", dtype=str, keep_default_na=False)
        plan.assign(y=rng.normal(size=8)).to_csv("y.csv", index=False)
        assert run("record t.db y.csv").out.startswith("8 new")
    assert run("verify t.db") == (0, "All 40 units agree with a replay of the design.\n", "")

    flags = run("export t.db -o log.csv").err.partition("this log with ")[2]
    direct = pd.DataFrame(run("analyze t.db --formula Y~age+site --format json").rows())
    exported = run(f"analyze log.csv --formula Y~age+site --format json {flags}").rows()
    pd.testing.assert_frame_equal(pd.DataFrame(exported), direct, rtol=1e-12)
    expected = ar.Experiment.open("t.db").model("y ~ Age + site").fit().tidy()
    pd.testing.assert_frame_equal(direct, expected, rtol=1e-12, check_dtype=False)


def test_labels_stay_text(run):
    run("init t.db --design Bernoulli")
    for label in map(shlex.quote, HOSTILE):
        assert run(f"assign t.db --id={label} --set note={label} x=-1e-7").status == 0
    rows = run("export t.db --format json").rows()
    assert [row["id"] for row in rows] == [row["note"] for row in rows] == HOSTILE
    rows = list(csv.DictReader(io.StringIO(run("export t.db").out)))
    escaped = ["'=1+1", *HOSTILE[1:6], "'-A1", "'@x"]
    assert [row["id"] for row in rows] == [row["note"] for row in rows] == escaped
    assert {float(row["x"]) for row in rows} == {-1e-7}
    assert r"a\_b \& c & " in run("export t.db --format latex").out
    assert all(label in run("export t.db --format text").out for label in HOSTILE)


def test_assign_repeats_and_follows_the_stored_types(run, trial):
    first = run("assign t.db u.csv --format json").rows()
    assert [row["arm"] for row in first] == trial.log()["arm"].tolist()
    again = run("assign t.db --id 007 --set AGE=40 --set site=north --arm-only --format json")
    assert again.rows() == [{"id": "007", "arm": first[0]["arm"]}]
    run("assign t.db --id a --set age=1 site=2")
    Path("v.csv").write_text("Site,id,AGE,name\n3,b,2,Ann\n")
    assert "not stored: name" in run("assign t.db v.csv").err
    assert trial.log()["site"].tolist() == ["north", "south", "2", "3"]


def test_dates_are_times_from_a_file_and_from_flags(run):
    run("init t.db --design Bernoulli")
    Path("u.csv").write_text("id,seen\na,2026-01-02\n")
    assert "seen (time)" in run("assign t.db u.csv").err
    assert "not a time" in run("assign t.db --id b --set seen=03/04/2026").refusal()
    run("assign t.db --id b --set seen=2026-04-03")
    assert ar.Experiment.open("t.db").log()["seen"].dt.month.tolist() == [1, 4]


def test_record_counts(run, trial):
    Path("y.csv").write_text("id,y\n007,\n7,\n")
    assert (
        run("record t.db y.csv").out == "0 new, 0 corrected, 0 unchanged, 2 blank and so skipped.\n"
    )
    assert run("record t.db --id 7 --y -1e-3").out.startswith("1 new")
    Path("y.csv").write_text("id,score\n007,NA\n7,2\n")
    assert run("record t.db --y-column score y.csv").out.startswith("0 new, 1 corrected")
    assert run("record t.db --id 7 --withdraw").out == "1 withdrawn.\n"
    history = run("export t.db --outcomes --format json").rows()
    assert [row["y"] for row in history] == [-1e-3, 2, None]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("init t.db --design Efron", "never overwritten"),
        ("init n.db --design Efron --set q=1", "no setting 'q'"),
        ("init n.db --design '{oops'", "not valid JSON"),
        ("assign t.db", "either"),
        ("assign t.db --id 9 --set age=old site=x", "not a number"),
        ("assign t.db --id 9 --set agee=1 site=x", "Did you mean 'age'?"),
        ("assign t.db --id 9 --set age=1", "--set site=VALUE"),
        ("assign t.db --id 7 --set age=1 site=south", "The unit '7' was assigned with age"),
        ("assign t.db --id 9 --set age=1 site=x -o t.db", "would overwrite"),
        ("assign t.db --id 9 --set age=1 site=x -o nowhere/a.csv", "directory that exists"),
        ("assign t.db u.csv -o u.csv", "would overwrite"),
        ("assign u.csv t.db", "u.csv"),
        ("export t.db -o t.db-journal", "would overwrite"),
        ("analyze u.csv -o t.db", "would overwrite"),
        ("record t.db --id 8 --y 1", "the id is '8', a unit that was never assigned"),
        ("record t.db --id 7 --y nan", "not a number"),
        ("analyze t.db", "missing at unit '007'"),
        ("analyze t.db --arm arm", "needs no --arm"),
        ("verify n.db", "No such file"),
    ],
)
def test_a_refusal_changes_no_file(run, trial, line, expected):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert expected in run(line).refusal()
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_assignment_outlives_a_failure_to_write_it(run, trial, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    line = "assign t.db --id 9 --set age=1 site=x"
    assert "The assignment is safe" in run(f"{line} -o plan.csv").refusal()
    stored = trial.log()["arm"].iloc[2]
    assert run(f"{line} --format json").rows()[0]["arm"] == stored


def test_verify_fails_on_an_edited_arm(run, trial):
    with closing(sqlite3.connect("t.db")) as connection, connection:
        connection.execute("UPDATE units SET arm = 1 - arm WHERE id = '007'")
    ran = run("verify t.db")
    assert ran.status == 1
    assert ran.out.splitlines()[1].split()[:2] == ["007", "arm"]


def test_a_minimised_experiment_is_analysed_by_regression(run):
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"id": range(60), "site": rng.choice(["x", "y"], 60)})
    trial = ar.Experiment.create(ar.designs.PocockSimon(), "t.db", rng=0)
    arm, y = trial.assign(units)["arm"], rng.normal(size=60)
    trial.record(units["id"], y)
    expected = {
        "lin": ar.FullSampleAdjustment(y, arm, units[["site"]]).fit(cov_type="HC2", use_t=True),
        "dim": ar.DifferenceInMeans(y, arm).fit(),
    }
    for name, results in expected.items():
        ran = run(f"analyze t.db --estimator {name} --format json")
        pd.testing.assert_frame_equal(pd.DataFrame(ran.rows()), results.tidy(), check_dtype=False)
        assert ran.err == ""
