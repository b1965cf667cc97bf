"""Sequential rerandomization from its definition, slowly. Shares no code with the package."""

import math
from fractions import Fraction
from itertools import combinations, product

import numpy as np


def assignments(counts):
    size = sum(counts)
    found = [np.full(size, len(counts) - 1)]
    for z, count in enumerate(counts[:-1]):
        grown = []
        for arm in found:
            for chosen in combinations(np.flatnonzero(arm == len(counts) - 1), count):
                grown.append(arm.copy())
                grown[-1][list(chosen)] = z
        found = grown
    return np.array(found)


def imbalances(x, arms, n_arms):
    x = x[:, np.ptp(x, axis=0) > 0]
    if not x.shape[1]:
        return np.zeros(len(arms))
    x = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)
    inverse = np.linalg.pinv(x.T @ x / (len(x) - 1), rcond=1e-11, hermitian=True)
    total = np.zeros(len(arms))
    for z in range(n_arms):
        if count := (arms[0] == z).sum():
            mean = (arms == z) @ x / count
            total += count * np.einsum("aj,jk,ak->a", mean, inverse, mean)
    return total


def roundings(size, ratio):
    """Up to three arms, where the expected counts determine the law."""
    expected = np.array([Fraction(size * part, sum(ratio)) for part in ratio])
    options = [
        counts
        for counts in product(*({math.floor(e), math.ceil(e)} for e in expected))
        if sum(counts) == size
    ]
    weights = np.linalg.lstsq(np.array(options).T, expected.astype(float), rcond=None)[0]
    return list(zip(options, weights, strict=True))


def accepted(x, past, counts, best=None, accept=None, threshold=None):
    """The accepted assignments of the units after ``past``, and whether the cut was widened."""
    block = assignments(counts)
    distance = imbalances(x, np.hstack([np.tile(past, (len(block), 1)), block]), len(counts))
    if accept is not None:
        best = math.ceil(Fraction(str(accept)) * len(block))
    cut = threshold if best is None else np.sort(distance)[min(best, len(block)) - 1]
    needed = max(
        distance[block[:, i] == z].min()
        for i in range(block.shape[1])
        for z in np.flatnonzero(counts)
    )
    widened, cut = needed > cut + 1e-9, max(cut, needed)
    return block[distance <= cut + 1e-9 * max(cut, 1e-3)], widened


def marginals(x, arm, sizes, ratio, **rule):
    found, start = [], 0
    for size in sizes:
        block = np.zeros((size, len(ratio)))
        for counts, weight in roundings(size, ratio):
            chosen, _ = accepted(x[: start + size], arm[:start], counts, **rule)
            block += weight * np.eye(len(ratio))[chosen].mean(axis=0)
        found.append(block)
        start += size
    return np.vstack(found)
