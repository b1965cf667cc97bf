import warnings

import numpy as np
import pandas as pd
import pytest
from causaldata import nsw_mixtape

import adaptrand as ar
from adaptrand.exceptions import (
    DominantUnitsWarning,
    FewGroupsWarning,
    LeakingCovariateError,
    PropensityWeightWarning,
    SortedByArmError,
    SortedByOutcomeWarning,
)
from tests.simulated_logs import greedy_bandit, mixed_log


@pytest.fixture
def trial():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=240), rng.permuted(np.tile([0, 0, 1, 1], (60, 1)), axis=1).ravel()
    columns = {"x": x, "arm": arm, "y": arm + x + rng.normal(size=240), "p": 0.5}
    return pd.DataFrame(columns).assign(time=np.arange(240), block=np.arange(240) // 4)


def aipw(data, formula="y ~ x", **options):
    return ar.AIPW.from_formula(formula, data, arm="arm", propensity="p", **options)


def test_lalonde_is_refused_as_it_comes_and_sensible_in_random_order():
    data = nsw_mixtape.load_pandas().data
    options = {"arm": "treat", "propensity": {1: 185 / 445}}
    formula = "re78 ~ age + educ + re74 + re75"
    with pytest.raises(SortedByArmError, match="order="):
        ar.AIPW.from_formula(formula, data, **options)
    assert ar.IPW.from_formula("re78 ~ 1", data, **options).fit().params.iloc[0] == pytest.approx(
        1794.342382
    )
    for seed in range(10):
        fit = ar.AIPW.from_formula(formula, data, order="random", rng=seed, **options).fit()
        assert abs(fit.params.iloc[0] - 1794.342382) < fit.bse.iloc[0] / 2


@pytest.mark.parametrize("groups", [None, "block"])
def test_rows_sorted_by_arm_are_refused_until_the_order_is_given(trial, groups):
    by_arm = trial.sort_values(["arm", "x"])
    with pytest.raises(SortedByArmError):
        aipw(by_arm, groups=groups)
    restored = aipw(by_arm, groups=groups, order="time").fit()
    pd.testing.assert_series_equal(restored.params, aipw(trial, groups=groups).fit().params)


def test_rows_sorted_by_arm_within_sites_are_refused(trial):
    with pytest.raises(SortedByArmError):
        aipw(trial.assign(site=trial["time"] // 40).sort_values(["site", "arm"]))


def test_order_matters_only_where_it_is_used(trial):
    by_arm = trial.sort_values("arm")
    aipw(by_arm, "y ~ 1", predictions={0: "x", 1: "x"})
    fit = ar.IPW(by_arm["y"], by_arm["arm"], 0.5).fit()
    with pytest.raises(SortedByArmError):
        fit.conf_seq()


@pytest.mark.parametrize("groups", [None, "block"])
@pytest.mark.parametrize("ascending", [True, False])
def test_rows_sorted_by_outcome_warn(trial, ascending, groups):
    with pytest.warns(SortedByOutcomeWarning, match="order="):
        aipw(trial.sort_values("y", ascending=ascending), groups=groups)


@pytest.mark.parametrize("kind", ["high", "low", "varying", "bandit"])
def test_p_treated_passed_as_the_received_arms_probability_warns(kind):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(1, 400, 2)) + np.array([0, 1])
    p = {"high": np.full(400, 0.7), "low": np.full(400, 0.3)}.get(kind, rng.uniform(0.1, 0.7, 400))
    arm = (rng.random(400) < p) * 1
    if kind == "bandit":
        (arm,), (table,) = greedy_bandit(rng, y, lambda t: 0.2)
        p = table[:, 1]
    ar.IPW(y[0, :, 0], arm, {1: p})
    with pytest.warns(PropensityWeightWarning, match=r"P\(treated\)"):
        ar.IPW(y[0, :, 0], arm, p)


def test_wrong_weights_warn_with_groups_and_with_more_arms(trial):
    with pytest.warns(PropensityWeightWarning, match="average 2 "):
        aipw(trial.assign(p=0.25), groups="block")
    with pytest.warns(PropensityWeightWarning, match="average 0.667 "):
        ar.IPW(trial["y"], trial["time"] % 3, trial["p"])


@pytest.mark.slow
def test_guards_seldom_fire_on_valid_logs():
    rng, fired = np.random.default_rng(0), 0
    for _ in range(1000):
        try:
            ar.AIPW(**mixed_log(rng))
        except (SortedByArmError, SortedByOutcomeWarning, PropensityWeightWarning):
            fired += 1
    assert fired <= 2


@pytest.mark.parametrize("options", [{}, {"groups": "block"}])
@pytest.mark.parametrize("cov_type", ["score", "residual-b"])
def test_a_dominant_unit_is_named(trial, options, cov_type):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        aipw(trial, **options).fit(cov_type=cov_type)
    trial.loc[236, "y"] = 200
    with pytest.warns(DominantUnitsWarning, match="row 236"):
        aipw(trial, **options).fit(cov_type=cov_type)


def test_few_groups_warn_until_a_remedy_is_taken(trial):
    model = aipw(trial.assign(block=trial["time"] // 40), groups="block")
    with pytest.warns(FewGroupsWarning, match="6 groups.*use_t.*within"):
        model.fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.fit(use_t=True)
        model.fit(cov_type="within")


@pytest.mark.parametrize(
    "formula", ["y ~ x + arm", "y ~ x:C(arm)", "y ~ I(y**2)", "np.exp(y) ~ y", "y ~ p", "y ~ copy"]
)
def test_a_covariate_that_reveals_the_arm_or_outcome_is_refused(trial, formula):
    with pytest.raises(LeakingCovariateError):
        aipw(trial.assign(copy=1 - trial["arm"]), formula)


def test_arrays_are_checked_for_leaks_and_a_change_score_is_not_one(trial):
    with pytest.raises(LeakingCovariateError, match="'y' equals the outcome"):
        ar.AIPW(trial["y"], trial["arm"], 0.5, trial[["x", "y"]])
    assert aipw(trial, "I(y - x) ~ x").fit().nobs == 240
