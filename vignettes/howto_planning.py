# %% [markdown]
# # How to plan by simulation
#
# How many units do you need, and what would a bandit cost you in power? Invent a plausible
# population, and let `ar.simulate` run each design on it many times.
#
# ## 1. Invent the outcomes
#
# Give every unit an outcome under *every* arm. Pilot data are the best start. Here they are
# simulated, with standard deviation 1, a baseline score that explains half of the variance, and an
# effect of 0.25. Use the smallest effect that matters, not the one that you hope for.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
RUNS, SIZES = (150, [120, 360]) if QUICK else (1000, [120, 240, 360, 480, 600])
EFFECT = 0.25

rng = np.random.default_rng(0)
score = rng.normal(size=max(SIZES))
control = (score + rng.normal(size=max(SIZES))) / np.sqrt(2)

# %% [markdown]
# ## 2. Simulate each design with the analysis that you will use
#
# Rows are in order of arrival, so build in any drift that you expect. Pass `groups` for blocks that
# are drawn together. A bandit's batches are not such blocks: they are its `batch=` setting.
# Adjust a coin's trial by regression (`"lin"`), and a bandit's by AIPW with the pooled covariance.

# %%
coin = ar.designs.Bernoulli()
bandit = ar.designs.Thompson(model="gaussian", sigma=1, burn_in=40, batch=20, floor=0.1)
plans = {
    "Coin, unadjusted": (coin, "ipw"),
    "Coin, adjusted": (coin, "lin"),
    "Bandit, adjusted": (bandit, "aipw:pooled"),
}
rows = {}
for name, (design, estimator) in plans.items():
    for n in SIZES:
        centred = control[:n] - control[:n].mean()  # plain IPW suffers from outcomes far from 0
        outcomes = {0: centred, 1: centred + EFFECT}
        study = ar.simulate(
            design, outcomes, estimator, exog=score[:n], replications=RUNS, rng=1, progress=False
        )
        rows[name, n] = study.summary().iloc[0]
table = pd.DataFrame(rows).T.rename_axis(["plan", "units"])

# %% [markdown]
# ## 3. Read coverage first, then power
#
# Power means nothing if the intervals miss too often. `.mcse` is the simulation's own error: raise
# `replications` until it is too small to change your decision.

# %%
print(table[["coverage", "length", "power", "power.mcse"]].round(3))
assert (table["bias"].abs() < 4 * table["bias.mcse"]).all()
assert (table["coverage"] > 0.95 - 4 * np.sqrt(0.95 * 0.05 / RUNS)).all()

# %% [markdown]
# For the unadjusted coin there is a formula, which the simulation should match.

# %%
for n, power in table.loc["Coin, unadjusted", "power"].items():
    shift = EFFECT / (2 * np.sqrt((control[:n].var() + EFFECT**2 / 4) / n))
    expected = stats.norm.sf(1.96 - shift) + stats.norm.sf(1.96 + shift)
    assert abs(power - expected) < 4 * np.sqrt(expected * (1 - expected) / RUNS)

# %% [markdown]
# ## 4. Report
#
# A bandit gives more units the better arm, and pays for it with fewer on the other. These curves
# are for one invented population: before you commit, try other seeds and a weaker covariate, and
# allow for dropout.

# %%
fig, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
for name, marker in zip(plans, "os^", strict=True):
    curve = table.loc[name]
    ax.errorbar(SIZES, curve["power"], 1.96 * curve["power.mcse"], marker=marker, label=name)
ax.axhline(0.8, color="0.4", linewidth=0.8, linestyle="--")
ax.set(xlabel="Units", ylabel=f"Power for an effect of {EFFECT}", xticks=SIZES, ylim=(0, 1.02))
ax.legend(frameon=False, loc="lower right")
