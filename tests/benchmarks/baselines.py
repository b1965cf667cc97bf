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
