import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar
from adaptrand.exceptions import EmptyArmWarning
from tests.inference import twin


def model(df, formula="y ~ 1", cls=ar.AIPW, **options):
    return cls.from_formula(formula, df, **{"arm": "arm", "propensity": "e", **options})


def assert_same(first, second, tolerance=1e-11):
    assert_allclose(first.params, second.params, rtol=0, atol=tolerance)
    assert_allclose(first.bse, second.bse, rtol=0, atol=tolerance)


@pytest.mark.parametrize("cov_type", ["score", "residual", "score-b", "residual-b"])
@pytest.mark.parametrize("largest", [1, 4])
def test_weighted_backfilled_fit_matches_the_twin(cov_type, largest):
    y, arm, e, _, groups, w = twin.random_log(3, largest=largest)
    m = twin.running_mean(y, arm, groups, 3)
    m[groups == 0] = np.average(twin.scores(y, arm, e, m), axis=0, weights=w * (groups > 0))
    res = ar.AIPW(y, arm, e, groups=groups, weights=w).fit("means", cov_type=cov_type)
    means, cov = twin.fit(y, arm, e, m, groups, w, cov_type)
    assert_allclose(res.params, means)
    assert_allclose(res.cov_params(), cov)
    assert_allclose(res.predictions, m)
    assert_allclose(res.scores, twin.scores(y, arm, e, m))
    assert_same(
        res,
        ar.AIPW(y, arm, e, predictions=m, groups=groups, weights=w).fit("means", cov_type=cov_type),
    )


def test_every_form_of_propensity_agrees(df):
    expected = model(df).fit()
    df = df.assign(u=df.p_a, v=df.p_b, w=df.p_c)
    for form in [
        {"a": "p_a", "c": "p_c"},
        {"c": df.p_c, "b": "p_b", "a": df.p_a.to_numpy()},
        ["p_c", "p_a", "p_b"],
        ["u", "v", "w"],
        df,
        df[["p_b", "p_c", "p_a"]].set_axis(list("bca"), axis=1),
        df[["p_a", "p_b", "p_c"]].to_numpy(),
        df.e.tolist(),
    ]:
        assert_same(model(df, propensity=form).fit(), expected)
    assert_same(model(df, propensity=df.filter(like="p_").round(3)).fit(), expected, 0.01)


def test_bool_arms_and_categorical_order(df):
    res = ar.IPW(df.y, df.arm == "b", {1: 0.25}).fit()
    assert list(res.params.index) == ["True vs False"]
    assert_allclose(res.params, np.mean(df.y * np.where(df.arm == "b", 4, -4 / 3)))
    ordered = pd.Categorical(df.arm, ["c", "a", "b"])
    assert list(ar.IPW(df.y, ordered, df.e).fit().params.index) == ["a vs c", "b vs c"]


@pytest.mark.parametrize("groups", [None, "block"])
@pytest.mark.parametrize("cov_type", ["score", "residual", "score-b", "residual-b"])
def test_the_origin_of_the_outcome_does_not_matter(df, groups, cov_type):
    fits = [model(d, groups=groups).fit(cov_type=cov_type) for d in (df, df.assign(y=df.y + 1e6))]
    assert_same(*fits, 1e-8)


@pytest.mark.parametrize("groups", [None, "block"])
def test_order_restores_time_and_tables_follow_the_input(df, groups):
    df.loc[[100, 131], "y"] = np.nan
    shuffled = df.sample(frac=1, random_state=0)
    expected = model(df.dropna(), groups=groups).fit()
    res = model(shuffled, groups=groups, order="time", missing="drop").fit()
    assert_same(res, expected)
    pd.testing.assert_frame_equal(res.scores, expected.scores.loc[shuffled.dropna().index])
    assert "Dropped 2 units" in str(res.summary())


def test_groups_need_not_be_adjacent(df):
    df["block"] = -(df.time % 7)
    together = df.sort_values("block", ascending=False, kind="stable")
    assert_same(model(df, groups="block").fit(), model(together, groups="block").fit())


def test_random_order_is_the_seeded_permutation(df):
    permuted = df.iloc[np.random.default_rng(4).permutation(len(df))]
    assert_same(model(df, order="random", rng=4).fit(), model(permuted).fit())


@pytest.mark.parametrize("cov_type", ["score", "score-b"])
def test_zero_weights_select_a_subgroup(df, cov_type):
    inside = df.block % 4 > 0
    res = model(df, cls=ar.IPW, groups="block", weights=inside * 1e200).fit(cov_type=cov_type)
    expected = model(df[inside], cls=ar.IPW, groups="block").fit(cov_type=cov_type)
    assert_same(res, expected)
    assert (res.nobs, res.ngroups, res.df_resid) == (inside.sum(), 11, 10)


def test_within_in_one_group_is_welchs_test(df):
    df = df[df.arm != "c"]
    shares = df.groupby("arm").y.transform("size") / len(df)
    res = ar.IPW(df.y, df.arm, shares).fit(cov_type="within", use_t=True)
    welch = stats.ttest_ind(df.y[df.arm == "b"], df.y[df.arm == "a"], equal_var=False)
    assert_allclose([res.pvalues.iloc[0], res.df_resid], [welch.pvalue, welch.df])
    assert_allclose(res.conf_int().iloc[0], welch.confidence_interval())


def test_an_arm_that_nobody_received_has_no_estimate(df):
    with pytest.warns(EmptyArmWarning, match="'d'") as caught:
        res = model(df, arms=list("abcd")).fit()
    assert caught[0].filename == __file__
    assert res.tidy().iloc[2, 1:].isna().all()
    assert_allclose(res.params[:2], model(df).fit().params)
    assert np.isfinite(res.wald_test("b vs a = 0, c vs a = 0").pvalue)


def test_changing_the_input_later_changes_nothing():
    y, arm, e, *_ = twin.random_log(1)
    res, expected = ar.IPW(y, arm, e).fit(), ar.IPW(y, arm, e).fit().scores
    y[:], arm[:], e[:] = 0, 0, 1
    pd.testing.assert_frame_equal(res.scores, expected)


def test_many_arms_never_make_a_table_of_units_by_arms():
    rng = np.random.default_rng(0)
    n, k = 100_000, 500
    y, arm = rng.normal(size=n), rng.integers(k, size=n)
    tracemalloc.start()
    ar.IPW(y, arm, 1 / k).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * k  # an eighth of such a table


def test_formula_terms(df):
    def double(values):
        return 2 * values

    df.index = [0] * len(df)
    fitted = model(df, "np.log(y) ~ site + np.abs(x)")
    assert_allclose(fitted._log.exog, np.column_stack((df.site == "south", df.x.abs())))
    exog = df[["site"]].assign(x=df.x.abs())
    assert_same(fitted.fit(), ar.AIPW(np.log(df.y), df.arm, df.e, exog).fit())
    doubled = ar.IPW.from_formula("double(y) ~ 1", df, arm="arm", propensity="e")
    assert_same(doubled.fit(), ar.IPW(double(df.y), df.arm, df.e).fit())


@pytest.mark.parametrize(
    ("name", "value", "options", "message"),
    [
        ("e", 0, {}, "propensity is 0 at"),
        ("e", 1, {}, "propensity is 1 at"),
        ("e", 1.2, {}, "propensity is 1.2 at"),
        ("e", np.nan, {}, "propensity is missing at"),
        ("p_b", 0, {"propensity": ["p_a", "p_b", "p_c"]}, "arm 'b' is 0 at"),
        ("p_b", 0.9, {"propensity": ["p_a", "p_b", "p_c"]}, "sums to .* at"),
        ("p_b", 0.99, {"propensity": {"b": "p_b", "c": "p_c"}}, r"remainder\) is -.* at"),
        ("p_b", np.nan, {"propensity": {"b": "p_b", "c": "p_c"}}, "'b' is missing at"),
        ("p_b", np.inf, {"predictions": {"a": 0, "b": "p_b", "c": 0}}, "predictions is inf.* at"),
        ("y", np.nan, {}, "endog is missing at"),
        ("y", np.inf, {"missing": "drop"}, "endog is infinite at"),
        ("arm", None, {}, "arm is missing at"),
        ("arm", "d", {"arms": list("abc")}, "arm is 'd' at"),
        ("x", np.inf, {"formula": "y ~ x"}, "'x' is infinite at"),
        ("site", None, {"formula": "y ~ site"}, "'site' is missing at"),
        ("x", np.nan, {"groups": "x"}, "groups is missing at"),
        ("x", np.nan, {"order": "x"}, "order is missing at"),
        ("p_a", -1, {"weights": "p_a"}, "weights is -1 at"),
    ],
)
def test_a_bad_value_is_named_with_its_row(df, name, value, options, message):
    df.loc[[107, 120], name] = value
    with pytest.raises(ValueError, match=message + r" row 7 \(index 107\)"):
        model(df, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: model(d, propensity=0.5), "do not sum to 1"),
        (lambda d: model(d, propensity=0.2), "do not sum to 1"),
        (lambda d: model(d, propensity={"a": 0.3}), "leaves out"),
        (lambda d: model(d, propensity={"a": 0.7, "b": 0.3}), "remainder"),
        (lambda d: model(d, propensity={"a": 0.3, "B": 0.3}), "Did you mean 'b'"),
        (lambda d: model(d, propensity=["p_b", "x", "p_c"]), "no column for arm 'a'"),
        (lambda d: model(d, propensity=["p_b"]), "shape|no column"),
        (lambda d: model(d, propensity=d[["p_b"]]), "named for an arm"),
        (lambda d: model(d[d.arm == "a"]), "single arm"),
        (lambda d: model(d.iloc[:0]), "no rows"),
        (lambda d: ar.IPW(d.y, d.arm[1:], d.e), "59 rows"),
        (lambda d: ar.IPW(d.y, d.arm, d.e[::-1]), "indexes"),
        (lambda d: model(d, "y ~ x", cls=ar.IPW), "would not use"),
        (lambda d: model(d, "y ~ sight"), "no column 'sight'"),
        (lambda d: model(d, "~ x"), "an outcome"),
        (lambda d: model(d, "site ~ 1"), "must be numeric"),
        (lambda d: model(d, order="site"), "text"),
        (lambda d: model(d, start="zero"), "start must"),
        (lambda d: model(d, missing="none"), "missing must"),
        (lambda d: model(d, design_exog=["x"]), "only when"),
        (lambda d: model(d, groups=d.x * 0).fit(), "backfill"),
        (lambda d: model(d, groups=d.x * 0, start=0).fit(), "two groups"),
        (lambda d: model(d, groups=d.time.clip(upper=30)).fit(cov_type="score-b"), "group 30.*50"),
        (lambda d: model(d, groups="block").fit(cov_type="within"), "two units.*group 0"),
        (lambda d: model(d).fit(cov_type="within"), "share.*row 0"),
        (lambda d: model(d).fit(cov_type="scores"), "Did you mean 'score'"),
        (lambda d: model(d).fit([1, -1]), "shape"),
        (lambda d: model(d).fit([0, 0, 0]), "not all 0"),
        (lambda d: model(d).fit(reference="z"), "not an arm"),
        (lambda d: model(d).fit("means", reference="a"), "only to the default"),
        (lambda d: model(d.assign(y=d.y * 1e200)).fit(), "overflow"),
    ],
)
def test_bad_arguments(df, call, message):
    with pytest.raises(ValueError, match=message):
        call(df)
