"""Trials of whole clusters, and rerandomization's weights, from the command line."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import adaptrand as ar
from adaptrand.designs import Clustered, SequentialRerandomization

DESIGNS = {
    "coin": "Bernoulli",
    "complete": "CompleteRandomization",
    "rerandomized": "SequentialRerandomization --set accept=0.2 covariates=age,size --cluster-size",
    "minimised": "PocockSimon --set covariates=area",
}


@pytest.fixture
def pupils(run):
    rng = np.random.default_rng(0)
    school = rng.permutation(np.repeat(np.arange(24), rng.integers(3, 7, 24)))
    table = pd.DataFrame({"id": [f"p{i}" for i in range(len(school))], "school": school})
    table["age"] = rng.normal(10, 1, len(school)).round(2)
    table["area"] = np.where(school % 2, "town", "country")
    table.to_csv("pupils.csv", index=False)
    table["y"] = table["age"] + rng.normal(size=24)[school] + rng.normal(size=len(school))
    table[["id", "y"]].to_csv("outcomes.csv", index=False)
    return table


def succeed(run, *lines):
    for line in lines:
        ran = run(line)
        assert ran.status == 0, ran.err
    return ran


def enrol(run, design):
    init = f"init t.db --design {DESIGNS[design]} --clusters school --seed 1"
    succeed(run, init, "assign t.db pupils.csv", "record t.db outcomes.csv")


def figures(run, flags):
    (row,) = run(f"analyze {flags} --format json").rows()
    return [row["estimate"], row["conf.low"], row["conf.high"]]


def expected(model):
    fit = model.fit(cov_type="CR2", use_t=True)
    return [fit.params.iloc[0], *fit.conf_int().iloc[0]]


@pytest.mark.parametrize("design", DESIGNS)
def test_a_trial_with_a_late_pupil(run, pupils, design):
    enrol(run, design)
    (late,) = run("assign t.db --id late --set School=3 age=9 area=town --format json").rows()
    notes = succeed(run, "record t.db --id late --y 9", "verify t.db", "export t.db -o log.csv").err
    log = pd.read_csv("log.csv")
    assert (log.groupby("school")["arm"].nunique() == 1).all()
    assert late["arm"] == log.query("school == 3")["arm"].iloc[0]
    assert "--clusters school" in notes

    x = pd.get_dummies(log[["age", "area"]], drop_first=True, dtype=float)
    lin = expected(ar.FullSampleAdjustment(log["y"], log["arm"], x, clusters=log["school"]))
    assert_allclose(figures(run, "t.db --estimator lin"), lin)
    flags = re.search("log with (.*)", notes)[1].replace("--groups group", "--clusters school")
    assert_allclose(
        figures(run, f"log.csv --formula 'y ~ age + area' --estimator lin {flags}"), lin
    )
    blocks = log["group"] if design in ("complete", "rerandomized") else None
    assert ("for dim, add it" in notes) == (blocks is not None)
    blocks = blocks if log["group"].nunique() > 1 else None
    dim = expected(
        ar.DifferenceInMeans(log["y"], log["arm"], groups=blocks, clusters=log["school"])
    )
    assert_allclose(figures(run, "t.db --estimator dim --use-t"), dim)


@pytest.mark.parametrize(
    ("design", "estimator"),
    [
        *((design, "lin") for design in DESIGNS),
        ("coin", "aipw"),
        ("coin", "dim"),
        ("complete", "dim"),
        ("minimised", "ipw"),
    ],
)
def test_a_replay_agrees_with_the_experiment(run, pupils, design, estimator):
    enrol(run, design)
    succeed(run, "export t.db -o log.csv")
    terms = "1" if estimator in ("ipw", "dim") else "age"
    flags = f"--formula 'y ~ {terms}' --estimator {estimator} --use-t"
    replay = f"log.csv --arm arm --clusters SCHOOL --design {DESIGNS[design]} {flags}"
    assert_allclose(figures(run, replay), figures(run, f"t.db {flags}"))
    log = pd.read_csv("log.csv")
    log.loc[0, "arm"] = 1 - log.loc[0, "arm"]
    log.to_csv("log.csv", index=False)
    assert f"'{log['school'][0]}' is split" in run(f"analyze {replay}").refusal()


def test_labels_are_names_and_not_numbers(run):
    Path("units.csv").write_text("id,School\na,7\nb,08\nc,7\n")
    succeed(run, "init t.db --design Bernoulli --clusters school", "assign t.db units.csv")
    succeed(run, "assign t.db --id d --set school=7b")
    log = pd.DataFrame(run("export t.db --format json").rows())
    assert log["school"].tolist() == ["7", "08", "7", "7b"]
    assert log["group"].factorize()[0].tolist() == [0, 1, 0, 2]


@pytest.mark.parametrize(
    "weights",
    ["age:2,sex:1/2", "age=2,sex=0.5", "2,0.5 covariates=age,sex", """'{"age":2,"sex":0.5}'"""],
)
def test_weights_and_carry(run, weights):
    design = f"SequentialRerandomization --set best=4 carry=false metric={weights}"
    succeed(run, f"init t.db --design {design} --clusters school")
    inner = SequentialRerandomization(best=4, carry=False, metric={"age": 2, "sex": 0.5})
    with ar.Experiment.open("t.db") as experiment:
        assert experiment.design == Clustered(inner, "school")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("Clustered", "--clusters school"),
        ("clustered --set by=school design=Efron", "--clusters school"),
        ("Efron --cluster-size", "needs --clusters"),
        ("CompleteRandomization --clusters school --cluster-size", "--cluster-size is a covariate"),
        ("Efron --set covariates=School --clusters school", "--clusters is among"),
        ("SequentialRerandomization --set best=4 metric=age:x", "'x' is not a number"),
        ("SequentialRerandomization --set best=4 metric=age:1,age:2", "'age' twice"),
        ("SequentialRerandomization --set best=4 metric=age:1,sex", "'sex' is not of the form"),
    ],
)
def test_refusals(run, flags, message):
    assert message in run(f"init t.db --design {flags}").refusal()
    assert not Path("t.db").exists()


def test_every_unit_needs_its_cluster(run):
    succeed(run, "init t.db --design Efron --clusters school")
    assert "--set school=VALUE" in run("assign t.db --id a").refusal()
    Path("units.csv").write_text("id,school\na,x\nb,\n")
    assert "school" in run("assign t.db units.csv").refusal()
