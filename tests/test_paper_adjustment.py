"""Table 1 and the reweighting example of Li and Zhao (2026). Run with -m slow -s for the tables."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.tree import DecisionTreeRegressor

import adaptrand as ar

pytestmark = pytest.mark.slow

N, PAPER_REPLICATIONS = 2000, 1000
FIGURES = ["mse", "coverage", "length"]
OLS = {
    "ipw": (0.023, 0.963, 0.607),
    "sm": (0.020, 0.962, 0.581),
    "aipw1": (0.002, 0.996, 0.254),
    "aipw2": (0.002, 0.945, 0.185),
    "all": (0.002, 0.946, 0.175),
    "cf1": (0.002, 0.998, 0.284),
    "cf2": (0.002, 0.948, 0.175),
}
FOREST = {
    "aipw1": (0.003, 0.994, 0.266),
    "aipw2": (0.003, 0.965, 0.214),
    "all": (0.002, 0.687, 0.099),
    "cf1": (0.002, 1.000, 0.330),
    "cf2": (0.002, 0.965, 0.204),
}


def strategies(y, arm, x, learner, seed):
    past = None
    if learner is not None:
        past = ar.learners.Sklearn(learner, growth=1.5, progress=False, rng=seed)
    adaptive = ar.AIPW(y, arm, 0.5, x, learner=past)
    return {
        "ipw": ar.IPW(y, arm, 0.5).fit(),
        "sm": ar.DifferenceInMeans(y, arm).fit(),
        "aipw1": adaptive.fit(cov_type="score"),
        "aipw2": adaptive.fit(cov_type="residual"),
        "all": ar.FullSampleAdjustment(y, arm, x, learner=learner, rng=seed).fit(),
        "cf1": ar.CrossFit(y, arm, x, learner=learner, bonferroni=True, rng=seed).fit(),
        "cf2": ar.CrossFit(y, arm, x, learner=learner, rng=seed).fit(),
    }


def simulate(learner, replications, n_errors=1):
    """One population, and many assignments of it.

    The paper's text gives the arms independent errors, but its table is that of a shared one.
    """
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    potential = 1 + np.outer(x, [2, 4]) + rng.normal(size=(N, n_errors))
    effect = np.diff(potential.mean(axis=0)).item()
    rows = []
    for seed in range(replications):
        arm = rng.integers(2, size=N)
        for name, fit in strategies(potential[np.arange(N), arm], arm, x, learner, seed).items():
            low, high = fit.conf_int().iloc[0]
            rows.append((name, (fit.params.iloc[0] - effect) ** 2, low < effect < high, high - low))
    return pd.DataFrame(rows, columns=["name", *FIGURES]).groupby("name").mean()


def check_against(published, measured, replications):
    paper = pd.DataFrame(published, index=FIGURES).T
    ours = measured.loc[paper.index]
    print(f"\n{pd.concat({'measured': ours, 'paper': paper}, axis=1).round(4)}")
    monte_carlo = 1 / replications + 1 / PAPER_REPLICATIONS
    # A population's variance has relative variance 2 / N, and the paper drew another population.
    population = 2 * 2 / N
    pooled = np.average(
        [ours.coverage, paper.coverage], axis=0, weights=[replications, PAPER_REPLICATIONS]
    )
    errors = {
        "mse": np.maximum(ours.mse, paper.mse) * np.sqrt(2 * monte_carlo + population),
        "coverage": np.sqrt(pooled * (1 - pooled) * monte_carlo),
        "length": paper.length * np.sqrt(population) / 2,
    }
    too_far = (ours - paper).abs() > 3 * pd.DataFrame(errors) + 0.0005  # printed to 3 decimals
    assert not too_far.any(axis=None), too_far


def test_table_1_ols():
    check_against(OLS, simulate(None, 1000), 1000)


def test_independent_errors_make_the_intervals_conservative():
    measured = simulate(None, 300, n_errors=2).loc[["aipw2", "all", "cf2"]]
    print(f"\n{measured.round(4)}")
    # The variance is 4 / N times that of the mean of the two errors; its estimate is twice that.
    np.testing.assert_allclose(measured.mse, 2 / N, rtol=3 * np.sqrt(2 / 300 + 2 / N))
    np.testing.assert_allclose(measured.length, 3.92 * np.sqrt(4 / N), rtol=3 / np.sqrt(2 * N))


class Forest(RegressorMixin, BaseEstimator):
    """R's randomForest on one covariate: it splits nodes of more than 5 bootstrap draws.

    RandomForestRegressor counts distinct units instead, and so grows shallower trees.
    """

    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, x, y):
        rng = np.random.default_rng(self.random_state)
        tree = {"min_samples_split": 6, "random_state": np.random.RandomState(0)}
        x = x.astype(np.float32)
        with config_context(skip_parameter_validation=True):
            self.trees_ = [
                DecisionTreeRegressor(**tree).fit(x[rows], y[rows], check_input=False)
                for rows in rng.integers(len(y), size=(30, len(y)))
            ]
        return self

    def predict(self, x):
        x = x.astype(np.float32)
        return np.mean([tree.tree_.predict(x).ravel() for tree in self.trees_], axis=0)


def test_table_1_forest():
    measured = simulate(Forest(), 200)
    check_against(FOREST, measured, 200)
    assert measured.coverage["all"] < 0.8
    assert measured.coverage["aipw2"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 200)


def test_adaptive_weights_are_biased_under_drift():
    rng, n, replications = np.random.default_rng(0), 200, 1000
    potential = rng.normal(np.outer(np.arange(1, n + 1), [1, 2]))
    sums, counts = np.zeros((2, replications, 2))
    arm, p = np.zeros((n, replications), dtype=int), np.full((n, replications), 0.5)
    for t in range(n):
        if t >= 50:
            p[t] = np.where(np.diff(sums / counts)[:, 0] > 0, 0.8, 0.2)
        arm[t] = rng.random(replications) < p[t]
        sums[np.arange(replications), arm[t]] += potential[t, arm[t]]
        counts[np.arange(replications), arm[t]] += 1

    contrast = np.array([[1, 0], [0, 1], [-1, 1]])
    logs = [(potential[np.arange(n), a], a, {1: e}) for a, e in zip(arm.T, p.T, strict=True)]
    models = {
        (0.543, -0.286, -0.830): [ar.IPW(*log) for log in logs],
        (-9.034, 7.991, 17.025): [ar.AdaptiveWeights(*log, predictions=0) for log in logs],
    }
    for paper, fitted in models.items():
        errors = np.array([m.fit(contrast).params for m in fitted]) - contrast @ potential.mean(0)
        print(f"\n{type(fitted[0]).__name__}: bias {errors.mean(axis=0).round(2)}, paper {paper}")
        error = errors.std(axis=0) * np.sqrt(1 / replications + 1 / PAPER_REPLICATIONS)
        assert (np.abs(errors.mean(axis=0) - paper) < 3 * error).all()
