# %% [markdown]
# # Theorem 5: two confidence sets from AIPW
#
# AIPW has two covariance estimators. With $s_t$ the scores of unit $t$ and $m_t$ its predictions:
#
# | `cov_type` | in the paper | sample covariance of |
# | --- | --- | --- |
# | `"score"` | $\hat V$ | $s_t$ |
# | `"residual"`, the default | $\tilde V$ | $s_t - m_t$ |
#
# Theorem 5 of Li and Zhao (2026, arXiv:2602.21998) says that the Wald set built on either one
# covers the truth with probability at least $1 - \alpha$ in large samples, under Conditions 3
# and 4. The two have the same centre. The second is smaller when the learner can predict how the
# effect varies between units.
#
# ## One simulated experiment, by hand and by the package
#
# Here the effect is $1 + 2x$, so the covariate explains all of its variation.

# %%
import os

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
T, REPLICATIONS = (600, 600) if QUICK else (2000, 3000)
rng = np.random.default_rng(5)
x = rng.normal(size=(T, 1))
Y = x * [1.0, 3.0] + [0.0, 1.0] + rng.normal(size=(T, 1))
design = ar.designs.EpsilonGreedy(epsilon=0.6, batch=10)

trial = design.assign(outcomes=Y, rng=rng)
model = ar.AIPW(trial["y"], trial["arm"], trial["propensity"], x)
m = model.fit().predictions.to_numpy()
received = np.eye(2)[trial["arm"].to_numpy(int)]
s = m + received * (trial[["y"]].to_numpy() - m) / trial[["propensity"]].to_numpy()
c = np.array([-1, 1])

for cov_type, terms in {"score": s, "residual": s - m}.items():
    margin = stats.norm.isf(0.025) * np.sqrt(c @ np.cov(terms.T) @ c / T)
    interval = model.fit(cov_type=cov_type).conf_int().to_numpy()[0]
    print(f"{cov_type:>8}: {interval.round(3)}")
    assert_allclose(interval, (s @ c).mean() + c * margin)
print(f"   truth: {(Y @ c).mean():.3f}")

# %% [markdown]
# ## Coverage and length
#
# Both should cover at least 95% of the time, within four Monte Carlo standard errors. Once the
# learner has found the slopes, the residual interval has almost no slack left.

# %%
estimators = ["aipw:score", "aipw:residual"]
sim = ar.simulate(design, Y, estimators, exog=x, replications=REPLICATIONS, rng=rng, progress=False)
summary = sim.summary().droplevel("term")
print(summary[["rmse", "coverage", "coverage.mcse", "length", "length.mcse"]].round(4))

score, residual = summary.loc["aipw:score"], summary.loc["aipw:residual"]
allowance = 4 * np.sqrt(0.95 * 0.05 / REPLICATIONS)
assert score["coverage"] > 0.95 - allowance
assert abs(residual["coverage"] - 0.95) < allowance
assert score["length"] - residual["length"] > 4 * summary["length.mcse"].sum()

# %% [markdown]
# ## In practice
#
# Keep the default, `"residual"`. It is not always the shorter one: a learner that predicts
# differences in the effect where there are none lengthens it. Choose `cov_type` before seeing the
# results. The theorem concerns the average effect on the enrolled units, not on a wider
# population from which they came.
