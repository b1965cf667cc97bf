"""Ratios, subgroups, several outcomes and policies from the command, against the library."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import adaptrand as ar

BASE = "analyze log.csv --arm arm --propensity 1/2 --estimator ipw"
PLAIN = f"{BASE} --formula 'y ~ 1'"


@pytest.fixture
def log(run):
    rng, n = np.random.default_rng(0), 300
    df = pd.DataFrame({name: rng.uniform(1, 2, n) for name in ("y", "u", "days")})
    df["arm"], df["rule"] = rng.integers(2, size=(2, n))
    df["site"], df["q"] = rng.choice([2, 10], n), rng.random(n)
    df["r"], df["gaps"] = 1 - df["q"], df["site"].mask(df.index == 3)
    df.to_csv("log.csv", index=False)
    return df


def model(log, formula="y ~ 1", **options):
    return ar.IPW.from_formula(formula, log, arm="arm", propensity=0.5, **options)


def test_everything_at_once(run, log):
    line = (
        f"{BASE} --formula 'Y + u ~ 1' --by SITE --per days --effect log-ratio --adjust holm "
        "--alternative less"
    )
    table = pd.DataFrame(run(f"{line} --format json").rows())
    results = model(log, "y + u ~ 1", by="site", per="days").fit(effect="log-ratio")
    tidy = results.tidy(exponentiate=True, adjust="holm", alternative="less")
    assert list(table["term"]) == list(tidy["term"])
    assert_allclose(
        table[["ratio", "ratio.high", "p.value"]], tidy[["estimate", "conf.high", "p.value"]]
    )
    assert_allclose(table["estimate"], results.params)
    tests = [results.interaction_test(outcome).pvalue for outcome in "yyuu"]
    assert_allclose(table["p.interaction"], tests)
    assert (
        run(line).out.strip()
        == results.summary(adjust="holm", alternative="less").as_text().strip()
    )


def test_each_way_to_write_a_policy(run, log):
    specs = "best=rule", "all=1", "even=0=1/2,1=1/2", "soft=q,r"
    flags = " ".join(f"--policy {spec}" for spec in specs)
    rows = run(f"{PLAIN} {flags} --normalize --reference all --format json").rows()
    policies = {"best": "rule", "all": 1, "even": {0: 0.5, 1: 0.5}, "soft": ["q", "r"]}
    tidy = model(log, policies=policies, normalize=True).fit(reference="all").tidy()
    pd.testing.assert_frame_equal(pd.DataFrame(rows), tidy)


def test_an_experiment_file(run, log):
    with ar.Experiment.create(ar.designs.Bernoulli(), "trial.db", rng=0) as trial:
        trial.assign(log.index, log[["site", "days", "rule"]])
        trial.record(log.index, log["y"])
        results = trial.model(by="site", per="days", policies={"r": "rule"}).fit()
    rows = run("analyze trial.db --by Site --per days --policy r=rule --format json").rows()
    assert_allclose([row["estimate"] for row in rows], results.params)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--by arm", "--by column is the arm"),
        ("--by y", "--by column"),
        ("--by gaps", "--by column is missing at line 5"),
        ("--per gaps", "--per column is missing at line 5"),
        ("--per days --normalize", "--per already cancels"),
        ("--normalize --estimator dim", "--normalize does not apply"),
        ("--policy rule", "NAME=VALUE"),
        ("--policy p=arm", "settled before"),
        ("--policy p=site", "at line 2, which is not an arm"),
        ("--policy p=0=0.4", "sum to 0.4"),
        ("--policy p=0 --policy q=1 --reference 0", "'0' is not a policy"),
    ],
)
def test_refusals_name_flags_and_lines(run, log, flags, message):
    assert message in run(f"{PLAIN} {flags}").refusal()
