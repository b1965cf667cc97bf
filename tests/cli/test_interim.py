"""Plans, reports and changes of arms, against the library."""

import shlex

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar

PLAN = "--looks 120,240 --alpha 0.1 --spending -2 --futility 0.05 --benefit lower"


def enrol(first, end):
    rng = np.random.default_rng(first)
    with ar.Experiment.open("trial.db") as trial:
        ids = range(first, end)
        trial.assign(ids, {"site": rng.choice(["N", "S"], len(ids))})
        trial.record(ids, rng.normal(5, 1, len(ids)))


@pytest.fixture
def trial(run):
    made = run(f"init trial.db --design PocockSimon --set arms=a,b,c --seed 1 {PLAN}")
    assert "Lower outcomes count as better" in made.out
    enrol(0, 150)
    assert run("close-arm trial.db c").out == "Closed the arm 'c', after 150 units.\n"
    assert run("open-arm trial.db d").status == 0
    enrol(150, 240)
    return ar.Experiment.open("trial.db")


def assert_same(rows, table):
    found = pd.DataFrame(rows)[table.columns].astype(table.dtypes.to_dict())
    pd.testing.assert_frame_equal(found, table, rtol=1e-9)


def test_a_stored_plan_is_reported(run, trial):
    assert trial.plan == ar.InterimPlan(
        [120, 240], alpha=0.1, spending=-2, futility=0.05, benefit="lower"
    )
    rows = run("monitor trial.db --reference b --effect log-ratio --format json").rows()
    assert_same(rows, trial.monitor(reference="b", effect="log-ratio").tidy())
    assert rows[0]["ratio"] == pytest.approx(np.exp(rows[0]["estimate"]))
    assert run("monitor trial.db --at 130").out == f"{trial.monitor(at=[130]).summary()}\n"
    assert run("verify trial.db").status == 0


def test_an_exported_log_gives_the_same_concurrent_analysis(run, trial):
    flags = run("export trial.db -o log.csv").err.partition("Analyse this log with ")[2].strip()
    assert "--concurrent" in shlex.split(flags)
    rows = run(f"analyze log.csv --formula 'y ~ site' {flags} --format json").rows()
    assert_same(rows, trial.model("y ~ site").fit().tidy())
    assert_same(run("analyze trial.db --format json").rows(), trial.model().fit().tidy())
    looks = run(f"monitor log.csv --formula 'y ~ 1' {flags} {PLAN} --estimator ipw --format json")
    assert_same(looks.rows(), trial.monitor("y ~ 1", estimator="ipw").tidy())
    without = flags.replace("--concurrent", "")
    assert "pass --concurrent" in run(f"analyze log.csv --formula 'y ~ 1' {without}").refusal()


def test_probabilities(run, trial):
    rows = run("probabilities trial.db --set Site=N --format json").rows()
    shown = {row["arm"]: row["probability"] for row in rows}
    assert shown == trial.probabilities({"site": "N"}).to_dict()
    assert shown["c"] == 0


def test_arms_that_are_numbers_stay_numbers(run):
    run("init trial.db --design Bernoulli --set arms=0,1,2 p=0.5,0.25,0.25")
    assert "--like 2" in run("open-arm trial.db 3").refusal()
    for line in "open-arm trial.db 3 --like 0", "close-arm trial.db 1", "open-arm trial.db 1":
        assert run(line).status == 0
    assert ar.Experiment.open("trial.db").arms == (0, 1, 2, 3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("init new.db --design Efron --looks 200,100", "--looks must increase"),
        ("init new.db --design Efron --looks 0.5,1", "counts units"),
        ("init new.db --design Efron --futility 0.1", "Give its --looks too"),
        ("monitor trial.db --looks 100,200", "differs from the one"),
        ("monitor trial.db --estimator lin", "Pass --estimator auto"),
        ("monitor trial.db --contrast pairwise", "never open to the same unit"),
        ("close-arm trial.db e", "'e' is not an arm"),
        ("probabilities trial.db", "Add --set site=VALUE"),
    ],
)
def test_refusals(run, trial, line, message, tmp_path):
    assert message in run(line).refusal()
    assert not (tmp_path / "new.db").exists()
