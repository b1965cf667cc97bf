"""Arms that open and close."""

import io
import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import adaptrand as ar
from adaptrand.exceptions import (
    InputError,
    PropensityWeightWarning,
    SmallSubgroupWarning,
    StarvedArmWarning,
    UnequalLossWarning,
)
from tests.monitoring.twin import crossing_chances

ARMS = list("abcd")
CHANCES = [f"p_{arm}" for arm in ARMS]
N = 600
PLAN = ar.InterimPlan([150, 300, 450, 600])


def platform(seed=0, closes=200, opens=350):
    """Simulated, with a drift. Arm c closes, and later d opens."""
    rng = np.random.default_rng(seed)
    time = np.arange(N)
    is_open = np.column_stack([time >= 0, time >= 0, time < closes, time >= opens])
    chances = is_open / is_open.sum(axis=1, keepdims=True)
    arm = rng.multinomial(1, chances).argmax(axis=1)
    data = pd.DataFrame(chances, columns=CHANCES).assign(arm=np.take(ARMS, arm), time=time)
    data["x"] = rng.normal(size=N)
    data["y"] = 5 + data["x"] + time / 200 + rng.normal(size=N)
    data["sex"] = rng.choice(["f", "m"], N)
    data["w"] = rng.uniform(0.5, 2, N)
    data["visits"] = 1.0 + rng.poisson(2, N)
    return data


DATA = platform()


def aipw(data=DATA, formula="y ~ x", **options):
    options = {"arm": "arm", "propensity": CHANCES, "concurrent": True} | options
    return ar.AIPW.from_formula(formula, data, **options)


# Units x arms: c closes, d opens, and the third unit may not have b.
SCHEDULE = np.array([[1, 1, 1, 0], [1, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [1, 1, 0, 1]]) == 1
POTENTIAL = np.random.default_rng(1).normal(size=SCHEDULE.shape) + np.arange(5)[:, None]


def paths():
    """Every run of a rule that favours an arm for its last outcome, with its probability."""
    for arm in itertools.product(*map(np.flatnonzero, SCHEDULE)):
        y = POTENTIAL[np.arange(5), arm]
        appeal = np.ones(SCHEDULE.shape)
        for unit in range(4):
            appeal[unit + 1 :, arm[unit]] = np.exp(y[unit] / 2)
        chances = appeal * SCHEDULE / (appeal * SCHEDULE).sum(axis=1, keepdims=True)
        yield np.array(arm), y, chances, chances[np.arange(5), arm].prod()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ar.IPW, {}),
        (ar.AIPW, {}),
        (ar.AIPW, {"learner": "tracking", "exog": [0.3, -1, 2, 0.5, 1]}),
        (ar.AIPW, {"start": 1, "weights": [1, 2, 3, 1, 2]}),
    ],
)
@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning")
def test_contrasts_are_exactly_unbiased_over_all_paths(kind, options):
    mean = np.zeros(3)
    for arm, y, chances, probability in paths():
        model = kind(y, arm, chances, arms=range(4), concurrent=True, **options)
        # A fit hides the estimate for an arm that nobody got, but it counts towards the mean.
        fit = model.fit().basis.fit
        mean += probability * fit.estimate.contrast(fit.contrasts.matrix)
    weights = np.array(options.get("weights", [1] * 5))
    effects = POTENTIAL[:, 1:] - POTENTIAL[:, :1]
    truth = np.average(effects, axis=0, weights=weights[:, None] * SCHEDULE[:, 1:])
    np.testing.assert_allclose(mean, truth, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [{}, {"by": "sex"}, {"weights": "w"}, {"per": "visits", "by": "sex"}, {"normalize": True}],
)
@pytest.mark.parametrize("cov_type", ["score", "pooled", "score-b"])
@pytest.mark.parametrize("effect", ["difference", "log-ratio"])
def test_each_term_is_the_ordinary_fit_of_its_own_units(options, cov_type, effect):
    def fit(data, arms, **more):
        columns = [f"p_{arm}" for arm in arms]
        model = ar.IPW.from_formula("y ~ 1", data, arm="arm", propensity=columns, **options, **more)
        return model.fit(cov_type=cov_type, effect=effect, use_t=True).tidy().set_index("term")

    found = fit(DATA, ARMS, concurrent=True)
    for arm, arms in ("c", "abc"), ("d", "abd"):
        expected = fit(DATA[DATA[f"p_{arm}"] > 0], arms).filter(like=f"{arm} vs", axis=0)
        assert len(expected)
        pd.testing.assert_frame_equal(found.loc[expected.index], expected, rtol=1e-9)


def test_the_covariance_of_two_terms_comes_from_the_units_that_they_share():
    results = ar.IPW(DATA["y"], DATA["arm"], DATA[CHANCES], concurrent=True).fit()
    weighted = pd.get_dummies(DATA["arm"]).to_numpy() * DATA[["y"]].to_numpy()
    scores = pd.DataFrame(weighted / DATA[CHANCES].replace(0, np.nan).to_numpy(), columns=ARMS)
    terms = scores[["b", "c", "d"]].sub(scores["a"], axis=0)
    scaled = ((terms - terms.mean()) / np.sqrt(terms.count() * (terms.count() - 1))).fillna(0)
    np.testing.assert_allclose(results.params, terms.mean())
    np.testing.assert_allclose(results.cov_params(), scaled.T @ scaled, atol=1e-12)
    np.testing.assert_allclose(results.scores, scores)


def test_other_units_train_the_learner():
    late = DATA[DATA["p_d"] > 0]
    alone = ar.AIPW.from_formula("y ~ x", late, arm="arm", propensity=["p_a", "p_b", "p_d"])
    first = late.index[1]
    assert aipw().fit().predictions["a"][first] != alone.fit().predictions["a"][first]


def test_with_no_closed_arm_it_changes_nothing():
    data, chances = DATA[:200], CHANCES[:3]
    plain = aipw(data, propensity=chances, concurrent=False).fit().tidy()
    pd.testing.assert_frame_equal(aipw(data, propensity=chances).fit().tidy(), plain)


def test_a_remainder_that_is_zero_but_for_rounding_is_a_closed_arm():
    given = {arm: f"p_{arm}" for arm in "abd"}
    pd.testing.assert_frame_equal(aipw(propensity=given).fit().tidy(), aipw().fit().tidy())


def test_the_summary_counts_each_comparison():
    results = ar.model("y ~ x", DATA, arm="arm", propensity=CHANCES, concurrent=True).fit()
    counts = DATA[:200]["arm"].value_counts()
    assert f"c vs a: 200 (a: {counts['a']}, c: {counts['c']})" in str(results.summary())
    assert "d vs a: 250 " in results.summary().as_latex()
    assert results.cov_type == "pooled"


def test_diagnostics_and_sequences_use_the_units_to_which_an_arm_was_open():
    results = aipw().fit()
    early = aipw(DATA[:200], propensity=CHANCES[:3]).fit()
    for table in "arms", "sample_ratio":
        ours, theirs = (getattr(each.diagnostics(), table).loc["c"] for each in (results, early))
        pd.testing.assert_series_equal(ours, theirs)
    ours, theirs = (each.select("c vs a").conf_seq() for each in (results, early))
    pd.testing.assert_frame_equal(ours, theirs)


def test_a_saved_result_is_whole():
    results = aipw(by="sex").fit()
    results.save(file := io.BytesIO())
    loaded = ar.Results.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(results.summary())
    assert repr(loaded.diagnostics()) == repr(results.diagnostics())
    pd.testing.assert_frame_equal(loaded.scores, results.scores)


# Guards.


def test_a_new_arm_with_too_few_units_costs_the_others_nothing():
    with pytest.warns(SmallSubgroupWarning, match="'d'. have under two units"):
        results = aipw(platform(opens=N - 1), arms=ARMS).fit()
    assert results.bse.isna().tolist() == [False, False, True]


def test_late_outcomes_are_no_unequal_loss_but_a_true_one_is():
    aipw(DATA.assign(y=DATA["y"].mask(DATA["time"] > 480)), missing="drop").fit()
    is_lost = (DATA["arm"] == "d") & (DATA["time"] % 2 == 0)
    with pytest.warns((UnequalLossWarning, PropensityWeightWarning)) as caught:
        aipw(DATA.assign(y=DATA["y"].mask(is_lost)), missing="drop")
    assert UnequalLossWarning in [warning.category for warning in caught]


def test_lost_rows_are_a_sample_ratio_mismatch():
    with pytest.warns(PropensityWeightWarning, match="in arm 'd'"):
        aipw(DATA[(DATA["arm"] != "d") | (DATA["time"] % 4 == 0)])


@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning")
def test_an_arm_is_starved_only_while_it_is_open():
    data = DATA.copy()
    data.loc[400:, CHANCES] = [0.49, 0.49, 0, 0.02]
    data.loc[400:, "arm"] = np.random.default_rng(0).choice(list("abd"), 200, p=[0.49, 0.49, 0.02])
    with pytest.warns(StarvedArmWarning, match="arm 'd' .* of 250 in all"):
        aipw(data).fit()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: aipw(concurrent=False), "is 0 at row 0.*concurrent=True"),
        (lambda: ar.model("y ~ x", DATA, arm="arm", propensity=CHANCES), "concurrent=True"),
        (lambda: aipw().fit("pairwise"), r"\['c', 'd'\] were never open to the same unit"),
        (lambda: aipw().monitor(PLAN, "pairwise"), "never open to the same unit"),
        (
            lambda: aipw(DATA.assign(arm=DATA["arm"].mask(DATA["time"] == 300, "c"))),
            "arm is 'c' at row 300, but that arm was closed",
        ),
        (lambda: aipw(propensity=0.25), "needs every arm's probability"),
        (lambda: ar.model("y ~ x", DATA, arm="arm", concurrent=True), "every arm's probability"),
        (lambda: aipw(policies={"all": "a"}), "policies cannot go with concurrent=True"),
        (lambda: aipw().fit(cov_type="within"), "some were closed"),
        (lambda: aipw(dd.from_pandas(DATA, 2)), "concurrent needs every row in memory"),
        (
            lambda: ar.model("y ~ x", DATA, arm="arm", concurrent=True, folds=2),
            "concurrent does not apply to CrossFit",
        ),
        (lambda: aipw(DATA.assign(p_d=-DATA["p_d"])), "lies above 0"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_unit_in_a_closed_arm_is_named():
    with pytest.raises(InputError) as error:
        aipw(DATA.assign(arm=DATA["arm"].mask(DATA["time"] == 7, "d")))
    assert (error.value.argument, error.value.row) == ("arm", 7)


# With interim looks.


@pytest.mark.parametrize("learner", ["mean", "linear", "tracking"])
def test_an_arm_that_nobody_foresaw_changes_no_earlier_verdict(learner):
    later = aipw(learner=learner).monitor(PLAN).tidy()
    earlier = aipw(DATA[:320], propensity=CHANCES[:3], learner=learner).monitor(PLAN).tidy()
    assert len(earlier) == 4
    pd.testing.assert_frame_equal(earlier, later[:4], rtol=1e-12)


def test_a_closed_arm_is_tested_once_more_for_the_size_at_its_close():
    own = aipw().monitor(PLAN).tidy().query("term == 'c vs a'")
    expected = ar.InterimPlan([150, 200, 600], alpha=0.025).boundaries["boundary"]
    assert own["n.concurrent"].tolist() == [150, 200, 200, 200]
    assert own["boundary"].tolist() == pytest.approx(expected[[0, 1, 1, 1]].tolist())
    assert own["decision"].tolist() == ["continue"] + ["inconclusive"] * 3


@pytest.mark.parametrize("spending", ["obrien-fleming", "pocock"])
def test_all_terms_together_spend_at_most_alpha(spending):
    table = aipw().monitor(ar.InterimPlan(PLAN.looks, spending=spending)).tidy()
    spent = 0
    for _, own in table.drop_duplicates(["term", "n.concurrent"]).groupby("term"):
        spent += crossing_chances(own["n.concurrent"].tolist(), own["boundary"], True).sum()
    assert 0.01 < spent <= 0.025
    assert (table["boundary"] > stats.norm.isf(0.025)).all()
