# %% [markdown]
# # Theorem 4: AIPW is unbiased with any learner that sees only the past
#
# Augmented inverse probability weighting ({term}`AIPW`) predicts each unit's outcome, and weights
# only the prediction's error. Good predictions make it far more precise than plain {term}`IPW`. Bad
# ones cost precision but add no bias, so you need not trust the {term}`learner`. This is Theorem 4
# of Li and Zhao (2026, arXiv:2602.21998).
#
# ## Conditions
#
# - **For no bias, at any size:** those of {doc}`Theorem 1 <theorem_1>`, and each prediction uses
#   only earlier units and the unit's own covariates.
# - **For a normal error in large samples** (the paper's Condition 3): the variance settles, and no
#   unit's outcome or prediction, divided by its {term}`propensity`, dominates the rest. See
#   {doc}`which designs and learners qualify <conditions>`.
#
# ## What the predictions buy
#
# A {term}`bandit` runs many times on one simulated population. The default learner is a running
# regression on `x`. Both estimators are centred on the truth, and AIPW stays much closer to it.

# %% tags=["hide-cell"]
import os

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
T, LARGE, REPLICATIONS = (4, 400, 600) if QUICK else (7, 1500, 3000)

# %%
rng = np.random.default_rng(4)
x = rng.normal(size=(LARGE, 1))
population = 5 + x * [2.0, 3.0] + [0.0, 1.0] + rng.normal(size=(LARGE, 1))  # simulated
design = ar.designs.EpsilonGreedy(epsilon=0.5)

options = {"replications": REPLICATIONS, "rng": rng, "progress": False}
sim = ar.simulate(design, population, ["ipw", "aipw"], exog=x, **options)
summary = sim.summary().droplevel("term")
print(summary[["bias", "bias.mcse", "rmse", "rmse.mcse", "skewness"]].round(3))
ax = ar.plots.violins(sim)

# %% [markdown]
# ## Even an absurd learner adds no bias
#
# This one predicts minus the latest outcome, whatever its arm.


# %%
class Absurd:
    def predict_arms(self, exog, arm, endog, new_exog, n_arms):
        return np.full((len(new_exog), n_arms), -endog[-1])


def aipw(trial, **options):
    return ar.AIPW(trial["y"], trial["arm"], trial["propensity"], **options)


Y = population[:T]
paths = ar.exact_distribution(design, Y)  # every history of the first few units

# %% [markdown]
# With predictions $m_t$ and their errors $A_t = Y_t - m_t$, the estimate is the mean {term}`score`
# $s_t$, and contrasts $C$ have covariance $C V C^\top / T$:
#
# $$s_t(z) = m_t(z) + 1\{Z_t = z\} \frac{A_t(z)}{e_t(z)}, \qquad
#   V = \frac1T \sum_t E\left( \operatorname{diag}_z\left[ \frac{A_t(z)^2}{e_t(z)} \right]
#   - A_t A_t^\top \right).$$
#
# Over every history, both learners have no bias and the variance that the formula gives. The first
# unit has no past: `start=0` predicts 0 for it, as the paper does.


# %% tags=["hide-input"]
def exact_moments(learner):
    """The mean and covariance of the arms' estimates, and the formula's V."""

    def model(trial):
        return aipw(trial, learner=learner, start=0)

    def inside_expectation(trial):
        A = Y - model(trial).fit().predictions.to_numpy()
        e = trial[["p_0", "p_1"]].to_numpy()
        return (np.diag((A**2 / e).sum(axis=0)) - A.T @ A) / T

    estimates = paths.estimates(model, "means").to_numpy()
    cov = np.cov(estimates.T, aweights=paths.probability, ddof=0)
    return paths.probability @ estimates, cov, paths.expect(inside_expectation)


c = np.array([-1, 1])
moments = {"running mean": exact_moments("mean"), "absurd": exact_moments(Absurd())}
rows = {
    name: [c @ (mean - Y.mean(axis=0)), c @ cov @ c, c @ V @ c / T]
    for name, (mean, cov, V) in moments.items()
}
print(pd.DataFrame(rows, index=["bias", "variance", "formula"]).T.round(4) + 0.0)

# %% tags=["remove-cell"]
for mean, cov, V in moments.values():
    assert_allclose(mean, Y.mean(axis=0), rtol=1e-10)
    assert_allclose(cov, V / T, rtol=1e-10)

errors = sim.draws.query("estimator == 'aipw'").eval("estimate - truth")
assert stats.kstest(errors / summary.loc["aipw", "rmse"], "norm").pvalue > 0.001
assert summary.loc["ipw", "rmse"] - summary.loc["aipw", "rmse"] > 4 * summary["rmse.mcse"].sum()

# %% [markdown]
# ## What may look ahead, and what may not
#
# Predicting from the whole sample breaks the rule, and brings bias. The package's default start is
# a safe exception, and is not in the paper: it gives the first unit the AIPW arm means of the later
# units. Whichever arm the first unit receives, those have the same expectation.


# %%
def whole_sample(trial):
    means = trial.groupby("arm", observed=False)["y"].mean().fillna(trial["y"].mean())
    return aipw(trial, predictions=np.tile(means, (T, 1)))


bias = pd.DataFrame()  # of each arm's mean
bias["default start"] = paths.mean(aipw, "means") - Y.mean(axis=0)
bias["whole sample"] = paths.mean(whole_sample, "means") - Y.mean(axis=0)
print(bias.round(4) + 0.0)

# %% tags=["remove-cell"]
assert_allclose(bias["default start"], 0, atol=1e-10)
assert not np.allclose(bias["whole sample"], 0)

# %% [markdown]
# ## In practice
#
# - Prefer {py:class}`~adaptrand.AIPW` to IPW, even without covariates. A black-box learner is safe.
# - That also holds in an ordinary trial, analysed in any order that does not depend on arms or
#   outcomes.
# - Do not tune the learner on the experiment's own outcomes beforehand.
