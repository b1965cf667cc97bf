"""Regression from cross-products, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

import adaptrand as ar
from adaptrand.inference.core import least_squares, orthonormal

N = 120


def exact_lin(y, arm, x):
    """Lin's estimate and its HC2 variance, by Gram-Schmidt without any rounding."""
    rational = np.vectorize(Fraction, otypes=[object])
    y, x = rational(y), rational(x)
    centred, means, variance = x - x.sum(axis=0) / len(x), [], 0
    for z in (0, 1):
        own, outcome = centred[arm == z], y[arm == z]
        # The last entry follows the point that is predicted: the whole sample's mean.
        done = []
        for column in (np.full(len(own) + 1, Fraction(1)), *(np.append(c, 0) for c in own.T)):
            for q, length in done:
                column = column - q * (q[:-1] @ column[:-1] / length)
            done.append((column, column[:-1] @ column[:-1]))
        loads = sum(q[:-1] * (q[-1] / length) for q, length in done)
        leverages = sum(q[:-1] ** 2 / length for q, length in done)
        residuals = outcome - sum(q[:-1] * (q[:-1] @ outcome / length) for q, length in done)
        means.append(loads @ outcome)
        variance += sum(map(float, (loads * residuals) ** 2 / (1 - leverages)))
    return float(means[1] - means[0]), variance


@pytest.fixture(autouse=True)
def several_strips(monkeypatch):
    monkeypatch.setattr(least_squares, "_STRIP", 25)


@pytest.mark.parametrize("gap", [1, 0.1, 0.05, 1e-3, 1e-6])
@pytest.mark.parametrize("where", ["everywhere", "in one arm"])
def test_error_grows_with_the_condition_and_not_its_square(gap, where):
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(N, 3)), np.arange(N) % 2
    y = x.sum(axis=1) + arm + rng.normal(size=N)
    rows = slice(None) if where == "everywhere" else arm == 1
    x[rows, 1] = x[rows, 0] + gap * x[rows, 1]
    x = (x + np.array([0, 0, 1e9])) * [2.0**-600, 2.0**600, 1]
    estimate, variance = exact_lin(y, arm, x)
    fit = ar.FullSampleAdjustment(y, arm, x).fit(cov_type="HC2")
    tolerance = 1000 * np.finfo(float).eps / gap
    assert fit.params.iloc[0] == pytest.approx(estimate, rel=tolerance, abs=0)
    assert fit.bse.iloc[0] ** 2 == pytest.approx(variance, rel=tolerance, abs=0)


@pytest.mark.parametrize("gap", [0, 1e-9, 1.2e-7, 1.6e-7, 1e-5, 1])
def test_rank_is_that_of_the_singular_values(gap):
    x = np.random.default_rng(1).normal(size=(N, 4))
    x[:, 1], x[:, 3] = x[:, 0] + gap * x[:, 1], 7
    standard = (x[:, :3] - x[:, :3].mean(axis=0)) / x[:, :3].std(axis=0)
    rank = np.sum(np.linalg.svd(standard, compute_uv=False) > 1e-7 * np.sqrt(N))
    basis = orthonormal(x)
    np.testing.assert_allclose(basis @ basis.T / N, np.eye(rank), atol=1e-8)
