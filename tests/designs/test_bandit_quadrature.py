"""Probabilities of being best, against scipy's adaptive quadrature and exact values."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special

from adaptrand._kernels.bandit import chance_of_best
from tests.designs import plain_best

DEVIATIONS = np.array([-9, -5, -2, 0, 2, 5, 9])


def by_rows(first, second, is_beta):
    rows = np.stack([first, second], axis=-1).reshape(-1, first.shape[-1], 2)
    return np.reshape([chance_of_best(pairs, is_beta) for pairs in rows], first.shape)


def beta_best(a, b):
    return by_rows(a, b, True)


def gaussian_best(mean, sd):
    return by_rows(mean, sd, False)


def break_points(centre, sd):
    """Points across each density. The cases with many arms have equal widths, and need fewer."""
    points = np.unique(centre + sd * DEVIATIONS[:, None])
    return [*points[:: max(1, len(sd) // 4)], points[-1]]


def adaptive(density, cdf, breaks):
    def integrand(x):
        others = np.where(np.eye(len(below := cdf(x)), dtype=bool), 1, below).prod(axis=1)
        return density(x) * others

    pieces = pairwise(np.unique(breaks))
    return sum(
        integrate.quad_vec(integrand, *ends, epsabs=1e-12, epsrel=1e-9)[0] for ends in pieces
    )


def gaussian_reference(mean, sd):
    return adaptive(
        lambda x: np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi)),
        lambda x: special.ndtr((x - mean) / sd),
        break_points(mean, sd),
    )


def beta_reference(a, b):
    """On the log odds, since a prior below 1 puts mass nearer to 0 and 1 than floats can tell."""

    def kernel(u):
        # Log odds are measured from the mode, to avoid cancellation at a million observations.
        up, down = special.log_expit(u) - log_up, special.log_expit(-u) - log_down
        return np.exp(a * up + b * down)

    def cdf(u):
        near, far = (a, b) if u < 0 else (b, a)
        if abs(u) < 600:
            tail = special.betainc(near, far, special.expit(-abs(u)))
        else:
            tail = np.exp(-near * abs(u) - np.log(near) - special.betaln(a, b))
        return tail if u < 0 else 1 - tail

    mode, sd = np.log(a / b), np.sqrt(special.polygamma(1, a) + special.polygamma(1, b))
    log_up, log_down = special.log_expit(mode), special.log_expit(-mode)
    powers = 2.0 ** np.arange(np.log2(20 + 40 / min(*a, *b)) + 1)
    breaks = np.unique([*break_points(mode, sd), *powers, *-powers])
    pieces = pairwise(breaks)
    area = sum(integrate.quad_vec(kernel, *ends, epsabs=1e-14, epsrel=1e-9)[0] for ends in pieces)
    return adaptive(lambda u: kernel(u) / area, cdf, breaks)


def binomial_posteriors(n, rate, prior):
    successes = np.random.default_rng(0).binomial(n, rate)
    return successes + prior, n - successes + prior


BETA = {
    "a million each, 50 arms": binomial_posteriors(10**6, np.full(50, 0.3), 1.0),
    "a million in all, 50 arms": binomial_posteriors(20_000, np.full(50, 0.01), 0.5),
    "very different widths": ([1, 3, 400, 6e5, 6.001e5], [1, 2, 300, 4e5, 4e5]),
    "no successes": ([1, 1, 1], [1e6, 2e6, 1e5]),
    "no successes, Jeffreys": ([0.5, 0.5, 1.5], [1e6, 10.5, 1e6]),
    "no failures, small prior": ([1e6, 0.01, 7.01], [0.01, 0.01, 0.01]),
    "tiny prior": ([1e-3, 1e-3, 1.001], [1e-3, 5.001, 1e6]),
    "overwhelming": ([9e5, 1e5], [1e5, 9e5]),
}
GAUSSIAN = {
    "a million each, 50 arms": (np.random.default_rng(0).normal(5, 1e-3, 50), np.full(50, 1e-3)),
    "very different widths": ([0, 1, 1.001, 0.9, -50], [100, 1e-3, 1e-6, 1, 30]),
    "two arms": ([0.3, 0], [1e-3, 2]),
    "overwhelming": ([0, 100, 100.001], [1e-3, 1e-3, 1e-3]),
}


@pytest.mark.parametrize("case", BETA)
def test_beta_agrees_with_adaptive_quadrature(case):
    a, b = np.array(BETA[case], dtype=float)
    assert np.abs(beta_best(a, b) - beta_reference(a, b)).max() < 1e-10


@pytest.mark.parametrize("case", GAUSSIAN)
def test_gaussian_agrees_with_adaptive_quadrature(case):
    mean, sd = np.array(GAUSSIAN[case], dtype=float)
    assert np.abs(gaussian_best(mean, sd) - gaussian_reference(mean, sd)).max() < 1e-10


@pytest.mark.parametrize("n_cases", [3, pytest.param(40, marks=pytest.mark.slow)])
def test_random_posteriors(n_cases):
    rng = np.random.default_rng(1)
    for _ in range(n_cases):
        n, rate = 10 ** rng.uniform(-1, 6, rng.integers(3, 7)), rng.beta(0.3, 0.3)
        a, b = binomial_posteriors(n.astype(int), rate, 10 ** rng.uniform(-2, 1))
        assert np.abs(beta_best(a, b) - beta_reference(a, b)).max() < 1e-10
        mean, sd = rng.normal(size=len(n)) / np.sqrt(n), 1 / np.sqrt(n)
        assert np.abs(gaussian_best(mean, sd) - gaussian_reference(mean, sd)).max() < 1e-10


@pytest.mark.parametrize("n_arms", [2, 5, 50, 500])
def test_powers_of_uniforms_win_in_proportion(n_arms):
    rng = np.random.default_rng(2)
    a = 10 ** (rng.uniform(-5, 11, (20, 1)) + rng.uniform(-1, 1, (20, n_arms)))
    exact = a / a.sum(axis=1, keepdims=True)
    assert np.abs(beta_best(a, np.ones_like(a)) - exact).max() < 1e-12


def test_one_variable_against_a_uniform_wins_by_its_mean():
    a, b = 10 ** np.random.default_rng(3).uniform(-6, 12, (2, 3000))
    best = beta_best(np.c_[a, np.ones_like(a)], np.c_[b, np.ones_like(a)])
    assert np.abs(best[:, 0] - a / (a + b)).max() < 1e-9


def test_three_normals_with_one_mean_follow_the_arcsine_formula():
    sd = 10 ** np.random.default_rng(4).uniform(-8, 2, (500, 3))
    first, second, third = sd.T**2
    angle = np.arctan2(first, np.sqrt(first * second + first * third + second * third))
    best = gaussian_best(np.full_like(sd, 1e9), sd)
    assert np.abs(best[:, 0] - (0.25 + angle / (2 * np.pi))).max() < 1e-12


@pytest.mark.parametrize("n_arms", [2, 3, 4, 12])
def test_the_kernel_agrees_with_its_numpy_twin(n_arms):
    rng = np.random.default_rng(5)
    n = (10 ** (rng.uniform(-1, 4, (400, 1)) + rng.uniform(0, 1, (400, n_arms)))).astype(int)
    a, b = binomial_posteriors(n, rng.beta(0.5, 0.5, (400, 1)), 10 ** rng.uniform(-6, 1, (400, 1)))
    assert np.abs(beta_best(a, b) - plain_best.beta_best(a, b)).max() < 1e-12
    mean, sd = rng.normal(size=n.shape) / np.sqrt(n + 1), 1 / np.sqrt(n + 1e-4)
    assert np.abs(gaussian_best(mean, sd) - plain_best.gaussian_best(mean, sd)).max() < 1e-12
