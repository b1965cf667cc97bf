# %% [markdown]
# # How to analyse a bandit log
#
# A bandit shifts traffic towards the arms that look best, so the arms are tried at different times
# and their plain averages mislead. To correct that you need, for every unit, its time, its arm, its
# outcome, and **the probabilities with which its arm was drawn**.
#
# Here is a simulated log: two checkout pages, Thompson sampling updated every 100 visitors, and
# spending that rises during the test. The new page adds exactly 1. Use your own file in its place.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import adaptrand as ar

rng, n = np.random.default_rng(0), 3000
past_spend = rng.normal(20, 4, n)
spend = np.linspace(0, 6, n) + 0.8 * past_spend + rng.normal(0, 3, n)
bandit = ar.designs.Thompson(model="gaussian", sigma=5, floor=0.1, batch=100, arms=("old", "new"))
run = bandit.assign(outcomes={"old": spend, "new": spend + 1}, rng=rng)
log = pd.DataFrame(
    {
        "time": pd.date_range("2025-03-01", periods=n, freq="5min"),
        "past_spend": past_spend,
        "page": run["arm"],
        "p_new": run["p_new"],
        "spend": run["y"],
    }
)
print(log.tail(3))

# %% [markdown]
# ## Fit
#
# Put only what was known before assignment to the right of `~`, or write `"spend ~ 1"`. The
# covariates shorten the interval, and a wrong model does not bias the estimate. The first of
# `arms` is the reference. `ar.model` sees that the chances varied, and chooses AIPW with an
# interval that stays wide enough when the bandit has starved an arm. That needs every arm's
# probability, which with two arms follows from one.

# %%
columns = {"arm": "page", "propensity": {"new": "p_new"}, "order": "time", "arms": ["old", "new"]}
result = ar.model("spend ~ past_spend", log, **columns).fit()
print(result.summary())
assert abs(result.params["new vs old"] - 1) < 4 * result.bse["new vs old"]

# %% [markdown]
# ## Three pitfalls
#
# **Which probability did you log?**
#
# | your column holds | pass |
# | --- | --- |
# | the probability of one named arm, such as P(treated) | `propensity={"new": "p_new"}` |
# | the probability of whichever arm the unit was assigned | `propensity="column"` |
# | every arm's probability, a column each | `propensity=["p_old", "p_new"]` |
#
# Mixing up the first two gives a wrong answer. A warning catches gross cases like this one, but it
# can miss a small log, so look at the code that wrote the column.

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    ar.AIPW.from_formula("spend ~ past_spend", log, **columns | {"propensity": "p_new"}).fit()
print(caught[0].message)
assert caught[0].category is ar.exceptions.PropensityWeightWarning

# %% [markdown]
# **Batches are not groups.** This bandit updated in batches, but each visitor had an independent
# draw. Leave `groups` out: it is for units drawn *together*, like a block forced to split evenly.
# Passing batches would base the standard error on 30 totals in place of 3,000 visitors.
#
# **Row order is data.** Each visitor is predicted from earlier ones, and exports may be sorted by
# something else. With `order="time"` that does not matter. Never use `order="random"` for a bandit.

# %%
exported = log.sort_values(["page", "spend"])
again = ar.model("spend ~ past_spend", exported, **columns).fit()
np.testing.assert_allclose(
    again.tidy()[["estimate", "std.error"]], result.tidy()[["estimate", "std.error"]]
)

# %% [markdown]
# ## Check the weights
#
# `mean.weight` should be near 1. `ess`, the effective sample size, says how many equally weighted
# units an arm is worth; if it is only a few dozen, distrust the interval.

# %%
print(result.diagnostics().arms.round(2))

# %% [markdown]
# ## Report
#
# The estimate is the average effect on the visitors in the log. Its interval assumes that the
# sample size was fixed in advance. If you stopped when the results looked good, report the last row
# of `result.conf_seq()`, the band on the right, which allows for continuous monitoring.

# %%
print(result.tidy().round(3).to_string(index=False))
means = log.groupby("page", observed=True)["spend"].mean()
print(f"The plain difference in means would say {means['new'] - means['old']:.3f}")

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
ar.plots.propensities(result, ax=left)
ar.plots.conf_seq(result, ax=right)
