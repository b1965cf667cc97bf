"""The command gives the library's answers."""

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand import designs, scenarios

QUICK = "--precision 0.2 --seed 1"
COMPLETE = designs.CompleteRandomization()
RNG = np.random.default_rng(0)
PILOT = pd.DataFrame({"school": list("abcdefghij") * 4, "score": RNG.normal(50, 10, 40).round(1)})
PILOT["passed"] = np.where(PILOT["score"] > 52, "yes", "no")
CASES = {
    "--rates usual=0.3,new=0.6 --power 0.9 --alpha 0.1": (
        designs.CompleteRandomization(arms=["usual", "new"]),
        scenarios.Binary([0.3, 0.6]),
        {"power": 0.9, "alpha": 0.1},
    ),
    "--means 0,1,2 --sd 1,1,2 --n 60 --arm 1": (
        designs.CompleteRandomization(arms=range(3)),
        scenarios.Normal([0, 1, 2], [1, 1, 2]),
        {"n": 60, "arm": 1},
    ),
    "--means 0,-1 --sd 1 --cluster-size 4 --icc 0.1 --alternative less": (
        designs.Clustered(COMPLETE, "cluster"),
        scenarios.Normal([0, -1], cluster_size=4, icc=0.1),
        {"monitor": ar.InterimPlan([1], alternative="less")},
    ),
    "--means 0,1 --sd 2 --covariates age,site=3 --explained 0.2 --design PocockSimon "
    "--set covariates=site": (
        designs.PocockSimon(covariates=["site"]),
        scenarios.Normal([0, 1], 2, covariates={"age": "normal", "site": 3}, explained=0.2),
        {},
    ),
    "--rates 0.2,0.6 --drift 0.1 --design Thompson --set batch=10 --looks 0.5,1 --delay 5": (
        designs.Thompson(batch=10),
        scenarios.Binary([0.2, 0.6], drift=0.1),
        {"monitor": ar.InterimPlan([1, 2]), "delay": 5},
    ),
    "--pilot pilot.csv --outcome score --add 8 --clusters school": (
        designs.Clustered(COMPLETE, "school"),
        scenarios.FromPilot(PILOT, "score", 8, clusters="school"),
        {},
    ),
    "--pilot pilot.csv --outcome passed --add 0.3": (
        COMPLETE,
        scenarios.FromPilot({"y": PILOT["passed"] == "yes"}, "y", 0.3),
        {},
    ),
}


@pytest.fixture(autouse=True)
def pilot(run):
    PILOT.to_csv("pilot.csv", index=False)


@pytest.mark.parametrize("flags", CASES)
def test_the_answer_is_the_librarys(run, flags):
    design, world, options = CASES[flags]
    expected = ar.sample_size(design, world, precision=0.2, rng=1, **options).tidy()
    found = pd.DataFrame(run(f"plan {flags} {QUICK} --format json").rows())
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_the_answer_is_in_words_with_its_curve(run):
    out = run(f"plan --means a=0,b=1 --sd 1 --curve {QUICK}").out
    assert "units give 80% power to find an effect of 1 (b vs a)" in out and "power.mcse" in out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "one of the arguments --rates --means --pilot is required"),
        ("--means 0,1", "--means needs --sd"),
        ("--rates 0.3,0.4 --sd 1", "--sd does not go with --rates"),
        ("--rates 30,40", "--rates must be a number in [0, 1]"),
        ("--rates 0.3,0.3", "no effect"),
        ("--rates 0.3,0.9 --drift 0.2", "--drift takes the rate of arm 1 to 1.1"),
        ("--rates a=0.3,b=0.4 --set arms=a,c", "--set arms=a,b"),
        ("--rates 0.3,0.31 --max-n 100", "Raise --max-n"),
        ("--rates 0.3,0.4 --looks 4", "--looks 1,2,3,4"),
        ("--rates 0.3,0.4,0.5 --looks 1,2", "Choose one as --design"),
        ("--rates 0.3,0.4 --design PermutedBlocks --block-size 6", "--set block_size=N"),
        ("--rates 0.3,0.4 --futility 0.1", "Give its --looks too"),
        ("--rates 0.4,0.3 --looks 1,2 --futility 0.1", "--benefit lower"),
        ("--pilot pilot.csv --outcome score", "--add"),
        ("--pilot pilot.csv --outcome passed --add 0.9", "--add takes the rate"),
        ("--pilot pilot.csv --outcome score --add a=0,b=1 --set arms=a,c", "--add has the arms"),
    ],
)
def test_refusals_name_flags(run, flags, message):
    assert message in run(f"plan {flags}").refusal()
