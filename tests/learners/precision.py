"""The default AIPW against Lin's estimator and the difference in means, on simulated trials.

``python -m tests.learners.precision`` prints the table in docs/learners.md.
"""

from typing import NamedTuple

import numpy as np

import adaptrand as ar

# Units, covariates, R squared, and the most that the RMSE may be relative to the rival's.
CASES = [
    (2000, 1, 0.9, 1.15),
    (2000, 20, 0.8, 1.15),
    (500, 10, 0.7, 1.15),
    (100, 3, 0.5, 1.15),
    (200, 20, 0.0, 1.05),
]


class Comparison(NamedTuple):
    ratio: float
    ratio_se: float
    coverage: float


def lin(y, arm, x):
    """Lin's estimate; with no columns in x, the difference in means."""
    design = np.column_stack([np.ones(len(y)), x - x.mean(axis=0)])
    control, treated = (
        np.linalg.solve(design[rows].T @ design[rows], design[rows].T @ y[rows])[0]
        for rows in (arm == 0, arm == 1)
    )
    return treated - control


def compare(n, n_covariates, r_squared, replications):
    """A fresh population and fair coin flips in each replication; the effect is 1 for all."""
    rng = np.random.default_rng([n, n_covariates])
    errors, covered = np.empty((replications, 2)), 0
    for r in range(replications):
        x, arm = rng.normal(size=(n, n_covariates)), rng.integers(2, size=n)
        signal = x.sum(axis=1) * np.sqrt(r_squared / n_covariates)
        y = 5 + arm + signal + rng.normal(size=n) * np.sqrt(1 - r_squared)
        results = ar.AIPW(y, arm, 0.5, x).fit()
        errors[r] = results.params.item() - 1, lin(y, arm, x if r_squared else x[:, :0]) - 1
        covered += abs(errors[r, 0]) <= 1.959964 * results.bse.item()
    squares = errors**2
    mse = squares.mean(axis=0)
    ratio = np.sqrt(mse[0] / mse[1])
    ratio_se = ratio / 2 * np.std(squares @ ([1, -1] / mse)) / np.sqrt(replications)
    return Comparison(ratio, ratio_se, covered / replications)


if __name__ == "__main__":
    for *case, _ in CASES:
        print(*case, "ratio {:.3f} ({:.3f}), coverage {:.3f}".format(*compare(*case, 4000)))
