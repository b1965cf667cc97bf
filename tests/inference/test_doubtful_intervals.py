"""What the guards of events, skew, closed arms, lost outcomes and leaks say, and when."""

import warnings
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import adaptrand as ar
from adaptrand import exceptions as ex
from adaptrand.inference.core import Profile
from adaptrand.inference.data import Arguments, read_log
from tests.simulated_logs import draw


def said(call):
    """The classes of the warnings that a call gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return {each.category for each in caught}


def events(*arms):
    """Outcomes and arms in a mixed order, from each arm's events and units."""
    y = np.concatenate([np.arange(n) < k for k, n in arms]) * 1.0
    arm = np.repeat(np.arange(len(arms)), [n for _, n in arms])
    order = np.random.default_rng(0).permutation(len(y))
    return y[order], arm[order]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 39))
def test_a_profile_is_its_definition_and_merges(seed, cut):
    rng = np.random.default_rng(seed)
    y, arm = rng.poisson(1, 40) + 1e3, rng.permutation(40) % 3
    e, m = rng.uniform(0.1, 0.4, 40), rng.normal(1e3, 1, (40, 3))
    weights = rng.permutation(40) % 4
    log = read_log(Arguments(endog=y, arm=arm, propensity=e, predictions=m, weights=weights))
    whole = Profile.of(log)
    for z in range(3):
        own = (arm == z) & (log.weights > 0)
        r, v = (y - m[:, z])[own], (log.weights / e)[own]
        extremes = y[own].max(), y[own].min()
        expected = [own.sum(), *extremes, *(np.sum(y[own] == each) for each in extremes), r.mean()]
        expected += [np.sum((r - r.mean()) ** k) for k in (2, 3)] + [
            np.sum(v**k) for k in (2, 3, 4)
        ]
        found = [field[z] for field in astuple(whole)]
        np.testing.assert_allclose(found, [*expected, log.weights.sum()], atol=1e-9)
    merged = Profile.of(log.span(0, cut)) + Profile.of(log.span(cut, 40))
    np.testing.assert_allclose(astuple(merged), astuple(whole), atol=1e-9)


@pytest.mark.parametrize(
    ("arms", "message"),
    [
        ([(30, 200), (0, 200)], "Arm 1 has the outcome 0 in all of its 200 units"),
        ([(198, 200), (195, 200)], "Arm 0 has the outcome 1 in all but 2 of its 200 units"),
        ([(60, 900), (3, 100)], "Arm 1 has the outcome 0 in all but 3"),
    ],
)
def test_few_events_are_named(arms, message):
    with pytest.warns(ex.FewEventsWarning, match=message):
        ar.DifferenceInMeans(*events(*arms)).fit()


def test_few_events_matter_to_a_ratio_where_they_do_not_to_a_difference():
    model = ar.DifferenceInMeans(*events((80, 400), (2, 400)))
    assert not said(model.fit)
    assert ex.FewEventsWarning in said(lambda: model.fit(effect="log-ratio"))


def test_an_arm_without_events_spoils_only_its_own_terms():
    model = ar.DifferenceInMeans(*events((30, 100), (35, 100), (0, 100)))
    assert not said(lambda: model.fit([-1, 1, 0]))
    with pytest.warns(ex.FewEventsWarning, match="'2 vs 0' may"):
        model.fit()


def test_events_are_counted_within_a_subgroup_and_a_policy():
    y, arm = events((40, 200), (40, 200))
    quiet = (np.arange(400) % 2 == 0) & ~((arm == 1) & (y == 1))
    with pytest.warns(ex.FewEventsWarning, match=r"Arm 1 \(in by=True\)"):
        ar.AIPW(y, arm, 0.5, by=quiet).fit()
    with pytest.warns(ex.FewEventsWarning, match=r"Arm 1 \(where the policy 'new' chooses it\)"):
        ar.IPW(y, arm, 0.5, policies={"new": 1 * quiet}, normalize=True).fit()


def test_a_policy_whose_arm_none_of_its_units_got():
    rng = np.random.default_rng(0)
    arm, chosen = 1 * (np.arange(400) % 100 == 7), np.arange(400) % 2 == 0
    with pytest.warns(ex.FewEventsWarning, match="has no unit"):
        ar.IPW(rng.normal(size=400), arm, {1: 0.01}, policies={"new": 1 * chosen}).fit()


def test_skew_matters_only_where_the_arms_do_not_cancel_it():
    rng = np.random.default_rng(0)
    y, order = stats.lognorm(1).ppf((np.arange(400) + 0.5) / 400), rng.permutation(400)
    assert ex.SkewedOutcomeWarning not in said(ar.DifferenceInMeans(y, order < 200).fit)
    assert ex.SkewedOutcomeWarning in said(ar.DifferenceInMeans(y, order < 30).fit)
    assert not said(lambda: ar.DifferenceInMeans(np.log(y), order < 30).fit(use_t=True))


def test_a_simulation_counts_the_runs_that_a_fit_would_warn_of():
    y = 1.0 * (np.arange(300) % 15 == 0)
    design, own = ar.designs.Bernoulli(p=0.2), []

    def by_hand(trial):
        model = ar.AIPW(trial["y"], trial["arm"], {1: 0.2})
        own.append(model)
        return model

    run = ar.simulate(
        design, {0: y, 1: y}, {"named": "aipw", "own": by_hand}, replications=40, rng=1
    )
    for warning in ex.FewEventsWarning, ex.SkewedOutcomeWarning:
        expected = sum(warning in said(model.fit) for model in own[-40:])
        assert expected > 0
        assert run.warnings["named"][warning.__name__] == expected


def test_a_pooled_sequence_is_its_formula():
    rng, n = np.random.default_rng(0), 600
    p = np.linspace(0.5, 0.05, n)
    arm, y, m = 1 * (rng.random(n) < p), 1.0 * (rng.random(n) < 0.1), np.full((n, 2), 0.08)
    fit = ar.AIPW(y, arm, {1: p}, predictions=m).fit(cov_type="pooled")
    band = fit.conf_seq(burn_in=50, q_star=300)
    chances, squares = np.column_stack([1 - p, p]), (y - 0.08)[:, None] ** 2
    own = np.cumsum(np.eye(2)[arm] * squares / chances**2, axis=0)
    q = np.maximum(own, np.cumsum(squares / chances, axis=0)).sum(axis=1)
    h = (-2 * np.log(0.05) + np.log(1 - 2 * np.log(0.05))) / 300
    half = np.sqrt((q * h + 1) / h * np.log((q * h + 1) / 0.05**2)) / np.arange(1, n + 1)
    np.testing.assert_allclose((band["conf.high"] - band["estimate"])[49:], half[49:])


def test_a_pooled_sequences_rows_do_not_change_as_units_arrive():
    rng = np.random.default_rng(0)
    y, arm = rng.poisson(0.2, 500), 1 * (rng.random(500) < 0.3)
    early, late = (
        ar.AIPW(y[:n], arm[:n], {1: 0.3}).fit(cov_type="pooled").conf_seq() for n in (300, 500)
    )
    assert early["conf.low"].notna().any()
    pd.testing.assert_frame_equal(early, late[:300])


def test_an_unpooled_sequence_warns_if_it_starts_before_the_events():
    rng = np.random.default_rng(0)
    fit = ar.AIPW(1.0 * (rng.random(4000) < 0.03), rng.integers(2, size=4000), 0.5).fit()
    with pytest.warns(ex.FewEventsWarning, match="cov_type='pooled'.*burn_in="):
        fit.conf_seq()
    assert not said(lambda: fit.conf_seq(burn_in=1500))


@pytest.mark.parametrize("closed", [np.arange(900) > 500, np.arange(900) < 400, np.arange(900) % 2])
def test_an_arm_that_closed_opened_late_or_was_closed_to_some(closed):
    rng = np.random.default_rng(0)
    chances = np.where(closed[:, None], [0.5, 0, 0.5], 1 / 3)
    arm = draw(rng, chances)
    with pytest.warns(ex.PositivityWarning, match="arm 1 average 0.[3-6]"):
        ar.IPW(rng.normal(size=900), arm, chances[np.arange(900), arm])


def test_a_bandit_with_a_floor_is_not_taken_for_a_closure():
    rng, runs = np.random.default_rng(0), 100
    design, outcomes = ar.designs.Thompson(arms=range(3)), rng.random((600, 3)) < [0.2, 0.3, 0.6]
    logs = [design.assign(outcomes=1.0 * outcomes, rng=rng) for _ in range(runs)]
    found = [said(lambda x=x: ar.IPW(x["y"], x["arm"], x["propensity"])) for x in logs]
    assert sum(ex.PositivityWarning in each for each in found) <= stats.binom.ppf(0.999, runs, 5e-4)


def test_the_test_of_lost_outcomes_is_pearsons():
    lost, arm = events((25, 200), (40, 300))
    y = np.where(lost, np.nan, 1)
    log = read_log(Arguments(endog=y, arm=arm, propensity=None, missing="drop"))
    pearson = stats.chi2_contingency(pd.crosstab(lost, arm), correction=False).statistic
    # One arm's own spread is a little above the pooled one, and is used.
    assert log.attrition.statistics()[0, 0] ** 2 == pytest.approx(pearson, rel=0.03)


def test_unequal_loss_names_the_outcome_and_the_rates():
    lost, arm = events((100, 500), (40, 500))
    y = np.random.default_rng(0).normal(size=1000)
    outcomes = {"whole": y, "late": np.where(lost, np.nan, y)}
    with pytest.warns(ex.UnequalLossWarning, match="'late' is missing for 20.0% of arm 0 and 8.0%"):
        ar.DifferenceInMeans(outcomes, arm, missing="drop")


def test_a_bandits_pending_outcomes_are_no_unequal_loss():
    rng = np.random.default_rng(0)
    p = np.linspace(0.2, 0.9, 4000)
    arm, y = 1 * (rng.random(4000) < p), np.where(np.arange(4000) < 3000, rng.random(4000), np.nan)
    assert ex.UnequalLossWarning in said(lambda: ar.DifferenceInMeans(y, arm, missing="drop"))
    assert ex.UnequalLossWarning not in said(lambda: ar.AIPW(y, arm, {1: p}, missing="drop"))


def test_a_cluster_is_one_draw_to_the_guards():
    cluster = np.arange(1200) // 40
    arm, y = 1 * (cluster < 19), np.random.default_rng(0).normal(size=1200)
    y[cluster < 3] = np.nan
    model = lambda **given: ar.DifferenceInMeans(y, arm, missing="drop", **given)  # noqa: E731
    assert ex.UnequalLossWarning in said(model)
    assert ex.PropensityWeightWarning in said(lambda: model(propensity=0.5))
    assert not said(lambda: model(propensity=0.5, clusters=cluster))


def test_a_regression_reports_the_sample_ratio_that_ipw_does():
    y, arm = events((30, 110), (30, 90))
    expected = ar.IPW(y, arm, 0.5).fit().diagnostics().sample_ratio
    x = np.random.default_rng(0).normal(size=200)
    found = ar.FullSampleAdjustment(y, arm, x, propensity=0.5).fit().diagnostics().sample_ratio
    pd.testing.assert_frame_equal(found, expected)
    assert ar.DifferenceInMeans(y, arm).fit().diagnostics().sample_ratio is None


@pytest.mark.parametrize("first", [0, 1])
def test_the_order_within_blocks_means_nothing(first):
    rng, block = np.random.default_rng(0), np.arange(240) // 2
    arm, sex = (np.arange(240) + first) % 2, block % 2
    y = rng.normal(size=240)
    assert not said(ar.DifferenceInMeans(y, arm, groups=block, by=sex).fit)
    assert not said(ar.IPW(y, arm, 0.5, groups=block, policies={"by sex": sex}).fit)
    with pytest.raises(ex.LeakingCovariateError, match="equals the arm"):
        ar.AIPW(y, arm, 0.5, 1.0 * arm, groups=block)


def test_a_subgroup_cut_from_a_baseline_that_the_outcome_follows():
    rng = np.random.default_rng(0)
    before, arm = np.linspace(50, 120, 200), rng.permutation(200) % 2
    after = before + rng.normal(0, 0.01, 200)
    assert not said(lambda: ar.FullSampleAdjustment(after, arm, before, by=before > 85))
    assert said(lambda: ar.DifferenceInMeans(after, arm, by=before > 85)) == {
        ex.PossibleLeakWarning
    }


def test_a_stray_outcome_is_not_blamed_on_the_design():
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(size=999), 500)
    with pytest.warns(ex.DominantUnitsWarning, match="row 999.*far from the rest") as caught:
        ar.IPW(y, rng.integers(2, size=1000), 0.5).fit()
    assert "floor" not in str(caught[0].message)


@pytest.mark.parametrize("formula", ["y ~ site", "y ~ C(code)", None])
@pytest.mark.parametrize("rare", ["A", "Z"])
def test_the_level_that_an_arm_lacks_is_named(formula, rare):
    data = pd.DataFrame({"site": [rare] + ["M", "N", "O"] * 13, "arm": ["a", "b"] * 20})
    data = data.assign(y=np.random.default_rng(0).normal(size=40), code=data["site"].map(ord))
    model = ar.FullSampleAdjustment(data["y"], data["arm"], data[["site"]])
    if formula:
        model = ar.FullSampleAdjustment.from_formula(formula, data, arm="arm")
    with pytest.raises(ValueError, match=f"level ('{rare}'|{ord(rare)}) at row 0, .* arm 'b'"):
        model.fit()


def test_a_subgroup_that_cannot_be_fitted_keeps_its_count():
    y, arm = np.random.default_rng(0).normal(size=103), np.arange(103) % 2
    with pytest.warns(ex.SmallSubgroupWarning):
        fit = ar.DifferenceInMeans(y, arm, by=np.where(np.arange(103) < 3, "few", "many")).fit()
    notes = fit.summary().extra_txt
    assert "few: 3, many: 100" in notes
    assert "nobody" not in notes


def test_an_unused_level_of_the_arm_is_not_blamed_on_the_subgroups():
    rng = np.random.default_rng(0)
    arm = pd.Series(pd.Categorical(rng.permutation(["a", "b"] * 60), list("abc")))
    with pytest.warns(ex.PropensityWeightWarning, match=r"arms \['c'\].*arms="):
        model = ar.IPW(rng.normal(size=120), arm, np.full(120, 0.5), by=np.arange(120) % 2)
    with pytest.warns(ex.SmallSubgroupWarning, match=r"arms \['c'\].*arms="):
        model.fit()


def test_clustered_errors_need_no_covariates():
    import statsmodels.api as sm

    rng, village = np.random.default_rng(0), np.arange(4000) // 10
    arm, y = 1 * (rng.random(4000) < 0.8), rng.normal(size=400)[village] + rng.normal(size=4000)
    with pytest.raises(ValueError, match="FullSampleAdjustment with clusters=, which needs no"):
        ar.DifferenceInMeans(y, arm, clusters=village)
    found = ar.FullSampleAdjustment(y, arm, clusters=village).fit(use_t=True)
    expected = sm.OLS(y, sm.add_constant(arm)).fit(cov_type="cluster", cov_kwds={"groups": village})
    assert found.params.item() == pytest.approx(expected.params[1])
    assert found.bse.item() == pytest.approx(expected.bse[1], rel=0.01)  # CR2 against CR1


def test_select_names_the_terms():
    fit = ar.DifferenceInMeans(*events((30, 100), (35, 100), (20, 100))).fit()
    with pytest.raises(ex.InputError, match="'typo' is unknown.*1 vs 0.*2 vs 0"):
        fit.select(["typo"])


def test_rounding_errors_in_pairs_are_not_taken_for_skewness():
    """Pairs leave no residuals. These outcomes are normal, so no fit may warn."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 2))
    y = x.sum(axis=1, keepdims=True) + rng.normal(size=(80, 2))
    design = ar.designs.CompleteRandomization()
    options = {"exog": x, "groups": np.arange(80) // 2, "contrast": "means"}
    assert ar.simulate(design, y, "auto", replications=300, rng=0, **options).warnings == {}
