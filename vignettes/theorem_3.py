# %% [markdown]
# # Theorem 3: confidence sets from IPW
#
# Give each unit a vector of scores, $s_t(z) = 1\{Z_t = z\} Y_t / e_t(z)$, and let $\hat V$ be their
# sample covariance. For $Q$ independent contrasts $C$, the Wald set holds every $\tau$ with
#
# $$(\hat\tau - \tau)^\top (C \hat V C^\top / T)^{-1} (\hat\tau - \tau) \le \chi^2_{Q, 1-\alpha}.$$
#
# Theorem 3 of Li and Zhao (2026, arXiv:2602.21998) says that in large samples it covers the truth
# with probability at least $1 - \alpha$. It needs the conditions of Theorem 2 and a bound on fourth
# moments (Condition 2). The coverage exceeds $1 - \alpha$ when effects differ between units.
#
# ## One simulated experiment, by hand and by the package

# %%
import os

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
T, INTERVALS, REGIONS = (300, 500, 60) if QUICK else (600, 3000, 600)
rng = np.random.default_rng(3)
constant = rng.normal(size=(T, 1)) + np.array([0.0, 0.3, 0.6])
design = ar.designs.EpsilonGreedy(epsilon=0.6, arms=(0, 1, 2), batch=10)


def fit(trial: pd.DataFrame) -> ar.Results:
    return ar.IPW(trial["y"], trial["arm"], trial["propensity"]).fit()


trial = design.assign(outcomes=constant, rng=rng)
results = fit(trial)
print(results.tidy().round(3))

C = np.array([[-1, 1, 0], [-1, 0, 1]])
weighted = (trial["y"] / trial["propensity"]).to_numpy()
scores = np.eye(3)[trial["arm"].to_numpy(int)] * weighted[:, None]
estimate, cov = C @ scores.mean(axis=0), C @ np.cov(scores.T) @ C.T / T
offsets = results.conf_region().boundary().to_numpy() - estimate
distances = (offsets @ np.linalg.inv(cov) * offsets).sum(axis=1)
assert_allclose(distances, -2 * np.log(0.05))  # the chi-square quantile for Q = 2
margin = stats.norm.isf(0.025) * np.sqrt(cov.diagonal())
assert_allclose(results.conf_int(), np.column_stack([estimate - margin, estimate + margin]))

ax = ar.plots.region(results)

# %% [markdown]
# ## Coverage of each interval
#
# With constant effects the intervals should cover 95% of the time. The second population has
# effects that vary widely between units, and there they should cover more. The checks allow four
# Monte Carlo standard errors.

# %%
varying = constant + rng.normal(size=(T, 1)) * np.array([-2.0, 2.0, 2.0])
coverage = pd.DataFrame(
    {
        name: ar.simulate(design, Y, replications=INTERVALS, rng=rng, progress=False)
        .summary()
        .loc["ipw", "coverage"]
        for name, Y in {"constant": constant, "varying": varying}.items()
    }
)
print(coverage.round(3))
error = np.sqrt(0.95 * 0.05 / INTERVALS)
assert (abs(coverage["constant"] - 0.95) < 4 * error).all()
assert (coverage["varying"] > 0.95).all()

# %% [markdown]
# ## Coverage of the ellipse

# %%
truth = C @ constant.mean(axis=0)
covered = ar.simulate(
    design,
    constant,
    lambda trial: truth in fit(trial).conf_region(),
    replications=REGIONS,
    rng=rng,
    progress=False,
).draws["estimate"]
print(f"The ellipse covers both effects in {covered.mean():.3f} of {REGIONS} experiments.")
assert abs(covered.mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / REGIONS)

# %% [markdown]
# ## In practice
#
# `conf_int()` serves one contrast at a time; `conf_region()` and `wald_test()` serve several at
# once. The target is the average effect on the units enrolled, and the guarantee is for a sample
# size fixed in advance. To watch an experiment as it runs, use `conf_seq()`.
