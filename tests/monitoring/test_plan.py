"""Plans and their boundaries. tests/parity compares them with rpact."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import adaptrand as ar
from adaptrand.exceptions import InputError
from tests.monitoring.twin import crossing_chances


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
@pytest.mark.parametrize("spending", ["obrien-fleming", "pocock", -4])
@pytest.mark.parametrize(
    "looks", [[300, 590, 600], [30, 35, 48, 60, 61, 75, 90, 100], [4000, 4001, 9999, 10000]]
)
def test_close_looks_spend_what_they_say(looks, spending, alternative):
    plan = ar.InterimPlan(looks, spending=spending, alternative=alternative)
    table = plan.boundaries
    chances = crossing_chances(looks, table["boundary"].to_numpy(), plan.sides == 2)
    np.testing.assert_allclose(plan.sides * chances.cumsum(), table["alpha.spent"], atol=2e-8)


def test_a_tiny_spend_keeps_its_digits():
    table = ar.InterimPlan([10, 11, 1000], alternative="greater").boundaries
    first, second, _ = table["boundary"]
    rho = np.sqrt(10 / 11)

    def crossing_second(z):
        return stats.norm.pdf(z) * stats.norm.sf((second - rho * z) / np.sqrt(1 - rho**2))

    chance, _ = integrate.quad(crossing_second, 10, first, epsabs=0)
    assert first > 19
    assert chance == pytest.approx(table["alpha.spent"].diff()[1], rel=1e-6, abs=0)


def test_a_look_that_can_spend_nothing_has_no_boundary():
    boundaries = ar.InterimPlan([1, 10**6]).boundaries["boundary"]
    assert boundaries.tolist() == [np.inf, pytest.approx(stats.norm.isf(0.025))]


@given(
    st.lists(st.integers(1, 2000), min_size=2, max_size=6, unique=True).map(sorted),
    st.sampled_from(["obrien-fleming", "pocock", -40, 0, 3.5]),
    st.floats(1e-4, 0.49),
)
def test_a_boundary_depends_on_no_later_interim_look(looks, spending, alpha):
    whole = ar.InterimPlan(looks, spending=spending, alpha=alpha).boundaries
    fewer = ar.InterimPlan([*looks[:-2], looks[-1]], spending=spending, alpha=alpha).boundaries
    np.testing.assert_allclose(whole["boundary"][:-2], fewer["boundary"][:-1], atol=1e-8)
    assert whole["alpha.spent"].iloc[-1] == pytest.approx(alpha)
    assert (whole["boundary"] >= stats.norm.isf(whole["alpha.spent"] / 2) - 1e-8).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"looks": [200, 200]}, "must increase, but look 2 has 200 units and look 1 has 200"),
        ({"looks": [200, 400, 300]}, "look 3 has 300"),
        ({"looks": [0.5, 1]}, "counts units"),
        ({"looks": [0, 5]}, "at least 1"),
        ({"looks": 4}, "must list numbers of units"),
        ({"looks": []}, "is empty"),
        ({"looks": range(1, 10**12)}, "more than 100 looks"),
        ({"looks": [10**7, 10**7 + 1]}, "too close"),
        ({"alpha": 0.95}, "For 95% pass 0.05"),
        ({"spending": "obrien"}, "obrien-fleming"),
        ({"spending": float("nan")}, "spending"),
        ({"alternative": "above"}, "alternative: 'above' is unknown"),
        ({"futility": 10}, "futility"),
        ({"benefit": "up"}, "higher"),
    ],
)
def test_bad_plans_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        ar.InterimPlan(**{"looks": [200, 400]} | settings)


def test_a_plan_is_a_value():
    plan = ar.InterimPlan(800 * np.array([0.25, 1]), spending=-4, futility=0.1)
    assert plan == ar.InterimPlan([200, 800], spending=-4.0, futility=0.1)
    assert pickle.loads(pickle.dumps(plan)) == plan
