from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaptrand.learners import RunningMean
from adaptrand.learners._resolve import resolve
from tests.inference import twin
from tests.learners.trials import simulate


@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 4), st.integers(0, 1))
def test_matches_the_twin(seed, n_arms, largest, unused):
    y, arm, _, _, groups, _ = twin.random_log(seed, n_arms=n_arms, largest=largest)
    starts = np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
    predicted = RunningMean().predict(None, arm, y, starts, n_arms + unused)
    expected = twin.running_mean(y, arm, groups, n_arms + unused)
    np.testing.assert_allclose(predicted[groups > 0], expected[groups > 0], atol=1e-12)


def test_resolve():
    assert resolve("mean", False) == resolve(None, False) == RunningMean()
    with pytest.raises(ValueError, match="Did you mean 'mean'"):
        resolve("maen", False)
    with pytest.raises(TypeError, match="learner"):
        resolve(3, False)


@given(st.integers(0, 10**6), st.integers(1, 70), st.integers(1, 5))
def test_a_window_gives_the_moving_average(seed, window, largest):
    _, arm, y, starts, _ = trial = simulate(seed, 60, n_arms=3, largest=largest)
    predicted = RunningMean(window).predict(*trial)
    for first, end in pairwise(starts[1:]):
        seen = slice(max(first - window, 0), first)
        means = [y[seen][(arm[seen] == z) | (z not in arm[seen])].mean() for z in range(3)]
        assert np.abs(predicted[first:end] - means).max() < 1e-12
