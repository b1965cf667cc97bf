"""Scenarios have the means, variances and correlations that they state."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand.exceptions import InputError, ScenarioWarning
from adaptrand.scenarios import Binary, Custom, FromPilot, Normal

N = 200_000
COIN = ar.designs.Bernoulli()
COVARIATES = [2, ["age"], {"sex": ["f", "m"]}, {"age": "normal", "site": np.int64(4), "sex": 2}]


def assert_mean(values, expected):
    values = np.asarray(values, dtype=float)
    assert abs(values.mean() - expected) <= 4.5 * values.std() / np.sqrt(len(values)) + 1e-12


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.05, 0.6), st.floats(-0.04, 0.15), st.floats(0, 0.2), st.sampled_from(COVARIATES))
def test_rates_follow_the_arm_and_the_drift(rate, effect, drift, covariates):
    world = Binary([rate, rate + effect], drift=drift, covariates=covariates, explained=0.03)
    units = world.draw(N, rng=0)
    time = np.linspace(0, 1, N)
    for half in time < 0.5, time >= 0.5:
        assert_mean(units["y_0"][half], rate + drift * time[half].mean())
        assert_mean(units["y_1"][half], rate + effect + drift * time[half].mean())


def test_normal_outcomes_have_each_arms_mean_and_spread():
    world = Normal({"b": 1, "a": 3}, sd={"a": 2, "b": 5}, drift=lambda t: np.where(t < 0.5, 0, 7))
    units = world.draw(N, rng=0, arms=["a", "b"])
    assert list(units) == ["y_a", "y_b"]
    assert_mean(units["y_a"][: N // 2], 3)
    assert_mean(units["y_b"][N // 2 :], 8)
    assert_mean((units["y_b"][: N // 2] - 1) ** 2, 25)


@pytest.mark.parametrize("covariates", COVARIATES)
@pytest.mark.parametrize("kind", [Normal, Binary])
def test_covariates_explain_their_share(kind, covariates):
    units = kind([0.3, 0.3], covariates=covariates, explained=0.25).draw(N, rng=0)
    y = units.pop("y_0")
    columns = [c.cat.codes if c.dtype == "category" else c for _, c in units.iloc[:, 1:].items()]
    score = sum((column - column.mean()) / column.std() for column in columns)
    predicted = y.groupby((score * 8).round()).transform("mean")
    variance = 1 if kind is Normal else 0.3 * 0.7
    assert_mean((y - predicted) ** 2, 0.75 * variance)


@pytest.mark.parametrize("explained", [0, 0.2])
@pytest.mark.parametrize("kind", [Normal, Binary])
def test_clusters_have_their_correlation(kind, explained):
    units = kind([0.3, 0.3], cluster_size=2, icc=0.15, explained=explained).draw(2 * N, rng=0)
    assert units["cluster"].tolist()[:4] == [0, 0, 1, 1]
    pairs = (units["y_0"].to_numpy() - 0.3).reshape(-1, 2)
    assert_mean(pairs.prod(axis=1), 0.15 * (1 if kind is Normal else 0.3 * 0.7))


PILOT = pd.DataFrame(
    {
        "spend": [0.0, 1, 4, 9, 16],
        "x": [0, 1, 2, 3, 4],
        "school": list("aabbb"),
        "ok": [0, 0, 0, 1, 1],
    }
)


def test_a_pilots_rows_stay_whole():
    with pytest.warns(ScenarioWarning, match="5 rows for 1 covariates.*about 20%"):
        units = FromPilot(PILOT, "spend", 2, covariates=["x"]).draw(1000, rng=0)
    FromPilot(pd.concat([PILOT] * 4), "spend", 2, covariates=["x"])  # which gives no warning
    assert (units["y_0"] == units["x"] ** 2).all() and (units["y_1"] == units["y_0"] + 2).all()
    assert_mean(units["x"], 2)


def test_a_pilots_clusters_stay_whole():
    with pytest.warns(ScenarioWarning, match="only 2 clusters"):
        units = FromPilot(PILOT, "spend", 2, clusters="school").draw(200, rng=0)
    *whole, _ = units.groupby("cluster")["y_0"].agg(tuple)
    assert set(whole) == {(0, 1), (4, 9, 16)}


def test_a_pilots_rate_moves_by_the_effect():
    units = FromPilot(PILOT, "ok", {"a": 0, "b": 0.2, "c": -0.1}).draw(N, rng=0)
    assert units.isin([0, 1]).all(axis=None)
    for arm, rate in {"a": 0.4, "b": 0.6, "c": 0.3}.items():
        assert_mean(units[f"y_{arm}"], rate)


def test_a_function_gives_new_covariates_to_every_replication():
    def world(n, rng):
        x = rng.normal(size=n)
        return {"x": x, "y_1": x + 1, "y_0": x}

    firsts = []

    def analysis(trial):
        firsts.append(trial["x"].iloc[0])
        np.testing.assert_allclose(trial["y"], trial["x"] + trial["arm"].astype(int))
        return 1.0

    sim = ar.simulate(COIN, Custom(world), analysis, n=10, replications=60, rng=0)
    assert len(set(firsts)) == 60 and sim.shared_by == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Binary([0.3, 1.2]), r"rates must be a number in \[0, 1\]"),
        (lambda: Binary(0.3), "a number for each arm"),
        (lambda: Binary([0.3]), "at least two arms"),
        (lambda: Binary({"a": 0.3, "b": 0.9}, drift=0.2), "drift takes the rate of arm 'b' to 1.1"),
        (lambda: Binary([0.3, 0.4], drift=lambda t: -np.sin(np.pi * t)), "arm 0 to -0.7"),
        (lambda: Binary([0.05, 0.05], covariates={"s": 2}, explained=0.5), "can be at most"),
        (lambda: Normal([0, 1], sd=0), "sd must be"),
        (lambda: Normal([0, 1], drift=lambda t: [1, 2]), "drift must return"),
        (lambda: Normal([0, 1], icc=0.1), "icc needs cluster_size"),
        (lambda: Normal([0, 1], covariates=0, explained=0.1), "explained needs a covariate"),
        (lambda: Normal([0, 1], explained=0.6, icc=0.5, cluster_size=3), "sum less than 1"),
        (lambda: Normal([0, 1], covariates={"arm": 2}), "cannot have the name"),
        (lambda: Normal([0, 1], covariates={"site": 1}), "'site' must be"),
        (lambda: Normal([0, 1], covariates=10**9), "more than 200"),
        (lambda: FromPilot(PILOT, "spent", 1), "spend"),
        (lambda: FromPilot(PILOT.assign(spend=[1, 2, None, 4, 5]), "spend", 1), "row 2"),
        (lambda: FromPilot(PILOT[2:], "ok", 0.1, clusters="school"), "has one label"),
        (lambda: FromPilot(PILOT, "ok", 0.7), "effect takes the rate of arm 1 to 1.1"),
        (lambda: FromPilot(PILOT, "ok", 0.1, covariates=["ok"]), "another role"),
        (lambda: Custom(lambda n, rng: np.ones((3, 2))).draw(5), "returned 3 rows for n=5"),
        (lambda: Custom(lambda n, rng: np.full((n, 2), np.nan)).draw(5), "row 0"),
    ],
)
def test_bad_scenarios_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("design", "world", "message"),
    [
        (
            COIN,
            Binary({"a": 0.3, "b": 0.4}),
            r"the arms \['a', 'b'\], but the design has .*\[0, 1\]",
        ),
        (COIN, Normal([0, 1, 2]), "means has 3 entries"),
        (COIN, Normal([0, 1], cluster_size=5), "Clustered"),
        (ar.designs.Clustered(COIN, "school"), Normal([0, 1]), "the scenario has none"),
        (ar.designs.PocockSimon(covariates=["sex"]), Normal([0, 1]), "'sex', which the scenario"),
        (ar.designs.Thompson(), Normal([0, 1]), "Beta model"),
    ],
)
def test_a_scenario_must_suit_the_design(design, world, message):
    with pytest.raises(InputError, match=message):
        ar.simulate(design, world, n=50, replications=2)


def test_a_design_may_stratify_by_the_clusters():
    design = ar.designs.PermutedBlocks(covariates=["cluster"])
    world = Normal([0, 1], cluster_size=8, icc=0.75)
    sim = ar.simulate(design, world, "auto", n=80, replications=200, rng=0)
    assert_mean(sim.draws["std.error"] ** 2, 4 * 0.25 / 80)
