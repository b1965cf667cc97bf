"""42 simulated Thompson experiments, analysed with the default covariance and the pooled one.

``python -m tests.starved_arms`` prints the table in docs/bandits.md.
"""

from itertools import product

import numpy as np
import pandas as pd

import adaptrand as ar
from adaptrand._validation import read_contrasts
from adaptrand.inference.core import COVARIANCES, Estimand, Totals, conclude, predict
from adaptrand.inference.guards.starvation import is_starved
from adaptrand.simulation._population import Population

KINDS = ["rare", "binary", "normal", "lognormal", "drifting", "unequal spread", "null"]
SETTINGS = list(product([100, 400, 2000], [2, 5], KINDS))


def experiment(n, k, kind):
    """A design with a floor of 0.1 / K, and its fixed potential outcomes."""
    rng = np.random.default_rng([n, k, KINDS.index(kind)])
    step, noise, arms = np.linspace(0, 1, k), rng.normal(size=(n, k)), range(k)
    if kind in ("rare", "binary"):
        rates = 0.03 + 0.05 * step if kind == "rare" else 0.3 + 0.2 * step
        return ar.designs.Thompson(arms=arms, batch=n // 100), (rng.random((n, k)) < rates) * 1.0
    outcomes = {
        "normal": 0.5 * step + noise,
        "lognormal": np.exp(0.3 * step + noise),
        "drifting": 0.5 * step + noise + np.linspace(0, 2, n)[:, None],
        "unequal spread": 0.5 * step + noise * (0.5 + 1.5 * step),
        "null": noise[:, [0] * k],
    }[kind]
    options = {"model": "gaussian", "sigma": outcomes.std(), "batch": n // 100}
    return ar.designs.Thompson(arms=arms, **options), outcomes


def measure(n, k, kind, replications):
    """A row for each contrast and covariance, about that setting's worst term."""
    design, outcomes = experiment(n, k, kind)
    population = Population.read(design, outcomes, None, None)
    ((_, log),) = population.logs(population.draw([n, k], range(replications)), False)
    totals = Totals.of([predict(log, ar.learners.RunningMean())])
    for contrast, cov_type in product([None, "means"], ["residual", "pooled"]):
        contrasts = read_contrasts(contrast, None, design.arms)
        fit = conclude(totals, COVARIANCES[cov_type], Estimand(contrasts))
        (low, high), truth = fit.interval(0.05, False), contrasts.matrix @ outcomes.mean(axis=0)
        covers = (low <= truth) & (truth <= high)
        worst = covers[:, covers.mean(axis=0).argmin()]
        warned = is_starved(totals.sums[0]).any(axis=-1)
        yield {
            "setting": (n, k, kind),
            "terms": contrast or "differences",
            "cov_type": cov_type,
            "coverage": worst.mean(),
            "length": np.nanmean(high - low),
            "warned": warned[~worst].mean() if not worst.all() else 1.0,
            "misses": (~worst).sum(),
        }


def study(replications=1000):
    rows = pd.DataFrame([row for s in SETTINGS for row in measure(*s, replications)])
    default = rows.groupby(["setting", "terms"])["length"].transform("first")
    return rows.assign(length=rows["length"] / default)


if __name__ == "__main__":
    found = study()
    by_method = found.groupby(["terms", "cov_type"])
    print(by_method["coverage"].quantile([0, 0.1, 0.5]).unstack().join(by_method["length"].mean()))
    print("longest", found["length"].max())
    print(found.query("cov_type == 'residual' and coverage < 0.92").nsmallest(3, "warned"))
