"""Valid simulated logs of many kinds, drawn without the package's designs."""

import numpy as np


def greedy_bandit(rng, outcomes, epsilon, burn_in=10):
    """Arms and every arm's probability, for outcomes that are replications x units x arms."""
    paths, n, k = outcomes.shape
    arm, table = np.empty((paths, n), int), np.empty((paths, n, k))
    sums, counts, every = np.zeros((paths, k)), np.zeros((paths, k)), np.arange(paths)
    for t in range(n):
        explore = 1 if t < burn_in else epsilon(t)
        leader = (sums / np.maximum(counts, 1)).argmax(axis=1)
        table[:, t] = explore / k + (1 - explore) * np.eye(k)[leader]
        arm[:, t] = z = draw(rng, table[:, t])
        sums[every, z] += outcomes[every, t, z]
        counts[every, z] += 1
    return arm, table


def draw(rng, table):
    return (rng.random((len(table), 1)) > table.cumsum(axis=1)[:, :-1]).sum(axis=1)


def mixed_log(rng):
    """Keyword arguments for a model."""
    n, k = int(rng.choice([24, 60, 120, 360])), int(rng.choice([2, 2, 3, 6]))
    outcomes = rng.normal(size=(n, k)) + rng.choice([0, 0.02, 1]) * np.arange(n)[:, None]
    outcomes += rng.normal(size=k)
    if rng.random() < 0.3:
        outcomes = (outcomes > np.quantile(outcomes, 0.8) + rng.normal(size=(n, k)) * n / 4) * 1.0
    kind, groups, table = rng.integers(7), None, np.full((n, k), 1 / k)
    if kind == 0:  # a fixed, unequal coin
        table = np.tile(rng.dirichlet([2] * k), (n, 1))
        arm = draw(rng, table)
    elif kind == 1:  # by covariate, with heavy-tailed weights
        table = 1e-4 / k + (1 - 1e-4) * rng.dirichlet([0.4] * k, n)
        arm = draw(rng, table)
    elif kind in (2, 3):
        epsilon = (lambda t: 0.05) if kind == 2 else (lambda t: t**-0.9)
        (arm,), (table,) = greedy_bandit(rng, outcomes[None], epsilon)
    elif kind == 4:  # complete randomization
        arm = rng.permutation(np.arange(n) % k)
    elif kind == 5:  # blocks, each listed arm by arm
        arm, groups = np.arange(n) // 2 % k, np.arange(n) // (2 * k)
    else:  # clusters
        arm, groups = draw(rng, table[: n // 4]).repeat(4), np.arange(n) // 4
    return {
        "endog": outcomes[np.arange(n), arm],
        "arm": arm,
        "propensity": table if rng.random() < 0.5 else table[np.arange(n), arm],
        "groups": groups,
        "arms": range(k),
    }
