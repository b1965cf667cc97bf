"""The truth of ratios, subgroups, policies and further outcomes, against sums done by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import adaptrand as ar

RNG, N = np.random.default_rng(0), 90
Y, VISITS = RNG.uniform(0.1, 0.6, (N, 2)) + np.array([0, 0.2]), RNG.integers(1, 5, (N, 2))
EXOG = pd.DataFrame({"sex": RNG.choice(["m", "f"], N), "days": RNG.uniform(1, 3, N)})
RULE, WOMEN = (EXOG["days"] > 2).to_numpy(dtype=int), (EXOG["sex"] == "f").to_numpy()
BLOCKS = ar.designs.PermutedBlocks(covariates=["sex"], block_size=6)
MORE = {"other_outcomes": {"visits": VISITS}}
QUESTIONS = [
    ({"effect": "log-odds-ratio"}, np.diff(logit(Y.mean(0)))),
    ({"by": "sex"}, [*np.diff(Y[WOMEN].mean(0)), *np.diff(Y[~WOMEN].mean(0))]),
    ({"per": "days"}, np.diff(Y.sum(0)) / EXOG["days"].sum()),
    (MORE | {"per": "visits", "effect": "log-ratio"}, np.diff(np.log(Y.sum(0) / VISITS.sum(0)))),
    (MORE, [*np.diff(Y.mean(0)), *np.diff(VISITS.mean(0))]),
    ({"policies": {"none": 0, "rule": RULE}}, [np.mean(Y[range(N), RULE] - Y[:, 0])]),
]


def simulate(estimators, design=BLOCKS, **options):
    return ar.simulate(design, Y, estimators, exog=EXOG, replications=2, rng=0, **options)


@pytest.mark.parametrize(("options", "truth"), QUESTIONS)
def test_names_and_functions_get_the_truth_and_the_public_numbers(options, truth):
    def own(trial):
        given = {name: options[name] for name in ("by", "per") if name in options}
        if "policies" in options:
            given["policies"] = {"none": 0, "rule": (trial["days"] > 2).astype(int)}
        formula = f"{'y + visits' if options is MORE else 'y'} ~ sex + days"
        return ar.AIPW.from_formula(
            formula, trial, arm="arm", propensity="propensity", groups="group", **given
        )

    sim = simulate(["ipw", "aipw", "dim", "lin", own], **options)
    assert_allclose(sim.summary()["truth"], np.tile(truth, 5))
    assert sim.draws.notna().all(axis=None)
    draws = sim.draws.set_index("estimator")
    assert_allclose(draws.loc["aipw"].iloc[:, 1:], draws.loc["own"].iloc[:, 1:], rtol=1e-8)


def test_results_keep_their_own_scale_and_order_of_arms():
    def own(trial):
        trial = trial.sort_values("days")
        model = ar.IPW(trial["visits"].array, trial["arm"], 0.5, normalize=True, arms=[1, 0])
        return model.fit(effect="log-ratio")

    def policy(trial):
        return ar.IPW(trial["y"], trial["arm"], 0.5, arms=[1, 0], policies={"all": 1})

    truth = simulate([own, policy], **MORE).summary()["truth"]
    assert_allclose(truth, [-np.diff(np.log(VISITS.mean(0)))[0], Y[:, 1].mean()])


def test_normalised_weights_under_a_coin_give_the_difference_in_means():
    sim = simulate(["ipw", "dim"], ar.designs.Bernoulli(), normalize=True)
    ipw, dim = sim.draws[["truth", "estimate"]].to_numpy().reshape(2, -1)
    assert_allclose(ipw, dim)


@pytest.mark.parametrize(
    ("design", "estimator"),
    [
        (ar.designs.Efron(), "ipw"),
        (ar.designs.Efron(), "aipw"),
        (ar.designs.CompleteRandomization(), "ipw"),
    ],
)
def test_subgroups_and_policies_are_unbiased_over_all_paths(design, estimator):
    y, by, rule = Y[:4], np.array(list("fmff")), np.array([1, 0, 0, 1])
    paths = ar.exact_distribution(design, y)
    effects = [np.diff(y[by == level].mean(0))[0] for level in "fm"]
    assert_allclose(paths.mean(estimator, by=by), effects, rtol=1e-12)
    assert_allclose(paths.mean(estimator, policies={"r": rule}), y[range(4), rule].mean())
    always = paths.estimates(estimator, policies={"a": 0, "b": 1})
    assert_allclose(always, paths.estimates(estimator), atol=1e-12)


def test_the_regression_warns_under_a_bandit_alone():
    bandit = ar.designs.Thompson(model="gaussian", sigma=1, floor=0.2)
    assert simulate("lin", bandit).warnings["lin"]["VaryingPropensityWarning"] == 2
    assert not simulate("lin", ar.designs.Efron(covariates=["sex"])).warnings


def streamed(trial):
    stream = ar.StreamingIPW("y ~ 1", arm="arm", propensity="propensity", arms=[0, 1], by="sex")
    stream.update(trial)
    return stream.fit()


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (lambda t: ar.IPW(t["y"], t["arm"], 0.5, per=t["y"] + 1), {}, "estimand is unknown"),
        (streamed, {}, "estimand is unknown"),
        (lambda t: 1, {"by": "sex"}, "serves the named estimators"),
        ("aipw", {"normalize": True}, "'ipw' alone"),
        ("lin", {"by": "sx"}, "no column 'sx'"),
        ("dim", {"policies": {"p": {0: 0.4}}}, "sum to 0.4"),
        ("ipw", {"other_outcomes": {"days": Y}}, "Rename it"),
        ("ipw", {"other_outcomes": {"u": Y[1:]}}, r"other_outcomes\['u'\]"),
    ],
)
def test_refusals(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        simulate(estimator, **options)
