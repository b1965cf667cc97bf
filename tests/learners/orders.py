"""AIPW averaged over 16 orders, against Lin's estimator, on simulated trials.

``python -m tests.learners.orders`` prints the table in docs/learners.md.
"""

import numpy as np

import adaptrand as ar
from tests.learners.precision import CASES, lin


def trial(rng, n, n_covariates, r_squared):
    x, arm = rng.normal(size=(n, n_covariates)), rng.integers(2, size=n)
    signal = x.sum(axis=1) * np.sqrt(r_squared / n_covariates)
    return 5 + arm + signal + rng.normal(size=n) * np.sqrt(1 - r_squared), arm, x


def compare(n, n_covariates, r_squared, replications, **options):
    """The seed's standard deviation in standard errors; relative RMSE with its error; coverage."""
    rng, rows = np.random.default_rng([n, n_covariates]), []
    for r in range(replications):
        y, arm, x = trial(rng, n, n_covariates, r_squared)
        first, *second = (
            ar.AIPW(y, arm, "shares", x, order="random", n_orders=16, rng=rng, **options).fit()
            for _ in range(1 + (r % 4 == 0))
        )
        value, error = first.params.item(), first.bse.item()
        moved = (second[0].params.item() - value) / error if second else np.nan
        rows.append([value - 1, lin(y, arm, x) - 1, error, moved])
    ours, rival, errors, moved = np.array(rows).T
    squares = np.column_stack([ours, rival]) ** 2
    mse = squares.mean(axis=0)
    ratio = np.sqrt(mse[0] / mse[1])
    ratio_se = ratio / 2 * np.std(squares @ ([1, -1] / mse)) / np.sqrt(replications)
    return (
        np.sqrt(np.nanmean(moved**2) / 2),
        ratio,
        ratio_se,
        np.mean(abs(ours) < 1.959964 * errors),
    )


if __name__ == "__main__":
    for *case, _ in CASES:
        print(
            *case,
            "seed {:.3f}, ratio {:.3f} ({:.3f}), coverage {:.3f}".format(*compare(*case, 400)),
        )
