"""Each step of an estimand, against finite differences and against sums done by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import adaptrand as ar
from adaptrand._validation import Contrasts
from adaptrand.inference.core import HC2, Effect, Estimand, conclude
from adaptrand.inference.core.steps import (
    Combination,
    Logarithm,
    Logit,
    Quotient,
    SumOverArms,
    evaluate,
)

DIFFERENCE = Combination(np.array([[-1.0, 1.0]]))
FIRST_OVER_SECOND = Quotient(np.array([0]), np.array([1]))
CHAINS = {
    "policies": [SumOverArms(2)],
    "quotient": [Quotient(np.array([0, 1]), np.array([2, 3]))],
    "log": [Logarithm()],
    "logit": [Logit()],
    "contrast": [DIFFERENCE],
    "the log of policies' quotient": [SumOverArms(2), FIRST_OVER_SECOND, Logarithm()],
    "a quotient of contrasts": [Logit(), DIFFERENCE, FIRST_OVER_SECOND],
}


@pytest.mark.parametrize("name", CHAINS)
@given(st.integers(0, 10**6))
def test_the_jacobian_is_the_slope_of_the_values(name, seed):
    # The arms' ranges do not meet, so that no contrast is near 0.
    means = np.random.default_rng(seed).uniform([0.1, 0.6], [0.4, 0.9], size=(4, 2))
    step = 1e-6
    slopes = []
    for nudge in step * np.eye(means.size).reshape(-1, *means.shape):
        above, below = (evaluate(CHAINS[name], means + sign * nudge).values for sign in (1, -1))
        slopes.append((above - below).ravel() / (2 * step))
    chain = evaluate(CHAINS[name], means)
    assert_allclose(chain.jacobian, np.transpose(slopes), rtol=1e-6, atol=1e-7)
    assert not chain.undefined.any()


def test_what_one_step_leaves_undefined_stays_so_even_in_a_denominator():
    means = np.array([[1.0, 2.0], [3.0, -4.0]])
    chain = evaluate([Logarithm(), FIRST_OVER_SECOND], means)
    assert chain.undefined.tolist() == [False, True]


def fit_ratio_of_effects(y, took, arm):
    totals = ar.DifferenceInMeans({"y": y, "took": took}, arm)._totals()
    effect = Effect("ratio of effects", (DIFFERENCE, FIRST_OVER_SECOND))
    return conclude(totals, HC2, Estimand(Contrasts(np.eye(1), ["ratio"], ""), effect=effect))


def test_a_step_can_follow_a_contrast():
    """The ratio b of two effects has the variance of the effect on y - b took, over the second."""
    rng = np.random.default_rng(0)
    arm = rng.permutation(200) % 2
    took = 1.0 * (rng.random(200) < 0.2 + 0.5 * arm)
    y = 2 * took + rng.normal(size=200)

    def effect_on(values):
        return values[arm == 1].mean() - values[arm == 0].mean()

    ratio = effect_on(y) / effect_on(took)
    rest = y - ratio * took
    variance = sum(rest[arm == z].var(ddof=1) / 100 for z in (0, 1)) / effect_on(took) ** 2
    assert_allclose(fit_ratio_of_effects(y, took, arm).terms, [[ratio], [variance]])


def test_a_ratio_of_effects_is_undefined_if_the_second_is_0():
    arm = np.arange(40) % 2
    fit = fit_ratio_of_effects(np.arange(40.0), np.arange(40) // 2 % 2, arm)
    assert fit.undefined.all()
    assert np.isnan(fit.terms).all()


@pytest.mark.parametrize("asked", [{"contrast": "pairwise"}, {"reference": "only"}])
def test_one_policy_has_nothing_to_be_compared_with(asked):
    model = ar.IPW(np.arange(40.0), np.arange(40) % 2, 0.5, policies={"only": 1})
    with pytest.raises(ValueError, match=f"{next(iter(asked))}.* there is only one"):
        model.fit(**asked)


def test_a_negative_outcome_over_a_negative_denominator_has_a_log():
    y, visits = np.random.default_rng(0).uniform(1, 2, size=(2, 200))
    fits = [
        ar.IPW(sign * y, np.arange(200) % 2, 0.5, per=sign * visits).fit(effect="log-ratio")
        for sign in (1, -1)
    ]
    assert_allclose(fits[1].conf_int(), fits[0].conf_int())


@pytest.mark.parametrize("column", [0, 1], ids=["outcome", "denominator"])
def test_a_stray_value_is_named_on_either_side_of_a_quotient(column):
    values = np.random.default_rng(0).normal(10, 1, size=(400, 2))
    values[7, column] = 1000
    model = ar.DifferenceInMeans(values[:, 0], np.arange(400) % 2, per=values[:, 1])
    with pytest.warns(ar.exceptions.AdaptrandWarning) as caught:
        model.fit()
    assert any("the one at row 7" in str(each.message) for each in caught)
