# %% [markdown]
# # Why the usual interval misses
#
# A {term}`bandit` moves its traffic towards one arm as time passes. If outcomes also drift, that
# arm gets more than its share of the late outcomes, and a difference in means takes the drift for
# an effect. Here the same 2,000 simulated visitors are assigned again and again. Their spending
# rises over time, and the new page adds exactly 1.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import adaptrand as ar

rng = np.random.default_rng(0)
spend = np.linspace(10, 20, 2000) + rng.normal(0, 3, 2000)
bandit = ar.designs.Thompson(arms=["old", "new"], model="gaussian", sigma=5, floor=0.15)
estimators = {"Difference in means": "dim", "adaptrand's AIPW": "aipw:pooled"}
outcomes = {"old": spend, "new": spend + 1}
draws = ar.simulate(bandit, outcomes, estimators, replications=1000, rng=1, progress=False).draws
draws["covers"] = (draws["conf.low"] <= 1) & (draws["conf.high"] >= 1)

# %% [markdown]
# Each line is the 95% interval of one of the first 40 experiments. The titles count all 1,000.

# %% tags=["hide-input"]
figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), sharex=True, sharey=True, layout="constrained")
for ax, (name, runs) in zip(axes, draws.groupby("estimator", sort=False), strict=True):
    first = runs.head(40)
    colours = np.where(first["covers"], "#0072B2", "#D55E00")
    ax.hlines(range(1, 41), first["conf.low"], first["conf.high"], colours, lw=2)
    ax.axvline(1, color="black", lw=1)
    ax.set_title(f"{name}: covers {runs['covers'].mean():.0%}")
    ax.set_xlabel("95% interval (the true effect is 1)")
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("Simulated experiment")
if path := os.environ.get("ADAPTRAND_FIGURE"):  # for the README
    figure.savefig(path, dpi=110)

# %% tags=["remove-cell"]
usual, ours = draws.groupby("estimator", sort=False)["covers"].mean()
margin = 3 * np.sqrt(0.95 * 0.05 / 1000)
assert usual < 0.95 - margin < ours
