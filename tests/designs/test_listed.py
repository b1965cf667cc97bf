from functools import partial
from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand._kernels import listed
from adaptrand.designs._allocation import all_assignments
from adaptrand.designs._rerandomization import stretch


@given(best=st.integers(1, 15), dim=st.integers(1, 3), seed=st.integers(0, 2**32))
def test_many_histories_at_once_equal_one_at_a_time(best, dim, seed):
    rng, arm = np.random.default_rng(seed), all_assignments((3, 2, 1))
    sums, offsets = rng.normal(size=(dim, len(arm))).round(1), rng.normal(size=(35, dim)).round(1)
    accepted, sizes, marginals = listed.accept(arm, 3, sums, offsets, best, np.inf)
    for path, offset in enumerate(offsets):
        own, size, alone = listed.accept(arm, 3, sums, offset[None], best, np.inf)
        assert size[0] == sizes[path] and np.array_equal(alone[0], marginals[path])
        assert np.array_equal(own[0, : size[0]], accepted[path, : size[0]])


@settings(max_examples=25, deadline=None)
@given(n_arms=st.integers(2, 3), width=st.integers(1, 8), seed=st.integers(0, 2**32))
def test_stretches_of_blocks_draw_what_single_blocks_do(n_arms, width, seed):
    rng = np.random.default_rng(seed)
    sizes = np.repeat([n_arms, 2 * n_arms, n_arms], rng.integers(1, 20, size=3))
    groups = np.arange(len(sizes)).repeat(sizes)
    x, y = rng.normal(size=(len(groups), width)).round(), rng.normal(size=(len(groups), n_arms))
    x = np.column_stack([x, 3 * x[:, 0], np.ones(len(x))])
    best = rng.integers(1, 6, size=len(sizes)).tolist()
    design = ar.designs.SequentialRerandomization(best=best, arms=range(n_arms))
    run = partial(ar.simulate, design, y, exog=x, groups=groups, replications=20, rng=seed)
    with mock.patch.object(stretch, "draw_stretch", wraps=stretch.draw_stretch) as spy:
        together = run().draws
    assert spy.called
    with mock.patch.object(stretch, "MOST_COVARIATES", 0):
        assert together.equals(run().draws)
