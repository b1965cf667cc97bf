import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV, LinearRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC

import adaptrand as ar
from adaptrand.exceptions import LearnerFallbackWarning
from adaptrand.learners import RunningMean, Sklearn
from adaptrand.learners._schedule import stages
from tests.learners.trials import simulate


@pytest.mark.parametrize("pooled", [False, True])
def test_matches_least_squares_on_the_past(pooled):
    x, arm, y, starts, _ = trial = simulate(0, n_arms=3, largest=5)
    predicted = Sklearn(LinearRegression(), growth=1, pooled=pooled).predict(*trial)
    for first, end in zip(starts[-6:-1], starts[-5:], strict=True):
        for z in range(3):
            past = np.flatnonzero(pooled | (arm[:first] == z))
            design = np.column_stack([x, np.eye(3)[arm]])
            beta = np.linalg.lstsq(design[past], y[past], rcond=None)[0]
            np.testing.assert_allclose(
                predicted[first:end, z], x[first:end] @ beta[:3] + beta[3 + z]
            )


def test_the_default_schedule_costs_a_few_full_fits():
    planned = stages(np.arange(10**5 + 1), 1.2, 1, None)
    assert len(planned) < 70
    assert sum(stage.past.stop for stage in planned) < 6.1 * 10**5


@pytest.mark.parametrize("estimator", [DummyRegressor(), DummyClassifier()])
def test_a_model_of_the_mean_is_the_running_mean(estimator):
    trial = simulate(1, 60, largest=3)
    trial = trial._replace(y=np.where((trial.y > 0) & (np.arange(60) > 20), 7.0, 2.0))
    predicted = Sklearn(estimator, growth=1, min_samples=1).predict(*trial)
    np.testing.assert_allclose(predicted, RunningMean().predict(*trial))


def test_partial_fit_sees_each_unit_once():
    trial = simulate(2)
    trial = trial._replace(y=(trial.y > 0) * 1.0)
    updated, refitted = (
        Sklearn(GaussianNB(), partial_fit=flag, min_samples=20).predict(*trial)
        for flag in (True, False)
    )
    np.testing.assert_allclose(updated, refitted, atol=1e-6)


def test_seeds_are_fixed_whatever_the_number_of_jobs():
    from joblib import parallel_config

    trial, forest = simulate(3, 60), make_pipeline(StandardScaler(), RandomForestRegressor(3))
    first = Sklearn(forest).predict(*trial)
    with parallel_config("threading"):
        np.testing.assert_array_equal(Sklearn(forest, n_jobs=2).predict(*trial), first)
    assert not np.array_equal(Sklearn(forest, rng=1).predict(*trial), first)
    assert forest[-1].random_state is None
    assert not hasattr(forest[-1], "estimators_")


@pytest.mark.slow
def test_worker_processes_give_the_same_result():
    trial, forest = simulate(3), RandomForestRegressor(5)
    parallel = Sklearn(forest, n_jobs=2).predict(*trial)
    np.testing.assert_array_equal(parallel, Sklearn(forest).predict(*trial))


def test_a_shuffling_splitter_is_seeded():
    trial, learner = simulate(4, 60), Sklearn(LassoCV(cv=KFold(2, shuffle=True)), growth=2)
    np.testing.assert_array_equal(learner.predict(*trial), learner.predict(*trial))


def test_the_running_mean_stands_in_until_there_are_enough_units():
    trial = simulate(5, 300)
    predicted = Sklearn(KNeighborsRegressor(20)).predict(*trial)
    same = predicted == RunningMean().predict(*trial)
    assert same[:30].all()
    assert not same[100:].any()
    with pytest.warns(LearnerFallbackWarning, match="needs 500 units"):
        Sklearn(Ridge(), min_samples=500).predict(*trial)
    with pytest.warns(LearnerFallbackWarning, match="n_neighbors"):
        Sklearn(KNeighborsRegressor(40)).predict(*simulate(5, 100))


@pytest.mark.parametrize("n", [40, 400])
def test_real_errors_are_raised(n):
    with pytest.raises(ValueError, match="alpha"):
        Sklearn(Ridge(alpha=-1)).predict(*simulate(6, n))


@pytest.mark.parametrize("pooled", [False, True])
def test_a_pipeline_selects_columns_by_name(pooled):
    x, arm, y, *_ = simulate(7, 300)
    table = pd.DataFrame({"site": np.where(x[:, 0] > 0, "north", "south"), "age": x[:, 1]})
    encode = make_column_transformer((OneHotEncoder(), ["site"]), remainder="passthrough")
    learner = Sklearn(make_pipeline(encode, Ridge()), pooled=pooled, growth=1.5)
    results = ar.AIPW(y, arm, 0.5, table, learner=learner).fit()
    assert results.bse.item() < 0.8 * ar.AIPW(y, arm, 0.5).fit().bse.item()


def test_a_bare_estimator_is_wrapped_and_named_and_runs_quietly(capsys):
    x, arm, y, *_ = simulate(8)
    bare = ar.AIPW(y, arm, 0.5, x, learner=Ridge()).fit()
    assert "Ridge() for each arm" in str(bare.summary())
    wrapped = ar.AIPW(y, arm, 0.5, x, learner=Sklearn(Ridge(), progress=False)).fit()
    assert bare.params.equals(wrapped.params)
    assert not capsys.readouterr().err
    ar.AIPW(y, arm, 0.5, x, learner=Sklearn(Ridge(), progress=True)).fit()
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (Ridge, {}, "not its class"),
        (StandardScaler(), {}, "fit, predict"),
        (LinearSVC(), {}, "predict_proba"),
        (Ridge(), {"partial_fit": True}, "no partial_fit"),
        (GaussianNB(), {"partial_fit": True, "window": 9}, "cannot forget"),
        (Ridge(), {"growth": 0.5}, "growth"),
        (Ridge(), {"every": 0}, "every"),
    ],
)
def test_bad_settings(estimator, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Sklearn(estimator, **options)
