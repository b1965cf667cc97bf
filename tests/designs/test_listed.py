import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from adaptrand._kernels import listed
from adaptrand.designs._allocation import all_assignments


@given(best=st.integers(1, 15), dim=st.integers(1, 3), seed=st.integers(0, 2**32))
def test_many_histories_at_once_equal_one_at_a_time(best, dim, seed):
    rng, arm = np.random.default_rng(seed), all_assignments((3, 2, 1))
    sums, offsets = rng.normal(size=(dim, len(arm))).round(1), rng.normal(size=(35, dim)).round(1)
    accepted, sizes, marginals = listed.accept(arm, 3, sums, offsets, best, np.inf)
    for path, offset in enumerate(offsets):
        own, size, alone = listed.accept(arm, 3, sums, offset[None], best, np.inf)
        assert size[0] == sizes[path] and np.array_equal(alone[0], marginals[path])
        assert np.array_equal(own[0, : size[0]], accepted[path, : size[0]])
