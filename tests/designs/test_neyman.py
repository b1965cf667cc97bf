"""Neyman allocation and the uniform share. Their plain twins are in test_bandits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import adaptrand as ar
from adaptrand.designs import EpsilonGreedy, NeymanAllocation, Thompson


@pytest.mark.parametrize("settings", [{}, {"batch": 7}, {"window": 20}])
@pytest.mark.parametrize(("origin", "scale"), [(1e9, 1), (0, -1e-80), (3e90, 1e90)])
def test_origin_and_scale_do_not_matter(settings, origin, scale):
    design, table = (
        NeymanAllocation(**settings),
        np.random.default_rng(0).normal(0, [1, 3], (80, 2)),
    )
    plan = design.assign(outcomes=table, rng=1)
    moved = design.propensities(plan["arm"], endog=origin + scale * plan["y"])
    # Floats near 1e9 are 1e-7 apart.
    assert_allclose(moved, plan[["p_0", "p_1"]], atol=1e-6)


@pytest.mark.parametrize("settings", [{}, {"batch": 7}, {"window": 20}])
def test_constant_outcomes_leave_the_arms_equal(settings):
    plan = NeymanAllocation(**settings).assign(outcomes=np.tile([0.1, 0.7], (60, 1)), rng=0)
    assert (plan["propensity"] == 0.5).all()


def test_an_arm_without_spread_is_not_starved_even_without_a_floor():
    table = np.random.default_rng(0).normal(0, [0, 1], (500, 2))
    chance = NeymanAllocation(floor=0).assign(outcomes=table, rng=1)["p_0"]
    assert 0.1 < chance.min() < 0.25


@pytest.mark.parametrize("design", [EpsilonGreedy(epsilon=0, mix=0.2), Thompson(floor=0, mix=0.2)])
def test_mix_can_take_the_place_of_a_floor(design):
    plan = design.assign(outcomes=np.tile([0, 1], (200, 1)), rng=0)
    assert plan["p_0"].iloc[-1] == pytest.approx(0.1)


@pytest.mark.parametrize("mix", [-0.1, 1.1, np.nan])
def test_mix_is_a_share(mix):
    with pytest.raises(ValueError, match="mix"):
        Thompson(mix=mix)


@pytest.mark.slow
def test_aipw_is_nearly_as_precise_as_under_the_best_fixed_allocation():
    n, runs = 2000, 10_000
    noise = np.random.default_rng(0).normal(size=(n, 2))
    table = (noise - noise.mean(axis=0)) / noise.std(axis=0) * [1, 3] + [5, 6]
    # AIPW's exact variance at 1:3, if it knew both means: the least of any fixed allocation.
    best = ((1 + 3) ** 2 - np.diff(table).var()) / n
    study = ar.simulate(NeymanAllocation(), table, {"aipw": "aipw"}, replications=runs, rng=1)
    ratios = (study.draws["estimate"] - 1) ** 2 / best
    ratio, error = ratios.mean(), ratios.std() / np.sqrt(runs)
    equal = (2 * (1 + 9) - np.diff(table).var()) / n / best
    print(f"Variance over the best: {ratio:.3f} (standard error {error:.3f}); at 1:1, {equal:.3f}")
    assert len(ratios) == runs
    assert ratio + 3 * error < 1.1
