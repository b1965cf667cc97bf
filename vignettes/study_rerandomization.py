# %% [markdown]
# # Study: sequential rerandomization
#
# Section 6.2 of Li and Zhao (2026, arXiv:2602.21998) enrols 200 blocks of 8 units. Of a block's 70
# even splits, the design keeps the 7 that best balance a covariate over all units so far, and draws
# one. Outcomes are simulated once, as $Y(0) = Y(1) = 5X + \epsilon$ with standard normal $X$ and
# $\epsilon$, so the effect is 0. The rival is complete randomization with the difference in means.
#
# One detail is ours: splits that tie at the cut are all kept, so the first block, where each split
# ties with its mirror image, keeps 8.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
RUNS, N = 100 if QUICK else 1000, 1600

rng = np.random.default_rng(0)
x = rng.normal(size=N)
y = 5 * x + rng.normal(size=N)
outcomes, blocks = {0: y, 1: y}, np.arange(N) // 8

options = {"replications": RUNS, "rng": 1, "progress": False}
rerandomized, complete = (
    ar.designs.SequentialRerandomization(best=7),
    ar.designs.CompleteRandomization(),
)
studies = {
    "rerandomized": ar.simulate(rerandomized, outcomes, "ipw", exog=x, groups=blocks, **options),
    # Under complete randomization this is the difference in means with Neyman's variance.
    "complete": ar.simulate(complete, outcomes, "ipw:within", **options),
}

# %% [markdown]
# ## The published figures, beside ours

# %%
paper = pd.DataFrame(
    {"rmse": [0.077, 0.262], "coverage": [0.948, 0.955], "length": [0.296, 1.03]}, index=[*studies]
)
ours = pd.DataFrame({name: study.summary().iloc[0] for name, study in studies.items()}).T
table = pd.concat({m: pd.DataFrame({"ours": ours[m], "paper": paper[m]}) for m in paper}, axis=1)
table.loc["reduction"] = (1 - table.iloc[0] / table.iloc[1]).drop("coverage")
print(table.round(3).to_string(na_rep=""))

# %% [markdown]
# Both estimators should be unbiased. Because the effect is the same for everyone, their variance
# estimates are unbiased too: intervals should cover at the nominal rate, with a length that matches
# the RMSE. For complete randomization that RMSE is known exactly.

# %%
assert (ours["bias"].abs() < 4 * ours["bias.mcse"]).all()
assert ((ours["coverage"] - 0.95).abs() < 4 * np.sqrt(0.95 * 0.05 / RUNS)).all()
assert ((ours["length"] / 3.92 - ours["rmse"]).abs() < 4 * ours["rmse.mcse"]).all()
exact = 2 * y.std(ddof=1) / np.sqrt(N)
assert abs(ours.loc["complete", "rmse"] - exact) < 4 * ours.loc["complete", "rmse.mcse"]

# %% [markdown]
# The paper drew another population, and that matters more than Monte Carlo error does. So we
# measure how much the mean length varies between populations, and compare on that scale.

# %%
lengths = []
for _ in range(8 if QUICK else 30):
    x_new = rng.normal(size=N)
    y_new = 5 * x_new + rng.normal(size=N)
    few = {"groups": blocks, "replications": 10, "rng": rng, "progress": False}
    study = ar.simulate(rerandomized, {0: y_new, 1: y_new}, exog=x_new, **few)
    lengths.append(study.summary()["length"].iloc[0])
centre, spread = np.mean(lengths), np.std(lengths, ddof=1)
print(f"Mean length over {len(lengths)} populations: {centre:.3f}, standard deviation {spread:.3f}")

margin = stats.t.isf(0.0005, len(lengths) - 1) * spread * np.sqrt(1 + 1 / len(lengths))
assert abs(paper.loc["rerandomized", "length"] - centre) < margin

# %% [markdown]
# ## The figure

# %%
fig, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
grid = np.linspace(-1, 1, 401)
labels = ["Sequential rerandomization, IPW", "Complete randomization, difference in means"]
for study, label, color in zip(studies.values(), labels, ["C0", "C1"], strict=True):
    estimates = study.draws["estimate"]
    ax.hist(estimates, bins="auto", density=True, alpha=0.4, color=color, label=label)
    ax.plot(grid, stats.norm.pdf(grid, estimates.mean(), estimates.std()), color=color)
ax.set(xlabel="Estimate (the true effect is 0)", ylabel="Density")
fig.legend(loc="outside upper center", ncols=2, frameon=False)

# %% [markdown]
# ## In practice
#
# Balancing a covariate that predicts the outcome shortens the interval with no outcome model at
# all. Two things make that interval right: each unit's exact probability, which is seldom one half,
# and the blocks as `groups`, because a block's units are drawn together.
