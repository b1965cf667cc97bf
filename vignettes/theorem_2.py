# %% [markdown]
# # Theorem 2: IPW is normal in large samples
#
# Adaptive assignments are dependent, but each unit's IPW error has mean 0 given the past, so the
# errors add up to a martingale. Theorem 2 of Li and Zhao (2026, arXiv:2602.21998) concludes that
#
# $$(C V C^\top / T)^{-1/2} \, (\hat\tau - \tau) \to N(0, I),$$
#
# with $V$ from Theorem 1. Its Condition 1 asks two things: that the variance accumulated along a
# history settles near its average $V$, and that no unit's $|Y_t(z)| / e_t(z)$ is of order
# $\sqrt T$. Both are measured against the smallest eigenvalue of $V$.
#
# ## A design whose variance is known at any size
#
# Efron's coin gives the smaller arm probability $p$, and tosses fairly when the arms are level. If
# $q_t$ is the chance that unit $t$ finds them level, then by symmetry
#
# $$E\frac{1}{e_t(z)} = 2 q_t + \frac{1 - q_t}{2 p (1 - p)},$$
#
# and $q_t$ follows from the random walk of the gap between the arms' sizes. The simulated outcomes
# are skewed, so normality has to come from the averaging.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
LARGE, REPLICATIONS = (500, 1500) if QUICK else (2000, 5000)
P = 0.75
design = ar.designs.Efron(p=P)
rng = np.random.default_rng(2)
population = rng.exponential(size=(LARGE, 2)) + np.array([1.0, 2.0])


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
# Enumeration gives the exact law, and its largest distance from the normal distribution function.

# %%
paths = ar.exact_distribution(design, population[:4])
small = standardise(paths.estimates("ipw").to_numpy()[:, 0], population[:4])
assert_allclose([paths.probability @ small, paths.probability @ small**2], [0, 1], atol=1e-10)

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
sim = ar.simulate(design, population, "ipw", replications=REPLICATIONS, rng=rng, progress=False)
large = standardise(sim.draws["estimate"].to_numpy(), population)
distance, limit = stats.kstest(large, "norm").statistic, stats.kstwo.isf(0.001, REPLICATIONS)
print(f"T = {LARGE}: distance from normal {distance:.3f}, limit {limit:.3f}")
assert distance < limit < small_distance
assert abs(np.mean(large**2) - 1) < 4 * stats.sem(large**2)

grid = np.linspace(-3.5, 3.5, 200)
_, ax = plt.subplots()
ax.step(np.r_[-3.5, small, 3.5], np.r_[steps, 1], where="post", label="T = 4, exact")
ax.plot(np.sort(large), np.linspace(0, 1, REPLICATIONS), lw=3, label=f"T = {LARGE}, simulated")
ax.plot(grid, stats.norm.cdf(grid), "k--", label="normal")
ax.set(xlabel="standardised error", ylabel="cumulative probability", xlim=(-3.5, 3.5))
legend = ax.legend()

# %% [markdown]
# ## In practice
#
# The propensities need not converge: Efron's never do. What spoils the approximation is a handful
# of units with huge weights, which `DominantUnitsWarning` and `Results.diagnostics()` report. For a
# very small experiment use `ar.randomization_test`, which needs no approximation.
