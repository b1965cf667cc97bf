"""Several outcomes, subgroups, quotients and policies, against fits of one thing at a time."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand import exceptions as ex

pytestmark = pytest.mark.filterwarnings("ignore::adaptrand.exceptions.DominantUnitsWarning")
ARMS = ["a", "b", "c"]
TABLE = ["p_a", "p_b", "p_c"]


def trial(seed=0, n=240, even=False):
    rng = np.random.default_rng(seed)
    p = np.full((n, 3), 1 / 3) if even else rng.dirichlet([20] * 3, n)
    z = (rng.random((n, 1)) > p.cumsum(axis=1)).sum(axis=1)
    x = rng.normal(size=n)
    data = pd.DataFrame(p, columns=TABLE).assign(
        arm=np.array(ARMS)[z], x=x, sex=rng.choice(["m", "f"], n), block=np.arange(n) // 6,
        y=5 + x + z + rng.normal(size=n), u=3 - x + rng.normal(size=n),
        visits=rng.integers(1, 5, n), rule=np.where(x > 0, "c", "a"), w=rng.uniform(1, 2, n),
    )  # fmt: skip
    return data.assign(gappy=data["u"].mask((rng.random(n) < 0.2) | (data.index < 7)))


def same(ours, theirs):
    columns = ["estimate", "std.error", "conf.low"]
    np.testing.assert_allclose(ours[columns], theirs[columns], rtol=1e-9, equal_nan=False)


WEIGHTED = {"propensity": TABLE}
MODELS = [
    (ar.IPW, "1", WEIGHTED, "score"),
    (ar.IPW, "1", WEIGHTED, "pooled"),
    (ar.IPW, "1", {"propensity": "shares"}, "within"),
    (ar.AIPW, "x", WEIGHTED, "pooled"),
    (ar.AIPW, "x", WEIGHTED | {"groups": "block"}, "residual-b"),
    (ar.AIPW, "x", {"propensity": "shares", "order": "random", "rng": 1, "n_orders": 3}, None),
    (ar.AdaptiveWeights, "x", WEIGHTED, None),
    (ar.DifferenceInMeans, "1", {}, None),
    (ar.DifferenceInMeans, "1", {"weights": "w"}, None),
    (ar.FullSampleAdjustment, "x", {}, "HC2"),
    (ar.FullSampleAdjustment, "x", {}, "superpopulation"),
    (ar.FullSampleAdjustment, "x", {"clusters": "block"}, "CR2"),
]


def fitter(model):
    kind, terms, options, cov_type = model

    def fit(outcome, data, contrast=None, effect="difference", **more):
        formula, given = f"{outcome} ~ {terms}", {"arm": "arm", "missing": "drop"} | options | more
        model = kind.from_formula(formula, data, **given)
        return model.fit(contrast, cov_type=cov_type, use_t=True, effect=effect)

    return fit


@pytest.mark.parametrize("model", MODELS)
def test_each_outcome_is_its_own_fit_and_their_covariance_is_that_of_their_sum(model):
    data, fit = trial(), fitter(model)
    both = fit("y + gappy", data)
    assert list(both.params.index[[0, 2]]) == ["y: b vs a", "gappy: b vs a"]
    same(both.tidy(), pd.concat([fit("y", data).tidy(), fit("gappy", data).tidy()]))
    if (model[3] != "pooled" and model[1] == "1") or model[0] is ar.FullSampleAdjustment:
        summed = fit("y + u", data).t_test([[1, 0, 1, 0]]).sd
        assert summed == pytest.approx(fit("I(y + u)", data).bse.iloc[0], rel=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_a_subgroup_is_its_own_rows_or_its_weights(model):
    data, fit = trial(), fitter(model)
    split = fit("y", data, by="sex")
    assert list(split.params.index[[0, 2]]) == ["b vs a | sex=f", "b vs a | sex=m"]
    if model[1] == "1" or model[0] is ar.FullSampleAdjustment:
        each = [fit("y", rows) for _, rows in data.groupby("sex")]
    elif model[0] is ar.AIPW and "rng" not in model[2]:
        each = [fit("y", data, weights=data["sex"] == level) for level in "fm"]
    else:
        each = [split.select([t for t in split.params.index if t[-1] == g]) for g in "fm"]
    same(split.tidy(), pd.concat([one.tidy() for one in each]))
    if not {"groups", "clusters"} & set(model[2]):
        gap, cov = (
            np.subtract(*(r.params.to_numpy() for r in each)),
            sum(r.cov_params().to_numpy() for r in each),
        )
        wald = split.wald_test(np.kron([1, -1], np.eye(2)), use_f=False).statistic
        assert wald == pytest.approx(gap @ np.linalg.solve(cov, gap))
    assert split.interaction_test("b vs a").pvalue == pytest.approx(
        split.t_test("b vs a | sex=f = b vs a | sex=m").pvalue, rel=1e-6
    )


@pytest.mark.parametrize("model", [*MODELS, (ar.CrossFit, "x", {"rng": 1}, None)])
def test_always_one_arm_is_that_arm_and_a_denominator_of_two_halves(model):
    data, fit = trial().assign(two=2.0), fitter(model)
    plain = fit("y", data).tidy()
    ruled = fit("y", data, policies={a: a for a in ARMS}).tidy()
    np.testing.assert_allclose(ruled.iloc[:, 1:3], plain.iloc[:, 1:3], rtol=1e-9)
    if model[0] is not ar.IPW:
        halved = fit("y", data, per="two").tidy()
        np.testing.assert_allclose(2 * halved.iloc[:, 1:3], plain.iloc[:, 1:3], rtol=1e-8)
    rules = {"flat": dict.fromkeys(ARMS, 1 / 3), "rule": "rule"}
    every = fit("y + gappy", data, by="sex", per="visits", policies=rules, effect="log-ratio")
    assert every.params.index[-1] == "gappy: rule vs flat | sex=m"
    assert (every.bse > 0).all()
    loaded = pickle.loads(pickle.dumps(every))
    assert str(loaded.summary(adjust="holm")) == str(every.summary(adjust="holm"))
    pd.testing.assert_frame_equal(loaded.scores, every.scores)
    assert loaded.diagnostics().arms["count"].sum() == len(data)


def test_a_regression_values_a_policy_of_a_factor_as_its_subgroups_do():
    data = trial(even=True).assign(rule=lambda d: d["sex"].map({"f": "a", "m": "c"}))
    model = ar.FullSampleAdjustment.from_formula
    value = model("y ~ sex", data, arm="arm", policies={"r": "rule"}).fit(cov_type="HC2")
    cells = ar.DifferenceInMeans.from_formula("y ~ 1", data, arm="arm", by="sex").fit("means")
    f = np.mean(data["sex"] == "f")
    expected = cells.t_test([[f, 0, 0, 0, 0, 1 - f]])
    assert value.params.iloc[0] == pytest.approx(expected.effect.item())
    assert value.bse.iloc[0] == pytest.approx(expected.sd.item())


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.sampled_from(["y", "gappy", "y + gappy"]),
    st.fixed_dictionaries(
        {},
        optional={
            "by": st.just("sex"),
            "per": st.just("visits"),
            "groups": st.just("block"),
            "weights": st.just("w"),
            "policies": st.just({"logged": TABLE, "rule": "rule"}),
        },
    ),
    st.booleans(),
    st.lists(st.integers(1, 239), max_size=3),
)
def test_a_stream_gives_the_fit_in_memory(outcome, options, adjusts, cuts):
    data, formula = trial(), f"{outcome} ~ {'x' if adjusts else 1}"
    options = options | {"arm": "arm", "propensity": TABLE, "missing": "drop", "arms": ARMS}
    stream = (ar.StreamingAIPW if adjusts else ar.StreamingIPW)(formula, **options)
    for rows in np.split(np.arange(len(data)), sorted({1, *cuts})):
        stream.update(data.iloc[rows])
    model = (ar.AIPW if adjusts else ar.IPW).from_formula(formula, data, **options)
    for cov_type in ("score", "residual" if "groups" in options else "pooled"):
        ours, theirs = (m.fit(cov_type=cov_type, effect="log-ratio") for m in (stream, model))
        assert list(ours.params.index) == list(theirs.params.index)
        np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-8, atol=1e-14)


def test_partitions_may_hold_different_subgroups():
    data = trial().sort_values("sex", ascending=False, ignore_index=True)
    options = {"arm": "arm", "propensity": TABLE, "by": "sex", "normalize": True}
    fits = [
        ar.IPW.from_formula("y + u ~ 1", table, **options).fit().tidy()
        for table in (data, dd.from_pandas(data, npartitions=4))
    ]
    pd.testing.assert_frame_equal(*fits, rtol=1e-9)


@pytest.mark.parametrize("model", [*MODELS, (ar.CrossFit, "x", {"rng": 1}, None)])
@pytest.mark.parametrize("rows", [[], [0], [9, 30, 77]])
def test_an_empty_or_tiny_subgroup_costs_only_its_own_intervals(model, rows):
    data = trial()
    data["sex"] = pd.Categorical(data["sex"], ["f", "m", "x"])
    data.loc[rows, "sex"] = "x"
    with pytest.warns(ex.SmallSubgroupWarning, match="sex=x"):
        results = fitter(model)("y", data, by="sex")
    assert list(results.conf_int(simultaneous=True)[0].isna()) == [0] * 4 + [1] * 2
    assert "too few units" in str(results.summary())
    with pytest.warns(ex.SmallSubgroupWarning, match="leaves out"):
        assert 0 < results.interaction_test().pvalue < 1


@pytest.mark.parametrize("kind", [ar.IPW, ar.AIPW, ar.DifferenceInMeans])
@pytest.mark.parametrize(("effect", "value"), [("log-ratio", 0), ("log-odds-ratio", 1)])
def test_an_arm_on_the_boundary_has_no_ratio(kind, effect, value):
    data = trial(even=True)
    data["y"] = np.where(data["arm"] == "c", value, data["u"] > 3)
    model = kind.from_formula("y ~ 1", data, arm="arm", propensity=1 / 3)
    with pytest.warns(ex.UndefinedEffectWarning, match=r"\['c'\]"):
        results = model.fit(effect=effect)
    assert list(results.conf_int()[0].isna()) == [False, True]


@pytest.mark.parametrize(
    "leak",
    [
        lambda d: {"by": "arm"},
        lambda d: {"by": d["arm"].str.upper().to_numpy()},
        lambda d: {"policies": {"as treated": d["arm"].to_numpy()}},
    ],
)
def test_a_copy_of_the_arm_is_refused(leak):
    data = trial()
    with pytest.raises(ex.LeakingCovariateError, match="settled before"):
        ar.IPW.from_formula("y ~ 1", data, arm="arm", propensity=TABLE, **leak(data))


def test_a_copy_of_a_binary_outcome_is_refused():
    data = trial().assign(y=lambda d: 1.0 * (d["y"] > 6.5))
    by = np.where(data["y"], "responder", "other")
    with pytest.raises(ex.LeakingCovariateError, match="function of the outcome"):
        ar.IPW.from_formula("y ~ 1", data, arm="arm", propensity=TABLE, by=by)


@pytest.mark.parametrize(
    "leak",
    [
        lambda d: {"by": (d["arm"] == "a").to_numpy()},
        lambda d: {"by": d["y"] > 6.5},
        lambda d: {"by": pd.qcut(d["y"], 3).rename("tertile")},
        lambda d: {"by": (d["arm"] == "b") & (d["x"] > 0)},
        lambda d: {"policies": {"hindsight": np.where(d["y"] > 6, "a", "b")}},
    ],
)
def test_what_seems_settled_after_assignment_warns(leak):
    data = trial()
    with pytest.warns(ex.PossibleLeakWarning, match="settled after"):
        ar.IPW.from_formula("y ~ 1", data, arm="arm", propensity=TABLE, **leak(data))


@pytest.mark.parametrize("shift", [0, 6, 100])
def test_a_baseline_factor_may_separate_the_outcomes(shift):
    for seed in range(10):
        data = trial(seed).assign(y=lambda d: d["u"] + d["x"] + shift * (d["sex"] == "f"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ex.PropensityWeightWarning)
            model = ar.IPW.from_formula("y ~ 1", data, arm="arm", propensity=TABLE, by="sex")
        assert len(model.fit().params) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"policies": {"p": {"a": 0.5, "b": 0.4}}},
            "policy 'p' has chances that sum to 0.9 at row 0",
        ),
        ({"policies": {"p": {"a": 1.5, "b": -0.5}}}, "negative chance at row 0"),
        ({"policies": {"p": "sex"}}, "policy 'p' is '[fm]' at row 0, which is not an arm"),
        ({"policies": {"p": {"d": 1}}}, "names 'd', which is not an arm"),
        ({"by": "x"}, "limit is 200 subgroups"),
        ({"by": "gappy"}, "by is missing at row 0"),
        ({"per": "gappy"}, "per is missing at row 0"),
        ({"per": "visits", "normalize": True}, "already cancels"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ar.IPW.from_formula("y ~ 1", trial(), arm="arm", propensity=TABLE, **options)
