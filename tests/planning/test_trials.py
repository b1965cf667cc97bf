"""Simulated trials, against the public analysis and the design's own replay of each one."""

import tracemalloc
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import adaptrand as ar
from adaptrand import designs
from adaptrand.scenarios import Binary, Normal
from adaptrand.simulation import _looks
from tests.designs.catalogue import CASES

pytestmark = pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning")
pyplot.switch_backend("agg")

COIN = designs.Bernoulli()
PLAN = ar.InterimPlan([80, 160, 240], spending="pocock", futility=0.15)
COVARIATES = {"age": "normal", "sex": ["f", "m"], "site": 3}
FOUR = Binary([0.3, 0.3, 0.55, 0.75], covariates={"sex": 2}, explained=0.05)


class Trial(NamedTuple):
    log: pd.DataFrame  # of the units enrolled
    potential: np.ndarray
    draws: pd.DataFrame
    row: pd.Series


@pytest.fixture
def simulate(monkeypatch):
    """Also gives each trial's log, which a simulation does not keep."""
    logs = []
    take = _looks.Looks.take

    def spy(self, estimator, trials):
        batch = take(self, estimator, trials)
        for path, size in enumerate(batch.enrolled.counts.sum(axis=1)):
            paths = np.array([path])
            population = self.population.head(paths, size).of_path(0)
            logs.append((population.trial(trials.history(paths, size), 0), population.outcomes))
        return batch

    def run(*arguments, **options):
        sim = ar.simulate(*arguments, rng=0, **options)
        draws = (own for _, own in sim.draws.groupby("replication"))
        rows = (row for _, row in sim.trials.iterrows())
        return [Trial(*log, *rest) for log, *rest in zip(logs, draws, rows, strict=True)]

    monkeypatch.setattr(_looks.Looks, "take", spy)
    monkeypatch.setattr("adaptrand.simulation._study._SETS_FOR_AN_ERROR", 2)
    return run


def assert_as_reported(trial, table):
    """Each term ends at the first look at which the public report does not say to continue."""
    ends = table[table["decision"] != "continue"].drop_duplicates("term").set_index("term")
    ours = trial.draws.set_index("term")
    ends = ends.loc[ours.index]
    assert ours["decision"].tolist() == ends["decision"].tolist()
    numbers = ["look", "n", "estimate", "std.error", "conf.low", "conf.high"]
    np.testing.assert_allclose(ours[numbers], ends[numbers], rtol=1e-7, atol=1e-10)


TWO_ARMS = {
    "coin": (COIN, {}, None),
    "minimisation": (designs.PocockSimon(covariates=["sex", "site"]), {}, None),
    "blocks": (designs.PermutedBlocks(block_size=6, covariates=()), {"groups": "group"}, None),
    "rerandomization": (designs.SequentialRerandomization(best=7), {"groups": "group"}, 6),
    "bandit": (designs.Thompson(floor=0.2, batch=7), {}, None),
}


@pytest.mark.parametrize("effect", ["difference", "log-ratio"])
@pytest.mark.parametrize("name", TWO_ARMS)
def test_each_trial_is_what_monitor_reports(simulate, name, effect):
    design, told, block_size = TWO_ARMS[name]
    world = Binary([0.4, 0.55], covariates=COVARIATES, explained=0.1)
    options = {"monitor": PLAN, "effect": effect, "block_size": block_size}
    trials = simulate(design, world, "auto", replications=16, **options)
    assert len({trial.row["look"] for trial in trials}) > 1
    for trial in trials:
        model = ar.model("y ~ age + sex + site", trial.log, arm="arm", propensity=design, **told)
        assert_as_reported(trial, model.monitor(PLAN, effect=effect).tidy())
        means = trial.potential.mean(axis=0)
        truth = np.diff(np.log(means) if effect == "log-ratio" else means)
        np.testing.assert_allclose(trial.draws["truth"], truth, atol=1e-12)


SEVERAL_ARMS = {
    "coin": designs.Bernoulli(arms=range(4)),
    "bandit": designs.Thompson(arms=range(4), floor=0.15, batch=10),
}


@pytest.mark.parametrize("delay", [0, 30, 100])
@pytest.mark.parametrize("estimator", ["auto", "aipw", "ipw"])
@pytest.mark.parametrize("name", SEVERAL_ARMS)
def test_arms_close_as_monitor_advises(simulate, name, estimator, delay):
    design = SEVERAL_ARMS[name]
    columns = [f"p_{arm}" for arm in design.arms]
    trials = simulate(design, FOUR, estimator, monitor=PLAN, delay=delay, replications=12)
    assert any((trial.log[columns] == 0).any(axis=None) for trial in trials)

    def latest_look(log):
        options = {"concurrent": True} if (log[columns] == 0).any(axis=None) else {}
        if estimator == "auto" and name == "bandit":  # whose first chances do not show it
            options["learner"] = "tracking"
        make = {"auto": ar.model, "aipw": ar.AIPW.from_formula, "ipw": ar.IPW.from_formula}
        formula = "y ~ 1" if estimator == "ipw" else "y ~ sex"
        model = make[estimator](formula, log, arm="arm", propensity=columns, **options)
        return model.monitor(PLAN).tidy().loc[lambda table: table["n"] == len(log)]

    for trial in trials:
        looks = PLAN.looks[: trial.row["look"]]
        assert_as_reported(trial, pd.concat([latest_look(trial.log[:n]) for n in looks]))
        for _, draw in trial.draws.iterrows():
            is_open = trial.log[f"p_{draw['term'][0]}"] > 0
            assert is_open.tolist() == [i < draw["n"] + delay for i in range(len(trial.log))]
        assert len(trial.log) == trial.row["n"] == min(trial.draws["n"].max() + delay, 240)


@pytest.mark.parametrize(("delay", "batch"), [(0, 1), (7, 1), (30, 25)])
def test_a_bandit_sees_only_the_open_arms_outcomes_that_have_arrived(simulate, delay, batch):
    design = designs.Thompson(arms=range(4), floor=0.15, batch=batch)
    for trial in simulate(design, FOUR, "auto", monitor=PLAN, delay=delay, replications=4):
        log = trial.log
        for i in range(0, len(log), 9):
            chances = log.iloc[i][[f"p_{arm}" for arm in range(4)]].to_numpy(float)
            arms = np.flatnonzero(chances).tolist()
            seen = log[: max(i - i % batch - delay, 0)].query("arm in @arms")
            twin = designs.Thompson(arms=arms, floor=0.15)
            replayed = twin.propensities([*seen["arm"], 0], endog=[*seen["y"], 0])
            np.testing.assert_allclose(chances[arms], replayed.iloc[-1], atol=1e-9)


@pytest.mark.parametrize("blocks", [False, True])
def test_a_users_rule_finds_late_outcomes_missing(blocks):
    seen = set()

    def rule(history):
        seen.add((history.t, int(np.isfinite(history.endog).sum()), len(history.exog)))
        return {(0, 1): 0.5, (1, 0): 0.5} if blocks else 0.5

    design = designs.Custom(rule, blocks=blocks)
    size = 2 if blocks else None
    ar.simulate(
        design, Normal([0, 1], covariates=1), n=12, delay=3, block_size=size, replications=2
    )
    assert seen == {(t, max(t - 3, 0), t) for t in range(0, 12, size or 1)}


@pytest.mark.parametrize("name", CASES)
def test_every_design_is_unbiased_on_new_units_with_late_outcomes(name):
    case = CASES[name]
    arms = case.design.arms
    rates = [0.2, *[0.6] * (len(arms) - 1)]
    world = Binary(rates, drift=0.3, covariates=COVARIATES, cluster_size=case.cluster)
    block_size = case.block and case.block // (case.cluster or 1)
    for delay in {0, 3 * case.design.traits.reads_outcomes}:
        options = {"n": 12, "delay": delay, "block_size": block_size, "replications": 200}
        summary = ar.simulate(case.design, world, "ipw", rng=0, **options).summary()
        assert (summary["bias"].abs() < 4 * summary["bias.mcse"]).all()


@pytest.mark.parametrize("estimator", ["auto", "lin", "aipw"])
@pytest.mark.parametrize(
    "options", [{}, {"by": "sex"}, {"effect": "log-odds-ratio"}, {"contrast": "means"}]
)
def test_fitting_together_serves_each_replications_own_outcomes(estimator, options):
    by = {name: options[name] for name in options if name == "by"}
    formula = "y ~ age + sex + site"
    alone = {
        "auto": lambda trial: ar.model(formula, trial, arm="arm", **by),
        "lin": lambda trial: ar.FullSampleAdjustment.from_formula(formula, trial, arm="arm", **by),
        "aipw": lambda t: ar.AIPW(
            t["y"], t["arm"], 0.5, t[list(COVARIATES)], by=t["sex"] if by else None
        ),
    }
    world = Binary([0.4, 0.6], covariates=COVARIATES, explained=0.1)
    estimators = {"together": estimator, "alone": alone[estimator]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("adaptrand.simulation._study._SETS_FOR_AN_ERROR", 2)
        sim = ar.simulate(COIN, world, estimators, n=300, replications=14, rng=0, **options)
    together, separate = (own[["truth", "estimate"]] for _, own in sim.draws.groupby("estimator"))
    np.testing.assert_allclose(together, separate, rtol=1e-8)
    assert together["truth"].nunique() > 5


def test_a_function_and_a_table_can_be_monitored():
    y = np.random.default_rng(0).normal([0, 0.3], size=(240, 2))
    estimators = {"named": "auto", "own": lambda trial: ar.model("y ~ 1", trial, arm="arm")}
    sim = ar.simulate(COIN, y, estimators, monitor=PLAN, replications=20, rng=0)
    named, own = (
        part.iloc[:, 1:].reset_index(drop=True) for _, part in sim.draws.groupby("estimator")
    )
    pd.testing.assert_frame_equal(named, own)
    np.testing.assert_allclose(named["truth"], [np.diff(y[:n]).mean() for n in named["n"]])


def test_looks_and_enrolment_keep_clusters_whole():
    design = designs.Clustered(COIN, "school")
    world = Normal([0, 0.5], cluster_size=12, icc=0.05)
    sim = ar.simulate(design, world, "auto", monitor=PLAN, delay=5, replications=200, rng=0)
    assert set(sim.draws["n"]) == {84, 168, 240} and set(sim.trials["n"]) == {96, 180, 240}


# What is reported.


@pytest.mark.parametrize("benefit", ["higher", "lower"])
def test_a_trials_row_describes_its_units(simulate, benefit):
    plan = replace(PLAN, benefit=benefit, futility=None)
    world = Normal([0, 0.6, 0.7, -0.6])
    trials = simulate(SEVERAL_ARMS["coin"], world, "auto", monitor=plan, delay=10, replications=30)
    for trial in trials:
        row = trial.row
        assert [row[f"n_{arm}"] for arm in range(4)] == np.bincount(trial.log["arm"]).tolist()
        assert row["outcome"] == pytest.approx(trial.log["y"].sum())
        assert row["gain"] == pytest.approx(row["outcome"] - trial.potential.sum() / 4)
        winners = trial.draws.query("decision == 'efficacy'")
        best = winners.sort_values("estimate", ascending=benefit == "lower")["term"]
        assert row["selected"] == (int(best.iloc[0][0]) if len(best) else 0)
        assert (row["decision"] == "efficacy") == (len(best) > 0)
    assert len({trial.row["selected"] for trial in trials}) > 1


def test_operating_characteristics_are_the_trials_averages():
    sim = ar.simulate(COIN, Normal([0, 0.3]), "auto", monitor=PLAN, replications=4000, rng=0)
    trials = sim.trials
    operating = sim.operating().loc["auto"]
    assert operating["n"] == trials["n"].mean()
    assert operating["n.mcse"] == pytest.approx(trials["n"].sem())
    assert operating["efficacy"] == operating["selected_1"] == sim.summary()["power"].iloc[0]
    assert abs(operating["gain"]) < 4 * operating["gain.mcse"]
    stopping = sim.stopping().loc["auto"]
    shares = pd.crosstab(trials["look"], trials["decision"], normalize=True)
    np.testing.assert_allclose(stopping[list(shares)], shares)
    assert stopping["stop"] @ stopping["n"] == pytest.approx(operating["n"])
    assert stopping["stop"] @ stopping["bias"] == pytest.approx(operating["bias_1"])
    assert "efficacy.mcse" in repr(sim)


def test_an_early_stop_exaggerates_but_its_interval_covers():
    plan = replace(PLAN, futility=None)
    sim = ar.simulate(COIN, Normal([0, 0.3]), "auto", monitor=plan, replications=4000, rng=0)
    summary = sim.summary().iloc[0]
    assert summary["bias"] > 4 * summary["bias.mcse"]
    assert summary["coverage"] > 0.95 - 3 * summary["coverage.mcse"]


@pytest.mark.parametrize("name", SEVERAL_ARMS)
def test_closing_arms_under_a_drift_and_a_delay_keeps_the_level(name):
    world = Binary([0.2] * 4, drift=0.3)
    plan = ar.InterimPlan([200, 400, 600], futility=0.1)
    sim = ar.simulate(SEVERAL_ARMS[name], world, "auto", monitor=plan, delay=50, rng=0)
    is_false = sim.draws["decision"].isin(["efficacy", "harm"]).groupby(sim.draws["replication"])
    assert sim.operating()["crossed"].iloc[0] == is_false.any().mean()
    assert is_false.any().mean() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 1000)


def test_monte_carlo_errors_allow_for_shared_covariates():
    """The total outcome is nearly all the covariates', so a set counts for little more than one."""
    world = Normal([0, 0], explained=0.9)
    sim = ar.simulate(COIN, world, "ipw", n=20, replications=10_000, rng=0)
    n_sets = 10_000 / sim.shared_by
    exact = np.sqrt(20 * 0.9 / n_sets + 20 * 0.1 / 10_000)
    found = sim.operating()["outcome.mcse"].iloc[0]
    assert found == pytest.approx(exact, rel=4 / np.sqrt(2 * n_sets))


def test_designs_are_set_side_by_side():
    world = Binary({"<a>": 0.3, "b_$": 0.6})
    arms = ["<a>", "b_$"]
    made = {"coin $": designs.Bernoulli(arms=arms), "bandit": designs.Thompson(arms=arms)}
    sims = {
        name: ar.simulate(design, world, "auto", monitor=PLAN, replications=100, rng=0)
        for name, design in made.items()
    }
    table = ar.compare(sims).droplevel("estimator")
    pd.testing.assert_series_equal(
        table.loc["bandit"], sims["bandit"].operating().iloc[0], check_names=False
    )
    assert table.loc["bandit", "gain"] > 4 * table.loc["bandit", "gain.mcse"]
    assert "<a>" not in sims["bandit"]._repr_html_()

    figure = ar.plots.stopping(sims).figure
    figure.canvas.draw()
    for ax in [*figure.axes, sims["bandit"].plot()]:
        assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(1)
    pyplot.close("all")
    with pytest.raises(TypeError, match="each design's name"):
        ar.compare(list(sims.values()))


def test_a_bandit_that_pulls_against_the_plan_is_named():
    options = {"monitor": replace(PLAN, benefit="lower"), "replications": 2}
    with pytest.warns(ar.exceptions.ScenarioWarning, match="Turn the outcome round"):
        ar.simulate(designs.Thompson(), Binary([0.5, 0.3]), **options)
    with warnings.catch_warnings(action="error"):
        ar.simulate(designs.NeymanAllocation(), Binary([0.5, 0.3]), **options)


def test_other_terms_have_no_decisions():
    sim = ar.simulate(COIN, Normal([0, 1]), contrast="means", n=50, replications=5)
    assert sim.trials["decision"].isna().all() and "efficacy" not in sim.operating()
    with pytest.raises(ValueError, match="no decisions"):
        sim.stopping()


def test_a_seed_gives_one_result_for_any_workers():
    options = {"monitor": PLAN, "delay": 20, "replications": 120, "rng": 3}
    first, second = (
        ar.simulate(SEVERAL_ARMS["bandit"], FOUR, "aipw", n_jobs=jobs, **options) for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(first.trials, second.trials)
    pd.testing.assert_frame_equal(first.draws, second.draws)


def test_memory_grows_only_by_the_stored_rows():
    def peak(replications):
        tracemalloc.start()
        ar.simulate(COIN, Normal([0, 0.1]), monitor=PLAN, replications=replications, rng=0)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2)
    one_number_a_unit = 8 * 240
    assert (peak(12_000) - peak(2000)) / 10_000 < one_number_a_unit / 4


THREE = {"design": designs.Bernoulli(arms=range(3)), "outcomes": Normal([0, 1, 2]), "monitor": PLAN}
TABLE = np.ones((240, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs the number of units"),
        ({"n": 100, "monitor": PLAN}, "ends at 240 units, but the trial has 100"),
        ({"n": 10**15}, "would need about"),
        ({"n": 100, "outcomes": TABLE}, "outcomes has 240 rows"),
        ({"n": 100, "exog": np.ones(100)}, "exog goes with a table"),
        ({"n": 100, "delay": -1}, "delay must be a whole number"),
        ({"n": 100, "block_size": 4}, "Bernoulli does not"),
        ({"monitor": PLAN, "alpha": 0.1}, "the plan's is 0.05"),
        ({"monitor": PLAN, "contrast": "means"}, "contrast cannot go with monitor="),
        ({"monitor": PLAN, "by": np.arange(240) % 2}, "by cannot go with monitor="),
        ({"monitor": PLAN, "estimators": lambda trial: 0.0}, "must return a model"),
        ({**THREE, "estimators": "dim"}, "'dim' cannot follow an arm"),
        (
            {**THREE, "design": designs.CompleteRandomization(arms=range(3))},
            "CompleteRandomization cannot open or close",
        ),
        (
            {
                "design": designs.CompleteRandomization(),
                "groups": np.arange(240) % 4,
                "monitor": PLAN,
            },
            "row 4 goes back to an earlier block",
        ),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ar.simulate(**{"design": COIN, "outcomes": Normal([0, 1]), "replications": 2, **options})
