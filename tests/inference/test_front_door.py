"""``ar.model``: its choice, the explicit call that it prints, ``event=``, and its warnings."""

import pickle
import textwrap
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge

import adaptrand as ar
from adaptrand import designs
from adaptrand import exceptions as ex
from adaptrand.inference.data import Logged

N = 240
CHANCES = ["p_0", "p_1"]
pytestmark = pytest.mark.filterwarnings("ignore::adaptrand.exceptions.DominantUnitsWarning")


def run(design=None, blocks=None, seed=0, n=N):
    """A simulated trial, as the design logs it."""
    rng = np.random.default_rng(seed)
    units = pd.DataFrame({"x": rng.normal(size=n), "sex": rng.integers(2, size=n)})
    units = units.assign(site=np.arange(n) // 24, school=np.arange(n) // 6, pair=np.arange(n) // 2)
    design = design or designs.Bernoulli()
    untreated = units["x"] + rng.normal(size=n)
    outcomes = np.column_stack([untreated + 0.3 * z for z in range(len(design.arms))])
    given = {"exog": units} if design.covariates else {"n": n}
    plan = design.assign(**given, groups=units.get(blocks), outcomes=outcomes, rng=rng)
    return plan.join(units)


def bare(data):
    return data.drop(columns=["propensity", *data.filter(like="p_")])


COMPLETE = designs.CompleteRandomization()
BANDIT = designs.Thompson(model="gaussian", sigma=1.5, floor=0.15, batch=10)
THREE = designs.Thompson(arms=range(3), model="gaussian", sigma=1.5, floor=0.15, batch=10)
MINIMISED = designs.PocockSimon(covariates=["sex"])
BALANCED = designs.SequentialRerandomization(accept=0.3, covariates=["x"])
BLOCKS = designs.PermutedBlocks(covariates=["sex", "site"])
RANDOM_BLOCKS = designs.PermutedBlocks(block_size=(2, 4), covariates=())
SCHOOLS = designs.Clustered(COMPLETE, by="school")
BANDIT_OF_SCHOOLS = designs.Clustered(
    designs.Thompson(model="gaussian", sigma=1, floor=0.2), by="school"
)
BY_SEX = designs.Bernoulli(p={0: 0.3, 1: 0.6}, by="sex")

LIN = "FullSampleAdjustment", "HC2-BM", None
STRATIFIED = "FullSampleAdjustment", "hybrid", "strata"
CLUSTERED = "FullSampleAdjustment", "CR2", None
TRACKING = "AIPW", "pooled", "learner"
#: The trial, what the user says, and the estimator, its covariance and an option that it must have.
RULE = {
    "nothing": (run, {}, LIN),
    "one number": (run, {"propensity": 0.5}, LIN),
    "shares": (run, {"propensity": "shares"}, LIN),
    "constant columns": (run, {"propensity": CHANCES, "groups": "group"}, LIN),
    "a coin": (run, {"propensity": designs.Bernoulli()}, LIN),
    "no covariates": (run, {"formula": "y ~ 1"}, ("DifferenceInMeans", "HC2-BM", None)),
    "minimisation": (lambda: run(MINIMISED), {"propensity": MINIMISED}, LIN),
    "rerandomization": (
        lambda: run(BALANCED, "school"),
        {"propensity": BALANCED, "groups": "school"},
        LIN,
    ),
    "the same, without covariates": (
        lambda: run(BALANCED, "school"),
        {"formula": "y ~ 1", "propensity": BALANCED, "groups": "school"},
        STRATIFIED,
    ),
    "strata": (lambda: run(COMPLETE, "site"), {"strata": "site"}, STRATIFIED),
    "blocks": (lambda: run(COMPLETE, "site"), {"groups": "site"}, STRATIFIED),
    "a blocked design": (
        lambda: run(COMPLETE, "site"),
        {"propensity": COMPLETE, "groups": "site"},
        STRATIFIED,
    ),
    "its strata": (
        lambda: run(COMPLETE, "site"),
        {"propensity": COMPLETE, "strata": "site"},
        STRATIFIED,
    ),
    "pairs": (
        lambda: run(COMPLETE, "pair"),
        {"strata": "pair"},
        ("FullSampleAdjustment", "score", "strata"),
    ),
    "stratified blocks": (lambda: run(BLOCKS), {"propensity": BLOCKS}, STRATIFIED),
    "blocks of random sizes": (
        lambda: run(RANDOM_BLOCKS),
        {"propensity": RANDOM_BLOCKS, "groups": "group"},
        LIN,
    ),
    "the same as strata": (
        lambda: run(RANDOM_BLOCKS),
        {"formula": "y ~ 1", "propensity": RANDOM_BLOCKS, "groups": "group"},
        STRATIFIED,
    ),
    "a learner in crossed strata": (
        lambda: run(BLOCKS),
        {"learner": "linear", "strata": ["sex", "site"]},
        ("AIPW", None, "groups"),
    ),
    "chances by stratum": (
        lambda: run(BY_SEX),
        {"propensity": CHANCES, "strata": "sex"},
        STRATIFIED,
    ),
    "clusters": (lambda: run(SCHOOLS), {"clusters": "school"}, CLUSTERED),
    "clusters alone": (lambda: run(SCHOOLS), {"formula": "y ~ 1", "clusters": "school"}, CLUSTERED),
    "clusters as groups": (lambda: run(SCHOOLS), {"groups": "school"}, CLUSTERED),
    "a clustered design": (lambda: run(SCHOOLS), {"propensity": SCHOOLS}, CLUSTERED),
    "clusters in strata": (
        lambda: run(SCHOOLS, "site"),
        {"clusters": "school", "strata": "site"},
        STRATIFIED,
    ),
    "a clustered, blocked design": (
        lambda: run(SCHOOLS, "site"),
        {"propensity": SCHOOLS, "groups": "site"},
        STRATIFIED,
    ),
    "chances by a covariate": (lambda: run(BY_SEX), {"propensity": BY_SEX}, TRACKING),
    "a bandit": (lambda: run(BANDIT), {"propensity": BANDIT}, TRACKING),
    "its log": (lambda: run(BANDIT), {"propensity": CHANCES}, TRACKING),
    "its own chances": (lambda: run(BANDIT), {"propensity": "propensity"}, TRACKING),
    "those of three arms": (
        lambda: run(THREE),
        {"propensity": "propensity"},
        ("AIPW", "residual", "learner"),
    ),
    "its batches": (
        lambda: run(BANDIT).eval("batch = pair // 5"),
        {"propensity": CHANCES, "groups": "batch"},
        ("AIPW", "residual", "groups"),
    ),
    "a bandit of clusters": (
        lambda: run(BANDIT_OF_SCHOOLS),
        {"propensity": CHANCES, "clusters": "school"},
        ("AIPW", "residual", "groups"),
    ),
    "a learner": (run, {"learner": Ridge(), "n_orders": 2}, ("AIPW", "residual", "rng")),
    "a learner in strata": (
        lambda: run(COMPLETE, "site"),
        {"learner": "linear", "strata": "site"},
        ("AIPW", "within", "groups"),
    ),
    "predictions": (
        run,
        {"formula": "y ~ 1", "propensity": 0.5, "predictions": {0: "x", 1: "x"}},
        ("AIPW", "pooled", "predictions"),
    ),
    "normalize": (
        run,
        {"formula": "y ~ 1", "propensity": 0.5, "normalize": True},
        ("IPW", "score", "normalize"),
    ),
    "folds": (run, {"folds": 3, "rng": 1}, ("CrossFit", "within", "folds")),
    "allocation": (
        lambda: run(BANDIT),
        {"propensity": CHANCES, "allocation": "two-point"},
        ("AdaptiveWeights", None, "allocation"),
    ),
    "idle options": (run, {"learner": None, "normalize": False, "n_orders": 1}, LIN),
}


def door(data, formula="y ~ x", **options):
    return ar.model(formula, data, **{"arm": "arm"} | options)


def printed_call(results):
    lines = str(results.summary()).partition("The explicit call is:\n")[2].splitlines()
    end = next(i for i, line in enumerate(lines) if not line.startswith("  "))
    return textwrap.dedent("\n".join(lines[:end]))


@pytest.mark.parametrize(("trial", "told", "expected"), RULE.values(), ids=RULE)
def test_the_rule_and_the_call_that_it_prints(trial, told, expected):
    data = trial()
    if told.get("propensity", "shares") == "shares" and "strata" not in told:
        data = bare(data)
    model = door(data, **told)
    estimator, cov_type, option = expected
    assert type(model) is getattr(ar, estimator)
    assert cov_type in (None, model.default_cov_type)
    assert option is None or option in model.choice.options

    results = model.fit(reference=1)
    again = eval(printed_call(results), {"ar": ar, "data": data, **told})
    pd.testing.assert_frame_equal(again.tidy(), results.tidy(), check_exact=True)
    assert model.choice.reason in results.summary().extra_txt


@pytest.mark.parametrize("name", ["nothing", "strata", "clusters", "its log", "stratified blocks"])
@given(seed=st.integers(0, 10**6))
def test_the_choice_reads_no_outcome(name, seed):
    trial, told, _ = RULE[name]
    data = trial()
    other = data.assign(y=np.random.default_rng(seed).poisson(0.3, N) ** (seed % 4 + 1))
    with warnings.catch_warnings(action="ignore"):
        assert door(other, **told).choice.call() == door(data, **told).choice.call()


def test_logged_chances_keep_their_designs_clusters():
    design = designs.Clustered(designs.Bernoulli(), by="school")
    data = run(design)
    logged = Logged({0: data["p_0"], 1: data["p_1"]}, design)
    assert door(data, propensity=logged).default_cov_type == "CR2"


def test_a_row_that_is_dropped_needs_no_probability():
    data = run(BANDIT)
    data.loc[5, ["y", *CHANCES]] = np.nan
    assert door(data, propensity=CHANCES, missing="drop").fit().nobs == N - 1


def test_fit_can_override_the_advice_and_says_what_it_did():
    data = run()
    results = door(data).fit(cov_type="HC2", use_t=False)
    explicit = ar.FullSampleAdjustment(data["y"], data["arm"], data[["x"]]).fit(cov_type="HC2")
    pd.testing.assert_frame_equal(results.tidy(), explicit.tidy())
    assert printed_call(results).endswith(".fit(cov_type='HC2')")


def test_the_advice_belongs_to_that_model_alone_and_survives_pickling():
    data = run()
    model = pickle.loads(pickle.dumps(door(data)))
    assert model.fit().use_t is True
    assert ar.FullSampleAdjustment(data["y"], data["arm"], data[["x"]]).fit().use_t is False


def test_a_long_formula_is_printed_whole():
    formula = "y ~ " + " + ".join(f"I((x - {j}) * (x > {j / 10}))" for j in range(7))
    data = run()
    results = door(data, formula).fit()
    again = eval(printed_call(results), {"ar": ar, "data": data})
    pd.testing.assert_frame_equal(again.tidy(), results.tidy())


def test_a_formula_sees_the_callers_names():
    def bend(x):
        return x**2

    assert ar.model("y ~ bend(x)", run(), arm="arm").fit().nobs == N


@pytest.mark.parametrize(("n_treated", "shared"), [(11, True), (12, False)])
def test_arms_share_their_slopes_if_one_is_small(n_treated, shared):
    data = bare(run()).assign(arm=np.random.default_rng(0).permutation(N) < n_treated)
    assert ("interact" in door(data, "y ~ x + sex").choice.options) is shared


def test_arms_share_their_slopes_if_one_lacks_a_level():
    data = run()
    data["rare"] = data.index.isin(data.query("arm == 1").index[:3])
    model = door(data, "y ~ x + rare")
    assert model.choice.options["interact"] is False
    assert "share them" in model.choice.reason
    assert np.isfinite(model.fit().bse).all()


@pytest.mark.parametrize("design", [MINIMISED, BANDIT])
def test_order_restores_a_shuffled_log(design):
    data = run(design).assign(t=np.arange(N))
    shuffled = data.sample(frac=1, random_state=0)
    ours = door(shuffled, propensity=design, order="t").fit()
    pd.testing.assert_frame_equal(ours.tidy(), door(data, propensity=design).fit().tidy())


def test_dask_gives_the_fit_in_memory():
    data = run(BANDIT).assign(won=lambda d: np.where(d["y"] > 0, "won", "lost"))
    options = {"formula": "won ~ x", "propensity": CHANCES, "event": "won"}
    results = door(dd.from_pandas(data, npartitions=1), **options).fit()
    pd.testing.assert_frame_equal(results.tidy(), door(data, **options).fit().tidy())
    assert "won is 1 for 'won', and 0 for 'lost'." in results.summary().extra_txt
    assert door(dd.from_pandas(data, npartitions=3), **options).fit().nobs == N


class TestEvent:
    LEVELS = np.array(["alive", "dead", "home", None, " "], dtype=object)

    def trial(self):
        codes = np.random.default_rng(0).choice(5, N, p=[0.4, 0.3, 0.2, 0.05, 0.05])
        return run().assign(
            status=self.LEVELS[codes], died=np.array([0, 1, 0, np.nan, np.nan])[codes]
        )

    @pytest.mark.parametrize("dtype", [object, "string", "category"])
    def test_gaps_stay_gaps(self, dtype):
        data = self.trial().astype({"status": dtype})
        before = data.copy()
        results = door(data, "status ~ x", event="dead", missing="drop").fit()
        by_hand = door(data, "died ~ x", missing="drop").fit()
        pd.testing.assert_frame_equal(results.tidy(), by_hand.tidy())
        pd.testing.assert_frame_equal(data, before)
        with pytest.raises(ex.InputError, match="is missing at row"):
            door(data, "status ~ x", event="dead")

    def test_several_levels_and_several_outcomes(self):
        data = self.trial().eval("code = 2 - died")
        event = {"status": ["alive", "home"], "code": 1}
        effects = door(data, "status + code + y ~ x", event=event, missing="drop").fit().params
        assert effects.iloc[0] == pytest.approx(-effects.iloc[1])
        assert effects.iloc[2] == pytest.approx(door(data).fit().params.item())

    @pytest.mark.parametrize(
        ("name", "event", "gap"), [("status", "dead", "Unknown"), ("died", 1, -99.0)]
    )
    def test_a_level_that_means_missing_is_pointed_out(self, name, event, gap):
        data = self.trial().fillna({name: gap})
        with pytest.warns(ex.AmbiguousColumnWarning, match=f"counts {gap!r} as no event"):
            door(data, f"{name} ~ x", event=event, missing="drop")

    @pytest.mark.parametrize(
        ("formula", "event", "message"),
        [
            ("status ~ x", None, "event="),
            ("status ~ x", "Dead", "no level 'Dead'.*Did you mean 'dead'"),
            ("status ~ x", [], "no level"),
            ("status ~ x", {"state": "dead"}, "'state', which is no outcome"),
            ("mixed ~ x", "dead", "'Dead ', which looks like another spelling"),
            ("y ~ x", 1, "no coded outcome"),
            ("I(died > 0) ~ x", True, "a column as it stands"),
        ],
    )
    def test_bad_input(self, formula, event, message):
        data = self.trial().assign(mixed=lambda d: d["status"].mask(d.index == 0, "Dead "))
        with pytest.raises(ex.InputError, match=message):
            door(data, formula, event=event, missing="drop")


class TestChancesThatWereNotGiven:
    @pytest.mark.parametrize(
        ("column", "name"),
        [("propensity", "pscore"), ("propensity", "p"), ("p_1", "p_1"), ("p_1", "v17")],
    )
    def test_a_column_of_them_is_noticed(self, column, name):
        data = run(designs.Bernoulli(p={0: 0.2, 1: 0.8}, by="sex"))
        with pytest.warns(ex.VaryingPropensityWarning, match=f"column '{name}'.*propensity="):
            door(bare(data).assign(**{name: data[column]}))

    def test_shares_that_change_are_noticed(self):
        arm = np.random.default_rng(0).binomial(1, np.repeat([0.5, 0.85], 200))
        data = bare(run(n=400)).assign(arm=arm, period=np.repeat([0, 1], 200))
        with pytest.warns(ex.VaryingPropensityWarning, match=r"before row \d+ .*beyond chance"):
            door(data)
        door(data, strata="period")

    @given(st.integers(0, 10**6))
    def test_sound_trials_are_left_in_peace(self, seed):
        rng = np.random.default_rng(seed)
        data = run(seed=seed)
        data["prob_death"] = rng.uniform(0.02, 0.98, N)
        data["adherence"] = rng.uniform(0.05, 0.3, N) + 0.65 * data["arm"]
        data["y"] += 3 * data["arm"]
        for order in ["pair"], ["arm"], ["sex", "arm"], ["y"]:
            door(data.sort_values(order))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"stratum": "site"}, TypeError, "no option 'stratum'. Did you mean 'strata'"),
        ({"use_t": True}, TypeError, r"option of fit\(\)"),
        ({"arm": None}, TypeError, "arm is required"),
        ({"strata": "sit"}, ex.InputError, "no column 'sit'"),
        ({"propensity": CHANCES, "strata": "site"}, ex.InputError, "strata is for a regression"),
        ({"propensity": CHANCES, "clusters": "site"}, ex.InputError, "hold several arms"),
        ({"propensity": CHANCES, "family": "poisson"}, ex.InputError, "chances varied. Leave it"),
        ({"learner": "linear", "clusters": "site"}, ex.InputError, "needs probabilities"),
        ({"groups": "site", "strata": "sex"}, ex.InputError, "Pass one of them"),
        ({"folds": 2, "strata": "sex"}, ex.InputError, "strata does not apply to CrossFit"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        door(run(BANDIT), **options)


def test_dask_needs_probabilities():
    with pytest.raises(TypeError, match=r"needs propensity=.*compute"):
        door(dd.from_pandas(run(), npartitions=2))
