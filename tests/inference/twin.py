"""The estimators written out slowly, straight from their definitions."""

import numpy as np


def running_mean(y, arm, groups, n_arms):
    predictions = np.zeros((len(y), n_arms))
    for i in np.flatnonzero(groups > 0):
        past = groups < groups[i]
        for z in range(n_arms):
            own = past & (arm == z)
            predictions[i, z] = y[own if own.any() else past].mean()
    return predictions


def scores(y, arm, e, m):
    return m + (arm[:, None] == np.arange(m.shape[1])) * (y[:, None] - m) / e[:, None]


def b_weights(shares):
    c = shares**2 / (1 - 2 * shares)
    return len(shares) * c / (1 + c.sum())


def fit(y, arm, e, m, groups, w, cov_type):
    """The arm means and V / T."""
    s = scores(y, arm, e, m)
    terms = s if cov_type.startswith("score") else s - m
    members = [groups == t for t in np.unique(groups) if w[groups == t].any()]
    shares = np.array([w[rows].sum() for rows in members]) / w.sum()
    means = np.array([np.average(terms[rows], axis=0, weights=w[rows]) for rows in members])
    if cov_type.endswith("-b"):
        centred = means - shares @ means
        v = centred.T @ (b_weights(shares)[:, None] * centred)
    else:
        v = np.cov((len(members) * shares[:, None] * means).T)
    return np.average(s, axis=0, weights=w), v / len(members)


def random_log(seed, n_groups=14, n_arms=3, largest=4):
    """Simulated y, arm, e, predictions, groups and weights, in which every arm has weight."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(n_groups), rng.integers(1, largest + 1, n_groups))
    n = len(groups)
    arm, w = rng.integers(n_arms, size=n), rng.uniform(0.8, 1.5, n)
    arm[-n_arms:] = np.arange(n_arms)
    w[rng.integers(n - n_arms, size=2)] = 0
    m = rng.normal(3, 1, (n, n_arms))
    return rng.normal(3, 2, n), arm, rng.uniform(0.1, 0.9, n), m, groups, w
