# %% [markdown]
# # Study: adaptive weights under drift
#
# Hadad et al. (2021) steady a bandit's estimates by giving less weight to the times at which an arm
# was unlikely. That is sound when early and late units are alike. The supplement of Li and Zhao
# (2026, arXiv:2602.21998) shows what happens when they are not.
#
# The 200 simulated units have $Y_t(1) \sim N(t, 1)$ and $Y_t(2) \sim N(2t, 1)$. The first 50 get a
# fair coin; after that the arm with the higher sample mean has probability 0.8.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
RUNS = 120 if QUICK else 1000


def weighted(trial):
    # With predictions of 0 the scores are IPW's, so the weights are the only difference.
    return ar.AdaptiveWeights(trial["y"], trial["arm"], trial["propensity"], predictions=0)


outcomes = np.random.default_rng(0).normal(np.outer(np.arange(1, 201), [1, 2]))
study = ar.simulate(
    ar.designs.EpsilonGreedy(epsilon=0.4, burn_in=50, arms=(1, 2)),
    outcomes,
    {"IPW": "ipw", "Adaptive weights": weighted},
    contrast={"arm 1": {1: 1}, "arm 2": {2: 1}, "effect": {1: -1, 2: 1}},
    replications=RUNS,
    rng=1,
    progress=False,
)

# %% [markdown]
# ## The published biases, beside ours

# %%
table = study.summary()[["truth", "bias", "bias.mcse"]]
table = table.assign(paper=[0.543, -0.286, -0.830, -9.034, 7.991, 17.025])
print(table.round(2).to_string())

distance = table["bias"].abs() / table["bias.mcse"]
assert (distance["IPW"] < 4).all()
assert (distance["Adaptive weights"] > 4).all()
error = table["bias.mcse"] * np.sqrt(1 + RUNS / 1000)  # the paper has Monte Carlo error too
assert ((table["bias"] - table["paper"]).abs() < 4 * error).all()

# %% [markdown]
# ## Where the bias comes from
#
# Each unit's weight is the square root of the arm's probability. Once arm 2 leads, its late units
# count for more than its early ones, and arm 1's late units for less. Outcomes rise with time, so
# arm 2 is overstated and arm 1 understated. If arm 2 led from unit 51 onwards, the estimator would
# aim at these weighted means. It falls behind for a while in some runs, so this is approximate.

# %%
probability = np.where(np.arange(200)[:, None] < 50, 0.5, [0.2, 0.8])
shift = np.average(outcomes, axis=0, weights=np.sqrt(probability)) - outcomes.mean(axis=0)
print(f"Shift in the target: arm 1 {shift[0]:.2f}, arm 2 {shift[1]:.2f}")

# %% [markdown]
# ## The figure

# %%
fig, axes = plt.subplots(1, 2, figsize=(7, 3.5), sharey=True, layout="constrained")
for ax, (name, draws) in zip(axes, study.draws.groupby("estimator", sort=False), strict=True):
    errors = dict(list((draws["estimate"] - draws["truth"]).groupby(draws["term"])))
    ax.violinplot(list(errors.values()), showmeans=True, showextrema=False)
    ax.axhline(0, color="0.4", linewidth=0.8, linestyle="--")
    ax.set_xticks([1, 2, 3], list(errors))
    ax.set_title(name)
axes[0].set_ylabel("Estimate minus truth")

# %% [markdown]
# ## In practice
#
# If outcomes may drift with the season, the hour or the kind of person who enrols, adaptive weights
# estimate an average that the bandit chose, and no longer the average over your units. `ar.IPW` and
# `ar.AIPW` count every unit equally and stay unbiased. To cut the variance, use AIPW's predictions
# and a floor on the probabilities.
