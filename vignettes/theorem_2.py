# %% [markdown]
# # Theorem 2: IPW is normal in large samples
#
# In a large experiment the error of inverse probability weighting ({term}`IPW`) follows a bell
# curve, although each assignment depends on the earlier ones. That is what justifies "estimate plus
# or minus 1.96 standard errors". Theorem 2 of Li and Zhao (2026, arXiv:2602.21998) states it for
# contrasts $\tau$ with matrix $C$, and $V$ from {doc}`Theorem 1 <theorem_1>`:
#
# $$(C V C^\top / T)^{-1/2} \, (\hat\tau - \tau) \to N(0, I).$$
#
# ## Conditions
#
# Those of Theorem 1, and the paper's Condition 1. As the number of units $T$ grows:
#
# - **The variance settles.** What one run of the experiment accumulates comes close to $V$, the
#   average over runs.
# - **No unit dominates.** Every outcome, divided by its least possible {term}`propensity`, is small
#   beside $\sqrt T$.
#
# Both are measured against the smallest eigenvalue of $V$. See {doc}`which designs qualify
# <conditions>`.
#
# ## A design whose variance is known at any size
#
# Efron's coin favours the smaller arm, and tosses fairly when the arms are level. The simulated
# outcomes are skewed, so normality has to come from the averaging.

# %% tags=["hide-cell"]
import os

import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
LARGE, REPLICATIONS = (500, 1500) if QUICK else (2000, 5000)

# %%
P = 0.75
design = ar.designs.Efron(p=P)
rng = np.random.default_rng(2)
population = rng.exponential(size=(LARGE, 2)) + np.array([1.0, 2.0])

# %% [markdown]
# The folded function `standardise` divides errors by their exact standard deviation. By symmetry,
# $E[1 / e_t(z)] = 2 q_t + (1 - q_t) / (2 p (1 - p))$, where $q_t$ is the chance that unit $t$ finds
# the arms level.


# %% tags=["hide-cell"]
def standardise(estimates: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Errors in the effect, over the standard deviation that Theorem 1 gives."""
    T = len(Y)
    gap, level = np.eye(1, T + 2)[0], np.empty(T)
    for t in range(T):
        level[t] = gap[0]
        moved = np.zeros(T + 2)
        moved[1] = gap[0]
        moved[:-1] += P * gap[1:]
        moved[2:] += (1 - P) * gap[1:-1]
        gap = moved
    inverse = 2 * level + (1 - level) / (2 * P * (1 - P))
    effects = Y[:, 1] - Y[:, 0]
    variance = np.mean(inverse * (Y**2).sum(axis=1) - effects**2) / T
    return (estimates - effects.mean()) / np.sqrt(variance)


# %% [markdown]
# ## Four units: the right moments, the wrong shape
#
# Listing every history gives the exact distribution. Its mean and variance are right, but its
# distribution function is far from the normal one.

# %%
paths = ar.exact_distribution(design, population[:4])
small = standardise(paths.estimates("ipw").to_numpy()[:, 0], population[:4])
mean, variance = paths.probability @ small, paths.probability @ small**2
print(f"mean {abs(mean):.3f}, variance {variance:.3f}")

# %% tags=["remove-cell"]
assert_allclose([paths.probability @ small, paths.probability @ small**2], [0, 1], atol=1e-10)

# %% tags=["hide-input"]
order = np.argsort(small)
small, steps = small[order], np.cumsum(np.append(0, paths.probability[order]))
normal = stats.norm.cdf(small)
small_distance = max((steps[1:] - normal).max(), (normal - steps[:-1]).max())
print(f"T = 4: distance from normal {small_distance:.3f}")

# %% [markdown]
# ## Many units
#
# The distance should now be no more than sampling noise. The limit below is one that truly normal
# draws would pass 999 times in 1,000.

# %%
options = {"replications": REPLICATIONS, "rng": rng, "progress": False}
sim = ar.simulate(design, population, "ipw", **options)
large = standardise(sim.draws["estimate"].to_numpy(), population)
distance = stats.kstest(large, "norm").statistic
limit = stats.kstwo.isf(0.001, REPLICATIONS)
print(f"T = {LARGE}: distance from normal {distance:.3f}, limit {limit:.3f}")

# %% tags=["remove-cell"]
assert distance < limit < small_distance
assert abs(np.mean(large**2) - 1) < 4 * stats.sem(large**2)

# %% tags=["hide-input"]
grid = np.linspace(-3.5, 3.5, 200)
_, ax = plt.subplots()
ax.step(np.r_[-3.5, small, 3.5], np.r_[steps, 1], where="post", label="T = 4, exact")
shares = np.linspace(0, 1, REPLICATIONS)
ax.plot(np.sort(large), shares, lw=3, label=f"T = {LARGE}, simulated")
ax.plot(grid, stats.norm.cdf(grid), "k--", label="normal")
ax.set(xlabel="standardised error", ylabel="cumulative probability", xlim=(-3.5, 3.5))
legend = ax.legend()

# %% [markdown]
# ## In practice
#
# - The propensities need not converge: Efron's never do.
# - What spoils the approximation is a handful of units with huge weights. `DominantUnitsWarning`
#   and {py:meth}`~adaptrand.Results.diagnostics` report them.
# - In a very small experiment use {py:func}`~adaptrand.randomization_test`, which needs no
#   approximation.
