# %% [markdown]
# # Theorem 3: confidence sets from IPW
#
# In a large adaptive experiment, a 95% interval from inverse probability weighting ({term}`IPW`)
# holds the true effect at least 95% of the time. So does the joint region for several effects. If
# effects differ between units, both err on the safe side. This is Theorem 3 of Li and Zhao (2026,
# arXiv:2602.21998).
#
# ## Conditions
#
# - Those of {doc}`Theorem 2 <theorem_2>`: the variance settles, and no unit dominates.
# - Large outcomes and a small {term}`propensity` are rare enough for the variance to be estimated.
#   The paper's Condition 2 asks that $T^{-2} \sum_t Y_t^4 / e_t^3$ vanish beside the squared
#   smallest eigenvalue of $V$, taking each unit's largest outcome and least possible propensity.
#   Bounded outcomes and a fixed floor make that sum vanish.
#
# ## One simulated experiment
#
# A {term}`bandit` compares two treatments with a control. The ellipse is the joint region.

# %% tags=["hide-cell"]
import os

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
T, INTERVALS, REGIONS = (300, 500, 60) if QUICK else (600, 3000, 600)

# %%
rng = np.random.default_rng(3)
constant = rng.normal(size=(T, 1)) + np.array([0.0, 0.3, 0.6])
design = ar.designs.EpsilonGreedy(epsilon=0.6, arms=(0, 1, 2), batch=10)

trial = design.assign(outcomes=constant, rng=rng)
results = ar.IPW(trial["y"], trial["arm"], trial["propensity"]).fit()
print(results.tidy().round(3))
ax = ar.plots.region(results)

# %% [markdown]
# Each unit has a {term}`score` for each arm, $s_t(z) = 1\{Z_t = z\} Y_t / e_t(z)$. With $\hat V$
# their sample covariance, the region for $Q$ independent contrasts $C$ holds every $\tau$ with
#
# $$(\hat\tau - \tau)^\top (C \hat V C^\top / T)^{-1} (\hat\tau - \tau) \le \chi^2_{Q, 1-\alpha}.$$

# %% tags=["remove-cell"]
C = np.array([[-1, 1, 0], [-1, 0, 1]])
weighted = (trial["y"] / trial["propensity"]).to_numpy()
scores = np.eye(3)[trial["arm"].to_numpy(int)] * weighted[:, None]
estimate, cov = C @ scores.mean(axis=0), C @ np.cov(scores.T) @ C.T / T
offsets = results.conf_region().boundary().to_numpy() - estimate
distances = (offsets @ np.linalg.inv(cov) * offsets).sum(axis=1)
assert_allclose(distances, -2 * np.log(0.05))  # the chi-square quantile for Q = 2
margin = stats.norm.isf(0.025) * np.sqrt(cov.diagonal())
assert_allclose(results.conf_int(), np.column_stack([estimate - margin, estimate + margin]))

# %% [markdown]
# ## Coverage of each interval
#
# With constant effects the {term}`coverage` should be 95%. Where effects vary widely between units,
# it should be more.

# %%
varying = constant + rng.normal(size=(T, 1)) * np.array([-2.0, 2.0, 2.0])
options = {"rng": rng, "progress": False}
coverage = pd.DataFrame()
for name, Y in {"constant": constant, "varying": varying}.items():
    sim = ar.simulate(design, Y, replications=INTERVALS, **options)
    coverage[name] = sim.summary().loc["ipw", "coverage"]
print(coverage.round(3))
error = np.sqrt(0.95 * 0.05 / INTERVALS)
print(f"The simulation's own standard error is about {error:.3f}.")

# %% tags=["remove-cell"]
assert (abs(coverage["constant"] - 0.95) < 4 * error).all()
assert (coverage["varying"] > 0.95).all()

# %% [markdown]
# ## Coverage of the ellipse


# %%
def covers(trial):
    results = ar.IPW(trial["y"], trial["arm"], trial["propensity"]).fit()
    return np.array([0.3, 0.6]) in results.conf_region()


sim = ar.simulate(design, constant, covers, replications=REGIONS, **options)
covered = sim.draws["estimate"]
print(f"Both effects are covered in {covered.mean():.3f} of {REGIONS} experiments.")
print(f"The simulation's own standard error is {covered.sem():.3f}.")

# %% tags=["remove-cell"]
assert abs(covered.mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / REGIONS)

# %% [markdown]
# ## In practice
#
# - {py:meth}`~adaptrand.Results.conf_int` serves one {term}`contrast` at a time.
#   {py:meth}`~adaptrand.Results.conf_region` and {py:meth}`~adaptrand.Results.wald_test` serve
#   several at once.
# - The target is the average effect on the units enrolled.
# - The guarantee is for a sample size fixed in advance. To watch an experiment as it runs, use
#   {py:meth}`~adaptrand.Results.conf_seq`.
