import numpy as np
import pytest

import adaptrand as ar
from tests.benchmarks.baselines import tuned_numpy

pytestmark = pytest.mark.speed
X = np.random.default_rng(0).normal(size=(38, 5))
GROUPS = np.repeat([0, 1], [8, 30])
DESIGN = ar.designs.SequentialRerandomization(threshold=0.554)


@pytest.mark.benchmark(group="block of 30")
def test_ours(benchmark):
    benchmark(DESIGN.assign, X, groups=GROUPS, rng=1)


@pytest.mark.benchmark(group="block of 30")
def test_tuned_numpy(benchmark):
    plan = DESIGN.assign(X, groups=GROUPS, rng=1)
    treated = benchmark(tuned_numpy, X, plan["arm"].to_numpy()[:8], 0.554)
    np.testing.assert_allclose(treated, plan["p_1"][8:], atol=1e-12)
