import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from adaptrand._kernels import moments
from adaptrand.inference.core import COVARIANCES, Totals
from adaptrand.inference.data import Log
from tests.inference import twin

ACROSS = ["score", "residual", "score-b", "residual-b"]
SHAPES = st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 4), st.booleans(), st.booleans()


def as_log(y, arm, e, m, groups, w, k=3):
    starts = np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
    labels = pd.Index(groups[starts[:-1]])
    return Log(y, arm, e, starts, tuple(range(k)), True, w, predictions=m, group_labels=labels)


@pytest.mark.parametrize("cov_type", ACROSS)
@given(*SHAPES)
def test_pickled_and_merged_pieces_match_the_twin(cov_type, seed, k, largest, weighted, adjusted):
    y, arm, e, m, groups, w = twin.random_log(seed, n_arms=k, largest=largest)
    log = as_log(y, arm, e, m if adjusted else None, groups, w if weighted else None, k)
    first, second, third = (
        Totals.of_chunk([log.span(*ends)]) for ends in ((1, 6), (6, 14), (0, 1))
    )
    ways = [Totals.of([log])]
    if not (weighted and "-b" in cov_type):  # which needs the total weight in advance
        ways.append(pickle.loads(pickle.dumps(first)) + second + third)
    means, cov = twin.fit(y, arm, e, m * adjusted, groups, w if weighted else 1 + 0 * w, cov_type)
    for totals in ways:
        result = totals.estimate(COVARIANCES[cov_type])
        assert_allclose(result.means, means, atol=1e-12)
        assert_allclose(result.cov, cov, atol=1e-12)


@pytest.mark.parametrize("cov_type", ACROSS)
@given(*SHAPES)
def test_panels_have_the_covariance_of_their_sum(cov_type, seed, k, largest, weighted, adjusted):
    y, arm, e, m, groups, w = twin.random_log(seed, n_arms=k, largest=largest)
    logs = [
        as_log(f(y), arm, e, f(m) if adjusted else None, groups, w if weighted else None, k)
        for f in (np.sin, np.square, lambda v: np.sin(v) + v**2)
    ]
    both, total = (Totals.of(each).estimate(COVARIANCES[cov_type]) for each in (logs[:2], logs[2:]))
    assert_allclose(both.contrast_cov(np.hstack([np.eye(k)] * 2)), total.cov, atol=1e-10)


@pytest.mark.parametrize("cov_type", ["score", "score-b"])
def test_a_level_of_1e9_leaves_contrasts_exact(cov_type):
    y, arm, e, m, groups, _ = twin.random_log(0, n_groups=300)
    y, m = np.round(y * 64) / 64, np.round(m * 64) / 64  # so that adding 1e9 is exact
    contrast = np.array([[-1.0, 1, 0], [0, -1, 1]])
    fits = [
        Totals.of([as_log(y + shift, arm, e, m + shift, groups, None)]).estimate(
            COVARIANCES[cov_type]
        )
        for shift in (0, 1e9)
    ]
    assert_allclose(fits[1].contrast(contrast), fits[0].contrast(contrast), rtol=1e-10)
    assert_allclose(fits[1].contrast_cov(contrast), fits[0].contrast_cov(contrast), rtol=1e-10)


def test_bad_arrays_never_reach_the_c_code():
    ones, arm = np.ones(2), np.array([0, 1])
    for function, arguments, message in [
        (moments.score, (arm + 1, ones, ones, None, None), "out of range"),
        (moments.score, (arm, ones, ones[:1], None, None), "shapes"),
        (moments.score, (arm, ones, ones, None, np.ones((2, 3))), "shapes"),
        (moments.group_totals, (arm, ones, None, None, np.arange(4)), "outside"),
        (moments.group_totals, (arm, ones, None, None, np.array([0, 5, 2])), "outside"),
        (moments.cross_moments, (ones, ones, None, arm - 1), "out of range"),
        (moments.cross_moments, (np.ones((2, 3)), np.ones((2, 3)), None, None), "shapes"),
    ]:
        with pytest.raises(ValueError, match=message):
            function(*arguments, 2)
