"""Estimators that arrive fitted, or with randomness that get_params does not show."""

import numpy as np
import pytest
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import ExtraTreeRegressor

import adaptrand as ar
from adaptrand.exceptions import PrefittedLearnerWarning
from adaptrand.learners._estimators import seeded_clone

Frozen = pytest.importorskip("sklearn.frozen").FrozenEstimator
RNG = np.random.default_rng(0)
X, ARM = RNG.normal(size=(80, 2)), RNG.permutation(80) % 2
Y = ARM + X[:, 0] + RNG.normal(size=80)
FITTED = Ridge().fit(X, Y)
MODELS = [
    lambda learner: ar.AIPW(Y, ARM, 0.5, X, learner=learner),
    lambda learner: ar.CrossFit(Y, ARM, X, learner=learner, rng=0),
    lambda learner: ar.FullSampleAdjustment(Y, ARM, X, learner=learner),
]


class Stubborn(ExtraTreeRegressor):
    def __sklearn_clone__(self):
        return self


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "learner",
    [
        Frozen(FITTED),
        Frozen(make_pipeline(StandardScaler(), Ridge()).fit(X, Y)),
        make_pipeline(StandardScaler(), Frozen(FITTED)),
        VotingRegressor([("old", Frozen(FITTED)), ("new", Ridge())]),
        StackingRegressor([("old", Frozen(FITTED))], Ridge(), cv="prefit"),
        GridSearchCV(Pipeline([("m", Ridge())]), {"m": [Frozen(FITTED)]}, cv=2),
        Stubborn(max_depth=1).fit(X, Y),
    ],
)
def test_a_fit_that_survives_cloning_is_reported(model, learner):
    with pytest.warns(PrefittedLearnerWarning, match="other units"):
        summary = " ".join(str(model(learner).fit().summary()).split())
    assert "beforehand" in summary
    assert "refitted" not in summary


@pytest.mark.filterwarnings("error::adaptrand.exceptions.PrefittedLearnerWarning")
@pytest.mark.parametrize("model", MODELS)
def test_harmless_fits_are_quiet(model):
    model(FITTED).fit()
    model(make_pipeline(Frozen(StandardScaler().fit(X)), FunctionTransformer(), FITTED)).fit()


def test_a_grid_is_seeded_without_moving_other_seeds():
    tree, folds, own = ExtraTreeRegressor(), KFold(shuffle=True), ExtraTreeRegressor(random_state=7)
    grid = [{"m": (tree, own), "cv": np.array([folds]), "m__random_state": [None]}]
    search = GridSearchCV(Pipeline([("m", ExtraTreeRegressor())]), grid)
    model = seeded_clone(search, 3)
    (seeded,) = model.param_grid
    assert model.estimator["m"].random_state == np.random.default_rng(3).integers(2**31)
    seeds = seeded["m"][0].random_state, seeded["cv"][0].random_state, *seeded["m__random_state"]
    assert all(isinstance(seed, int) for seed in seeds)
    assert seeded["m"][1].random_state == 7
    assert [tree.random_state, folds.random_state, *grid[0]["m__random_state"]] == [None] * 3


def test_an_estimator_that_is_its_own_clone_is_left_alone():
    learner = Stubborn()
    seeded_clone(learner, 0).fit(X, Y)
    assert vars(learner) == vars(Stubborn())
