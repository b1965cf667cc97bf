import csv
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.api import OLS
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import adaptrand as ar
from adaptrand._validation import read_contrasts
from adaptrand.exceptions import ZeroVarianceWarning
from adaptrand.inference.core import Estimate, Fit
from adaptrand.inference.results import Description


@pytest.fixture
def model(df):
    return ar.AIPW(df.y, df.arm, df.e)


@pytest.mark.parametrize("use_t", [False, True])
def test_inference_matches_statsmodels_given_the_same_covariance(df, use_t):
    ols = OLS(df.y.to_numpy(), pd.get_dummies(df.arm).to_numpy(float)).fit(use_t=use_t)
    arms = tuple("abc")
    parts, none = np.pad(ols.params, (0, 1)), np.zeros(3, dtype=bool)
    estimate = Estimate(
        parts, np.pad(ols.cov_params(), (0, 1)), np.array([ols.df_resid]), 0 * parts
    )
    res = ar.Results(
        Fit(estimate, read_contrasts("means", None, arms), none, none, none, none),
        Description("OLS", "y", arms, (20, 20, 20), 60, "ols"),
        use_t=use_t,
    )
    for name in ("params", "bse", "tvalues", "pvalues"):
        assert_allclose(getattr(res, name), getattr(ols, name))
    assert_allclose(res.conf_int(0.1), ols.conf_int(0.1))
    pair = ([[-1, 1, 0], [0, -1, 2]], [1, 8])
    text = "mean[b] - mean[a] = 1, 2 * mean[c] = mean[b] + 8"
    for form in (pair, text):
        assert_allclose(res.t_test(form).summary_frame(), ols.t_test(pair).summary_frame())
        assert_allclose(res.wald_test(form).pvalue, ols.wald_test(pair, scalar=True).pvalue)
    assert isinstance(res.summary(), Summary)
    assert not hasattr(res, "scores")


def test_forms_of_contrast(model):
    a, b, c = model.fit("means").params
    assert model.fit("pairwise").params.to_dict() == pytest.approx(
        {"b vs a": b - a, "c vs a": c - a, "c vs b": c - b}
    )
    assert model.fit(reference="b").params.to_dict() == pytest.approx(
        {"a vs b": a - b, "c vs b": c - b}
    )
    for form in ([-1, 0, 2], {"k": {"c": 2, "a": -1}}, pd.Series({"c": 2, "b": 0, "a": -1})):
        assert_allclose(model.fit(form).params, 2 * c - a)


def test_names_that_contain_one_another(df):
    res = ar.IPW(df.y, df.arm.map({"a": 0, "b": 1, "c": 11}), df.e).fit()
    assert_allclose(res.t_test("11 vs 0 - 2*1 vs 0 = 1").effect, res.params @ [-2, 1])
    for text in ("111 vs 0 = 0", "1 vs 0 * 11 vs 0 = 1", "1 vs 0 = = 2", ""):
        with pytest.raises(ValueError, match="Cannot read|r_matrix"):
            res.t_test(text)


@pytest.mark.parametrize("use_t", [False, True])
def test_redundant_contrasts_add_nothing(model, use_t):
    pairwise, default = model.fit("pairwise", use_t=use_t), model.fit(use_t=use_t)
    assert_allclose(pairwise.wald_test().pvalue, default.wald_test().pvalue)
    region = pairwise.conf_region(0.1)
    assert region.rank == 2
    for point in region.boundary(5).to_numpy():
        assert_allclose(pairwise.wald_test((np.eye(3), point)).pvalue, 0.1)
        step = point - region.center
        assert region.center + 0.99 * step in region
        assert region.center + 1.01 * step not in region
    assert not region.contains(region.center + np.array([0, 0, 1e-3]))
    with pytest.raises(ValueError, match="contradict"):
        pairwise.wald_test((np.eye(3), [1, 1, 1]))


def test_the_joint_test_ignores_the_scale_of_each_contrast(model):
    scaled = model.fit([[-1e-9, 1e-9, 0], [-1e9, 0, 1e9]])
    res = model.fit()
    statistic = res.params @ np.linalg.solve(res.cov_params(), res.params)
    assert_allclose(scaled.wald_test().pvalue, stats.chi2.sf(statistic, 2))


@pytest.mark.parametrize("cov_type", ["score", "score-b"])
def test_variance_that_is_zero_up_to_rounding(cov_type):
    arm = np.tile([0, 1], 50)
    y = np.random.default_rng(0).normal(size=50).repeat(2) + 0.1 * arm
    with pytest.warns(ZeroVarianceWarning):
        res = ar.IPW(y, arm, 0.5, groups=np.arange(100) // 2).fit(cov_type=cov_type)
    assert res.params.iloc[0] == pytest.approx(0.1)
    assert res.bse.iloc[0] == 0
    assert res.pvalues.isna().all()
    assert res.conf_int().isna().all(axis=None)
    for test in (res.t_test, res.wald_test):
        with pytest.warns(ZeroVarianceWarning):
            assert np.isnan(test([1]).pvalue)
    with pytest.raises(ValueError, match="no confidence region"):
        res.conf_region()


def test_a_constant_outcome_has_no_p_value(df):
    with pytest.warns(ZeroVarianceWarning):
        assert ar.AIPW(np.full(60, 0.1), df.arm, df.e).fit().pvalues.isna().all()


def test_too_few_groups_for_a_joint_test(df):
    res = ar.IPW(df.y, df.arm, df.e, groups=df.time // 30).fit()
    with pytest.warns(ZeroVarianceWarning):
        assert np.isnan(res.wald_test().pvalue)


def test_summary_tidy_and_glance(df):
    res = ar.IPW(df.y, df.arm, df.e, groups=df.block).fit()
    text = " ".join(str(res.summary()).split())
    for part in (
        "average effect against arm a",
        "Covariance: score",
        "(N): 60",
        "(T): 15",
        f"b: {(df.arm == 'b').sum()}",
        f"propensity: {df.e.min():.4g}",
        f"{res.params.iloc[0]:.4f} {res.bse.iloc[0]:.4f}",
    ):
        assert part in text
    assert_allclose(res.tidy()[["conf.low", "conf.high"]], res.conf_int())
    assert res.glance().loc[0, ["nobs", "ngroups", "df.residual"]].tolist() == [60, 15, 14]
    assert "b vs a" in str(summary_col([res, res]))


def test_labels_stay_text(df):
    arm = df.arm.map({"a": "<b>", "b": "a_b & c", "c": "=1,2"})
    summary = ar.IPW(df.y, arm, df.e).fit().summary()
    assert "<b>" not in summary.as_html()
    assert "a_b &amp; c vs &lt;b&gt;" in summary.as_html()
    assert r"a\_b \& c vs \textless{}b\textgreater{}" in summary.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert "'=1,2 vs <b>" in cells


def test_save_and_load(model, tmp_path):
    res = model.fit(use_t=True)
    scores = res.scores
    res.save(tmp_path / "fit.pickle")
    loaded = ar.Results.load(tmp_path / "fit.pickle")
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.scores, scores)
    res.save(tmp_path / "fit.pickle", remove_data=True)
    assert not hasattr(ar.Results.load(tmp_path / "fit.pickle"), "scores")


@pytest.mark.parametrize(
    ("text", "rows", "values"),
    [
        ("b vs a", [[1, 0]], [0]),
        ("b vs a = -1e-3, -c vs a = +2", [[1, 0], [0, -1]], [-0.001, 2]),
        ("(b vs a + c vs a) / 2 = .5", [[0.5, 0.5]], [0.5]),
        ("b vs a * -2 - -c vs a = 1E2", [[-2, 1]], [100]),
        (["`c vs a` = b vs a", "b vs a = 1"], [[-1, 1], [1, 0]], [0, 1]),
    ],
)
def test_hypotheses_in_words(model, text, rows, values):
    res = model.fit()
    assert_allclose(res.t_test(text).statistic, res.t_test((rows, values)).statistic)
