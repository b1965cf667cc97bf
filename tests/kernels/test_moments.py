import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from adaptrand._kernels.moments import Moments
from adaptrand.inference._pipeline import from_moments
from tests.inference import twin


@pytest.mark.parametrize("cov_type", ["score", "residual", "score-b", "residual-b"])
@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 4), st.booleans(), st.booleans())
def test_pickled_and_merged_pieces_match_the_twin(cov_type, seed, k, largest, weighted, adjusted):
    y, arm, e, m, groups, w = twin.random_log(seed, n_arms=k, largest=largest)
    starts = np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
    settings = {
        "residual": "residual" in cov_type,
        "b_weighted": "-b" in cov_type,
        "total_weight": w.sum() if weighted else 0,
    }
    optional = (w if weighted else None, m if adjusted else None)
    first, second = Moments(k, **settings), Moments(k, **settings)
    first.add(arm, y, e, starts[1:7], *optional)
    second.add(arm, y, e, starts[6:], *optional)
    first = pickle.loads(pickle.dumps(first))
    first.merge(second)
    first.add(arm, y, e, starts[:2], *optional)

    result = from_moments(first)
    w = w if weighted else np.ones(len(y))
    means, cov = twin.fit(y, arm, e, m * adjusted, groups, w, cov_type)
    assert_allclose(result.means, means, atol=1e-12)
    assert_allclose(result.cov, cov, atol=1e-12)


@pytest.mark.parametrize("b_weighted", [False, True])
def test_a_level_of_1e9_leaves_contrasts_exact(b_weighted):
    y, arm, e, m, groups, _ = twin.random_log(0, n_groups=300)
    y, m = np.round(y * 64) / 64, np.round(m * 64) / 64  # so that adding 1e9 is exact
    starts = np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
    contrast = np.array([[-1.0, 1, 0], [0, -1, 1]])
    fits = []
    for shift in (0, 1e9):
        moments = Moments(3, b_weighted=b_weighted)
        moments.add(arm, y + shift, e, starts, None, m + shift)
        fits.append(from_moments(moments))
    assert_allclose(fits[1].contrast(contrast), fits[0].contrast(contrast), rtol=1e-10)
    assert_allclose(fits[1].contrast_cov(contrast), fits[0].contrast_cov(contrast), rtol=1e-10)


def test_bad_arrays_never_reach_the_c_code():
    ones, arm = np.ones(2), np.array([0, 1])
    for arguments, message in [
        ((arm + 1, ones, ones, np.arange(3)), "out of range"),
        ((arm, ones, ones, np.arange(4)), "outside"),
        ((arm, ones, ones, np.array([0, 5, 2])), "increase"),
        ((arm, ones, ones[:1], np.arange(3)), "shapes"),
    ]:
        with pytest.raises(ValueError, match=message):
            Moments(2).add(*arguments)
    with pytest.raises(ValueError, match="same settings"):
        Moments(2).merge(Moments(3))
    with pytest.raises(ValueError, match="total_weight"):
        Moments(2, b_weighted=True).add(arm, ones, ones, np.arange(3), ones)
