# %% [markdown]
# # Study: probabilities that vanish
#
# How fast may a bandit give up on an arm before the intervals fail? Section 6.3 of Li and Zhao
# (2026, arXiv:2602.21998) tries it on 200 simulated units with $Y_t(1) \sim N(t, 1)$ and
# $Y_t(2) \sim N(2t, 1)$. The first 50 get a fair coin. After that, the arm with the lower sample
# mean has probability $t^{\delta - 1/2}$, so a smaller $\delta$ abandons it sooner.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
RUNS = 400 if QUICK else 1000

outcomes = np.random.default_rng(0).normal(np.outer(np.arange(1, 201), [1, 2]))
studies = {}
for delta in [0.2, 0, -0.2, -0.4]:
    # Each of two arms gets half of epsilon * t**-decay.
    design = ar.designs.EpsilonGreedy(epsilon=2, decay=0.5 - delta, burn_in=50, arms=(1, 2))
    studies[delta] = ar.simulate(design, outcomes, "ipw", replications=RUNS, rng=1, progress=False)

# %% [markdown]
# ## The published table, beside ours

# %%
paper = pd.DataFrame(
    {
        "bias": [-1.051, -1.020, -2.282, 0.342],
        "skewness": [-0.112, -0.312, -0.517, -1.096],
        "mse": [575.447, 957.284, 2486.650, 6088.563],
        "coverage": [0.949, 0.945, 0.886, 0.754],
        "length": [95.909, 126.777, 186.430, 263.494],
    },
    index=[*studies],
)
ours = pd.DataFrame({delta: study.summary().iloc[0] for delta, study in studies.items()}).T
ours["mse"], ours["mse.mcse"] = ours["rmse"] ** 2, 2 * ours["rmse"] * ours["rmse.mcse"]
rows = {
    m: pd.DataFrame({"ours": ours[m], "(MC error)": ours[f"{m}.mcse"], "paper": paper[m]}).T
    for m in paper
}
print(pd.concat(rows).rename_axis(columns="delta").round(3).to_string())

# %% [markdown]
# The paper's figures carry the Monte Carlo error of 1,000 replications. All twenty should lie
# within four standard errors of ours. IPW should be unbiased at every $\delta$, and yet its
# interval should clearly undercover at the last.

# %%
for measure in paper:
    error = ours[f"{measure}.mcse"] * np.sqrt(1 + RUNS / 1000)
    assert ((ours[measure] - paper[measure]).abs() < 4 * error).all(), measure
assert (ours["bias"].abs() < 4 * ours["bias.mcse"]).all()
assert ours.loc[-0.4, "coverage"] < 0.95 - 4 * ours.loc[-0.4, "coverage.mcse"]

# %% [markdown]
# ## The figure

# %%
fig, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
errors = [study.draws["estimate"] - study.draws["truth"] for study in studies.values()]
ax.violinplot(errors, showmeans=True, showextrema=False)
ax.axhline(0, color="0.4", linewidth=0.8, linestyle="--")
labels = [f"$\\delta = {delta:g}$\ncoverage {rate:.2f}" for delta, rate in ours["coverage"].items()]
ax.set_xticks(range(1, 5), labels)
ax.set_ylabel("IPW estimate minus true effect")

# %% [markdown]
# ## In practice
#
# It is the normal approximation that fails. When the neglected arm is drawn only a handful of
# times, each draw has a huge weight. A run with too few such draws misses the truth and also
# reports a small standard error. No analysis restores those draws, so settle this in the design:
# give the bandit a `floor`, and let it decay, if at all, more slowly than $t^{-1/2}$.
