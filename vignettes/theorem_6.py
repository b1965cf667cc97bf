# %% [markdown]
# # Theorem 6: blocks assigned together
#
# In sequential rerandomization, pairwise designs and permuted blocks, the units of a group are
# drawn jointly. Theorem 6 of Li and Zhao (2026, arXiv:2602.21998) treats each of the $T$ groups as
# one unit. Weight each person by their *marginal* probability given the earlier groups, and predict
# from earlier groups only. Let $S_t$ be the mean score of group $t$, which holds $n_t$ of the $N$
# people, and let $\rho_t = T n_t / N$. Then:
#
# 1. IPW and AIPW are unbiased, with covariance $C V C^\top / T$, where
#    $V = T^{-1} \sum_t E \operatorname{cov}(\rho_t S_t \mid \text{earlier groups})$.
# 2. They are normal as the number of groups grows (Condition 5).
# 3. Wald sets from the sample covariance of $\rho_t S_t$, or of the same less the predictions, have
#    at least their nominal coverage in the limit (Conditions 5 and 6).
#
# ## Every history of three rerandomized blocks

# %%
import os

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
BLOCKS, REPLICATIONS = (80, 500) if QUICK else (200, 3000)
rng = np.random.default_rng(6)
x = rng.normal(size=(8 * BLOCKS, 2))
baseline = 2 + x @ [2.0, 1.0] + rng.normal(size=len(x))
population = np.column_stack([baseline, baseline + 1])  # simulated, with a constant effect

block = np.repeat([0, 1, 2], [4, 2, 4])
N, T, c = len(block), 3, np.array([-1, 1])
Y = population[:N]
design = ar.designs.SequentialRerandomization(best=3)
paths = ar.exact_distribution(design, Y, exog=x[:N], groups=block)
trials, chance, arm = [trial for _, trial in paths], paths.probability, paths.arm.to_numpy(int)
print(paths)


def given_history(values: np.ndarray, t: int) -> np.ndarray:
    """On each path, the expectation of ``values`` given the arms of the blocks before t."""
    past = arm[:, block < t]
    weights = (past[:, None] == past).all(axis=2) * chance
    return weights @ values / weights.sum(axis=1, keepdims=True)


# %% [markdown]
# Every block is split in half, yet a person's propensity need not be 1/2: the design favours the
# assignments that repair earlier imbalance. The logged values are the true conditional chances.

# %%
logged = np.array([trial["p_1"] for trial in trials])
print("propensities that occur:", np.unique(logged.round(3)))
for t in range(T):
    assert_allclose(logged[:, block == t], given_history(arm[:, block == t], t))
assert not np.allclose(logged, 0.5)

# %% [markdown]
# ## Part 1, exactly

# %%
fits = [
    ar.AIPW(trial["y"], trial["arm"], trial["propensity"], groups=block, start=0).fit(use_t=True)
    for trial in trials
]
estimates = np.array([fit.params.iloc[0] for fit in fits])
truth = (Y @ c).mean()
assert_allclose(chance @ estimates, truth, rtol=1e-10)

# Paths x groups: the contrast of rho_t S_t.
terms = np.array([fit.scores.to_numpy() @ c for fit in fits]) @ np.eye(T)[block] * T / N
V = sum(chance @ (terms[:, t] - given_history(terms, t)[:, t]) ** 2 for t in range(T)) / T
variance = chance @ (estimates - truth) ** 2
print(f"mean {chance @ estimates:.6f}, truth {truth:.6f}")
print(f"variance {variance:.6f}, formula {V / T:.6f}")
assert_allclose(variance, V / T, rtol=1e-10)

# %% [markdown]
# ## Parts 2 and 3, with many blocks of eight
#
# The standard errors come from the spread of the groups' terms, which the first lines check
# on the small experiment. In the large one the effect is constant and the blocks are equal, so
# coverage should be close to 95%.

# %%
for fit, row in zip(fits, terms, strict=True):
    predicted = fit.predictions.to_numpy() @ c @ np.eye(T)[block] * T / N
    assert_allclose(T * fit.bse**2, (row - predicted).var(ddof=1))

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
