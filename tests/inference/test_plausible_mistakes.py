"""Input that would give a believable wrong number if it were taken at its word."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.oneway import anova_oneway

import adaptrand as ar
from adaptrand.exceptions import PositivityWarning, SortedByArmError, ZeroVarianceWarning

DATA = pd.DataFrame({"y": [1.0, 4, -2, 5], "arm": [0, 1, 0, 1], "prob_0": 0.3, "prob_1": 0.7})


def test_listed_columns_in_the_wrong_order_are_refused():
    ar.IPW.from_formula("y ~ 1", DATA, arm="arm", propensity=["prob_0", "prob_1"])
    with pytest.raises(ValueError, match="arms come in the order"):
        ar.IPW.from_formula("y ~ 1", DATA, arm="arm", propensity=["prob_1", "prob_0"])


@pytest.mark.filterwarnings("ignore:invalid value")
def test_an_undefined_transform_is_not_dropped_as_missing():
    with pytest.raises(ValueError, match="undefined at row 2"):
        ar.IPW.from_formula("np.log(y) ~ 1", DATA, arm="arm", propensity=0.5, missing="drop")


@pytest.mark.parametrize("reference", [0, 1, 2])
def test_the_joint_test_in_one_group_is_welchs_whatever_the_reference(reference):
    rng = np.random.default_rng(0)
    arm = rng.permutation(np.repeat([0, 1, 2], [6, 10, 20]))
    y = rng.normal(arm / 2, 3 - arm)
    model = ar.IPW(y, arm, np.bincount(arm)[arm] / len(arm))
    test = model.fit(reference=reference, cov_type="within", use_t=True).wald_test()
    assert test.pvalue == pytest.approx(anova_oneway(y, arm, use_var="unequal").pvalue, rel=1e-10)


Y = np.random.default_rng(0).normal(size=200)
OUTCOMES = {0: Y + 5, 1: Y + 6}


def test_tied_times_cannot_restore_a_table_sorted_by_arm():
    design = ar.designs.Efron()
    plan = design.assign(outcomes=OUTCOMES, rng=0).assign(day=np.arange(200) // 4)
    ar.AIPW(plan["y"], plan["arm"], design, order=plan["day"])
    plan = plan.sort_values("arm", kind="stable")
    with pytest.raises(ValueError, match="exact order of assignment"):
        ar.IPW(plan["y"], plan["arm"], design, order=plan["day"])
    with pytest.raises(SortedByArmError, match="A replay"):
        ar.IPW(plan["y"], plan["arm"], design)
    with pytest.raises(SortedByArmError, match="share a value of order"):
        ar.AIPW(plan["y"], plan["arm"], plan["propensity"], order=plan["day"])


def test_a_batched_bandit_replays_from_its_own_plan():
    design = ar.designs.EpsilonGreedy(epsilon=0.2)
    plan = design.assign(groups=np.arange(200) // 50, outcomes=OUTCOMES, rng=1)
    replayed = ar.IPW(plan["y"], plan["arm"], design, groups=plan["group"]).fit()
    assert replayed.tidy().equals(ar.IPW(plan["y"], plan["arm"], plan["propensity"]).fit().tidy())


@pytest.mark.parametrize("strata", [(), ("site",)])
def test_optional_strata_are_never_guessed(strata):
    exog, design = pd.DataFrame({"site": Y > 0}), ar.designs.Efron(covariates=strata)
    data = design.assign(exog, outcomes=OUTCOMES, rng=0).join(exog)

    def fit(propensity):
        return ar.AIPW.from_formula("y ~ site", data, arm="arm", propensity=propensity).fit()

    assert fit(design).tidy().equals(fit("propensity").tidy())
    with pytest.raises(ValueError, match="not clear whether Efron"):
        fit(ar.designs.Efron())
    with pytest.raises(ValueError, match="not clear whether Efron"):
        ar.AIPW(data["y"], data["arm"], ar.designs.Efron(), exog)


@pytest.mark.parametrize("convert", [float, str])
def test_a_stray_word_does_not_turn_numbers_into_levels(convert):
    x = [*map(convert, Y[:7]), "n/a", *map(convert, Y[8:])]
    data = pd.DataFrame({"y": Y**2, "arm": np.arange(200) % 2, "x": x})
    with pytest.raises(ValueError, match="row 7 is 'n/a'"):
        ar.AIPW(data["y"], data["arm"], 0.5, data[["x"]])
    if convert is str:
        with pytest.raises(ValueError, match="row 7 is 'n/a'"):
            ar.AIPW.from_formula("y ~ x", data, arm="arm", propensity=0.5)


def test_shares_are_counted_by_group_among_units_with_an_outcome(df):
    df["site"], df.loc[[100, 131], "y"] = df["time"] % 2, np.nan
    options = {"arm": "arm", "groups": "site", "missing": "drop"}
    found = ar.IPW.from_formula("y ~ 1", df, propensity="shares", **options).fit(cov_type="within")
    means = df.pivot_table("y", "site", "arm")
    expected = np.average(means["b"] - means["a"], weights=df.groupby("site")["y"].count())
    assert found.params["b vs a"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="needs all the rows"):
        ar.StreamingIPW("y ~ 1", propensity="shares", arms=list("abc"), **options).update(df)


def test_a_group_that_could_not_get_an_arm_is_named(df):
    df = df.assign(site=df["time"] % 2).query("not (site == 1 and arm == 'c')")
    with pytest.raises(ValueError, match="group 1 .* arm 'c'.*leave the group out"):
        ar.IPW(df["y"], df["arm"], "shares", groups=df["site"])
    shares = df.groupby(["site", "arm"])["y"].transform("size") / df["site"].map(
        df["site"].value_counts()
    )
    with pytest.warns(PositivityWarning, match="group 1 .* arm 'c'"):
        ar.IPW(df["y"], df["arm"], shares, groups=df["site"])


def test_an_arm_without_events_gets_no_interval_from_its_predictions():
    arm = np.arange(200) % 2
    model = ar.AIPW((Y > -0.5) * arm, arm, 0.5, start=1)
    with pytest.warns(ZeroVarianceWarning, match=r"\['mean\[0\]'\]"):
        assert model.fit("means").pvalues.isna().tolist() == [True, False]
    assert model.fit().pvalues.notna().all()
    assert model.fit("average").params.item() == pytest.approx(model.fit().scores.mean(axis=None))


def test_merged_streams_know_which_arms_had_no_events():
    data = pd.DataFrame({"arm": np.arange(300) % 3, "y": 0.0})
    data.loc[[1, 299], "y"] = 1  # an event for arm 1 in one part, and for arm 2 in the other
    first, second = (
        ar.StreamingAIPW("y ~ 1", arm="arm", propensity=1 / 3, arms=range(3), start=1).update(part)
        for part in (data[:150], data[150:])
    )
    with pytest.warns(ZeroVarianceWarning):
        assert first.merge(second).fit("means").pvalues.isna().tolist() == [True, False, False]
