"""What a careful user would write without this package."""

from itertools import combinations

import numpy as np
from scipy import fft
from scipy.spatial import cKDTree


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


def _half_sums(w):
    """For each count of treated units, the subsets as bits and their sums, by doubling."""
    sums, count = np.zeros((1, w.shape[1])), np.zeros(1, dtype=np.int8)
    for row in w:
        sums, count = np.vstack([sums, sums + row]), np.append(count, count + 1)
    order = np.argsort(count, kind="stable")
    return [(bits, sums[bits]) for bits in np.split(order, np.bincount(count).cumsum()[:-1])]


def _by_halves(x, past, cross):
    """P(treated), given a way to count each half-block sum's accepted partners."""
    w, carry = whitened_problem(x, past)
    half = len(w) // 2
    counts = np.zeros((2, 2**half))
    for (i, a), (j, b) in zip(_half_sums(w[:half]), _half_sums(w[half:])[::-1], strict=True):
        counts[0, i], counts[1, j] = cross(a + carry, -b)
    treated = []
    for _ in range(half):
        counts = counts.reshape(2, 2, -1)
        treated.append(counts[:, 1].sum(axis=1))
        counts = counts[:, 0] + counts[:, 1]
    return np.transpose(treated[::-1]).ravel() / counts[0, 0]


def kd_tree(x, past, threshold):
    """SciPy's trees, descended together. Unbalanced ones were the quickest of those tried."""

    def cross(a, b):
        first, second = (cKDTree(p, balanced_tree=False, compact_nodes=False) for p in (a, b))
        pairs = first.sparse_distance_matrix(second, threshold**0.5, output_type="ndarray")
        return np.bincount(pairs["i"], minlength=len(a)), np.bincount(pairs["j"], minlength=len(b))

    return _by_halves(x, past, cross)


def sorted_sums(x, past, threshold):
    """With one covariate, each sum's partners are a range of the other half's sorted sums."""

    def cross(a, b):
        orders, reach = (a[:, 0].argsort(), b[:, 0].argsort()), threshold**0.5
        a, b = a[orders[0], 0], b[orders[1], 0]
        counts = np.empty(len(a)), np.empty(len(b))
        for out, order, own, other in zip(counts, orders, (a, b), (b, a), strict=True):
            out[order] = other.searchsorted(own + reach, "right") - other.searchsorted(own - reach)
        return counts

    return _by_halves(x, past, cross)


def pocock_simon(levels, rng, p=0.85):
    """Two arms, in plain Python. Returns P(treated)."""
    gaps, chances = {}, []
    cells = [list(enumerate(row)) for row in levels.to_numpy().tolist()]
    for own, uniform in zip(cells, rng.random(len(cells)).tolist(), strict=True):
        gap = sum(gaps.get(cell, 0) for cell in own)
        chances.append(0.5 if gap == 0 else p if gap < 0 else 1 - p)
        for cell in own:
            gaps[cell] = gaps.get(cell, 0) + (1 if uniform < chances[-1] else -1)
    return chances


def atkinson(x, rng):
    """By rank-one updates of a slightly regularised inverse. Returns P(treated)."""
    inverse, moment, chances = np.eye(x.shape[1]) * 1e6, np.zeros(x.shape[1]), []
    for row, uniform in zip(x, rng.random(len(x)), strict=True):
        h = (gain := inverse @ row) @ moment
        chances.append(0.5 - h / (1 + h * h))
        inverse -= np.outer(gain, gain / (1 + gain @ row))
        moment += row if uniform < chances[-1] else -row
    return chances


def thompson(outcomes, rng, draws=1000):
    """Each unit's probabilities from posterior draws, which gives them to about 0.015."""
    totals, chances = np.ones((2, outcomes.shape[1])), []
    for row in outcomes:
        best = rng.beta(*totals, (draws, len(row))).argmax(axis=1)
        chances.append(np.bincount(best, minlength=len(row)) / draws)
        totals[:, best[0]] += row[best[0]], 1 - row[best[0]]
    return chances


def best_share(x, past, accept):
    """Every distance, from one matrix product for each split of the halves. Returns P(treated)."""
    w, carry = whitened_problem(x, past)
    half = len(w) // 2
    subsets = _subsets(half)
    splits = list(zip(subsets, reversed(subsets), strict=True))
    tables = [_distances(first @ w[:half] + carry, second @ w[half:]) for first, second in splits]
    every = np.concatenate([table.ravel() for table in tables])
    k = int(np.ceil(accept * len(every)))
    every.partition(k - 1)
    treated = np.zeros(len(w))
    for (first, second), table in zip(splits, tables, strict=True):
        rows, columns = (table <= every[k - 1]).nonzero()
        treated += np.r_[first[rows].sum(axis=0), second[columns].sum(axis=0)]
    return treated / k


def _distances(a, b):
    """|a_i + b_j|^2, with the norms as two more columns of the product."""
    left = np.column_stack([2 * a, (a * a).sum(axis=1), np.ones(len(a))])
    return left @ np.column_stack([b, np.ones(len(b)), (b * b).sum(axis=1)]).T


def block_sequence(x, size, accept, rng, paths=1):
    """Blocks in turn at 1:1, with no widening of the cut. Returns P(treated), paths x units."""
    treated = _subsets(size)[size // 2]
    signs = 2 * treated - 1
    k = int(np.ceil(accept * len(signs)))
    blocks = x.reshape(-1, size, x.shape[1])
    counts = size * np.arange(1, len(blocks) + 1)[:, None, None]
    totals = blocks.sum(axis=1).cumsum(axis=0)[:, None]
    products = (blocks.swapaxes(1, 2) @ blocks).cumsum(axis=0)
    covariances = (products - totals.swapaxes(1, 2) @ totals / counts) / (counts - 1)
    whitenings = np.linalg.cholesky(np.linalg.inv(covariances))
    carry, chances = np.zeros((paths, x.shape[1])), []
    for block, whitening in zip(blocks, whitenings, strict=True):
        sums = signs @ block
        distances = _distances(carry @ whitening, sums @ whitening)
        accepted = distances <= np.partition(distances, k - 1)[:, k - 1, None]
        chances.append([treated[own].mean(axis=0) for own in accepted])
        carry += [sums[own.nonzero()[0][int(k * rng.random())]] for own in accepted]
    return np.concatenate(chances, axis=1)


def shifted_candidates(x, drawn, accept):
    """Among all cyclic shifts of these assignments at 1:1, by scipy.fft. Returns P(treated)."""
    n = len(x)
    w, _ = whitened_problem(x, np.empty(0))
    of_covariates = fft.rfft(w.T).conj()
    of_drawn = fft.rfft(drawn)
    distances = np.array([(fft.irfft(own * of_covariates, n) ** 2).sum(axis=0) for own in of_drawn])
    k = int(np.ceil(accept * distances.size))
    accepted = distances <= np.partition(distances, k - 1, axis=None)[k - 1]
    return fft.irfft((of_drawn * fft.rfft(accepted).conj()).sum(axis=0), n) / k


def lin_study(x, y, replications, rng):
    """Lin's estimates and HC2 errors under a coin, by each arm's normal equations."""
    rows = np.column_stack([np.ones(len(x)), x - x.mean(axis=0)])
    width = rows.shape[1]
    products = (rows[:, :, None] * rows[:, None]).reshape(len(x), -1)
    treated = rng.random((replications, len(x))) < 0.5
    means, variances = [], 0
    for in_arm, outcome in zip((1.0 - treated, 1.0 * treated), y.T, strict=True):
        inverse = np.linalg.inv((in_arm @ products).reshape(-1, width, width))
        coefficients = (inverse @ (in_arm * outcome @ rows)[..., None])[..., 0]
        leverages = inverse.reshape(replications, -1) @ products.T * in_arm
        terms = (inverse[:, 0] @ rows.T) * (outcome - coefficients @ rows.T) * in_arm
        means.append(coefficients[:, 0])
        variances += (terms**2 / (1 - leverages)).sum(axis=1)
    return means[1] - means[0], np.sqrt(variances)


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
