"""Each covariate-adaptive rule from its definition, recomputed from the whole history."""

from fractions import Fraction

import numpy as np


def variance(values):
    mean = sum(values) / len(values)
    return sum((value - mean) ** 2 for value in values)


def spread(values):
    return max(values) - min(values)


def minimization(levels, arm, cells, p, ratio, measure=variance):
    """``cells`` pairs the columns that define a cell with its weight. Exact, so ties are too."""
    arms, laws = range(len(ratio)), []
    for i, unit in enumerate(levels):
        totals = [0] * len(ratio)
        for columns, weight in cells:
            alike = [arm[j] for j in range(i) if all(levels[j][c] == unit[c] for c in columns)]
            for trial in arms:
                scaled = [Fraction([*alike, trial].count(z), ratio[z]) for z in arms]
                totals[trial] += Fraction(str(weight)) * measure(scaled)
        tied = [z for z in arms if totals[z] == min(totals)]
        law = np.zeros(len(ratio))
        for best in tied:
            given = [(1 - p) * ratio[z] / (sum(ratio) - min(ratio)) for z in arms]
            given[best] = 1 - (sum(given) - given[best])
            law += np.array(given) * ratio[best] / sum(ratio[z] for z in tied)
        laws.append(law)
    return np.array(laws)


def atkinson(x, arm, floor):
    """P(second arm), from the directional derivatives of the D_A criterion where they exist."""
    f, code, second = np.column_stack([np.ones(len(x)), x]), 2.0 * np.asarray(arm) - 1, [0.5]
    rank = np.linalg.matrix_rank
    for i in range(1, len(f)):
        model = np.column_stack([code[:i], f[:i]])
        if rank(f[: i + 1]) > rank(f[:i]):
            gains = [1, 1]
        elif rank(model) > rank(f[:i]):
            effect = np.linalg.pinv(model.T @ model, 1e-12)[0]
            gains = [(effect @ [t, *f[i]]) ** 2 for t in (-1, 1)]
        else:
            h = f[i] @ np.linalg.lstsq(f[:i], code[:i], rcond=1e-10)[0]
            gains = [(t - h) ** 2 for t in (-1, 1)]
        second.append(min(max(gains[1] / sum(gains), floor), 1 - floor))
    return second


def pairwise(x, arm, pairs, q):
    """P(second arm), for groups given as lists of one or two rows."""
    second, seen = np.full(len(x), 0.5), []
    for rows in pairs:
        before, seen = [arm[row] for row in seen], seen + rows
        if len(rows) == 1:
            continue
        inverse, distances = np.linalg.pinv(np.atleast_2d(np.cov(x[seen].T)), 1e-10), []
        for ordering in ([1, 0], [0, 1]):
            z = np.array(before + ordering)
            gap = x[seen][z == 1].mean(axis=0) - x[seen][z == 0].mean(axis=0)
            distances.append(gap @ inverse @ gap)
        if abs(distances[0] - distances[1]) > 1e-9:
            second[rows] = (q, 1 - q) if distances[0] < distances[1] else (1 - q, q)
    return second
