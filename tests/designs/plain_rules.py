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


def permuted_blocks(strata, sizes, ratio, uniforms):
    """Each unit's arm and block, from its two uniform numbers and an urn for each stratum."""
    urns, latest, arms, blocks = {}, {}, [], []
    for stratum, (for_size, for_arm) in zip(strata, uniforms, strict=True):
        if not urns.get(stratum):
            copies = sizes[int(for_size * len(sizes))] // sum(ratio)
            urns[stratum] = [z for z, share in enumerate(ratio) for _ in range(share * copies)]
            latest[stratum] = len(set(blocks))
        arms.append(urns[stratum].pop(int(for_arm * len(urns[stratum]))))
        blocks.append(latest[stratum])
    return arms, blocks


def whitened(x):
    """Centred, with orthonormal columns, and without directions under the rank tolerance."""
    x = (x - x[0])[:, (x != x[0]).any(axis=0)]
    if not x.size:
        return x
    x = x - x.mean(axis=0)
    left, values, _ = np.linalg.svd(x / np.hypot.reduce(x, axis=0), full_matrices=False)
    return left[:, values > 1e-6 * values[0]]


def atkinson_by_svd(x, arm, floor):
    """P(second arm), where nearly collinear covariates count as collinear."""
    code, second = 2.0 * np.asarray(arm) - 1, []
    for i in range(len(x)):
        basis = whitened(x[: i + 1])
        hat = 1 / (i + 1) + basis @ basis[i]
        h = 0 if hat[i] > 1 - 1e-8 else hat[:i] @ code[:i] / (1 - hat[i])
        second.append(np.clip((1 - h) ** 2 / ((1 - h) ** 2 + (1 + h) ** 2), floor, 1 - floor))
    return second


def pairwise_by_svd(x, arm, q):
    """The same for consecutive pairs."""
    code, second = 2.0 * np.asarray(arm) - 1, []
    for i in range(0, len(x), 2):
        basis = whitened(x[: i + 2])
        one, other = (np.sum(([*code[:i], z, -z] @ basis) ** 2) for z in (1, -1))
        p = 0.5 if abs(one - other) < 1e-8 else q if one < other else 1 - q
        second += [p, 1 - p]
    return second
