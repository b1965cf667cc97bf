"""A model's monitor, against fits of the first rows."""

import copy
import pickle
import warnings

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import adaptrand as ar
from adaptrand import designs
from adaptrand.exceptions import FewEventsWarning, InputError
from tests.monitoring.twin import crossing_chances

matplotlib.use("agg")

N = 400
LOOKS = [100, 200, 300, 400]
PLAN = ar.InterimPlan(LOOKS)
CHANCES = ["p_0", "p_1"]


def trial(design=None, effect=0.3, n=N, seed=0, groups=None):
    rng = np.random.default_rng(seed)
    units = pd.DataFrame({"x": rng.normal(size=n), "site": rng.choice(list("abc"), n)})
    design = design or designs.Bernoulli()
    doses = np.arange(len(design.arms))
    y = (5 + units["x"] + rng.normal(size=n)).to_numpy()[:, None] + effect * doses
    exog = units if design.traits.takes_exog else None
    plan = design.assign(exog, outcomes=y, groups=groups, rng=seed)
    extra = {"w": rng.uniform(0.5, 2, n), "visits": 1.0 + rng.poisson(2, n), "y2": rng.random(n)}
    return units.join(plan).assign(**extra, cured=lambda d: 1 * (d["y"] > 5))


DATA = trial()


def centred(values):
    return values - values.mean()


def advised(formula="y ~ x", **options):
    return lambda d: ar.model(formula, d, arm="arm", **options)


MODELS = {
    "IPW": lambda d: ar.IPW(d["y"], d["arm"], d["propensity"]),
    "lists": lambda d: ar.AIPW(d["y"].tolist(), d["arm"].tolist(), {1: 0.5}, d[["x"]].to_numpy()),
    "polars": lambda d: ar.DifferenceInMeans(pl.Series(d["y"].to_numpy()), d["arm"]),
    "orders": lambda d: ar.AIPW(d["y"], d["arm"], "shares", order="random", n_orders=3, rng=4),
    "generator": lambda d: ar.CrossFit(d["y"], d["arm"], d["x"], rng=np.random.default_rng(1)),
    "adaptive weights": lambda d: ar.AdaptiveWeights(d["y"], d["arm"], d[CHANCES]),
    "own function": lambda d: ar.FullSampleAdjustment.from_formula(
        "y ~ I(centred(x) ** 2) + site", d, arm="arm"
    ),
    "spline": advised("y ~ bs(x, df=4)"),
    "replay": advised(propensity=designs.Bernoulli(), learner="tracking"),
    "strata": advised(strata="site"),
    "weights and per": advised(weights="w", per="visits"),
    "logistic": advised("cured ~ x", family="binomial"),
    "policies": advised(policies={"nobody": 0, "rule": "cured_before"}),
}


@pytest.mark.parametrize("effect", ["difference", "log-ratio"])
@pytest.mark.parametrize("name", MODELS)
def test_each_look_is_the_fit_of_the_first_units(name, effect):
    data = DATA.assign(cured_before=1 * (DATA["x"] > 0))
    table = MODELS[name](data).monitor(PLAN, effect=effect).tidy()
    assert table["n"].tolist() == LOOKS
    np.testing.assert_allclose(table["boundary"], PLAN.boundaries["boundary"], rtol=1e-12)
    for row in table.to_dict("records"):
        fit = MODELS[name](data[: row["n"]]).fit(effect=effect)
        expected = fit.tidy(alpha=2 * stats.norm.sf(row["boundary"])).iloc[0].to_dict()
        assert row["term"] == expected.pop("term")
        assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-9)
        assert 2 * stats.norm.sf(abs(row["z"])) == pytest.approx(fit.pvalues.iloc[0])
        assert (row["decision"] == "efficacy") == (row["conf.low"] > 0)


def test_folds_of_unknown_dependence_keep_their_bound():
    model = ar.CrossFit(DATA["y"], DATA["arm"], DATA["x"], bonferroni=True)
    table = model.monitor(PLAN).tidy()
    assert (table["z"] < table["statistic"]).all()
    pd.testing.assert_frame_equal(table, model.monitor(PLAN).tidy())  # though it has no seed


def test_looks_follow_the_order_and_not_the_rows():
    def report(data):
        return ar.model("y ~ x", data, arm="arm", order="time").monitor(PLAN).tidy()

    data = DATA.assign(time=np.arange(N))
    pd.testing.assert_frame_equal(report(data.sample(frac=1, random_state=0)), report(data))


@pytest.mark.parametrize(
    ("make", "n_terms"),
    [(advised(by="site"), 3), (advised("y + y2 ~ x"), 2)],
)
def test_terms_share_alpha(make, n_terms):
    table = make(DATA).monitor(PLAN).tidy()
    alone = ar.InterimPlan(LOOKS, alpha=0.05 / n_terms).boundaries["boundary"]
    np.testing.assert_allclose(table["boundary"], alone.repeat(n_terms), rtol=1e-9)


@pytest.mark.parametrize(
    ("effect", "settings", "decision"),
    [
        (1, {}, "efficacy"),
        (-1, {}, "harm"),
        (-1, {"benefit": "lower"}, "efficacy"),
        (1, {"benefit": "lower"}, "harm"),
        (-1, {"alternative": "less"}, "efficacy"),
        (-1, {"alternative": "greater"}, "continue"),
        (-1, {"alternative": "greater", "futility": 0.1}, "futility"),
        (1, {"alternative": "greater", "benefit": "lower"}, "harm"),
    ],
)
def test_decisions_follow_the_direction_of_benefit(effect, settings, decision):
    plan = ar.InterimPlan(LOOKS, **settings)
    report = advised()(trial(effect=effect)[:200]).monitor(plan)
    assert report.tidy()["decision"].iloc[-1] == decision
    assert report.decisions["decision"].tolist() == [decision]
    assert f"a {'higher' if plan.higher_is_better else 'lower'} estimate" in str(report.summary())


def test_a_one_sided_plan_has_one_limit():
    table = advised()(DATA).monitor(ar.InterimPlan(LOOKS, alternative="greater")).tidy()
    assert (table["conf.high"] == np.inf).all()
    assert ((table["conf.low"] > 0) == (table["z"] > table["boundary"])).all()


def test_futility_moves_no_boundary_and_the_last_look_concludes():
    plan = ar.InterimPlan(LOOKS, futility=0.99)
    table = advised()(trial(effect=0)).monitor(plan).tidy()
    assert table["decision"].tolist() == ["futility"] * 3 + ["inconclusive"]
    np.testing.assert_allclose(table["boundary"], PLAN.boundaries["boundary"])


def test_conditional_power_is_the_share_of_continued_trials_that_end_past_the_boundary():
    row = advised()(trial(effect=0.2)[:200]).monitor(PLAN).tidy().iloc[-1]
    runs = 200_000
    per_unit = row["z"] / np.sqrt(200)
    sums = 200 * per_unit + np.random.default_rng(0).normal(200 * per_unit, np.sqrt(200), runs)
    share = np.mean(sums / np.sqrt(400) > PLAN.boundaries["boundary"].iloc[-1])
    assert 0.02 < share < 0.98
    assert abs(row["conditional.power"] - share) < 4 * np.sqrt(share * (1 - share) / runs)


# Where looks fall.


def boundaries_at(sizes, end=N):
    return ar.InterimPlan([*sizes[:-1], max(sizes[-1], end)]).boundaries["boundary"].tolist()


def test_a_look_spends_for_the_size_that_it_has():
    table = advised()(DATA).monitor(PLAN, at=[130, 290]).tidy()
    assert table["n"].tolist() == [130, 290]
    assert table["boundary"].tolist() == pytest.approx(boundaries_at([130, 290, 400])[:2])


@pytest.mark.parametrize(("n", "sizes"), [(250, [100, 200, 250]), (430, [100, 200, 300, 430])])
def test_a_final_look_spends_the_rest(n, sizes):
    table = advised()(trial(n=n)).monitor(PLAN, final=True).tidy()
    assert table["n"].tolist() == sizes
    assert table["boundary"][:2].tolist() == pytest.approx(boundaries_at(LOOKS)[:2])
    assert crossing_chances(sizes, table["boundary"], True).sum() == pytest.approx(0.025, abs=1e-7)


def test_units_after_the_final_look_are_counted_in_a_note():
    assert "30 units came after" in advised()(trial(n=430)).monitor(PLAN).notes[0]


SETS = np.arange(N) // 16
CLUSTERS = designs.Clustered(designs.Bernoulli(), by="set")


def clustered():
    plan = CLUSTERS.assign(pd.DataFrame({"set": SETS}), rng=0)
    return DATA.assign(arm=plan["arm"], set=SETS)


@pytest.mark.parametrize(
    "model",
    [
        lambda: ar.model("y ~ x", clustered(), arm="arm", clusters="set"),
        lambda: ar.AIPW(DATA["y"], clustered()["arm"], 0.5, groups=SETS),
        lambda: ar.DifferenceInMeans(DATA["y"], DATA["arm"], groups=SETS),
        lambda: ar.model(
            "y ~ x",
            trial(designs.PermutedBlocks(block_size=16, covariates=())),
            arm="arm",
            propensity=designs.PermutedBlocks(block_size=16, covariates=()),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.FewGroupsWarning")
def test_a_block_or_cluster_is_never_split(model):
    report = model().monitor(PLAN)
    sizes = [112, 208, 304, 400]
    assert report.tidy()["n"].tolist() == sizes
    assert report.tidy()["boundary"].tolist() == pytest.approx(boundaries_at(sizes))
    assert "Look 1 has 112 units, not 100" in report.notes[0]


def test_pairs_given_as_strata_stay_whole():
    data = trial(designs.CompleteRandomization(), groups=np.arange(N) // 2)
    table = advised(strata="group")(data).monitor(ar.InterimPlan([101, 400])).tidy()
    assert table["n"].tolist() == [102, 400]


def test_looks_in_one_block_are_one_look():
    groups = np.repeat([0, 1, 2], [250, 75, 75])
    report = ar.DifferenceInMeans(DATA["y"], DATA["arm"], groups=groups).monitor(PLAN)
    assert report.tidy()["n"].tolist() == [250, 325, 400]
    assert "look at 200 units is merged" in report.notes[1]


STRATIFIED = {
    size: designs.PermutedBlocks(block_size=size, covariates=["site"]) for size in (6, (2, 4, 6))
}


@settings(max_examples=12)
@given(st.integers(125, N), st.sampled_from(list(STRATIFIED)), st.integers(0, 3))
def test_blocks_that_fill_side_by_side_stay_whole_and_verdicts_stand(n, size, seed):
    design = STRATIFIED[size]
    data = trial(design, seed=seed)
    make = advised(propensity=design, groups="group")
    whole = make(data).monitor(PLAN)
    for fit in whole.results[:-1]:
        taken = data.loc[fit.scores.index, "group"]
        assert data["group"].isin(taken).sum() == len(taken)
    so_far = make(data[:n]).monitor(PLAN).tidy()
    pd.testing.assert_frame_equal(so_far, whole.tidy()[: len(so_far)], check_exact=True)


# Bad input.


def test_too_few_units_for_the_first_look():
    with pytest.raises(InputError, match="needs 100 units, and there are 63: 37 more are needed"):
        advised()(DATA[:63]).monitor(PLAN)
    assert "50 more" in advised()(DATA[:150]).monitor(PLAN).notes[0]


def lacking(rows):
    return advised(missing="drop")(DATA.assign(y=DATA["y"].mask(DATA.index.isin(rows))))


@pytest.mark.parametrize("rows", [[7], [150], range(90, N)])
def test_outcomes_pending_within_a_look_are_refused(rows):
    with pytest.raises(InputError, match=f"pending, the first at row {rows[0]}") as error:
        lacking(rows).monitor(PLAN)
    assert error.value.row == rows[0]


def test_a_look_that_follow_up_has_not_reached_is_awaited():
    report = lacking(range(280, N)).monitor(PLAN)
    pd.testing.assert_frame_equal(report.tidy(), advised()(DATA[:200]).monitor(PLAN).tidy())
    assert "awaits 20 outcomes" in report.notes[0]


def test_outcomes_that_are_lost_can_be_dropped():
    report = lacking([7, 150]).monitor(PLAN, pending="drop")
    assert [fit.nobs for fit in report.results] == [99, 198, 298, 398]
    assert "Look 4 counts 2 units that have no outcome." in report.notes


def test_dropping_lost_outcomes_does_not_hurry_a_look():
    report = lacking([7, *range(150, N)]).monitor(PLAN, pending="drop")
    assert report.tidy()["n"].tolist() == [100]
    with pytest.raises(InputError, match="list the looks in at="):
        lacking(range(90, N)).monitor(PLAN, pending="drop")
    assert len(lacking([N - 1]).monitor(PLAN, pending="drop", at=LOOKS).results) == 4


def test_units_past_the_end_do_not_change_the_last_verdict_in_permuted_blocks():
    design = designs.PermutedBlocks(covariates=["site"])
    data = trial(design, n=N + 20)
    make = advised(propensity=design, groups="group")
    assert data["group"][N:].isin(data["group"][:N]).any()
    pd.testing.assert_frame_equal(
        make(data).monitor(PLAN).tidy(), make(data[:N]).monitor(PLAN).tidy()
    )


def test_blocks_that_the_front_door_takes_for_strata_stay_whole():
    data = trial(designs.CompleteRandomization(), n=420, groups=np.arange(420) // 30)
    report = advised(groups="group")(data).monitor(PLAN)
    assert report.tidy()["n"].tolist() == [120, 210, 300, 420]


def test_ending_short_says_when_that_is_valid():
    assert "played no part" in advised()(DATA[:200]).monitor(PLAN, final=True).notes[-1]
    assert advised()(DATA).monitor(PLAN, final=True).notes == []


@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning")
@pytest.mark.parametrize("event", ["dead", {"status": ["dead"]}])
def test_an_event_that_nobody_has_had_by_the_first_look(event):
    died = (DATA.index >= 100) & (DATA["y"] > 5)
    data = DATA.assign(status=np.where(died, "dead", "alive"), died=1 * died)
    by_label = advised("status ~ 1", event=event)(data).monitor(PLAN).tidy()
    by_number = advised("died ~ 1")(data).monitor(PLAN).tidy()
    np.testing.assert_array_equal(by_label["z"], by_number["z"])
    assert by_label["z"][1:].notna().all()


def test_an_outcome_that_is_scaled_by_each_looks_own_units():
    scaled = advised("scale(y) ~ x")(DATA).monitor(PLAN).tidy()
    np.testing.assert_allclose(scaled["z"], advised()(DATA).monitor(PLAN).tidy()["z"])


def test_one_ineligible_unit_does_not_close_an_arm():
    data = trial(designs.Bernoulli(arms=range(3)), effect=0, n=130)
    columns = ["p_0", "p_1", "p_2"]
    data.loc[99, ["arm", *columns]] = [0, 0.5, 0.5, 0]
    report = advised(propensity=columns, concurrent=True)(data).monitor(PLAN)
    assert report.tidy()["decision"].tolist() == ["continue", "continue"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": [200, 100]}, "at must increase"),
        ({"at": [500]}, "but there are 430"),
        ({"at": [400, 420]}, "spent all of alpha"),
        ({"at": [3]}, "At look 1, of 3 units: "),
        ({"pending": "ignore"}, "pending"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        advised()(trial(n=430)).monitor(PLAN, **options)


def test_a_model_that_cannot_be_made_again_says_so():
    y = DATA["y"].to_numpy(copy=True)
    model = ar.IPW(y, DATA["arm"], 0.5)
    assert len(copy.deepcopy(model).monitor(PLAN).results) == 4
    with pytest.raises(ValueError, match="pickled"):
        pickle.loads(pickle.dumps(model)).monitor(PLAN)
    y[3] += 1
    with pytest.raises(ValueError, match="have changed"):
        model.monitor(PLAN)
    with pytest.raises(TypeError, match="InterimPlan"):
        model.monitor(LOOKS)


def test_a_warning_is_given_once_and_names_its_looks():
    rare = DATA.assign(y=1.0 * (DATA.index % 45 == 0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        advised("y ~ 1")(rare).monitor(PLAN)
    (warning,) = (each for each in caught if each.category is FewEventsWarning)
    assert str(warning.message).startswith("At look 4 (and at 1, 2, 3): ")
    assert warning.filename == __file__


# Presentation.


def test_the_summary_has_ratios_and_keeps_labels_as_text():
    data = DATA.assign(arm=DATA["arm"].map({0: "<a>", 1: "b_$"}))
    report = advised()(data).monitor(PLAN, effect="log-ratio")
    ratio = report.tidy(exponentiate=True)["estimate"]
    np.testing.assert_allclose(ratio, np.exp(report.tidy()["estimate"]))
    summary = report.summary()
    assert f"{ratio[0]:.4f}" in str(summary)
    assert "b_$ vs <a>" in summary.as_csv()
    assert "<a>" not in summary.as_html() and "&lt;a&gt;" in summary.as_html()
    assert "b_$" not in summary.as_latex()
    assert summary.as_latex().count(r"b\_\$") >= 2  # over its table, and in its decision


def test_the_plot_has_z_and_both_boundaries():
    report = advised()(DATA).monitor(PLAN)
    table = report.tidy()
    heights = [list(line.get_ydata()) for line in report.plot().lines]
    for expected in table["z"], table["boundary"], -table["boundary"]:
        assert expected.tolist() in heights
    matplotlib.pyplot.close()
