import numpy as np
import pytest

import adaptrand as ar
from tests.learners import orders
from tests.learners.precision import CASES

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("case", [case[:3] for case in CASES], ids=str)
def test_sixteen_orders_remove_the_seed_and_match_lin(case):
    seed, ratio, ratio_se, coverage = orders.compare(*case, 400)
    assert seed < 0.12 * (1 + 2 / np.sqrt(2 * 100))
    assert ratio <= 1.05 + 2 * ratio_se
    assert coverage >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 400)


def test_a_forest_still_covers():
    forest = pytest.importorskip("sklearn.ensemble").RandomForestRegressor(3)
    learner, rng, covered = ar.learners.Sklearn(forest, growth=2), np.random.default_rng(0), []
    for _ in range(runs := 100):
        y, arm, x = orders.trial(rng, 160, 3, 0.5)
        fit = ar.AIPW(
            y, arm, "shares", x, learner=learner, order="random", n_orders=16, rng=rng
        ).fit()
        covered.append(abs(fit.params.item() - 1) < 1.959964 * fit.bse.item())
    assert np.mean(covered) >= 0.95 - 2 * np.sqrt(0.95 * 0.05 / runs)
