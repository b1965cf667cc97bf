# %% [markdown]
# # Theorem 6: blocks assigned together
#
# Pairs, permuted blocks and sequential {term}`rerandomization` draw the arms of a whole
# {term}`group` at once. Treat each group as one unit, and inverse probability weighting
# ({term}`IPW`) and its augmented form ({term}`AIPW`) keep their guarantees: no bias at any size,
# and with many groups a normal error and intervals that cover. This is Theorem 6 of Li and Zhao
# (2026, arXiv:2602.21998).
#
# ## Conditions
#
# - **For no bias:** each person is weighted by their own {term}`propensity` given the earlier
#   groups, which is positive for every arm. Predictions use no outcome or arm from the person's own
#   group, or from a later one.
# - **For a normal error** (the paper's Condition 5): there are many groups, the
#   {doc}`variance settles <conditions>`, and no group dominates by its size, outcomes, predictions
#   or weights.
# - **For coverage** (Condition 6): also the bound on fourth powers from
#   {doc}`Theorem 5 <theorem_5>`, with each group scaled by its relative size.
#
# ## Every history of three rerandomized blocks
#
# The simulated effect is 1 for everyone.

# %% tags=["hide-cell"]
import os

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
BLOCKS, REPLICATIONS = (80, 500) if QUICK else (200, 3000)

# %%
rng = np.random.default_rng(6)
x = rng.normal(size=(8 * BLOCKS, 2))
baseline = 2 + x @ [2.0, 1.0] + rng.normal(size=len(x))
population = np.column_stack([baseline, baseline + 1])

block = np.repeat([0, 1, 2], [4, 2, 4])
N, T = len(block), 3
design = ar.designs.SequentialRerandomization(best=3)
paths = ar.exact_distribution(design, population[:N], exog=x[:N], groups=block)
trials = [trial for _, trial in paths]
print(paths)

# %% tags=["hide-cell"]
chance, arm = paths.probability, paths.arm.to_numpy(int)


def given_history(values: np.ndarray, t: int) -> np.ndarray:
    """On each path, the mean of ``values`` given the blocks before t."""
    past = arm[:, block < t]
    weights = (past[:, None] == past).all(axis=2) * chance
    return weights @ values / weights.sum(axis=1, keepdims=True)


# %% [markdown]
# Every block is split in half, yet a person's propensity need not be 1/2: the design favours the
# assignments that repair earlier imbalance. The logged values are the true conditional chances.

# %%
logged = np.array([trial["p_1"] for trial in trials])
print("propensities that occur:", np.unique(logged.round(3)))

# %% tags=["remove-cell"]
for t in range(T):
    assert_allclose(logged[:, block == t], given_history(arm[:, block == t], t))
assert not np.allclose(logged, 0.5)

# %% [markdown]
# ## No bias, and a known variance
#
# Let $S_t$ be the mean {term}`score` of group $t$, which holds $n_t$ of the $N$ people. With $T$
# groups and $\rho_t = T n_t / N$, contrasts $C$ have covariance $C V C^\top / T$, where
#
# $$V = \frac1T \sum_t E \operatorname{cov}(\rho_t S_t \mid \text{earlier groups}).$$

# %%
fits = []
for trial in trials:
    columns = trial["y"], trial["arm"], trial["propensity"]
    fits.append(ar.AIPW(*columns, groups=block, start=0).fit(use_t=True))
estimates = np.array([fit.params.iloc[0] for fit in fits])
print(f"mean over all histories {paths.probability @ estimates:.6f}")

# %% tags=["hide-input"]
# Paths x groups: the contrast of rho_t S_t.
c, by_group = np.array([-1, 1]), np.eye(T)[block] * T / N
terms = np.array([fit.scores.to_numpy() @ c for fit in fits]) @ by_group
surprises = [terms[:, t] - given_history(terms, t)[:, t] for t in range(T)]
V = sum(chance @ surprise**2 for surprise in surprises) / T
variance = chance @ (estimates - 1) ** 2
print(f"variance {variance:.6f}, formula {V / T:.6f}")

# %% tags=["remove-cell"]
assert_allclose(chance @ estimates, 1, rtol=1e-10)
assert_allclose(variance, V / T, rtol=1e-10)
for fit, row in zip(fits, terms, strict=True):
    predicted = fit.predictions.to_numpy() @ c @ by_group
    assert_allclose(T * fit.bse**2, (row - predicted).var(ddof=1))

# %% [markdown]
# ## Coverage with many blocks of eight
#
# Standard errors come from the spread of $\rho_t S_t$ between groups, or of the same less the
# predictions. The effect is constant and the blocks are equal, so {term}`coverage` should be close
# to 95%.

# %%
sim = ar.simulate(
    ar.designs.SequentialRerandomization(accept=0.3),
    population,
    ["ipw", "aipw:score", "aipw:residual"],
    exog=x,
    groups=np.arange(len(x)) // 8,
    replications=REPLICATIONS,
    rng=rng,
    progress=False,
)
summary = sim.summary().droplevel("term")
print(summary[["bias", "bias.mcse", "rmse", "coverage", "length"]].round(4))

# %% tags=["remove-cell"]
assert (abs(summary["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / REPLICATIONS)).all()
for name, draws in sim.draws.groupby("estimator"):
    errors = draws.eval("estimate - truth") / summary.loc[name, "rmse"]
    assert stats.kstest(errors, "norm").pvalue > 0.001

# %% [markdown]
# ## In practice
#
# - Pass `groups=` when units were drawn jointly, and use the logged propensities, not 1/2.
# - The sample size that matters for the approximation is the number of groups. With few, pass
#   `use_t=True`.
# - A batch of independent draws, as in most bandits, is not a group. Leave `groups` out.
