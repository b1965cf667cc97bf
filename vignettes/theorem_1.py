# %% [markdown]
# # Theorem 1: IPW is unbiased under any adaptive design
#
# Unit $t$ has fixed potential outcomes $Y_t = (Y_t(1), \dots, Y_t(K))$. It receives arm $z$ with a
# probability $e_t(z) > 0$ that may depend on everything seen so far. IPW estimates the mean of arm
# $z$ by averaging $1\{Z_t = z\} Y_t(z) / e_t(z)$ over the $T$ units.
#
# Theorem 1 of Li and Zhao (2026, arXiv:2602.21998) holds at every sample size. For any matrix $C$,
# the estimate of $C \bar Y$ has no bias, and its covariance is $C V C^\top / T$ with
#
# $$V = \frac1T \sum_t \left( \operatorname{diag}_z\left[ Y_t(z)^2 \, E\frac{1}{e_t(z)} \right]
#   - Y_t Y_t^\top \right).$$
#
# ## Every history of a small bandit
#
# The simulated outcomes drift upwards, and a greedy bandit chases the best of three arms.

# %%
import os

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
T = 4 if QUICK else 5
rng = np.random.default_rng(1)
Y = np.arange(T)[:, None] + [0.0, 1.0, 2.0] + rng.normal(size=(T, 3))
paths = ar.exact_distribution(ar.designs.EpsilonGreedy(epsilon=0.45, arms=(0, 1, 2)), Y)
print(paths)
print(paths.trial(5).round(3))

# %% [markdown]
# ## No bias
#
# Weight each history's estimate by its probability. For comparison, the last column ignores the
# adaptation and gives every unit the propensity 1/3.


# %%
def ipw(trial: pd.DataFrame) -> ar.IPW:
    return ar.IPW(trial["y"], trial["arm"], trial["propensity"])


estimates = paths.estimates(ipw, "means")
expected = paths.probability @ estimates
arm = paths.arm.to_numpy()
unweighted = 3 * ((arm[..., None] == [0, 1, 2]) * Y).mean(axis=1)
table = {"truth": Y.mean(axis=0), "IPW": expected, "1/3 for all": paths.probability @ unweighted}
print(pd.DataFrame(table).round(4))
assert_allclose(expected, Y.mean(axis=0), rtol=1e-10)
assert not np.allclose(table["1/3 for all"], table["truth"])

# %% [markdown]
# ## The covariance
#
# The formula needs one thing from the design: each unit's expected inverse propensities.

# %%
inverse = paths.expect(lambda trial: 1 / trial[["p_0", "p_1", "p_2"]].to_numpy())
V = (np.diag((inverse * Y**2).sum(axis=0)) - Y.T @ Y) / T
enumerated = np.cov(estimates.T, aweights=paths.probability, ddof=0)
print("over all histories", enumerated.round(4), "V / T", (V / T).round(4), sep="\n")
assert_allclose(enumerated, V / T, rtol=1e-10)

C = np.array([[-1, 1, 0], [-1, 0, 1]])  # the default contrasts: each arm against the first
assert_allclose(paths.cov("ipw"), C @ V @ C.T / T, rtol=1e-10)
assert_allclose(paths.theory().V, V, rtol=1e-10)

# %% [markdown]
# ## In practice
#
# - Log each propensity when the unit is assigned. Given those, neither drift nor the design's
#   greed can bias IPW.
# - The variance grows with $1 / e_t(z)$, so put a floor under the probabilities.
# - It also grows with $Y_t(z)^2$, not with the outcomes' spread: adding a constant to every outcome
#   can make IPW much noisier. AIPW (Theorem 4) removes that cost.
