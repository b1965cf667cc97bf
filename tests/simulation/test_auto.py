"""The estimator "auto", against the call that a user would make on each trial."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import adaptrand as ar
from adaptrand import designs
from adaptrand._warn import counting_warnings
from adaptrand.exceptions import InputError, LeakingCovariateError
from tests.designs.catalogue import CASES


def replayed(design, formula, trial, **options):
    """With the design to replay, so that it shares nothing with the log that "auto" describes."""
    return ar.model(formula, trial, arm="arm", propensity=design, **options)


def agree(design, outcomes, function, name="auto", **options):
    """``named`` has the options that only a named estimator takes."""
    named = options.pop("named", {})
    options |= {"replications": 3, "rng": 0}
    found = ar.simulate(design, outcomes, {"x": name}, **options, **named)
    expected = ar.simulate(design, outcomes, {"x": function}, **options)
    assert found.draws["conf.low"].notna().any()
    pd.testing.assert_frame_equal(found.draws, expected.draws, rtol=1e-8)
    assert found.warnings == expected.warnings


@pytest.mark.parametrize("name", CASES)
def test_every_design_gives_the_numbers_of_the_users_call(name):
    case = CASES[name]
    outcomes, exog, groups = case.population(72)
    design = case.design
    if design.traits.takes_exog and design.covariates is None:
        options = {"design_exog": list(exog)}
    else:
        options = {}
    options["groups"] = "group" if design.traits.joint else None
    function = partial(replayed, design, "y ~ age + sex + site", **options)
    if name == "random block sizes":
        function = partial(within, "sex", "y ~ age + site")
    agree(design, outcomes, function, exog=exog, groups=groups)


@pytest.fixture
def units():
    outcomes, exog, _ = CASES["Bernoulli"].population(96)
    exog["school"] = np.arange(96) // 3
    exog["region"] = np.where(exog["school"] % 2, "east", "west")
    return outcomes, exog


def within(strata, formula, trial, **options):
    return ar.FullSampleAdjustment.from_formula(
        formula, trial, arm="arm", strata=strata, incomplete="pool", **options
    ).fit(cov_type="hybrid", use_t=True)


def test_blocks_that_name_no_covariates_are_stratified_by_all(units):
    outcomes, exog = units
    function = partial(within, ["sex", "site"], "y ~ 1")
    agree(designs.PermutedBlocks(), outcomes, function, exog=exog[["sex", "site"]])


def test_clusters_are_stratified_by_every_other_column(units):
    outcomes, exog = units
    design = designs.Clustered(designs.PermutedBlocks(), by="school")
    function = partial(within, "region", "y ~ 1", clusters="school")
    agree(design, outcomes, function, exog=exog[["school", "region"]])


def test_interleaved_blocks_are_strata(units):
    outcomes, _ = units
    groups = np.arange(96) % 4

    def blocked(trial):
        model = ar.DifferenceInMeans(trial["y"], trial["arm"], groups=trial["group"])
        return model.fit(cov_type="hybrid", use_t=True)

    agree(designs.CompleteRandomization(), outcomes, blocked, groups=groups)


def test_a_bandits_interleaved_batches_are_taken_in_order_of_assignment(units):
    outcomes, exog = units

    def tracked(trial):
        chances = trial[["p_0", "p_1"]]
        model = ar.AIPW(trial["y"], trial["arm"], chances, trial[["age"]], learner="tracking")
        return model.fit(cov_type="pooled", use_t=True)

    design = designs.EpsilonGreedy(epsilon=0.5)
    agree(design, outcomes, tracked, exog=exog[["age"]], groups=np.arange(96) % 12)


@pytest.mark.parametrize("name", ["permuted blocks", "Atkinson", "epsilon-greedy"])
@pytest.mark.parametrize(
    ("named", "of_fit"),
    [
        ({}, {"contrast": "means"}),
        ({"by": "site"}, {"effect": "log-ratio"}),
        ({"per": "age"}, {}),
        ({"weights": "age"}, {}),
        ({"policies": {"none": 0, "even": {0: 0.5, 1: 0.5}}}, {}),
    ],
)
def test_the_question_is_passed_on(name, named, of_fit):
    outcomes, exog, _ = CASES[name].population(120)
    design = CASES[name].design
    function = partial(replayed, design, "y ~ age + sex + site", **named)
    agree(design, outcomes, function, exog=exog, named=named, **of_fit)


def test_further_outcomes_and_another_covariance(units):
    outcomes, exog = units

    def both(trial):
        model = ar.FullSampleAdjustment(trial[["y", "my pain"]], trial["arm"], trial[["age"]])
        return model.fit(cov_type="HC2", use_t=True)

    others = {"my pain": outcomes**2}
    agree(
        designs.Bernoulli(), outcomes, both, "auto:HC2", exog=exog[["age"]], other_outcomes=others
    )


@pytest.mark.parametrize("label", [0, "a b", "a`b", "class", "arm", "group", "C", "µ"])
def test_a_covariate_may_have_any_name(units, label):
    outcomes, exog = units

    def draws(name):
        table = exog[["sex", "age"]].set_axis([name, "age"], axis=1)
        design = designs.PermutedBlocks(covariates=[name])
        return ar.simulate(design, outcomes, "auto", exog=table, replications=2, rng=0).draws

    pd.testing.assert_frame_equal(draws(label), draws("sex"))


@pytest.mark.parametrize("name", ["auto", "ipw", "aipw", "dim", "lin"])
def test_weights_set_the_truth(units, name):
    outcomes, exog = units
    weights = exog["age"].where(exog["sex"] == "f", 0)
    options = {"exog": exog[["age"]], "replications": 2, "rng": 0}
    sim = ar.simulate(designs.Bernoulli(), outcomes, name, weights=weights, **options)
    assert_allclose(sim.draws["truth"], np.average(np.diff(outcomes)[:, 0], weights=weights))


def test_a_function_that_returns_the_model_keeps_its_advised_interval(units):
    outcomes, _ = units

    def explicit(trial):
        return ar.DifferenceInMeans(trial["y"], trial["arm"]).fit(cov_type="HC2-BM", use_t=True)

    agree(designs.Bernoulli(), outcomes, explicit, lambda t: ar.model("y ~ 1", t, arm="arm"))


def test_strata_that_are_pooled_keep_the_truth():
    # The last block is too small for its three arms.
    groups = np.repeat([0, 1, 2], [31, 30, 2])
    outcomes = np.random.default_rng(0).normal(size=(63, 3))
    design = designs.CompleteRandomization(arms=["a", "b", "c"])
    sim = ar.simulate(design, outcomes, "auto", groups=groups, replications=4, rng=0)
    means = outcomes.mean(axis=0)
    assert_allclose(sim.draws["truth"], np.repeat(means[1:] - means[0], 4))


def test_a_draw_with_too_few_units_in_an_arm_is_counted():
    outcomes = np.random.default_rng(0).normal(size=(6, 2))
    options = {"contrast": "means", "effect": "difference", "replications": 30, "rng": 0}
    design = designs.Bernoulli()
    sizes = ar.simulate(design, outcomes, lambda t: (t["arm"] == 1).sum(), **options)
    too_few = ~sizes.draws["estimate"].between(2, 4).to_numpy()
    draws = ar.simulate(design, outcomes, "auto", **options).draws
    assert 0 < too_few.sum() < 30
    assert draws["estimate"].isna().tolist() == [*too_few, *too_few]
    assert_allclose(draws["truth"], outcomes.mean(axis=0).repeat(30))


def test_every_path_and_its_warnings():
    outcomes = np.random.default_rng(0).normal(size=(6, 2))
    design = designs.CompleteRandomization()
    paths = ar.exact_distribution(design, outcomes)
    pd.testing.assert_frame_equal(paths.estimates("auto"), paths.estimates("dim"))

    expected = Counter()

    def counted(trial):
        with counting_warnings() as tally:
            results = ar.model("y ~ 1", trial, arm="arm").fit()
        expected.update(tally)
        return results

    outcomes = np.random.default_rng(0).normal(size=(100, 2)) > 1.5  # few events
    sim = ar.simulate(design, outcomes, ["auto", counted], replications=5, rng=0)
    assert sim.warnings == {"auto": expected}


def test_a_fault_in_the_call_is_raised(units):
    outcomes, exog = units
    run = partial(ar.simulate, designs.Bernoulli(), replications=2, rng=0)
    with pytest.raises(InputError, match="'HC7' is unknown"):
        run(outcomes, "auto:HC7")
    with pytest.raises(InputError, match="'pooled' does not apply"):
        run(outcomes, "auto:pooled")
    with pytest.raises(InputError, match="'age' is missing"):
        run(outcomes, "auto", exog=exog[["age"]].drop(index=5).reindex(exog.index))
    with pytest.raises(LeakingCovariateError):
        run(outcomes[:, [0, 0]], "auto", exog={"copy": outcomes[:, 0]})
    with pytest.raises(InputError, match="the outcome's name"):
        run(outcomes, "auto", exog={"y": exog["age"]})
    with pytest.raises(InputError, match="weights serves the named"):
        run(outcomes, lambda trial: 0, weights=exog["age"])
    with pytest.raises(InputError, match="'within' is unknown"):
        run(outcomes, "lin:within", exog=exog[["age"]], weights="age")


def test_an_analysis_that_fits_no_trial_says_why(units):
    outcomes, _ = units
    too_many = np.random.default_rng(0).normal(size=(8, 10))
    with pytest.raises(ValueError, match="covariates") as caught:
        ar.simulate(
            designs.CompleteRandomization(), outcomes[:8], "auto", exog=too_many, replications=2
        )
    assert "could fit no trial" in caught.value.__notes__[0]
    with pytest.raises(ValueError, match="needs two units"):
        ar.exact_distribution(designs.Bernoulli(), outcomes[:3]).mean("auto")
