"""Each guard and refusal names a remedy. These tests follow it to a result, with no warning."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import adaptrand as ar
from adaptrand import exceptions as ex

pytestmark = pytest.mark.filterwarnings("error")


def sites(sizes, level=0.0):
    """Simulated sites, each completely randomized."""
    rng = np.random.default_rng(0)
    arm = np.concatenate([rng.permutation(size) % 2 for size in sizes])
    x = rng.normal(size=len(arm))
    data = pd.DataFrame({"site": np.arange(len(sizes)).repeat(sizes), "arm": arm, "x": x})
    data["p"] = data.groupby(["site", "arm"])["x"].transform("size") / np.repeat(sizes, sizes)
    return data.assign(y=level + arm + x + rng.normal(size=len(arm)), time=np.arange(len(arm)))


def ipw(data, propensity="p", **options):
    return ar.IPW.from_formula("y ~ 1", data, arm="arm", propensity=propensity, **options)


def aipw(data, propensity="p", formula="y ~ x", **options):
    return ar.AIPW.from_formula(formula, data, arm="arm", propensity=propensity, **options)


def stream(data, propensity="p", **options):
    model = ar.StreamingIPW("y ~ 1", arm="arm", propensity=propensity, arms=[0, 1], **options)
    return model.update(data[: len(data) // 3]).update(data[len(data) // 3 :])


def reaches(model, **options):
    assert np.isfinite(model.fit(**options).conf_int()).all(axis=None)


@pytest.mark.parametrize("way_in", [ipw, aipw, stream])
@pytest.mark.parametrize("sizes", [(200, 60, 3), (40, 40, 40, 3), (60, 20), (2,) * 40, (50,)])
@pytest.mark.parametrize("options", [{"groups": "site"}, {"groups": "site", "weights": "w"}, {}])
@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.DominantUnitsWarning")
def test_every_covariance_that_a_refusal_names_works(way_in, sizes, options):
    extra = {"start": 0} if way_in is aipw else {}
    model = way_in(sites(sizes).assign(w=2), **options, **extra)
    for cov_type in ["score", "residual", "score-b", "residual-b", "within"]:
        try:
            reaches(model, cov_type=cov_type, use_t=True)
        except ValueError as refusal:
            named = set(re.findall(r"cov_type='([\w-]+)'", str(refusal))) - {cov_type}
            assert named
            for other in named:
                reaches(model, cov_type=other, use_t=True)


def test_a_small_site_is_pooled_or_adjusted_for():
    data = sites((200, 60, 3))
    with pytest.raises(ValueError, match="group 2 .*Pool small groups.*covariate of AIPW"):
        ipw(data, "shares", groups="site").fit(cov_type="within")
    reaches(ipw(data, "shares", groups=data["site"].clip(0, 1)), cov_type="within")
    reaches(aipw(data, "shares", "y ~ C(site)", order="random", rng=1))


@pytest.mark.parametrize("way_in", [ipw, stream])
def test_few_groups_are_sent_to_within_only_where_it_works(way_in):
    with pytest.warns(ex.FewGroupsWarning, match=r"use_t=True\. "):
        way_in(sites((200, 60, 3)), groups="site").fit()
    reaches(way_in(sites((200, 60, 3)), groups="site"), use_t=True)
    with pytest.warns(ex.FewGroupsWarning, match="within"):
        way_in(sites((200, 60, 4)), groups="site").fit()
    reaches(way_in(sites((200, 60, 4)), groups="site"), cov_type="within")


def test_clusters_are_recognised():
    data = sites((10,) * 40).assign(arm=lambda d: d["site"] % 2)
    with pytest.raises(ValueError, match=r"clusters.*propensity=\{1: 0.5\}"):
        ipw(data, "shares", groups="site")
    reaches(ipw(data, {1: 0.5}, groups="site"))
    with pytest.raises(ValueError, match="clusters.*allow cov_type='score'"):
        ipw(data, {1: 0.5}, groups="site").fit(cov_type="within")


def test_rounded_shares_are_counted_afresh():
    data = sites((33, 45)).round({"p": 2})
    with pytest.raises(ValueError, match="propensity='shares'"):
        ipw(data, groups="site").fit(cov_type="within")
    reaches(ipw(data, "shares", groups="site"), cov_type="within")


def batched(design):
    y = np.random.default_rng(0).random((2000, 2)) < [0.3, 0.4]
    plan = design.assign(outcomes=y * 1.0, rng=1)
    return plan.assign(wave=np.arange(2000) // 400, time=np.arange(2000))


def test_a_replay_in_the_wrong_order_suspects_the_order_and_ties_in_a_batch_are_accepted():
    design = ar.designs.Thompson(batch=400)
    plan = batched(design)
    with pytest.warns(ex.PropensityWeightWarning, match="order=.*settings") as seen:
        ipw(plan[::-1], design)
    assert "P(treated)" not in str(seen[0].message)
    right = ipw(plan, "propensity").fit(cov_type="pooled").tidy()
    for listed in (plan[::-1], plan.sort_values("arm"), plan.sort_values(["wave", "arm"])):
        for order in ("time", "wave"):
            found = ipw(listed, design, order=order).fit(cov_type="pooled")
            pd.testing.assert_frame_equal(found.tidy(), right)
    by_arm = plan.sort_values("arm")
    with pytest.raises(ex.SortedByArmError, match="logged probabilities with the times as groups"):
        aipw(by_arm, design, "y ~ 1", order="wave")
    reaches(aipw(by_arm, "propensity", "y ~ 1", order="wave", groups="wave"), use_t=True)


def test_ties_are_refused_where_the_place_in_a_batch_matters():
    design = ar.designs.EpsilonGreedy(epsilon=0.9, decay=0.1, batch=400)
    plan = batched(design)[::-1]
    with pytest.raises(ValueError, match="sequence number"):
        ipw(plan, design, order="wave")
    reaches(ipw(plan, design, order="time"))


def test_weights_that_let_the_level_into_the_variance_name_a_better_call():
    data = sites((200, 300), level=3200).assign(old=lambda d: (d["time"] % 3 == 0) * 1)
    options = {"groups": "site", "weights": "old"}
    with pytest.warns(ex.InefficientAnalysisWarning, match="predictions=3200 .*rows alone"):
        ipw(data, "shares", **options).fit(cov_type="within")
    alone = ipw(data[data["old"] == 1], "shares", groups="site").fit(cov_type="within")
    centred = aipw(data, "shares", "y ~ 1", predictions=3200, **options).fit(cov_type="within")
    assert centred.bse.iloc[0] < 1.5 * alone.bse.iloc[0]
    reaches(ipw(data.assign(old=data["site"] + 1), "shares", **options), cov_type="within")


@pytest.mark.parametrize("way_in", [ipw, stream])
def test_an_extreme_weight_is_named_whatever_its_outcome(way_in):
    data = sites((40_000,))
    data.loc[31_234, ["p", "y"]] = 1e-6, 0
    with pytest.warns(ex.ExtremeWeightWarning, match="row 31234 is 1e-06"):
        way_in(data).fit()
    reaches(way_in(data.drop(31_234)))


def split(counts):
    rng = np.random.default_rng(0)
    arm = rng.permutation(np.arange(len(counts)).repeat(counts))
    return pd.DataFrame({"arm": arm, "y": 10 + rng.normal(size=len(arm))})


@pytest.mark.parametrize("way_in", [ipw, stream])
@pytest.mark.parametrize("groups", [None, "g"])
def test_a_small_sample_ratio_mismatch_warns(way_in, groups):
    data = split([304_800, 295_200]).assign(g=lambda d: d.index // 5)
    with pytest.warns(ex.PropensityWeightWarning, match="sample ratio mismatch.*lost"):
        way_in(data, 0.5, groups=groups).fit()
    reaches(way_in(data, {1: 0.492}, groups=groups))


def test_one_short_arm_among_many_warns_and_rounding_does_not():
    data = split([96_000] + [100_000] * 9)
    with pytest.warns(ex.PropensityWeightWarning, match="in arm 0"):
        ipw(data, 0.1)
    data = split([1_000_000] * 3)
    reaches(ipw(data, 0.333))
    reaches(ipw(data, np.full(len(data), 0.33)))


def test_the_mismatchs_p_value_is_pearsons():
    table = ipw(split([330, 670]), {0: 0.3}).fit().diagnostics().sample_ratio
    np.testing.assert_allclose(table["p.value"], stats.chisquare([330, 670], [300, 700]).pvalue)


def test_p_treated_is_passed_for_its_arm():
    data = split([280, 120]).assign(p=0.3)
    with pytest.warns(ex.PropensityWeightWarning, match=r"propensity=\{1: column\}"):
        ipw(data)
    reaches(ipw(data, {1: "p"}))


def test_sorted_rows_get_an_order():
    data = sites((240,))
    with pytest.raises(ex.SortedByArmError, match="order=.*order='random'"):
        aipw(data.sort_values("arm"))
    with pytest.warns(ex.SortedByOutcomeWarning, match="order=.*order='random'"):
        aipw(data.sort_values("y"))
    for key in ("arm", "y"):
        reaches(aipw(data.sort_values(key), order="time"))
        reaches(aipw(data.sort_values(key), order="random", rng=1))


def test_leaks_outliers_and_empty_arms():
    data = sites((240,))
    with pytest.raises(ex.LeakingCovariateError, match="'arm'.*Leave it out"):
        aipw(data, formula="y ~ x + arm")
    with pytest.warns(ex.DominantUnitsWarning, match="row 7.*Check that row"):
        aipw(data.assign(y=data["y"].mask(data.index == 7, 999))).fit()
    with pytest.warns(ex.EmptyArmWarning, match="out of arms="):
        aipw(data, np.where(data["arm"], 0.49, 0.5), arms=[0, 1, 2]).fit()
    reaches(aipw(data, arms=[0, 1]))


def test_a_group_without_a_chance_of_an_arm_is_left_out():
    data = sites((60, 60, 20))
    data["arm"] = np.where(data["site"] < 2, data["time"] % 3, data["arm"])
    data["p"] = np.where(data["site"] < 2, 1 / 3, 1 / 2)
    with pytest.warns(ex.PositivityWarning, match="group 2 .*leave the group out"):
        ipw(data, groups="site")
    reaches(ipw(data.query("site < 2"), groups="site"), cov_type="within")
    with pytest.raises(ValueError, match="group 2 .*pool it"):
        ipw(data, "shares", groups="site")
    reaches(ipw(data, "shares", groups=data["site"].clip(0, 1)), cov_type="within")


def test_comparison_estimators_are_sent_to_one_that_suits():
    data = sites((30, 31))
    with pytest.warns(ex.VaryingPropensityWarning, match="AIPW"):
        ar.DifferenceInMeans(data["y"], data["arm"], propensity=data["p"])
    reaches(aipw(data))
    many = np.random.default_rng(0).normal(size=(61, 8))
    with pytest.warns(ex.OverfittingWarning, match="HC2"):
        ar.FullSampleAdjustment(data["y"], data["arm"], many).fit()
    reaches(ar.FullSampleAdjustment(data["y"], data["arm"], many), cov_type="HC2", use_t=True)


def test_arms_without_events_are_pooled():
    data = split([100, 100, 100]).assign(y=lambda d: (d["arm"] > 0) * (d["y"] > 10))
    with pytest.warns(ex.ZeroVarianceWarning, match="pool arms"):
        ipw(data, "shares").fit("means")
    reaches(ipw(data.assign(arm=data["arm"] // 2), "shares"), contrast="means")


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_iso_text_is_an_order(dtype):
    data = sites((60,))
    times = pd.date_range("2026-10-25", periods=60, freq="5min", tz="Europe/Paris")
    data["text"] = pd.Series([time.isoformat() for time in times], dtype=dtype)
    assert not data["text"].astype(str).is_monotonic_increasing  # the clocks went back
    shuffled = data.sample(frac=1, random_state=0)
    assert aipw(shuffled, order="text").fit().tidy().equals(aipw(data).fit().tidy())
    for bad in ("25/10/2026", "2026-10-25T01:00:00"):
        with pytest.raises(ValueError, match=f"{bad}' at row 9"):
            aipw(data, order=data["text"].astype(object).mask(data.index == 9, bad))


def test_all_pairs_of_200_arms_need_no_dense_covariance():
    model = ipw(split([50] * 200), 1 / 200)
    pairs, default = model.fit("pairwise"), model.fit()
    assert len(pairs.tidy()) == 19_900
    pd.testing.assert_frame_equal(pairs.tidy()[:199], default.tidy())
    assert pairs.wald_test().pvalue == pytest.approx(default.wald_test().pvalue)
    with pytest.raises(ValueError, match="contrast='means'"):
        pairs.cov_params()
    assert model.fit("means").cov_params().shape == (200, 200)
    with pytest.raises(ValueError, match="limit on their product"):
        ipw(split([2] * 600), 1 / 600).fit("pairwise")
    with pytest.raises(ValueError, match="column 'arm'.*6,000 different values"):
        ipw(split([1] * 6000), "shares")
