# %% [markdown]
# # How to adjust an ordinary trial with a forest
#
# A forest fitted to a whole trial has seen the outcomes that it predicts, so its residuals, and any
# interval built on them, are too small. `ar.AIPW` puts the units in a sequence and predicts each
# from those before it. The trial need not have been adaptive.
#
# The data are real: the National Supported Work job-training experiment (LaLonde 1986, *American
# Economic Review* 76, 604-620), in the sample of 445 men used by Dehejia and Wahba (1999, *Journal
# of the American Statistical Association* 94, 1053-1062). They come from Nick Huntington-Klein's
# `causaldata` package: `pip install causaldata scikit-learn`. The outcome is 1978 earnings.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from causaldata import nsw_mixtape
from sklearn.ensemble import RandomForestRegressor

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))

men = nsw_mixtape.load_pandas().data.drop(columns="data_id").astype(float).astype({"treat": int})
formula = "re78 ~ age + educ + black + hisp + marr + nodegree + re74 + re75"
trees = RandomForestRegressor(10 if QUICK else 100, min_samples_leaf=10, max_features=3)
forest = ar.learners.Sklearn(trees, progress=False)

# %% [markdown]
# ## State the design
#
# Use the probability from the protocol if you have it. The file has none, so we treat the sample as
# completely randomized and use the treated share, which makes the analysis approximate. Write it as
# `{1: share}`, meaning P(treated). A bare number would mean the probability of whichever arm each
# man *was assigned*.

# %%
share = men["treat"].mean()
design = {"arm": "treat", "propensity": {1: share}}

# %% [markdown]
# ## Choose an order
#
# The order must have nothing to do with arms or outcomes. This file lists the treated men first,
# and is refused as it stands.

# %%
try:
    ar.AIPW.from_formula(formula, men, learner=forest, **design).fit()
except ar.exceptions.SortedByArmError as error:
    print(error)
else:
    raise AssertionError("A file sorted by arm should be refused.")

# %% [markdown]
# Pass the enrolment date as `order=` if you have it. Otherwise, since assignment did not adapt to
# earlier units, a random order will do. Each order gives a somewhat different estimate, so average
# over several with `n_orders`.

# %%
shuffled = {**design, "order": "random", "n_orders": 2 if QUICK else 16, "rng": 1}
result = ar.AIPW.from_formula(formula, men, learner=forest, **shuffled).fit()
print(result.summary())

# %% [markdown]
# The estimate is the mean predicted effect, corrected by the weighted prediction errors.

# %%
m0, m1 = result.predictions.to_numpy().T
y, treated = men["re78"], men["treat"]
by_hand = m1 - m0 + treated * (y - m1) / share - (1 - treated) * (y - m0) / (1 - share)
np.testing.assert_allclose(result.params.iloc[0], by_hand.mean())

# %% [markdown]
# **Fix the seed and the forest's settings before you see outcomes.** Averaging leaves the seed
# little say, but some. Any one seed is valid; the best of several is not. Nor is a forest tuned
# on this trial's outcomes, unless the tuning is inside the estimator, as in `GridSearchCV`.

# %%
other = ar.AIPW.from_formula(formula, men, learner=forest, **shuffled | {"rng": 2}).fit()
print("The estimate with another seed:", round(other.params.iloc[0]))

# %% [markdown]
# ## Did the forest help?
#
# `gain` is the share of the variance that the predictions remove, and is negative if they hurt.
# Earnings are hard to predict from these covariates, so expect little here. A forest pays off with
# thousands of units and a strong nonlinear signal; in a small trial, plan on a linear model.

# %%
print(result.diagnostics().contrasts.round(3))

# %% [markdown]
# ## Report

# %%
fits = {
    "Difference in means": ar.DifferenceInMeans.from_formula("re78 ~ 1", men, arm="treat").fit(),
    "Regression": ar.FullSampleAdjustment.from_formula(formula, men, arm="treat").fit(
        cov_type="HC2-BM", use_t=True
    ),
    "AIPW, linear": ar.AIPW.from_formula(formula, men, **shuffled).fit(),
    "AIPW, forest": result,
}
table = pd.DataFrame({name: fit.tidy().iloc[0] for name, fit in fits.items()}).T
table = table[["estimate", "std.error", "conf.low", "conf.high"]].astype(float)
print(table.round().astype(int))
assert round(table.loc["Difference in means", "estimate"]) == 1794  # Dehejia and Wahba's benchmark

fig, ax = plt.subplots(figsize=(6.4, 2.2), layout="constrained")
ax.errorbar(table["estimate"], table.index, xerr=table["conf.high"] - table["estimate"], fmt="o")
ax.axvline(0, color="0.4", linewidth=0.8, linestyle="--")
ax.set(xlabel="Effect of training on 1978 earnings (dollars), with 95% interval", ylim=(3.5, -0.5))
