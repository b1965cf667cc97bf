# %% [markdown]
# # Theorem 4: AIPW is unbiased with any learner that sees only the past
#
# AIPW starts from a prediction $m_t(z)$, and weights only its error:
#
# $$s_t(z) = m_t(z) + 1\{Z_t = z\} \frac{Y_t - m_t(z)}{e_t(z)}.$$
#
# Suppose that $m_t$ uses nothing but earlier units and the covariates of unit $t$. Theorem 4 of Li
# and Zhao (2026, arXiv:2602.21998) then gives Theorem 1 again, with the prediction errors
# $A_t = Y_t - m_t$ in place of the outcomes. There is no bias, and the covariance is
# $C V C^\top / T$ with
#
# $$V = \frac1T \sum_t E\left( \operatorname{diag}_z\left[ \frac{A_t(z)^2}{e_t(z)} \right]
#   - A_t A_t^\top \right).$$
#
# Under Condition 3 the estimate is also normal in large samples. The predictions need not be good.
#
# ## Every history, with a sensible learner and an absurd one
#
# The first unit has no past. `start=0` predicts 0 for it, which gives the paper's estimator.

# %%
import os

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
T, LARGE, REPLICATIONS = (4, 400, 600) if QUICK else (7, 1500, 3000)
rng = np.random.default_rng(4)
x = rng.normal(size=(LARGE, 1))
population = 5 + x * [2.0, 3.0] + [0.0, 1.0] + rng.normal(size=(LARGE, 1))  # simulated
Y = population[:T]
design = ar.designs.EpsilonGreedy(epsilon=0.5)
paths = ar.exact_distribution(design, Y)


class Absurd:
    """Predicts minus the latest outcome, whatever its arm."""

    def predict_arms(
        self,
        exog: np.ndarray,
        arm: np.ndarray,
        endog: np.ndarray,
        new_exog: np.ndarray,
        n_arms: int,
    ) -> np.ndarray:
        return np.full((len(new_exog), n_arms), -endog[-1])


def aipw(trial: pd.DataFrame, **options: object) -> ar.AIPW:
    return ar.AIPW(trial["y"], trial["arm"], trial["propensity"], **options)


def exact_moments(learner: object) -> dict[str, float]:
    def inside_expectation(trial: pd.DataFrame) -> np.ndarray:
        A = Y - aipw(trial, learner=learner, start=0).fit().predictions.to_numpy()
        return (np.diag((A**2 / trial[["p_0", "p_1"]]).sum()) - A.T @ A) / T

    estimates = paths.estimates(lambda trial: aipw(trial, learner=learner, start=0), "means")
    mean = paths.probability @ estimates.to_numpy()
    cov = np.cov(estimates.T, aweights=paths.probability, ddof=0)
    assert_allclose(mean, Y.mean(axis=0), rtol=1e-10)
    V, c = paths.expect(inside_expectation), np.array([-1, 1])
    assert_allclose(cov, V / T, rtol=1e-10)
    return {"bias": c @ (mean - Y.mean(axis=0)), "variance": c @ cov @ c, "formula": c @ V @ c / T}


print(pd.DataFrame({"mean": exact_moments("mean"), "absurd": exact_moments(Absurd())}).round(6))

# %% [markdown]
# ## What may look ahead, and what may not
#
# Predicting from the whole sample breaks the rule, and brings bias. The package's default start is
# a safe exception, and is not in the paper: it gives the first unit the AIPW arm means of the later
# units. Whichever arm the first unit receives, those have the same expectation.


# %%
def whole_sample(trial: pd.DataFrame) -> ar.AIPW:
    means = trial.groupby("arm", observed=False)["y"].mean().fillna(trial["y"].mean())
    return aipw(trial, predictions=np.tile(means, (T, 1)))


bias = pd.DataFrame(
    {
        "default start": paths.mean(aipw, "means") - Y.mean(axis=0),
        "whole sample": paths.mean(whole_sample, "means") - Y.mean(axis=0),
    }
)
print(bias.round(6))
assert_allclose(bias["default start"], 0, atol=1e-10)
assert not np.allclose(bias["whole sample"], 0)

# %% [markdown]
# ## A large sample: normal, and more precise than IPW
#
# The default learner is a running regression on `x`. The errors are scaled by their simulated root
# mean square, which estimates the theorem's standard deviation.

# %%
sim = ar.simulate(
    design, population, ["ipw", "aipw"], exog=x, replications=REPLICATIONS, rng=rng, progress=False
)
summary = sim.summary().droplevel("term")
print(summary[["bias", "bias.mcse", "rmse", "rmse.mcse", "skewness"]].round(4))
errors = sim.draws.query("estimator == 'aipw'").eval("estimate - truth")
assert stats.kstest(errors / summary.loc["aipw", "rmse"], "norm").pvalue > 0.001
assert summary.loc["ipw", "rmse"] - summary.loc["aipw", "rmse"] > 4 * summary["rmse.mcse"].sum()
ax = ar.plots.violins(sim)

# %% [markdown]
# ## In practice
#
# Prefer AIPW to IPW, even without covariates. A poor learner costs precision but adds no bias, so
# a black box is safe. That also holds in an ordinary trial, analysed in any order that does not
# depend on arms or outcomes. Do not tune the learner on the experiment's own outcomes beforehand.
