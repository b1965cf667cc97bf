"""``family=`` and ``interact=``. tests/parity has the figures of RobinCar2 and estimatr."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import adaptrand as ar
from adaptrand import exceptions as ex

LAWS = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def trial(n=300, seed=0):
    """Simulated, in three arms."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"arm": rng.permutation(np.arange(n) % 3), "x": rng.normal(size=n)})
    data["site"] = rng.choice(list("abc"), n)
    index = 0.8 * data["x"] + 0.3 * data["arm"] * (1 + data["x"])
    data["binomial"] = rng.binomial(1, special.expit(index))
    data["poisson"] = rng.poisson(np.exp(1 + 0.3 * index))
    return data.assign(w=rng.uniform(0.5, 2, n), unit=data.index)


def delta_method(data, family, interact, weights):
    """The standardised means, and their covariance from the coefficients' HC2 sandwich."""
    formula = f"{family} ~ C(arm) {'*' if interact else '+'} (x + site)"
    fit = smf.glm(formula, data, family=LAWS[family], var_weights=weights).fit(tol=1e-13)
    x = fit.model.exog
    working = weights * LAWS[family].variance(fit.mu)
    bread = np.linalg.inv(x.T @ (x * working[:, None]))
    leverage = working * np.einsum("ij,jk,ik->i", x, bread, x)
    scores = x * (weights * (fit.model.endog - fit.mu) / np.sqrt(1 - leverage))[:, None]

    def means(params):
        fit._results.params = params
        return np.array(
            [np.average(fit.predict(data.assign(arm=z)), weights=weights) for z in range(3)]
        )

    at = fit.params.to_numpy()
    gradient = np.array([(means(at + h) - means(at - h)) / 2e-6 for h in 1e-6 * np.eye(len(at))])
    influence = scores @ bread @ gradient
    return means(at), influence.T @ influence


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.parametrize("interact", [True, False])
@pytest.mark.parametrize("weights", [None, "w"])
def test_hc2_is_the_delta_method_on_the_coefficients(family, interact, weights):
    data = trial()
    options = {"arm": "arm", "family": family, "interact": interact, "weights": weights}
    results = ar.model(f"{family} ~ x + site", data, **options).fit("means")
    given = data["w"].to_numpy() if weights else np.ones(len(data))
    means, cov = delta_method(data, family, interact, given)
    np.testing.assert_allclose(results.params, means, rtol=1e-9)
    np.testing.assert_allclose(results.cov_params(), cov, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("family", LAWS)
def test_clusters_of_one_give_hc2(family):
    options = {"arm": "arm", "family": family, "interact": False}
    alone = ar.model(f"{family} ~ x", trial(), **options).fit()
    clustered = ar.model(f"{family} ~ x", trial(), clusters="unit", **options).fit()
    pd.testing.assert_frame_equal(clustered.tidy(), alone.tidy())


@pytest.mark.parametrize("family", LAWS)
def test_without_covariates_it_gives_the_arms_own_means(family):
    data = trial()
    results = ar.model(f"{family} ~ 1", data, arm="arm", family=family).fit()
    plain = ar.model(f"{family} ~ 1", data, arm="arm").fit()
    np.testing.assert_allclose(results.params, plain.params, rtol=1e-9)
    np.testing.assert_allclose(results.bse, plain.bse, rtol=1e-9)


def test_a_policy_of_one_arm_is_that_arm():
    options = {"arm": "arm", "family": "binomial", "interact": False}
    arms = ar.model("binomial ~ x", trial(), **options).fit("means")
    policies = {z: z for z in range(3)}
    valued = ar.model("binomial ~ x", trial(), policies=policies, **options).fit("means")
    np.testing.assert_allclose(valued.cov_params(), arms.cov_params(), rtol=1e-8)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_counts_may_be_on_any_scale(scale):
    data = trial().assign(scaled=lambda d: d["poisson"] * scale)
    both = ar.model("poisson + scaled ~ x", data, arm="arm", family="poisson")
    limits = both.fit(effect="log-ratio").conf_int().to_numpy()
    np.testing.assert_allclose(limits[2:], limits[:2], rtol=1e-8)


def test_within_strata_the_residuals_are_compared_in_each():
    data = trial()
    share = data.groupby(["site", "arm"])["x"].transform("size")
    share /= data.groupby("site")["x"].transform("size")
    fit = smf.glm("binomial ~ C(arm) + x", data, family=LAWS["binomial"], var_weights=1 / share)
    fit = fit.fit(tol=1e-13)
    residuals = ar.DifferenceInMeans(fit.resid_response, data["arm"], groups=data["site"])
    predicted = [fit.predict(data.assign(arm=z)).mean() for z in range(3)]
    results = ar.model("binomial ~ x", data, arm="arm", strata="site", family="binomial")
    expected = residuals.fit("means")
    np.testing.assert_allclose(results.fit("means").params, expected.params + predicted)
    f = (300 - 3 - 2) * np.mean(1 / share) ** 2 / np.mean(1 / share**2)
    factor = f / (f - 1) * (1 + 1 / (f - 2))
    np.testing.assert_allclose(results.fit("means").bse ** 2, expected.bse**2 * factor)


class TestSeparation:
    @pytest.mark.parametrize("interact", [True, False])
    def test_complete_separation_is_refused(self, interact):
        data = trial().assign(y=lambda d: d["x"] > 0)
        with pytest.raises(ex.InputError, match=r"separation.*every outcome of arm 0 exactly"):
            ar.model("y ~ x", data, arm="arm", family="binomial", interact=interact).fit()

    @pytest.mark.parametrize("family", LAWS)
    def test_a_level_without_events_warns_at_every_fit(self, family):
        data = trial()
        data.loc[data["site"] == "c", family] = 0
        model = ar.model(f"{family} ~ x + site", data, arm="arm", family=family, interact=False)
        count, first = (data["site"] == "c").sum(), (data["site"] == "c").idxmax()
        for _ in range(2):
            with pytest.warns(ex.SeparationWarning, match=f"{count} units .* row {first}"):
                assert np.isfinite(model.fit().bse).all()

    def test_an_arm_without_events_has_no_ratio(self):
        data = trial()
        data.loc[data["arm"] == 2, "binomial"] = 0
        model = ar.model("binomial ~ x", data, arm="arm", family="binomial")
        with pytest.warns(ex.AdaptrandWarning) as told:
            results = model.fit(effect="log-ratio")
        assert ex.SeparationWarning in {each.category for each in told}
        assert results.params.isna().tolist() == [False, True]

    def test_an_extreme_prediction_is_no_separation(self):
        data = trial()
        data.loc[0, ["x", "binomial"]] = 40, 1
        assert np.isfinite(
            ar.model("binomial ~ x", data, arm="arm", family="binomial").fit().bse
        ).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("poisson ~ x", {"family": "binomial"}, r"'poisson' is \d at row \d+.*event="),
        ("x ~ site", {"family": "poisson"}, r"0 or more, but 'x' is -[\d.]+ at row \d+"),
        ("binomial ~ x", {"family": "logit"}, "family: 'logit' is unknown"),
        ("binomial ~ x", {"family": "binomial", "per": "w"}, "cannot go with per="),
        ("binomial ~ x", {"family": "binomial", "learner": "linear"}, "family does not apply"),
        ("binomial ~ I(x + arm)  + x", {"interact": False}, "arm"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(ValueError, match=message):
        ar.model(formula, trial(), arm="arm", **options).fit()
