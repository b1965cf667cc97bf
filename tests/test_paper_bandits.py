"""Section 6.3 of Li and Zhao (2026), and the supplement's study of adaptive weights.

The paper's figures come from 1,000 replications too, so a difference has sqrt(2) times our error.
"""

import numpy as np
import pytest

import adaptrand as ar

OUTCOMES = np.random.default_rng(0).normal(np.outer(np.arange(1, 201), [1, 2]))


def agrees(row, measure, published):
    return abs(row[measure] - published) < 3 * np.sqrt(2) * row[f"{measure}.mcse"]


@pytest.mark.parametrize(
    ("delta", "coverage", "length"),
    [(0.2, 0.949, 95.909), (0, 0.945, 126.777), (-0.2, 0.886, 186.430), (-0.4, 0.754, 263.494)],
)
def test_vanishing_probabilities(delta, coverage, length):
    design = ar.designs.EpsilonGreedy(epsilon=2, decay=0.5 - delta, burn_in=50)
    row = ar.simulate(design, OUTCOMES, rng=0).summary().iloc[0]
    assert agrees(row, "coverage", coverage) and agrees(row, "length", length)
    assert abs(row["bias"]) < 3 * row["bias.mcse"]


@pytest.mark.slow
def test_adaptive_weights_are_biased_under_drift_and_ipw_is_not():
    def weighted(trial):
        return ar.AdaptiveWeights(trial["y"], trial["arm"], trial["propensity"], predictions=0)

    design = ar.designs.EpsilonGreedy(epsilon=0.4, burn_in=50)
    contrast = [[1, 0], [0, 1], [-1, 1]]
    table = ar.simulate(design, OUTCOMES, ["ipw", weighted], contrast=contrast, rng=0).summary()
    for term, bias in zip(["c0", "c1", "c2"], [-9.034, 7.991, 17.025], strict=True):
        assert agrees(table.loc["weighted", term], "bias", bias)
    assert (table.loc["ipw", "bias"].abs() < 3 * table.loc["ipw", "bias.mcse"]).all()
