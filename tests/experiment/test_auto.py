"""``estimator="auto"``, and the options of regression, against explicit calls on the log."""

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand import designs
from adaptrand.exceptions import InputError
from tests.designs.catalogue import CASES, Case

pytestmark = pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning")
BUILT_IN = [name for name in CASES if not name.startswith("custom")]


def run(case, n=72, columns=None, path=None):
    """Simulated units, whose outcomes are recorded before the next ones arrive."""
    outcomes, exog, _ = case.population(n)
    exog = exog if columns is None else exog[columns]
    experiment = ar.Experiment.create(case.design, path, rng=1)
    size = case.block or 2
    for start in range(0, n, size):
        ids = exog.index[start : start + size]
        arm = experiment.assign(ids, exog.loc[ids])["arm"].cat.codes
        experiment.record(ids, outcomes[ids, arm])
    return experiment


def same(found, expected):
    assert expected.bse.notna().all()
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-8)


def run_printed_call(results, experiment, **names):
    printed = results.summary().as_text().partition("The explicit call is:")[2]
    code, legend = printed.split("There, data is the experiment's log().set_index('id')")
    return eval(code.strip(), {"ar": ar, "data": experiment.log().set_index("id"), **names}), legend


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_design_gets_the_advised_model_and_a_call_that_runs(name):
    experiment = run(CASES[name])
    design = experiment.design
    log = experiment.log()
    told = {"groups": "group"} if design.traits.joint else {}
    if design.traits.takes_exog:
        told["design_exog"] = list(experiment.covariate_types())
    for formula, meant in (None, "y ~ age + sex + site"), ("y ~ 1", "y ~ 1"):
        found = experiment.model(formula, estimator="auto").fit()
        same(run_printed_call(found, experiment)[0], found)
        # A replay would assume that a bandit saw each outcome before the next unit.
        if design.traits.reads_outcomes:
            groups = "group" if design.traits.joint else None
            chances = [f"p_{arm}" for arm in design.arms]
            model = ar.model(meant, log, arm="arm", propensity=chances, groups=groups)
        elif name == "random block sizes":
            model = ar.model(meant, log, arm="arm", strata="sex")
        else:
            model = ar.model(meant, log, arm="arm", propensity=design, **told)
        same(found, model.fit())


@pytest.mark.parametrize("covariates", [None, ["sex", "site"]])
def test_stratified_blocks_with_pending_outcomes(covariates):
    experiment = run(Case(designs.PermutedBlocks(covariates=covariates)), columns=["sex", "site"])
    experiment.withdraw([3, 40])
    with pytest.raises(ValueError, match="missing='drop'"):
        experiment.model(estimator="auto")
    expected = ar.FullSampleAdjustment.from_formula(
        "y ~ 1", experiment.log(), arm="arm", strata=["sex", "site"], missing="drop"
    ).fit(cov_type="hybrid", use_t=True)
    same(experiment.model(estimator="auto", missing="drop", strata=None).fit(), expected)


@pytest.mark.parametrize("estimator", ["auto", "lin"])
@pytest.mark.parametrize(
    "options",
    [
        {"strata": "site"},
        {"strata": ["site", "sex"], "interact": True, "incomplete": "pool"},
        {"family": "poisson"},
        {"interact": False},
    ],
)
@pytest.mark.parametrize("formula", [None, "y ~ age + sex + site"])
def test_the_options_of_regression_are_passed_on(estimator, options, formula):
    experiment = run(Case(designs.Bernoulli(), 60), n=120)
    cov_type = {"auto": "HC2-BM", "lin": "HC2"}[estimator]
    if "strata" in options:
        cov_type = {"auto": "hybrid", "lin": "within"}[estimator]
    expected = ar.FullSampleAdjustment.from_formula(
        "y ~ age + sex + site", experiment.log(), arm="arm", **options
    ).fit(cov_type=cov_type, use_t=estimator == "auto")
    same(experiment.model(formula, estimator=estimator, **options).fit(), expected)


def test_times_are_left_out_and_odd_names_are_not():
    experiment = ar.Experiment.create(designs.Bernoulli(), rng=1)
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    experiment.assign(range(40), {"base `line`": x, "day": pd.date_range("2026", periods=40)})
    experiment.record(range(40), y)
    expected = ar.FullSampleAdjustment(y, experiment.log()["arm"], x)
    same(experiment.model(estimator="auto").fit(), expected.fit(cov_type="HC2-BM", use_t=True))
    with pytest.raises(InputError, match="covariates in the formula"):
        experiment.model(estimator="auto", exog=x)


def test_a_blank_cluster_is_a_cluster():
    schools = ["", *"abcde"] * 2
    design = designs.Clustered(designs.CompleteRandomization(), "c")
    experiment = ar.Experiment.create(design, levels={"c": schools}, rng=1)
    experiment.assign(range(12), {"c": schools})
    experiment.record(range(12), np.random.default_rng(0).normal(size=12))
    found = experiment.model(estimator="auto").fit()
    printed, legend = run_printed_call(found, experiment, clusters=np.arange(12) % 6)
    same(printed, found)
    assert "factorize" in legend


def test_what_is_too_long_to_print_is_explained():
    arms = list(range(13))
    experiment = run(Case(designs.EpsilonGreedy(epsilon=0.9, arms=arms), 100), n=300)
    found = experiment.model("y ~ 1", estimator="auto").fit()
    chances = {arm: f"p_{arm}" for arm in arms}
    printed, legend = run_printed_call(found, experiment, arms=arms, propensity=chances)
    same(printed, found)
    assert "propensity is a mapping from each arm" in " ".join(legend.split())
