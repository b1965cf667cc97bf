import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import adaptrand as ar
from tests.designs.catalogue import CASES, Case

BUILT_IN = {name: case for name, case in CASES.items() if not name.startswith("custom")}
LABELS = ["=1+1", "<b>", "a_b & c", "'; --", "None", "NA"]


def run(case, path, n=24):
    """Enrol a block at a time and record at once. With a path, reopen before every call."""
    outcomes, exog, _ = case.population(n)
    experiment = ar.Experiment.create(case.design, path, rng=1)
    size = case.block or case.cluster or (2 if case.design._joint else 1)
    for start in range(0, n, size):
        ids = exog.index[start : start + size]
        experiment = ar.Experiment.open(path) if path else experiment
        plan = experiment.assign(ids, exog.loc[ids])
        y = outcomes[ids, [case.design.arms.index(arm) for arm in plan["arm"]]]
        experiment = ar.Experiment.open(path) if path else experiment
        experiment.record(ids, y)
    return experiment


@pytest.mark.parametrize("case", BUILT_IN.values(), ids=BUILT_IN)
def test_reopening_changes_nothing_and_the_log_is_the_designs(case, tmp_path):
    reopened, unbroken = run(case, tmp_path / "trial.db"), run(case, None)
    log = reopened.log().drop(columns="assigned_at")
    pd.testing.assert_frame_equal(log, unbroken.log().drop(columns="assigned_at"), check_exact=True)
    assert reopened.verify() and reopened.design == case.design
    # The offline design, which keeps no stored state, finds the same probabilities.
    exog = log[["age", "sex", "site"]]
    table = case.design.propensities(log["arm"], log, groups=log["group"], endog=log["y"])
    assert_allclose(log[table.columns], table, atol=1e-9)
    expected = ar.AIPW(
        log["y"], log["arm"], table, exog, groups=log["group"], arms=case.design.arms
    )
    pd.testing.assert_frame_equal(reopened.model().fit().tidy(), expected.fit().tidy())


def test_draws_follow_the_logged_probabilities():
    experiment = ar.Experiment.create(ar.designs.Bernoulli(p=0.2), rng=0)
    arm = pd.concat([experiment.assign(range(i, i + 50)) for i in range(0, 5000, 50)])["arm"]
    arm = arm.to_numpy(int)
    assert abs(arm.mean() - 0.2) < 3.5 * np.sqrt(0.16 / 5000)
    assert abs(np.corrcoef(arm[:-50], arm[50:])[0, 1]) < 3.5 / np.sqrt(4950)


def test_asking_again_returns_the_same_arms():
    experiment = ar.Experiment.create(ar.designs.SequentialRerandomization(best=2), rng=0)
    units = pd.DataFrame({"id": [7, "007", "a", "b"], "age": [30, 41, 52, 63]})
    plan = experiment.assign(units)
    pd.testing.assert_frame_equal(experiment.assign(units[::-1]), plan[::-1])
    assert experiment.assign("7", {"age": 30.0})["arm"].item() == plan["arm"][0]
    assert experiment.log()["id"].tolist() == [7, "007", "a", "b"]
    with pytest.raises(ValueError, match="'a', at row 1, was assigned with age = 52, not 53"):
        experiment.assign(["new", "a"], {"age": [20, 53]})
    assert len(experiment.log()) == 4
    assert experiment.assign(["a", "c", "d"], {"age": [52, 1, 2]})["group"].tolist() == [0, 1, 1]


@pytest.mark.parametrize("window", [None, 50])
def test_a_bandit_uses_the_outcomes_recorded_by_then(window):
    experiment = ar.Experiment.create(ar.designs.EpsilonGreedy(epsilon=0.2, window=window), rng=0)
    first = experiment.assign(range(20))
    assert (first["p_1"] == 0.5).all()
    control, treated = (first["id"][first["arm"] == z].iloc[0] for z in (0, 1))

    def next_probability():
        return experiment.assign(len(experiment.log()))["p_1"].item()

    assert experiment.record({treated: 5, control: 1}) == (2, 0, 0)
    assert next_probability() == pytest.approx(0.9)
    assert experiment.record([treated, control], [-5, 1]) == (0, 1, 1)
    assert next_probability() == pytest.approx(0.1)
    assert experiment.withdraw([control, treated]) == (0, 2, 0)
    assert next_probability() == pytest.approx(0.5)
    history = experiment.outcomes()
    assert_allclose(history["y"][history["id"] == treated], [5, -5, np.nan])
    assert experiment.log()["y"].isna().all() and experiment.verify()


def test_late_outcomes_and_new_levels_replay():
    rng = np.random.default_rng(0)
    experiment = ar.Experiment.create(ar.designs.LinearThompson(sigma=1, batch=3), rng=0)
    for i in range(30):
        experiment.assign(i, {"site": f"s{rng.integers(1 + i // 5)}", "age": rng.normal()})
        late = rng.choice(i + 1, min(i + 1, 2), replace=False)
        experiment.record(late, rng.normal(size=len(late)))
    assert experiment.verify()
    with pytest.raises(ValueError, match="missing='drop'"):
        experiment.model()
    fit = experiment.model("y ~ 1", estimator="ipw", missing="drop").fit()
    assert fit.nobs == experiment.log()["y"].count()


def test_text_stays_text_and_types_survive(tmp_path):
    design = ar.designs.PermutedBlocks(block_size=6, arms=LABELS, covariates=["code"])
    exog = pd.DataFrame(
        {
            "code": pd.Categorical([1] * 6),
            "'; --": LABELS,
            "seen": pd.date_range("2026-03-01", periods=6),
            "weight": [70.1, np.nan, 0.1 + 0.2, 1e-300, 3, 4],
        }
    )
    ar.Experiment.create(design, tmp_path / "a #?%b.db").assign(LABELS, exog)
    log = ar.Experiment.open(tmp_path / "a #?%b.db").log()
    assert log["id"].tolist() == LABELS and sorted(log["arm"]) == sorted(LABELS)
    pd.testing.assert_frame_equal(log[exog.columns], exog, check_dtype=False, check_exact=True)


def test_the_seed_is_secret_by_default(tmp_path):
    first, second = (ar.Experiment.create(ar.designs.Bernoulli(), tmp_path / n) for n in "ab")
    assert not first.assign(range(100))["arm"].equals(second.assign(range(100))["arm"])
    shown = repr(first).encode() + first.log().to_csv().encode() + pickle.dumps(first)
    assert first._seed.hex().encode() not in shown and first._seed not in shown
    assert pickle.loads(pickle.dumps(first)).log().equals(first.log())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.assign(["x", "x"], {"age": [1, 2]}), "row 1. It is there twice"),
        (lambda e: e.assign([None], {"age": [1]}), "text or a whole number"),
        (lambda e: e.assign(["a "], {"age": [1]}), "space"),
        (lambda e: e.assign(["x"], {"weight": [1]}), r"earlier units had \['age'\]"),
        (lambda e: e.assign("x", {"age": "forty"}), "its type is number"),
        (lambda e: e.assign("x", {"age": 1, "arm": 0}), "column 'arm'"),
        (lambda e: e.assign([], None), "empty"),
        (lambda e: e.record({"a": 1, "zed": 1}), "'zed' at row 1, a unit that was never"),
        (lambda e: e.record({"a": np.nan}), "missing at row 0"),
        (lambda e: e.record({"a": 1, "b": 2}), "is 2.0"),
        (lambda e: e.record(pd.Series([None, 1, 0]).dropna()), "indexed by row"),
    ],
)
def test_a_refused_call_changes_nothing(call, message):
    experiment = ar.Experiment.create(ar.designs.Thompson(), rng=0)
    experiment.assign(["a", "b"], {"age": [30, 40]})
    before = experiment.log()
    with pytest.raises(ValueError, match=message):
        call(experiment)
    assert experiment.log().equals(before) and experiment.verify()


def test_a_custom_rule_cannot_be_stored(tmp_path):
    with pytest.raises(TypeError, match="built-in"):
        ar.Experiment.create(CASES["custom"].design, tmp_path / "trial.db")
    assert not list(tmp_path.iterdir())


def test_an_empty_experiment_and_a_closed_one():
    with ar.Experiment.create(ar.designs.Efron()) as experiment:
        assert experiment.log().empty and experiment.outcomes().empty and experiment.verify()
    with pytest.raises(ValueError, match="closed"):
        experiment.assign(1)


def test_the_log_keeps_the_reference_arm_and_the_model_its_options():
    experiment = ar.Experiment.create(ar.designs.Bernoulli(arms=("usual", "new")), rng=0)
    x = np.random.default_rng(0).normal(size=60)
    experiment.record(range(60), 3 * x + (experiment.assign(range(60))["arm"] == "new"))
    log = experiment.log()
    direct = ar.AIPW(log["y"], log["arm"], log["propensity"], x).fit().tidy()
    assert direct["term"].item() == "new vs usual"
    pd.testing.assert_frame_equal(experiment.model(exog=x).fit().tidy(), direct)
    with pytest.raises(ValueError, match="sets groups itself"):
        experiment.model(groups=x > 0)


BLIND = {name: case for name, case in BUILT_IN.items() if not case.design.traits.reads_outcomes}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", BLIND.values(), ids=BLIND)
def test_the_regression_is_quiet_under_a_design_that_reads_no_outcomes(case):
    _, exog, _ = case.population(60)
    experiment, size = ar.Experiment.create(case.design, rng=1), case.block or 6
    for start in range(0, 60, size):
        experiment.assign(exog.index[start : start + size], exog.iloc[start : start + size])
    experiment.record(exog.index, exog["age"] + np.random.default_rng(1).normal(size=60))
    log, found = experiment.log(), experiment.model("y ~ age", estimator="lin").fit()
    expected = ar.FullSampleAdjustment(
        log["y"], log["arm"], log[["age"]], clusters=log.get("school")
    )
    expected = expected.fit(cov_type="CR2" if case.cluster else "HC2")
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())
    assert type(case.design).__name__ in found.summary().as_text()


@pytest.mark.filterwarnings("error")
def test_the_difference_in_means_takes_the_designs_blocks():
    experiment = run(Case(ar.designs.CompleteRandomization(), 6), None)
    log = experiment.log()
    expected = ar.DifferenceInMeans(log["y"], log["arm"], groups=np.arange(24) // 6)
    found = experiment.model(estimator="dim")
    pd.testing.assert_frame_equal(found.fit(use_t=True).tidy(), expected.fit(use_t=True).tidy())


@pytest.mark.parametrize("size", [4, (2, 4)])
def test_the_difference_in_means_allows_an_unfinished_permuted_block(size):
    experiment = run(Case(ar.designs.PermutedBlocks(block_size=size, covariates=()), 1), None, n=25)
    means = experiment.log().groupby("arm", observed=True)["y"].mean()
    assert_allclose(experiment.model(estimator="dim").fit(use_t=True).params, means[1] - means[0])


@pytest.mark.parametrize(("formula", "estimator"), [("y ~ age", "lin"), (None, "dim")])
def test_models_without_weights_warn_of_a_bandit(formula, estimator):
    experiment = run(CASES["Thompson, Beta"], None, n=60)
    with pytest.warns(ar.exceptions.VaryingPropensityWarning):
        experiment.model(formula, estimator=estimator)


@pytest.mark.parametrize("estimator", ["aipw", "ipw", "lin", "dim"])
def test_subgroups_denominators_and_policies_name_the_logs_columns(estimator):
    rng, experiment = np.random.default_rng(0), ar.Experiment.create(ar.designs.Bernoulli(), rng=0)
    exog = pd.DataFrame({"sex": rng.choice(["f", "m"], 160), "days": rng.uniform(1, 3, 160)})
    experiment.assign(range(160), exog.assign(rule=rng.integers(2, size=160)))
    experiment.record(range(160), rng.uniform(1, 2, 160))
    options = {"by": "sex", "per": "days", "policies": {"none": 0, "rule": "rule"}}
    formula = "y ~ sex + days + rule" if estimator in ("aipw", "lin") else "y ~ 1"
    kind = type(model := experiment.model(estimator=estimator, **options))
    direct = kind.from_formula(formula, experiment.log(), arm="arm", propensity=0.5, **options)
    expected = direct.fit(cov_type=model.default_cov_type).tidy()
    assert expected.notna().all(axis=None) and expected["term"][0] == "rule vs none | sex=f"
    for found in model, experiment.model(formula, estimator=estimator, **options):
        pd.testing.assert_frame_equal(found.fit().tidy(), expected)
