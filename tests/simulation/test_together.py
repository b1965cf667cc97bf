"""Many replications fitted as one, against the public fit of each by itself."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand import designs
from adaptrand._warn import counting_warnings, warn, warning_for
from adaptrand.exceptions import FewEventsWarning, FewGroupsWarning, LeakingCovariateError
from adaptrand.inference.core import Members, pick, sum_by
from adaptrand.inference.data import Diverged, Log, agreed, rarely
from adaptrand.inference.guards import Rows, sample_ratio
from adaptrand.simulation import _advised, _named, _together

N = 120
REPLICATIONS = 8
ROW = np.arange(N)
RNG = np.random.default_rng(0)
EXOG = pd.DataFrame({"age": RNG.normal(size=N), "score": RNG.normal(size=N)})
Y = 9 + EXOG[["age"]].to_numpy() + RNG.normal(size=(N, 2)) + [0, 1]
VISITS = 1.0 + RNG.poisson(2, size=(N, 2))
EVENTS = 1.0 * (RNG.random((N, 2)) < 0.08)
SEX = pd.Series(np.where(ROW // 2 % 2, "f", "m"), name="sex")
WEIGHTS = RNG.uniform(0.5, 2, N)
POLICIES = {"old": (EXOG["age"] > 0).astype(int).to_numpy(), "all": 1}

#: The options of a model, which ``simulate`` takes too.
QUESTIONS = {
    "by": {"by": SEX},
    "weights": {"weights": WEIGHTS},
    "policies": {"policies": POLICIES},
    "per": {"per": "visits"},
    "by, weights and per": {"by": SEX, "weights": WEIGHTS, "per": "visits"},
}


@pytest.fixture
def set_sizes(monkeypatch):
    """How many replications were in each attempt at a fit."""
    sizes = []

    def watched(self, trials, wants_errors, conclude):
        sizes.append(len(trials.paths))
        return conclude(self, trials, wants_errors)

    for kind in _named.Named, _advised.Advised:
        watcher = partial(watched, conclude=kind.conclude)
        monkeypatch.setattr(kind, "conclude", lambda *args, _w=watcher, **kw: _w(*args, **kw))
    return sizes


def simulate(design, outcomes, estimator, **options):
    options = {"exog": EXOG, "replications": REPLICATIONS, "rng": 0} | options
    return ar.simulate(design, outcomes, {"x": estimator}, **options)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.draws, expected.draws, rtol=1e-8, atol=1e-10)
    assert found.warnings == expected.warnings


def alone(*args, **options):
    """The same simulation, with a model for each replication."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_together, "_NUMBERS_AT_ONCE", 1)
        return simulate(*args, **options)


def public_fit(name, options, effect, trial):
    """What a user would write for one trial."""
    kind, _, cov_type = name.partition(":")
    fit = {"effect": effect, "cov_type": cov_type or None}
    options = options | {"arm": "arm"}
    if kind in ("ipw", "aipw", "auto"):
        options["propensity"] = ["p_0", "p_1"]
    if kind == "auto":
        return ar.model("y ~ age + score", trial, **options).fit(**fit)
    if kind == "lin":
        fit |= {"cov_type": cov_type or "HC2", "use_t": cov_type in ("", "HC2-BM")}
    model, formula = {
        "ipw": (ar.IPW, "y ~ 1"),
        "aipw": (ar.AIPW, "y ~ age + score"),
        "dim": (ar.DifferenceInMeans, "y ~ 1"),
        "lin": (ar.FullSampleAdjustment, "y ~ age + score"),
    }[kind]
    return model.from_formula(formula, trial, **options).fit(**fit)


NAMES = ["auto", "ipw", "aipw", "aipw:pooled", "aipw:score-b", "dim", "lin", "lin:HC2-BM"]
CASES = [(name, question) for name in NAMES for question in QUESTIONS]
CASES += [("lin:within", "by"), ("lin:superpopulation", "per"), ("lin:superpopulation", "policies")]


@pytest.mark.parametrize("effect", ["difference", "log-ratio"])
@pytest.mark.parametrize(("name", "question"), CASES)
def test_one_fit_gives_every_replication_the_users_numbers(name, question, effect, set_sizes):
    options = QUESTIONS[question]
    shared = {"other_outcomes": {"visits": VISITS}} if "per" in options else {}
    design = designs.Bernoulli()
    found = simulate(design, Y, name, effect=effect, **options, **shared)
    assert set_sizes == [REPLICATIONS]
    assert found.draws["conf.low"].notna().all()
    assert_same(found, simulate(design, Y, partial(public_fit, name, options, effect), **shared))


def in_strata(sizes, block_size=4):
    site = np.repeat(np.arange(len(sizes)), sizes).astype(str)
    design = designs.PermutedBlocks(block_size=block_size, covariates=["site"])
    return design, {"exog": EXOG.assign(site=site)}


def in_clusters(inner, **columns):
    exog = EXOG.assign(school=ROW // 3, **columns)
    return designs.Clustered(inner, by="school"), {"exog": exog}


DESIGNS = {
    "bandit": (designs.EpsilonGreedy(), {}),
    "minimisation": (designs.PocockSimon(covariates=["sex"]), {"exog": EXOG.assign(sex=SEX)}),
    "pairs": (designs.CompleteRandomization(), {"groups": ROW // 2}),
    "large strata": in_strata([40, 41, 39]),
    "a few small strata": in_strata([3, 3, 57, 57]),
    "many small strata": in_strata([3] * 8 + [48, 48]),
    "strata that are pooled": in_strata([1, 1, 1, 1, 58, 58]),
    "strata that are small by luck": in_strata([3] * 8 + [4] * 12 + [48], block_size=(4, 6)),
    "blocks of random sizes": (designs.PermutedBlocks(block_size=(2, 4), covariates=()), {}),
    "clusters": in_clusters(designs.Bernoulli()),
    "clusters in strata": in_clusters(
        designs.PermutedBlocks(block_size=2, covariates=["site"]), site=(ROW // 30).astype(str)
    ),
}


@pytest.mark.parametrize("question", [None, "weights", "policies"])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_advised_analysis_of_each_design_is_one_fit(name, question, set_sizes):
    design, options = DESIGNS[name]
    options = options | QUESTIONS.get(question, {})
    if "by luck" in name:  # luck makes several kinds of trial, and each needs enough for a set
        options["replications"] = 40
    found = simulate(design, Y, "auto", **options)
    assert max(set_sizes[1:], default=REPLICATIONS) > 1  # weights may split it in two
    assert found.draws["conf.low"].notna().all()
    assert_same(found, alone(design, Y, "auto", **options))


@pytest.mark.parametrize("name", ["lin", "lin:CR2-IK", "dim", "aipw"])
@pytest.mark.parametrize("question", ["by", "weights"])
def test_clusters_are_one_fit(name, question, set_sizes):
    design, options = DESIGNS["clusters"]
    found = simulate(design, Y, name, **options, **QUESTIONS[question])
    assert set_sizes == [REPLICATIONS]
    assert_same(found, alone(design, Y, name, **options, **QUESTIONS[question]))


SORTED = np.sort(Y[:, :1], axis=0) * [1, 1]
STRAY = np.where(ROW[:, None] == 7, [9, 90], Y)
SMALL = np.where(ROW < 6, "rare", "usual")
ABOVE = SORTED[:, 0] > 9.2
UNEVEN = designs.Bernoulli(p=0.15)
WARNS = {
    "FewEventsWarning": (designs.Bernoulli(), EVENTS, "auto", {}),
    "UndefinedEffectWarning": (UNEVEN, EVENTS, "aipw", {"effect": "log-odds-ratio"}),
    "SmallSubgroupWarning": (designs.Bernoulli(), Y, "dim", {"by": SMALL}),
    "DominantUnitsWarning": (designs.Bernoulli(), STRAY, "lin", {}),
    "FewDegreesWarning": (UNEVEN, Y, "lin", {}),
    "OverfittingWarning": (UNEVEN, Y, "lin:within", {}),
    "StarvedArmWarning": (designs.EpsilonGreedy(), Y, "aipw", {"effect": "log-ratio"}),
    "SortedByOutcomeWarning": (designs.Bernoulli(), SORTED, "aipw", {"effect": "log-ratio"}),
    "PossibleLeakWarning": (designs.Bernoulli(), SORTED, "ipw", {"by": ABOVE}),
    "InefficientAnalysisWarning": (
        designs.CompleteRandomization(),
        Y,
        "ipw:within",
        {"weights": WEIGHTS},
    ),
}


@pytest.mark.parametrize("warning", WARNS)
def test_each_warning_counts_the_replications_that_would_give_it(warning):
    design, outcomes, name, options = WARNS[warning]
    found = simulate(design, outcomes, name, replications=30, **options)
    assert found.warnings["x"][warning] > 0
    assert_same(found, alone(design, outcomes, name, replications=30, **options))


def test_a_replication_that_cannot_be_fitted_costs_the_others_nothing(set_sizes):
    few = {"exog": EXOG[:14], "replications": 60}
    found = simulate(designs.Bernoulli(), Y[:14], "lin", **few)
    assert 0 < found.draws["estimate"].isna().sum() < 30
    assert max(set_sizes[1:]) > 30
    assert_same(found, alone(designs.Bernoulli(), Y[:14], "lin", **few))


def test_a_fault_in_the_call_is_raised():
    copy = EXOG.assign(after=SORTED[:, 0])
    with pytest.raises(LeakingCovariateError, match="equals the outcome"):
        simulate(designs.Bernoulli(), SORTED, "aipw", exog=copy, effect="log-ratio")


@settings(max_examples=25, deadline=None)
@given(
    seed=st.integers(0, 2**32),
    n=st.integers(10, 60),
    n_arms=st.integers(2, 3),
    name=st.sampled_from(NAMES),
    kind=st.sampled_from([designs.Bernoulli, designs.Efron, designs.EpsilonGreedy]),
    options=st.sets(st.sampled_from(["by", "weights", "effect", "other_outcomes"]), min_size=1),
)
def test_small_trials_agree_however_they_are_set_apart(seed, n, n_arms, name, kind, options):
    rng = np.random.default_rng(seed)
    outcomes = rng.lognormal(size=(n, n_arms))
    every = {
        "by": rng.choice(["a", "b"], n, p=[0.7, 0.3]),
        "weights": rng.exponential(size=n),
        "effect": "log-ratio",
        "other_outcomes": {"second": rng.lognormal(size=(n, n_arms))},
    }
    asked = {option: every[option] for option in options} | {"exog": rng.normal(size=n)}
    design = kind(arms=range(n_arms))
    try:
        expected = alone(design, outcomes, name, **asked)
    except ValueError as error:
        with pytest.raises(type(error)):
            simulate(design, outcomes, name, **asked)
    else:
        assert_same(simulate(design, outcomes, name, **asked), expected)


def test_exact_distributions_are_fitted_together(set_sizes):
    paths = ar.exact_distribution(designs.CompleteRandomization(), Y[:10], exog=EXOG[["age"]][:10])
    found = paths.estimates("lin")
    assert set_sizes == [252]

    def lin(trial):
        return ar.FullSampleAdjustment(trial["y"], trial["arm"], trial["age"])

    pd.testing.assert_frame_equal(found, paths.estimates(lin), rtol=1e-9)


def test_a_branch_parts_replications_by_kind():
    assert agreed(np.array([3, 3])) == 3
    assert agreed(np.array([3, 4]), ndim=1).tolist() == [3, 4]
    assert not rarely(np.array([False, False]))
    assert rarely(np.True_)
    with pytest.raises(Diverged) as by_value:
        agreed(np.array([5, 2, 5]))
    assert by_value.value.kinds.tolist() == [1, 0, 1]
    with pytest.raises(Diverged) as each_alone:
        rarely(np.array([True, False, True, False]))
    assert each_alone.value.kinds.tolist() == [1, 0, 2, 0]


def test_a_failed_attempt_gives_no_warnings():
    with counting_warnings() as tally:
        with warning_for(5):
            warn("of all", FewGroupsWarning)
            warn("of some", FewEventsWarning, 2)
        with pytest.raises(ValueError, match="failed"), warning_for(5):
            warn("of all", FewGroupsWarning)
            raise ValueError("failed")
    assert tally == Counter(FewGroupsWarning=5, FewEventsWarning=2)


@given(seed=st.integers(0, 2**32), runs=st.integers(1, 4), n=st.integers(1, 9))
def test_stacked_operations_do_for_each_what_they_do_for_one(seed, runs, n):
    rng = np.random.default_rng(seed)
    codes = rng.integers(3, size=(runs, n))
    values = rng.normal(size=(runs, n))
    totals = sum_by(codes, values, 3)
    members = Members(codes == 0)
    table = rng.normal(size=(2, n))
    taken = members.take_table(table)
    put = np.zeros((runs, 2, n))
    members.put_table(put, taken)
    for run in range(runs):
        own = codes[run]
        assert totals[run].tolist() == np.bincount(own, values[run], 3).tolist()
        assert pick(totals, codes)[run].tolist() == totals[run][own].tolist()
        assert put[run].tolist() == (table * (own == 0)).tolist()


@pytest.mark.parametrize("group_size", [1, 3])
@pytest.mark.parametrize("n_arms", [2, 4])
def test_the_screen_clears_no_replication_whose_sample_ratio_is_off(n_arms, group_size):
    """The arms are drawn with chances that depart more and more from those that are stated."""
    rng = np.random.default_rng(0)
    runs, n = 600, 240
    stated = 0.02 + (1 - 0.02 * n_arms) * rng.dirichlet(np.ones(n_arms), (runs, n))
    powers = rng.uniform(0, 2.5, (runs, 1, 1))
    drawn = stated**powers * rng.lognormal(0, 0.3, (runs, 1, n_arms))
    arm = rng.multinomial(1, drawn / drawn.sum(axis=-1, keepdims=True)).argmax(axis=-1)
    propensity = np.take_along_axis(stated, arm[..., None], axis=-1)[..., 0]
    starts = np.arange(0, n + 1, group_size)
    about = tuple(range(n_arms)), group_size > 1
    log = Log(np.zeros(arm.shape), arm, propensity, starts, *about, probabilities=stated)

    def is_convicted(run):
        with counting_warnings() as tally:
            sample_ratio.check_weights(Rows(log.of_run(run)))
        return bool(tally)

    convicted = np.array([is_convicted(run) for run in range(runs)])
    suspected = sample_ratio.suspects(Rows(log))
    assert convicted.any() and not suspected.all()
    assert suspected[convicted].all()
