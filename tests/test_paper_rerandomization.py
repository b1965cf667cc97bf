"""Section 6.2 of Li and Zhao (2026): 200 blocks of 8, the best 7 of 70 assignments."""

import numpy as np
import pytest

import adaptrand as ar


def test_section_6_2():
    rng, replications = np.random.default_rng(0), 1000
    x, groups = rng.normal(size=1600), np.arange(1600) // 8
    y = 5 * x + rng.normal(size=1600)
    design = ar.designs.SequentialRerandomization(best=7)
    units, state = design._units(x, groups), design._begin(replications)
    draws = []
    for step in design._steps(state, units):
        draws.append(design._draw(state, step, rng))
        design._advance(state, step, draws[-1])
    arm, table = (np.concatenate(parts, axis=1) for parts in zip(*draws, strict=True))
    fits = [ar.IPW(y, a, p, groups=groups).fit() for a, p in zip(arm, table, strict=True)]
    error, se = np.array([(fit.params.iloc[0], fit.bse.iloc[0]) for fit in fits]).T
    rmse = np.sqrt(np.mean(error**2))
    # Populations drawn from this model have RMSEs from 0.069 to 0.077, which is the paper's.
    slack = 3 / np.sqrt(2 * replications)
    assert 0.069 * (1 - slack) < rmse < 0.077 * (1 + slack)
    assert abs(np.mean(abs(error) < 1.96 * se) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / replications)
    # The effect is constant, so the variance estimate is unbiased.
    assert se.mean() == pytest.approx(rmse, rel=slack)
    complete = [2 * np.mean(y * rng.permutation(np.tile([-1, 1], 800))) for _ in fits]
    # The paper's figure has its own Monte Carlo error, and each population its own spread.
    assert np.std(complete) == pytest.approx(0.262, rel=3 * np.sqrt(2 / 2000 + 2 / 3200))
