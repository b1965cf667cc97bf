"""What a careful user would write without this package."""

from itertools import combinations

import numpy as np


def whitened_problem(x, past):
    """For two equal arms: w and carry such that M = |carry + sum of w over the treated|^2."""
    centred = x - x.mean(axis=0)
    w = centred @ np.linalg.cholesky(np.linalg.inv(np.atleast_2d(np.cov(centred.T))))
    w *= 2 / np.sqrt(len(x))
    return w[len(past) :], past @ w[: len(past)]


def _subsets(size):
    bits = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(float)
    count = bits.sum(axis=1)
    return [bits[count == k] for k in range(size + 1)]


def tuned_numpy(x, past, threshold, height=128, width=512):
    """The half-block split, crossed by BLAS in cache-sized strips. Returns P(treated).

    The strip's shape, and counting from the hits' positions, were the quickest of those tried.
    """
    w, carry = whitened_problem(x, past)
    half = len(w) // 2
    subsets, treated, total = _subsets(half), np.zeros(len(w)), 0
    for first, second in zip(subsets, reversed(subsets), strict=True):
        a, b = first @ w[:half] + carry, second @ w[half:]
        # With the norms as two more columns, one product gives M - threshold.
        a = np.column_stack([2 * a, (a * a).sum(axis=1) - threshold, np.ones(len(a))])
        b = np.column_stack([b, np.ones(len(b)), (b * b).sum(axis=1)])
        by_row, by_column = np.zeros(len(a)), np.zeros(len(b))
        for left in range(0, len(b), width):
            strip = np.ascontiguousarray(b[left : left + width].T)
            size, out, hits = strip.shape[1], np.empty((height, strip.shape[1])), []
            for top in range(0, len(a), height):
                rows = a[top : top + height]
                excess = np.matmul(rows, strip, out=out[: len(rows)])
                hits.append((excess <= 0).ravel().nonzero()[0] + top * size)
            cell = np.concatenate(hits)
            row = cell // size
            by_row += np.bincount(row, minlength=len(a))
            by_column[left : left + size] += np.bincount(cell - row * size, minlength=size)
        treated += np.r_[by_row @ first, by_column @ second]
        total += by_row.sum()
    return treated / total


def itertools_product(x, past, accept):
    """Every assignment as a row of a matrix. Returns P(treated)."""
    w, carry = whitened_problem(x, past)
    chosen = np.array(list(combinations(range(len(w)), len(w) // 2)))
    assignments = np.zeros((len(chosen), len(w)))
    np.put_along_axis(assignments, chosen, 1, axis=1)
    distance = ((assignments @ w + carry) ** 2).sum(axis=1)
    k = int(np.ceil(accept * len(distance)))
    return assignments[distance <= np.partition(distance, k - 1)[k - 1]].mean(axis=0)


def vectorised_study(x, y, replications, rng, best=7, size=8):
    """Section 6.2 of the paper, with each step done for all replications at once.

    Returns the IPW estimates and their standard errors.
    """
    chosen = np.array(list(combinations(range(size), size // 2)))
    treated = np.zeros((len(chosen), size))
    np.put_along_axis(treated, chosen, 1, axis=1)
    signs, every = 2 * treated - 1, np.arange(replications)
    cells = np.hstack([treated, 1 - treated]).T.astype(bool)
    carry, scores = np.zeros(replications), []
    for xs, ys in zip(x.reshape(-1, size), y.reshape(-1, size), strict=True):
        # With one covariate the distance orders assignments as the squared difference does.
        sums = signs @ xs
        distance = (carry[:, None] + sums) ** 2
        cut = np.partition(distance, best - 1, axis=1)[:, best - 1]
        accepted = distance <= cut[:, None] * (1 + 1e-9)
        counts = accepted @ np.column_stack([treated, np.ones(len(treated))])
        stuck = np.flatnonzero((counts[:, :-1] % counts[:, -1:] == 0).any(axis=1))
        if len(stuck):
            rows = distance[stuck]
            needed = np.max([rows[:, cell].min(axis=1) for cell in cells], axis=0)
            accepted[stuck] = rows <= needed[:, None] * (1 + 1e-9)
            counts[stuck] = accepted[stuck] @ np.column_stack([treated, np.ones(len(treated))])
        p = counts[:, :-1] / counts[:, -1:]
        which = (rng.random(replications) * counts[:, -1]).astype(int)
        first = np.cumsum(counts[:, -1]).astype(int) - counts[:, -1].astype(int)
        drawn = np.flatnonzero(accepted)[first + which] - every * len(treated)
        carry += sums[drawn]
        scores.append((treated[drawn] / p - (1 - treated[drawn]) / (1 - p)) @ ys / size)
    return np.mean(scores, axis=0), np.std(scores, axis=0, ddof=1) / np.sqrt(len(scores))


def plain_study(x, y, replications, rng, best=7, size=8):
    """The same study, vectorised over replications as the rule reads, with no shortcuts."""
    chosen = np.array(list(combinations(range(size), size // 2)))
    treated = np.zeros((len(chosen), size))
    np.put_along_axis(treated, chosen, 1, axis=1)
    cells = np.hstack([treated, 1 - treated]).T.astype(bool)
    carry, scores = np.zeros(replications), []
    for end in range(size, len(x) + 1, size):
        block = slice(end - size, end)
        sums = (2 * treated - 1) @ x[block]
        distance = (carry[:, None] + sums) ** 2 / (end * x[:end].var(ddof=1))
        needed = np.max([distance[:, cell].min(axis=1) for cell in cells], axis=0)
        cut = np.maximum(np.sort(distance, axis=1)[:, best - 1], needed)
        accepted = distance <= (cut + 1e-9 * np.maximum(cut, 1e-3))[:, None]
        p = accepted @ treated / accepted.sum(axis=1, keepdims=True)
        which = rng.random(replications) * accepted.sum(axis=1)
        drawn = (accepted.cumsum(axis=1) > which[:, None]).argmax(axis=1)
        carry += sums[drawn]
        scores.append((treated[drawn] / p - (1 - treated[drawn]) / (1 - p)) @ y[block] / size)
    return np.mean(scores, axis=0), np.std(scores, axis=0, ddof=1) / np.sqrt(len(scores))
