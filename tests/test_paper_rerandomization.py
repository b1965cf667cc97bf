"""Section 6.2 of Li and Zhao (2026): 200 blocks of 8, the best 7 of 70 assignments."""

import numpy as np
import pytest

import adaptrand as ar

RNG = np.random.default_rng(0)
X = RNG.normal(size=1600)
OUTCOMES = dict.fromkeys([0, 1], 5 * X + RNG.normal(size=1600))


def test_sequential_rerandomization():
    design, groups = ar.designs.SequentialRerandomization(best=7), np.arange(1600) // 8
    row = ar.simulate(design, OUTCOMES, exog=X, groups=groups, rng=1).summary().iloc[0]
    # Populations drawn from this model have RMSEs from 0.069 to 0.077, which is the paper's.
    slack = 3 * row["rmse.mcse"]
    assert 0.069 - slack < row["rmse"] < 0.077 + slack
    assert abs(row["coverage"] - 0.95) < 3 * row["coverage.mcse"]
    # The effect is constant, so the variance estimate is unbiased.
    assert abs(row["length"] / 3.92 - row["rmse"]) < slack


def test_complete_randomization():
    sim = ar.simulate(ar.designs.CompleteRandomization(), OUTCOMES, "ipw:within", rng=1)
    # The paper's figure has its own Monte Carlo error, and each population its own spread.
    tolerance = 3 * np.sqrt(2 / 2000 + 2 / 3200)
    assert sim.summary()["rmse"].iloc[0] == pytest.approx(0.262, rel=tolerance)
