# %% [markdown]
# # Theorem 5: two confidence sets from AIPW
#
# Augmented inverse probability weighting ({term}`AIPW`) offers two intervals around the same
# estimate. In a large experiment each covers the truth at least as often as it claims. The default
# is the shorter when the {term}`learner` can predict who benefits most. This is Theorem 5 of Li and
# Zhao (2026, arXiv:2602.21998).
#
# | `cov_type` | in the paper | sample covariance of |
# | --- | --- | --- |
# | `"score"` | $\hat V$ | each unit's {term}`score` |
# | `"residual"`, the default | $\tilde V$ | the score less the prediction |
#
# ## Conditions
#
# - Those of {doc}`Theorem 4 <theorem_4>`: predictions use only the past, the variance settles, and
#   no unit dominates.
# - The bound on fourth powers from {doc}`Theorem 3 <theorem_3>`, with the size of the prediction
#   added to that of the outcome (the paper's Condition 4). So wild predictions must be rare too.
#
# ## One simulated experiment
#
# Here the effect is $1 + 2x$, so the {term}`covariate` explains all of its variation.

# %% tags=["hide-cell"]
import os

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
T, REPLICATIONS = (600, 600) if QUICK else (2000, 3000)

# %%
rng = np.random.default_rng(5)
x = rng.normal(size=(T, 1))
Y = x * [1.0, 3.0] + [0.0, 1.0] + rng.normal(size=(T, 1))
design = ar.designs.EpsilonGreedy(epsilon=0.6, batch=10)

trial = design.assign(outcomes=Y, rng=rng)
model = ar.AIPW(trial["y"], trial["arm"], trial["propensity"], x)
fits = {kind: model.fit(cov_type=kind) for kind in ("score", "residual")}
for kind, fit in fits.items():
    print(f"{kind:>8}: {fit.conf_int().to_numpy()[0].round(3)}")
print(f"   truth: {(Y[:, 1] - Y[:, 0]).mean():.3f}")

# %% tags=["remove-cell"]
m = fits["residual"].predictions.to_numpy()
received = np.eye(2)[trial["arm"].to_numpy(int)]
s = m + received * (trial[["y"]].to_numpy() - m) / trial[["propensity"]].to_numpy()
c = np.array([-1, 1])
for kind, terms in {"score": s, "residual": s - m}.items():
    margin = stats.norm.isf(0.025) * np.sqrt(c @ np.cov(terms.T) @ c / T)
    interval = fits[kind].conf_int().to_numpy()[0]
    assert_allclose(interval, (s @ c).mean() + c * margin)

# %% [markdown]
# ## Coverage and length
#
# Over many runs, the score interval covers more often than it needs to. Once the learner has found
# the slopes, the residual interval has almost no slack left. `mcse` is the simulation's own error.

# %%
estimators = ["aipw:score", "aipw:residual"]
options = {"replications": REPLICATIONS, "rng": rng, "progress": False}
sim = ar.simulate(design, Y, estimators, exog=x, **options)
summary = sim.summary().droplevel("term")
print(summary[["rmse", "coverage", "coverage.mcse", "length", "length.mcse"]].round(4))

# %% tags=["remove-cell"]
score, residual = summary.loc["aipw:score"], summary.loc["aipw:residual"]
allowance = 4 * np.sqrt(0.95 * 0.05 / REPLICATIONS)
assert score["coverage"] > 0.95 - allowance
assert abs(residual["coverage"] - 0.95) < allowance
assert score["length"] - residual["length"] > 4 * summary["length.mcse"].sum()

# %% [markdown]
# ## In practice
#
# - Keep the default, `"residual"`. It is not always the shorter one: a learner that predicts
#   differences in the effect where there are none lengthens it.
# - Choose `cov_type` before seeing the results.
# - The target is the average effect on the enrolled units, not on a wider population.
