import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar
from tests.designs.catalogue import CASES


def adjusted(trial):
    table = trial.filter(regex="^p_")
    return ar.AIPW(trial["y"], trial["arm"], table, trial[["age", "sex"]], groups=trial["group"])


@pytest.mark.parametrize("name", ["rerandomization", "random block sizes", "Thompson, Gaussian"])
def test_named_estimators_equal_the_public_models(name):
    outcomes, exog, groups = CASES[name].population(60)
    options = {"exog": exog[["age", "sex"]], "groups": groups, "replications": 30, "rng": 0}
    by_name = ar.simulate(CASES[name].design, outcomes, {"x": "aipw"}, **options)
    by_model = ar.simulate(CASES[name].design, outcomes, {"x": adjusted}, **options)
    pd.testing.assert_frame_equal(by_name.draws, by_model.draws, rtol=1e-9)


def test_the_result_does_not_depend_on_the_workers():
    case = CASES["epsilon-greedy"]
    runs = [
        ar.simulate(case.design, case.population(40)[0], replications=2500, rng=3, n_jobs=n_jobs)
        for n_jobs in (1, 2)
    ]
    pd.testing.assert_frame_equal(runs[0].draws, runs[1].draws, check_exact=True)
    # Separate batches have separate random numbers.
    estimates = runs[0].draws["estimate"].to_numpy()
    assert abs(np.corrcoef(estimates[:1000], estimates[1000:2000])[0, 1]) < 3.5 / np.sqrt(1000)


def test_measures_and_their_errors():
    design, outcomes = ar.designs.Bernoulli(p=0.2), CASES["Bernoulli"].population(12)[0] ** 3
    paths = ar.exact_distribution(design, outcomes)
    error = paths.estimates("ipw").iloc[:, 0] - np.diff(outcomes.mean(axis=0))
    rmse = np.sqrt(paths.probability @ error**2)
    exact = {"bias": 0, "rmse": rmse, "skewness": paths.probability @ error**3 / rmse**3}
    sim = ar.simulate(design, outcomes, replications=12_000, rng=0)
    row, draws = sim.summary().iloc[0], sim.draws
    for name, value in exact.items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}.mcse"]
    covers = (draws["conf.low"] <= draws["truth"]) & (draws["truth"] <= draws["conf.high"])
    assert row["coverage"] == covers.mean()
    assert row["power"] == (abs(draws["estimate"] / draws["std.error"]) > 1.959964).mean()
    assert abs(row["no.interval"] / 12_000 - 0.8**12) < 3.5 * np.sqrt(0.8**12 / 12_000)
    # Sixty parts vary as the stated errors say, to within the error of a standard deviation.
    parts = draws["estimate"].to_numpy().reshape(60, -1) - row["truth"]
    spreads = {"rmse": np.sqrt((parts**2).mean(axis=1)), "skewness": stats.skew(parts, axis=1)}
    for name, values in spreads.items():
        assert values.std() / np.sqrt(60) == pytest.approx(row[f"{name}.mcse"], rel=3.5 / 120**0.5)


def test_the_truth_follows_each_estimators_own_estimand():
    outcomes, exog, _ = CASES["Bernoulli"].population(40)
    women = (exog["sex"] == "f").to_numpy()

    def subgroup(trial):
        trial = trial.sort_values("age")
        weights = trial["sex"] == "f"
        model = ar.IPW(trial["y"], trial["arm"], 0.5, weights=weights, arms=[1, 0])
        return model.fit("means")

    estimators = {"subgroup": subgroup, "number": lambda trial: trial["y"].mean(), "dim": "dim"}
    sim = ar.simulate(
        ar.designs.Bernoulli(), outcomes, estimators, exog=exog, replications=3, rng=0
    )
    truth, effect = sim.summary()["truth"], np.diff(outcomes.mean(axis=0))[0]
    assert_allclose(truth, [*outcomes[women].mean(axis=0)[::-1], effect, effect])
    assert np.isnan(sim.summary().loc["number", "coverage"]).all()
    assert sim.warnings["subgroup"]["FewGroupsWarning"] == 3 and "FewGroups" in repr(sim)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": "ipv"}, "Did you mean 'ipw'"),
        ({"estimators": [lambda t: 1, lambda t: 2]}, "one name"),
        ({"estimators": lambda t: ar.IPW(t["y"][1:], t["arm"][1:], 0.5)}, "19 of the 20 units"),
        ({"estimators": lambda t: 1, "exog": {"y": range(20)}}, "column 'y'"),
        ({"outcomes": np.ones((20, 3))}, "shape"),
        ({"outcomes": {0: [1, np.nan], 1: [1, 2]}}, "missing at row 1"),
        ({"replications": 1}, "at least 2"),
    ],
)
def test_bad_input(options, message):
    options = {"outcomes": np.arange(40.0).reshape(20, 2), "rng": 0, **options}
    with pytest.raises(ValueError, match=message):
        ar.simulate(ar.designs.Bernoulli(), **options)


def test_the_truth_is_never_taken_from_the_wrong_units_or_terms():
    y, weights = np.random.default_rng(0).normal(size=40), np.arange(40) < 20
    outcomes = pd.DataFrame({0: y, 1: y + 2 * weights}, index=np.arange(40) + 1001)

    def truth(estimator):
        sim = ar.simulate(ar.designs.Bernoulli(), outcomes, estimator, replications=2, rng=0)
        return sim.summary()["truth"].droplevel(0)

    by_place = truth(lambda t: ar.IPW(t["y"].array, t["arm"].array, 0.5, weights=weights))
    assert by_place.item() == pytest.approx(2)
    assert np.isnan(
        truth(lambda t: ar.IPW(t["y"], t["arm"], 0.5).fit(reference=1).params)["0 vs 1"]
    )
    with pytest.raises(ValueError, match="other outcomes"):
        truth(lambda t: ar.IPW(np.exp(t["y"]), t["arm"], 0.5))


def test_a_difference_in_means_of_too_few_units_is_counted():
    outcomes = {0: np.arange(5.0), 1: np.arange(5.0) + 1}
    row = ar.simulate(ar.designs.Bernoulli(), outcomes, "dim", replications=100, rng=0).summary()
    assert 0 < row["no.estimate"].item() < row["no.interval"].item() < 100


@pytest.mark.parametrize(
    ("name", "cov_type"), [("lin", "HC2"), ("lin:superpopulation", "superpopulation")]
)
@pytest.mark.parametrize("case", ["rerandomization", "Pocock-Simon, three arms"])
def test_lin_equals_the_public_model(case, name, cov_type):
    def regression(trial):
        model = ar.FullSampleAdjustment(trial["y"], trial["arm"], trial[["age", "sex", "site"]])
        return model.fit(cov_type=cov_type, use_t=cov_type == "HC2")

    outcomes, exog, groups = CASES[case].population(80)
    options = {"exog": exog, "groups": groups, "replications": 4, "rng": 0}
    by_name = ar.simulate(CASES[case].design, outcomes, {"x": name}, **options)
    by_model = ar.simulate(CASES[case].design, outcomes, {"x": regression}, **options)
    assert by_name.draws.notna().all(axis=None)
    pd.testing.assert_frame_equal(by_name.draws, by_model.draws, rtol=1e-9)


def test_lin_counts_the_draws_that_it_cannot_fit():
    x, y = np.random.default_rng(0).normal(size=(2, 8))
    coin, outcomes = ar.designs.Bernoulli(), {0: y, 1: y + 1}
    estimators = {"lin": "lin", "treated": lambda trial: (trial["arm"] == 1).sum()}
    draws = ar.simulate(coin, outcomes, estimators, exog=x, replications=40, rng=0).draws
    lin, treated = (draws.query(f"estimator == '{name}'")["estimate"] for name in estimators)
    assert lin.isna().any()
    assert lin.notna().tolist() == treated.between(3, 5).tolist()
    with pytest.raises(ValueError, match="'lin' needs covariates"):
        ar.simulate(coin, outcomes, "lin")
    with pytest.raises(ValueError, match="HC2"):
        ar.simulate(coin, outcomes, "lin:pooled", exog=x)
