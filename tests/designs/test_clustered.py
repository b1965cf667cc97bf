"""A clustered design against its design on a table of clusters that is made by hand."""

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand import designs
from adaptrand.designs._protocol import GeneratorUniforms
from adaptrand.exceptions import ImpossibleAssignmentError


def pupils(n_schools=12):
    rng = np.random.default_rng(0)
    school = rng.permutation(np.arange(n_schools).repeat(rng.integers(3, 7, n_schools)))
    n = len(school)
    return pd.DataFrame(
        {
            "school": [f"s{j}" for j in school],
            "score": rng.normal(size=n) + school / 4,
            "sex": rng.choice(["f", "m"], n),
            "area": np.array(["town", "farm"])[school % 2],
        }
    )


def schools(data):
    each = data.assign(sex=data["sex"] == "f").groupby("school", sort=False)
    return each.agg({"score": "mean", "sex": "mean", "area": "first"}).assign(size=each.size())


INNER = [
    designs.SequentialRerandomization(accept=0.1),
    designs.SequentialRerandomization(best=50, metric={"size": 1, "sex": 3, "score": 1}),
    designs.PairwiseSequential(),
    designs.Atkinson(covariates=["score", "sex", "size"]),
    designs.PocockSimon(covariates=["area"]),
    designs.PermutedBlocks(block_size=(2, 4), covariates=["area"]),
    designs.Bernoulli(by="area", p={"town": 0.3, "farm": 0.5}),
    designs.EpsilonGreedy(epsilon=0.5),
]


def clustered(inner):
    numeric = isinstance(inner, designs.SequentialRerandomization | designs.PairwiseSequential)
    return designs.Clustered(inner, by="school", size=numeric or "size" in (inner.covariates or ()))


@pytest.mark.parametrize("inner", INNER)
def test_it_is_the_design_on_the_clusters(inner):
    data, design = pupils(), clustered(inner)
    outcomes = data[["score"]].to_numpy() + np.array([0, 0.2])
    plan = design.assign(data, outcomes=outcomes, rng=4)
    table = schools(data)
    by_hand = inner.assign(table, outcomes=table[["score"]].to_numpy() + np.array([0, 0.2]), rng=4)
    expected = by_hand.loc[data["school"]].reset_index(drop=True).drop(columns="y")
    pd.testing.assert_frame_equal(plan.drop(columns="y"), expected)
    replayed = design.propensities(plan["arm"], data, groups=plan["group"], endog=plan["y"])
    pd.testing.assert_frame_equal(replayed, plan[["p_0", "p_1"]])


@pytest.mark.parametrize("inner", INNER)
def test_a_late_pupil_takes_the_schools_arm(inner, tmp_path):
    data = pupils()
    late = data.index.isin(data.groupby("school").tail(1).index) | (data["school"] >= "s6")
    ar.Experiment.create(clustered(inner), tmp_path / "trial.db", rng=1).close()
    for rows in data[~late], data[late]:
        with ar.Experiment.open(tmp_path / "trial.db") as trial:
            trial.assign(rows.index, rows)
            trial.record(rows.index, rows["score"])
    with ar.Experiment.open(tmp_path / "trial.db") as trial:
        trial.withdraw(0)
        trial.record(0, 1.0)
        assert trial.verify()
        log = trial.log()
        assert (log.groupby("school")[["arm", "group", "propensity"]].nunique() == 1).all(axis=None)
        if isinstance(inner, designs.SequentialRerandomization):
            ours = trial.model("y ~ sex", estimator="lin").fit(use_t=True)
            model = ar.FullSampleAdjustment.from_formula(
                "y ~ sex", log, arm="arm", clusters="school"
            )
            pd.testing.assert_frame_equal(ours.tidy(), model.fit(use_t=True).tidy())


def test_a_live_bandit_learns_each_clusters_mean():
    design = designs.Clustered(designs.LinearThompson(covariates=["score"], sigma=1), by="school")
    data, trial = pupils().sort_values("school"), ar.Experiment.create(design, rng=1)
    for _, rows in data.groupby("school"):
        trial.assign(rows.index, rows)
        for unit, score in rows["score"].items():
            trial.record(unit, score**2)
    log = trial.log()
    replayed = design.propensities(log["arm"], log, endog=log["y"])
    pd.testing.assert_frame_equal(replayed, log[["p_0", "p_1"]])


def test_analyses_find_the_clusters():
    data = pupils()
    design = designs.Clustered(
        designs.SequentialRerandomization(best=100, covariates=["score"]), "school"
    )
    outcomes = data[["score"]].to_numpy() + np.random.default_rng(1).normal(size=(len(data), 2))
    trial = data.join(design.assign(data, outcomes=outcomes, rng=1))
    fit = lambda rows, **given: ar.FullSampleAdjustment.from_formula(  # noqa: E731
        "y ~ score", rows, arm="arm", **given
    ).fit(use_t=True)
    pd.testing.assert_frame_equal(
        fit(trial, propensity=design).tidy(), fit(trial, clusters="school").tidy()
    )
    estimators = {"lin": "lin", "own": lambda rows: fit(rows, clusters="school"), "dim": "dim"}
    estimators["means"] = lambda t: ar.DifferenceInMeans(
        t["y"], t["arm"], clusters=t["school"]
    ).fit(use_t=True)
    exog = data[["school", "score"]]
    table = ar.simulate(design, outcomes, estimators, exog=exog, replications=5, rng=1).summary()
    np.testing.assert_allclose(table["length"].iloc[[0, 2]], table["length"].iloc[[1, 3]])
    test = ar.randomization_test(design, trial["y"], trial["arm"], data, statistic="adjusted")
    assert (test.exact, test.n_paths) == (True, design.check(data).n_accepted)
    with pytest.raises(ValueError, match="takes no clusters"):
        ar.CrossFit.from_formula("y ~ score", trial, arm="arm", propensity=design)


def test_a_split_cluster_is_named():
    data, design = pupils(), designs.Clustered(designs.CompleteRandomization(), by="school")
    arm, last = design.assign(data, rng=1)["arm"], data.index == len(data) - 1
    name = data["school"].iloc[-1]
    with pytest.raises(ImpossibleAssignmentError, match=f"Cluster '{name}' is split across arms"):
        design.propensities(arm ^ last, data)
    with pytest.raises(ValueError, match=f"Cluster '{name}' is split across blocks"):
        design.propensities(arm, data, groups=last)
    with pytest.raises(ValueError, match="Cluster 's.*split across levels of 'sex'"):
        designs.Clustered(designs.PocockSimon(covariates=["sex"]), by="school").assign(data)


def test_units_are_ordered_by_when_their_clusters_were_drawn():
    """Blocks are drawn whole, here in an order that is not its own inverse."""
    runner = ar.designs.Runner(ar.designs.Clustered(ar.designs.CompleteRandomization(), "school"))
    schools = np.repeat(list("abcdef"), 2)
    units = runner.read_units({"school": schools}, np.repeat([0, 1, 1, 0, 1, 0], 2))
    run = runner.draw(units, 1, GeneratorUniforms(np.random.default_rng(0)), None)
    assert "".join(schools[run.order]) == "aaddffbbccee"
