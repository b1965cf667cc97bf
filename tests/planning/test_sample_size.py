"""Sizes and effects, against formulas and against direct simulation of the answer."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import optimize, stats

import adaptrand as ar
from adaptrand import designs
from adaptrand.exceptions import InputError
from adaptrand.scenarios import Binary, Custom, FromPilot, Normal
from adaptrand.simulation._search import Axis, NotReached, Search, Tally, replications_for

pyplot.switch_backend("agg")

COMPLETE = designs.CompleteRandomization()


def t_power(n, effect):
    return stats.nct.sf(stats.t.isf(0.025, n - 2), n - 2, effect * math.sqrt(n) / 2)


def t_size(effect):
    return optimize.brentq(lambda n: t_power(n, effect) - 0.8, 4, 60 / effect**2)


# The search alone, on powers that are known.

CURVES = {
    "normal": lambda n: stats.norm.cdf(2.8 * math.sqrt(n / 1000) - 1.96),
    "bending, as under a bandit": lambda n: stats.norm.cdf(2.8 * (n / 1000) ** 0.25 - 1.96),
    "steep, as with few clusters": lambda n: stats.norm.cdf(2.8 * n / 1000 - 1.96),
}


def search(curve, seed, step=1, highest=10**6):
    rng = np.random.default_rng(seed)

    def simulate(n, replications):
        return Tally(replications, rng.binomial(replications, curve(n)), replications)

    axis = Axis(2, first=step * math.ceil(50 / step), lowest=step, highest=highest, step=step)
    found = Search(axis, 0.8, simulate, few=lambda n: 100)
    return axis, found.find(0.03, replications_for(0.8, 0.05, 0.03, exponent=2))


@pytest.mark.parametrize("name", CURVES)
def test_the_monte_carlo_interval_covers(name):
    truth = optimize.brentq(lambda n: CURVES[name](n) - 0.8, 100, 10_000)
    limits = np.array([search(CURVES[name], seed)[1].limits for seed in range(500)])
    covers = (limits[:, 0] <= truth) & (truth <= limits[:, 1])
    assert covers.mean() > 0.95 - 3 * math.sqrt(0.05 * 0.95 / 500)
    assert np.median(np.diff(limits) / 2) <= 0.03 * truth


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(0.02, 200), st.sampled_from([1, 2, 40, 400]), st.sampled_from(list(CURVES)))
def test_any_size_is_found_in_any_steps(scale, step, name):
    def curve(n):
        return CURVES[name](n / scale)

    axis, root = search(curve, 0, step)
    found = axis.snap(root.value)
    assert found % step == 0
    # Four Monte Carlo errors, at the precision asked for.
    assert curve(found * 1.06) >= 0.8 and (found == step or curve((found - step) / 1.06) <= 0.8)


def test_a_power_that_levels_off_ends_the_search():
    with pytest.raises(NotReached):
        search(lambda n: min(CURVES["normal"](n), 0.7), 0)


# Whole trials.


def assert_near(found, exact, step=2):
    assert exact - 4 * found.mcse <= found.n <= exact + 4 * found.mcse + step


def test_clusters_cost_the_design_effect():
    """A t test of the clusters' means is the analysis, and its variance has the design effect."""
    size, icc, effect = 10, 0.1, 0.25
    world = Normal([0, effect], cluster_size=size, icc=icc)
    found = ar.sample_size(designs.Clustered(COMPLETE, "school"), world, rng=0)
    design_effect = 1 + (size - 1) * icc
    assert_near(found, size * t_size(effect * math.sqrt(size / design_effect)), step=2 * size)
    assert found.n == pytest.approx(design_effect * t_size(effect), rel=0.05)
    assert found.n_clusters * size == found.n and found.n_clusters % 2 == 0


def test_covariates_save_the_share_that_they_explain():
    found = ar.sample_size(COMPLETE, Normal([0, 0.3], explained=0.5), precision=0.05, rng=0)
    assert_near(found, t_size(0.3 / math.sqrt(0.5)) + 2)  # a unit for each arm's slope


@pytest.mark.parametrize("sign", [1, -1])
def test_the_smallest_effect_is_that_of_the_t_test(sign):
    found = ar.sample_size(COMPLETE, Normal([5, 5 + sign * 40], sd=2), n=120, rng=0)
    exact = 2 * optimize.brentq(lambda effect: t_power(120, effect) - 0.8, 0.1, 1)
    assert abs(found.effect - sign * exact) < 4 * found.mcse
    assert found.low < found.effect < found.high and (found.solved, found.n) == ("effect", 120)
    assert np.diff(found.scenario.draw(1))[0, 0] == pytest.approx(found.effect)


PILOT = pd.DataFrame({"y": np.random.default_rng(0).exponential(size=60)})
THIRDS = ar.InterimPlan([1, 2, 3], futility=0.1)
QUESTIONS = {
    "bandit": (designs.Thompson(floor=0.2, batch=10), Binary([0.3, 0.55]), {"delay": 15}, 1),
    "blocks": (designs.PermutedBlocks(block_size=6, ratio=(1, 2)), Normal([0, -0.5]), {}, 6),
    "rerandomized": (
        designs.SequentialRerandomization(best=7),
        Normal([0, 0.5], explained=0.3),
        {"block_size": 8},
        8,
    ),
    "looks": (designs.Efron(), Normal([0, 0.5]), {"monitor": THIRDS, "delay": 10}, 1),
    "pilot": (COMPLETE, FromPilot(PILOT, "y", 0.5), {}, 2),
    "function": (COMPLETE, Custom(lambda n, rng: rng.poisson([2, 2.8], (n, 2))), {}, 2),
    "ratio": (COMPLETE, Binary([0.3, 0.5]), {"effect": "log-ratio", "n": 150}, 2),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_trial_of_that_size_has_that_power(name):
    design, world, options, step = QUESTIONS[name]
    found = ar.sample_size(design, world, precision=0.05, rng=0, **options)
    assert found.n % step == 0
    options = options | {"n": found.n, "monitor": found.plan}
    sim = ar.simulate(design, found.scenario, "auto", replications=3000, rng=1, **options)
    # Near 80%, power moves by 0.39 times the size's relative change, or twice that of the effect's.
    slope = 0.39 / found.n if found.solved == "n" else 0.78 / found.effect
    power, mcse = sim.summary()[["power", "power.mcse"]].iloc[0]
    assert abs(power - 0.8) < 4 * math.hypot(mcse, slope * found.mcse) + 0.39 * step / found.n


def test_the_arm_with_the_largest_effect_is_the_target_unless_one_is_named():
    design = designs.CompleteRandomization(arms=["a", "b", "c"])
    world = Normal({"a": 0, "b": 0.6, "c": -0.9})
    found = ar.sample_size(design, world, rng=0)
    assert (found.term, found.effect) == ("c vs a", -0.9)
    assert_near(found, 1.5 * t_size(0.9), step=3)
    assert_near(ar.sample_size(design, world, arm="b", rng=0), 1.5 * t_size(0.6), step=3)
    one_sided = ar.InterimPlan([1], alternative="greater")  # 0.025 for each of two arms
    assert_near(ar.sample_size(design, world, monitor=one_sided, rng=0), 1.5 * t_size(0.6), step=3)


def test_a_stated_benefit_chooses_among_the_arms():
    plan = ar.InterimPlan([1], benefit="higher")
    design = designs.Bernoulli(arms=range(3))
    found = ar.sample_size(design, Normal([0, 0.8, -1.6]), monitor=plan, precision=0.2, rng=0)
    assert found.term == "1 vs 0"


def test_a_function_is_asked_for_whole_clusters():
    def schools(n, rng):
        school = np.arange(n // 7).repeat(7)
        y = rng.normal(size=n // 7)[school]
        return {"school": school, "y_0": y, "y_1": y + 100}

    design = designs.Clustered(COMPLETE, "school")
    world = Custom(schools, cluster_size=7)
    found = ar.sample_size(design, world, estimator="dim", max_n=40, precision=0.5, rng=0)
    assert (found.n, found.n_clusters) == (28, 4)


def test_an_overwhelming_effect_needs_only_the_smallest_trial():
    found = ar.sample_size(COMPLETE, Normal([0, 100]), rng=0)
    assert (found.n, found.low, found.high) == (4, 4, 4)


def test_the_answer_is_reproducible_and_shown(capsys):
    design = designs.Bernoulli(arms=["<a>", "b$"])
    first, second = (
        ar.sample_size(design, Normal([0, 0.7]), monitor=THIRDS, precision=0.1, rng=5, **options)
        for options in ({}, {"progress": True})
    )
    assert "Simulating" in capsys.readouterr().err
    pd.testing.assert_frame_equal(first.curve, second.curve)
    assert repr(first) == second.summary() and f"{first.n} units give 80% power" in repr(first)
    assert "<a>" not in first._repr_html_()
    assert first.tidy().loc[0, "n"] == first.n > first.expected_n
    drawn = first.plot().lines[0].get_xydata()
    np.testing.assert_array_equal(drawn, first.curve[["n", "power"]])
    pyplot.close("all")


@pytest.mark.parametrize(
    ("world", "options", "message"),
    [
        (Normal([1, 1]), {}, "no effect of 1 against 0"),
        (
            Normal([0, 0.01]),
            {"max_n": 2001},
            "With 2,000 units the power is about 0.0.*Raise max_n",
        ),
        (Binary([0.9, 0.91]), {"n": 40}, "Even for an effect of 0.1, "),
        (Normal([0, -1]), {"monitor": THIRDS}, "benefit='lower'"),
        (Normal([0, 1]), {"monitor": ar.InterimPlan([1], alternative="less")}, "'greater'"),
        (Custom(lambda n, rng: rng.normal(size=(n, 2))), {}, "no effect"),
        (Normal([0, 1]), {"n": 3}, "n is 3, and the design needs 4"),
        (Normal([0, 1]), {"estimator": "ipw", "max_n": 200}, "gave no interval"),
        (Binary([0, 0.1]), {"effect": "log-ratio", "max_n": 200}, "UndefinedEffectWarning"),
        (Normal([0, 1]), {"power": 80}, "For 80% pass 0.8"),
        (Normal([0, 1]), {"arm": 0}, "an arm to compare with 0"),
        (Normal([0, 1]), {"max_n": 3}, "the design needs 4"),
        (Custom(lambda n, rng: rng.normal([0, 1], size=(n, 2))), {"n": 50}, "cannot be changed"),
    ],
)
def test_a_question_without_an_answer_is_told_so(world, options, message):
    with pytest.raises(InputError, match=message):
        ar.sample_size(COMPLETE, world, rng=0, **options)
