"""Every learner sees the past, within its window, and nothing else."""

import math
import pickle
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import SGDRegressor
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import ExtraTreeRegressor

import adaptrand as ar
from adaptrand.learners import Custom, Linear, RunningMean, Sklearn, Window
from tests.learners.trials import LastSeen, simulate

pytestmark = pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning")

WINDOWED = {
    "mean": RunningMean,
    "linear": Linear,
    "custom": lambda window: Custom(LastSeen(), window=window),
    "tree": lambda window: Sklearn(ExtraTreeRegressor(), window=window, min_samples=3),
    "pooled": lambda window: Sklearn(ExtraTreeRegressor(), window=window, pooled=True),
    "knn": lambda window: Sklearn(KNeighborsRegressor(4), window=window, min_samples=2),
    "classifier": lambda window: Sklearn(GaussianNB(), window=window, min_samples=4),
}
LEARNERS = {
    f"{name}-{window}": make(window)
    for name, make in WINDOWED.items()
    for window in (None, 30, Window(4, 0.5))
}
LEARNERS["partial"] = Sklearn(SGDRegressor(), partial_fit=True)
LEARNERS["classifier-partial"] = Sklearn(GaussianNB(), partial_fit=True, pooled=True)
seeds, group_sizes = st.integers(0, 10**6), st.sampled_from([1, 3, 12])
few = settings(max_examples=4, deadline=None)


def trial_for(name, seed, largest):
    trial = simulate(seed, 60, largest=largest)
    return trial._replace(y=(trial.y > 0) * 1.0) if name.startswith("classifier") else trial


@pytest.mark.parametrize("name", LEARNERS)
@few
@given(seeds, group_sizes, st.floats(0.3, 0.95), st.sampled_from(["backfill", 0.5]))
def test_no_look_ahead(name, seed, largest, where, start):
    trial, other = trial_for(name, seed, largest), trial_for(name, seed + 1, largest)
    sizes = np.diff(trial.starts)
    groups, t = np.repeat(np.arange(len(sizes)), sizes), int(where * len(sizes))

    def predictions(y, arm):
        options = {"learner": LEARNERS[name], "groups": groups, "start": start}
        return ar.AIPW(y, arm, 0.5, trial.exog, **options).fit().predictions.to_numpy()

    before = predictions(trial.y, trial.arm)
    later = groups >= t
    after = predictions(np.where(later, other.y, trial.y), np.where(later, other.arm, trial.arm))
    kept = (groups <= t) & (groups >= (start == "backfill"))
    np.testing.assert_array_equal(after[kept], before[kept])


def assert_only_the_window_counts(name, window, seed, largest):
    trial, other = trial_for(name, seed, largest), trial_for(name, seed + 1, largest)
    learner = WINDOWED[name](window)
    before = learner.predict(*trial)
    c, beta = (window.c, window.beta) if isinstance(window, Window) else (window, 0)
    for t in np.random.default_rng(seed).integers(len(trial.starts) // 2, len(trial.starts) - 1, 2):
        first, end = trial.starts[t : t + 2]
        old = np.arange(len(trial.y)) < first - max(1, math.floor(c * (first + 1) ** beta))
        changed = trial._replace(
            exog=np.where(old[:, None], 1e3 * other.exog, trial.exog),
            arm=np.where(old, other.arm, trial.arm),
            y=np.where(old, other.y * (1 if name == "classifier" else 1e9), trial.y),
        )
        np.testing.assert_array_equal(learner.predict(*changed)[first:end], before[first:end])


@pytest.mark.parametrize("name", ["mean", "linear", "custom"])
@given(
    seeds, group_sizes, st.integers(1, 40) | st.builds(Window, st.floats(0.1, 5), st.floats(0, 0.9))
)
def test_any_window_hides_older_units(name, seed, largest, window):
    assert_only_the_window_counts(name, window, seed, largest)


@pytest.mark.parametrize("name", ["tree", "pooled", "knn", "classifier"])
@few
@given(seeds, group_sizes, st.sampled_from([24, Window(4, 0.5)]))
def test_a_window_hides_older_units_from_estimators(name, seed, largest, window):
    assert_only_the_window_counts(name, window, seed, largest)


@pytest.mark.parametrize("make", [RunningMean, Linear])
@given(seeds, group_sizes, st.sampled_from([None, 1, 7, 40, Window(2, 0.6)]), st.floats(0, 1))
def test_chunks_and_pickling_change_nothing(make, seed, largest, window, share):
    x, arm, y, starts, n_arms = simulate(seed, n_arms=3, largest=largest)
    y, learner = y + 1e9, make(window)
    cuts = np.union1d(starts[np.random.default_rng(seed).random(len(starts)) < share], [0, len(y)])
    state, parts = learner.begin(n_arms, 3), []
    for a, b in pairwise(cuts):
        parts.append(state.run(x[a:b], arm[a:b], y[a:b], starts[(starts >= a) & (starts <= b)] - a))
        state = pickle.loads(pickle.dumps(state))
    np.testing.assert_array_equal(np.vstack(parts), learner.predict(x, arm, y, starts, n_arms))


@pytest.mark.parametrize("learner", [RunningMean(), RunningMean(40), Linear(), Linear(40)], ids=str)
def test_the_state_does_not_grow(learner):
    state, chunk, sizes = learner.begin(2, 3), simulate(0, 400)[:4], []
    for _ in range(10):
        state.run(*chunk)
        sizes.append(len(pickle.dumps(state)))
    assert max(sizes) < 1.05 * sizes[0]


@pytest.mark.parametrize("make", WINDOWED.values())
@pytest.mark.parametrize("window", [0, 2.5, True, "10"])
def test_bad_windows(make, window):
    with pytest.raises(ValueError, match="window"):
        make(window)


def test_bad_growing_windows():
    with pytest.raises(ValueError, match="beta"):
        Window(1, 1)
    with pytest.raises(ValueError, match="c must"):
        Window(0, 0.5)
