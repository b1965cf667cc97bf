"""The comparison estimators, against plain twins and exact enumeration."""

import io
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import adaptrand as ar
from adaptrand.exceptions import FewGroupsWarning, VaryingPropensityWarning

FIXED = [
    (ar.DifferenceInMeans, "y ~ 1", {}),
    (ar.FullSampleAdjustment, "y ~ x", {}),
    (ar.CrossFit, "y ~ x", {"rng": 0}),
    (ar.CrossFit, "y ~ x", {"rng": 0, "bonferroni": True}),
]
ALL = [*FIXED, (ar.AdaptiveWeights, "y ~ x", {"propensity": ["p_a", "p_b", "p_c"]})]


def plain_fold(train, fold):
    """Arm means and their variances in ``fold``, from lines fitted to ``train``."""
    rows = []
    for arm in "abc":
        past, own = train[train.arm == arm], fold[fold.arm == arm]
        line = np.poly1d(np.polyfit(past.x, past.y, 1))
        residuals = own.y - line(own.x)
        rows.append((line(fold.x).mean() + residuals.mean(), residuals.var() / len(own)))
    return np.array(rows).T


def plain_folds(df, folds):
    parts = [plain_fold(df[folds != g], df[folds == g]) for g in range(folds.max() + 1)]
    return np.bincount(folds) / len(df), *np.array(parts).transpose(1, 0, 2)


def test_full_sample_matches_its_twin(df):
    res = ar.FullSampleAdjustment(df.y, df.arm, df.x).fit("means")
    means, variances = plain_fold(df, df)
    np.testing.assert_allclose(res.params, means)
    np.testing.assert_allclose(res.cov_params(), np.diag(variances))
    np.testing.assert_allclose(res.scores.mean(), means)


@pytest.mark.parametrize("n_folds", [2, 7])
def test_cross_fit_matches_its_twin(df, n_folds):
    model = ar.CrossFit(df.y, df.arm, df.x, folds=n_folds, rng=1)
    counts = pd.crosstab(model.folds, df.arm)
    assert (counts.max() - counts.min() <= 1).all()
    shares, means, variances = plain_folds(df, model.folds)
    res = model.fit("means", use_t=True)
    np.testing.assert_allclose(res.params, shares @ means)
    np.testing.assert_allclose(res.bse**2, shares**2 @ variances)
    terms = shares[:, None] ** 2 * variances
    np.testing.assert_allclose(
        res.tidy()["df"], terms.sum(0) ** 2 / (terms**2 / (counts - 1)).sum()
    )


def test_cross_fit_is_exactly_unbiased_under_complete_randomization(monkeypatch):
    """Over every assignment and both folds' draws, even with a learner that overfits."""
    rng = np.random.default_rng(0)
    x, potential = rng.normal(size=8), rng.normal(size=(8, 2))
    tree = pytest.importorskip("sklearn.tree").DecisionTreeRegressor()
    # Conditioning on the folds leaves two units of each arm in each, in 6 x 6 equally likely ways.
    fold, estimates = np.arange(8) // 4, []
    monkeypatch.setattr("adaptrand.inference.models.cross_fit._deal", lambda *_: fold)
    for first in combinations(range(4), 2):
        for second in combinations(range(4, 8), 2):
            arm = np.isin(np.arange(8), first + second).astype(int)
            model = ar.CrossFit(potential[np.arange(8), arm], arm, x, learner=tree)
            estimates.append(model.fit("means", use_t=True).params)
    np.testing.assert_allclose(np.mean(estimates, axis=0), potential.mean(axis=0))


@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.6])
def test_bonferroni_averages_the_folds_intervals(df, alpha):
    model = ar.CrossFit(df.y, df.arm, df.x, folds=3, bonferroni=True, rng=1)
    shares, means, variances = plain_folds(df, model.folds)
    half = stats.norm.isf(alpha / 6) * np.sqrt(variances[:, 1] + variances[:, 2])
    effects = means[:, 2] - means[:, 1]
    expected = [shares @ (effects - half), shares @ (effects + half)]
    np.testing.assert_allclose(model.fit("pairwise").conf_int(alpha).loc["c vs b"], expected)
    np.testing.assert_allclose(model.fit().t_test([-1, 1]).conf_int(alpha)[0], expected)


@pytest.mark.parametrize("use_t", [False, True])
def test_bonferroni_agrees_with_itself_everywhere(df, use_t):
    res = ar.CrossFit(df.y, df.arm, df.x, bonferroni=True, rng=1).fit(use_t=use_t)
    assert res.conf_int(res.pvalues.iloc[0]).iloc[0, 0] == pytest.approx(0, abs=1e-9)
    test = res.t_test(np.eye(2))
    np.testing.assert_allclose(test.pvalue, res.pvalues)
    np.testing.assert_allclose(test.summary_frame(alpha=0.1).iloc[:, -2:], res.conf_int(0.1))
    assert f"{res.conf_int(0.1).iloc[0, 1]:.4f}" in str(res.summary(0.1))
    assert res.t_test(([[1, 0]], [res.params.iloc[0]])).pvalue == 1
    assert np.isnan(res.cov_params().iloc[0, 1])
    for joint in (res.wald_test, res.conf_region):
        with pytest.raises(ValueError, match="one contrast at a time"):
            joint()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-8, 8), st.sampled_from(FIXED[1:3]))
def test_ols_ignores_scale_and_redundant_columns(seed, power, case):
    model, _, options = case
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=(60, 2)), np.arange(60) % 2
    y = x.sum(axis=1) + rng.normal(size=60)
    padded = np.column_stack((x[:, 0] * 10**power, x[:, 1] + 1e4, x.sum(axis=1), np.full(60, 0.1)))
    plain, other = (model(y, arm, exog, **options).fit().tidy() for exog in (x, padded))
    pd.testing.assert_frame_equal(plain, other, rtol=1e-7)


def test_scikit_learn_learners_are_seeded_and_left_unfitted(df):
    linear = pytest.importorskip("sklearn.linear_model").LinearRegression()
    forest = pytest.importorskip("sklearn.ensemble").RandomForestRegressor(3)
    for model in (ar.FullSampleAdjustment, ar.CrossFit):
        ols, same, first, second = (
            model(df.y, df.arm, df.x, learner=learner, rng=2).fit().params
            for learner in (None, linear, forest, forest)
        )
        np.testing.assert_allclose(same, ols)
        assert first.equals(second)
    assert not hasattr(linear, "coef_")


@pytest.mark.parametrize(("model", "formula", "options"), ALL)
def test_dropping_equals_leaving_out_and_results_survive_saving(df, model, formula, options):
    df.loc[[103, 120], ["y", "x"]] = np.nan
    with pytest.raises(ValueError, match="row 3"):
        model.from_formula(formula, df, arm="arm", **options)
    res = model.from_formula(formula, df, arm="arm", missing="drop", **options).fit()
    file = io.BytesIO()
    model.from_formula(formula, df.dropna(), arm="arm", **options).fit().save(file, True)
    file.seek(0)
    pd.testing.assert_frame_equal(res.tidy(), ar.Results.load(file).tidy())
    text = str(res.summary())
    assert all(words in text for words in (model.__name__, "Assumes", "Dropped 2 units"))
    with pytest.raises(ValueError, match="needs IPW or AIPW"):
        res.conf_seq()


@pytest.mark.parametrize(("model", "formula", "options"), FIXED)
def test_propensity_is_only_checked(df, model, formula, options):
    def fit(propensity):
        return model.from_formula(formula, df, arm="arm", propensity=propensity, **options).fit()

    constant = df.arm.map({"a": 0.3, "b": 0.3, "c": 0.4})
    assert fit(constant).tidy().equals(fit(None).tidy())
    for varying in ("e", ["p_a", "p_b", "p_c"]):
        with pytest.warns(VaryingPropensityWarning, match="arm 'a'.*IPW or AIPW"):
            assert "VARY" in str(fit(varying).summary())


def test_small_samples_point_to_use_t():
    with pytest.warns(FewGroupsWarning, match="only 4 units.*use_t"):
        ar.DifferenceInMeans([1, 2, 4, 8], [0, 1, 1, 0]).fit()


def test_two_point_weights_refuse_rows_sorted_by_arm():
    y, arm = np.random.default_rng(0).normal(size=200), np.arange(200) // 100
    with pytest.raises(ValueError, match="sorted by arm"):
        ar.AdaptiveWeights(y, arm, 0.5, predictions=0, allocation="two-point")


def test_a_covariate_that_one_arm_cannot_identify(df):
    exog = df[["x"]].assign(rare=df.index == df.index[df.arm == "a"][0])
    with pytest.raises(ValueError, match="arm 'b'.*'rare'"):
        ar.FullSampleAdjustment(df.y, df.arm, exog.assign(square=df.x**2)).fit()
    assert np.isfinite(ar.CrossFit(df.y, df.arm, exog, rng=0).fit().bse).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: ar.DifferenceInMeans([1, 2, 3], [0, 0, 1]), "arm 1 has 1"),
        (lambda d: ar.DifferenceInMeans.from_formula("y ~ x", d, arm="arm"), "would not use"),
        (lambda d: ar.DifferenceInMeans(d.y, d.arm).fit(cov_type="score"), "does not apply"),
        (lambda d: ar.FullSampleAdjustment(d.y, d.arm), "no covariates"),
        (lambda d: ar.FullSampleAdjustment(d.y, d.arm, np.eye(60)).fit(), "needs 61 units"),
        (lambda d: ar.FullSampleAdjustment(d.y, d.arm, d.x, learner="linear"), "for AIPW"),
        (lambda d: ar.CrossFit(d.y, d.arm, d.x, folds=1), "2 or more"),
        (lambda d: ar.CrossFit(d.y, d.arm, d.x, folds=20), "each of 20 folds"),
        (lambda d: ar.AdaptiveWeights(d.y, d.arm, d.e), "each of the 3 arms"),
        (lambda d: ar.AdaptiveWeights(d.y, d.arm, 1 / 3, groups=d.block), "independently"),
        (lambda d: ar.AdaptiveWeights(d.y, d.arm, d.e, allocation="two_point"), "'two-point'"),
        (lambda d: ar.AdaptiveWeights(d.y, d.arm, d.e, decay=0.5), "only with"),
        (lambda d: ar.AdaptiveWeights(d.y, d.arm, d.e, decay=1), "below 1"),
    ],
)
def test_bad_input(df, make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(df)


@pytest.mark.parametrize("allocation", ["constant", "two-point"])
def test_two_arms_need_only_the_received_probability(allocation):
    rng = np.random.default_rng(0)
    p, y = rng.uniform(0.2, 0.8, 200), rng.normal(size=200)
    arm = (rng.random(200) < p).astype(int)
    received, table = (
        ar.AdaptiveWeights(y, arm, e, allocation=allocation).fit("means").tidy()
        for e in (np.where(arm, p, 1 - p), {1: p})
    )
    pd.testing.assert_frame_equal(received, table)


def test_equal_weights_on_ipw_scores_keep_the_covariance_between_arms(df):
    ours = ar.AdaptiveWeights(df.y, df.arm, 1 / 3, predictions=0).fit()
    ipw = ar.IPW(df.y, df.arm, 1 / 3).fit()
    np.testing.assert_allclose(ours.params, ipw.params)
    np.testing.assert_allclose(ours.cov_params(), ipw.cov_params() * 59 / 60)
