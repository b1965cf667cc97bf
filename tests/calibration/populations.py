"""Simulated units, whose potential outcomes stay fixed while the assignment is drawn again.

Effects are the same for every unit, or as nearly so as the outcome allows. That is the hardest
case, since effects that vary make every interval here conservative.
"""

import numpy as np
import pandas as pd
from scipy import stats

COVARIATES = ["x1", "x2", "x3"]


def baseline(n, rng):
    """Three covariates, and a column for each thing that an analysis may ask about."""
    units = pd.DataFrame(rng.normal(size=(n, 3)), columns=COVARIATES)
    units["sex"] = rng.permutation(np.arange(n) % 2)
    units["stage"] = np.where(rng.permutation(n) < n / 4, "late", "early")
    units["weight"] = rng.lognormal(0, 0.8, n)
    units["visits"] = 1 + rng.poisson(2, n)
    units["rule"] = (units["x1"] > 0).astype(int)
    units["batch"] = np.arange(n) // 10
    return units


def latent(units, rng):
    """A standard normal for each unit: part covariates, part site and cluster, and part noise."""
    value = 0.4 * units[COVARIATES].sum(axis=1).to_numpy() + rng.normal(size=len(units))
    variance = 1 + 3 * 0.4**2
    for shared in ("site", "cluster"):
        if shared in units:
            value += 0.5 * rng.normal(size=units[shared].max() + 1)[units[shared]]
            variance += 0.5**2
    return value[:, None] / np.sqrt(variance)


def events(z, rates):
    return 1.0 * (z > stats.norm.isf(rates))


def trend(z):
    return np.linspace(0, 2, len(z))[:, None]


#: Units x arms, from the latent value z and each arm's dose, which runs from 0 to 1.
OUTCOMES = {
    "normal": lambda z, dose: 5 + z + 0.3 * dose,
    "unequal spread": lambda z, dose: 5 + z * (1 + dose),
    "drifting": lambda z, dose: 5 + z + 0.3 * dose + trend(z),
    "skewed": lambda z, dose: np.exp(z) + 0.3 * dose,
    "binary": lambda z, dose: events(z, 0.3 + 0.1 * dose),
    "drifting binary": lambda z, dose: events(z, 0.15 + 0.15 * trend(z) + 0.05 * dose),
    "rare": lambda z, dose: events(z, 0.03 + 0.01 * dose),
    "rare, no effect": lambda z, dose: events(z, 0.03 + 0 * dose),
    "normal, no effect": lambda z, dose: 5 + z + 0 * dose,
    "binary, no effect": lambda z, dose: events(z, 0.3 + 0 * dose),
    "drifting binary, no effect": lambda z, dose: events(z, 0.15 + 0.15 * trend(z) + 0 * dose),
    "counts": lambda z, dose: np.floor(np.exp(0.8 + 0.6 * z + 0.2 * dose)),
    "spending": lambda z, dose: events(z, 0.15) * np.exp(z) * (1 + 0.1 * dose),
    # Many buy at a low price, or few at a high one.
    "prices": lambda z, dose: events(z, 0.3 - 0.27 * dose) * (1 + 11 * dose),
}
BINARY = {"binary", "drifting binary", "rare", "rare, no effect"}
BINARY |= {"binary, no effect", "drifting binary, no effect"}


def favour(units):
    """Standardised: large for units that weigh much, that the rule treats, or in large clusters."""
    score = np.log(units["weight"]) + units["rule"]
    if "cluster" in units:
        score = units.groupby("cluster")["cluster"].transform("size")
    return ((score - score.mean()) / score.std()).to_numpy()[:, None]


def potential_outcomes(kind, units, n_arms, rng):
    dose = np.linspace(0, 1, n_arms)
    if kind == "uneven effects":  # the hardest case for a weighted mean's bias
        return OUTCOMES["normal"](latent(units, rng), dose) + favour(units) * dose
    return OUTCOMES[kind](latent(units, rng), dose)
