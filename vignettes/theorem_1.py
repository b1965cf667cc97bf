# %% [markdown]
# # Theorem 1: IPW is unbiased under any adaptive design
#
# Inverse probability weighting ({term}`IPW`) divides each outcome by its {term}`propensity`, the
# chance of the arm that the unit was assigned. The result is right on average, however greedy the
# design and however the outcomes drift. This is Theorem 1 of Li and Zhao (2026, arXiv:2602.21998).
#
# ## Conditions
#
# - Each unit has a fixed {term}`potential outcome` under each arm, whatever the others receive.
# - Every arm has a known, positive probability for every unit. It may depend on all that was seen
#   before.
# - The number of units, $T$, is fixed in advance. It need not be large.
#
# ## Every history of a small bandit
#
# The simulated outcomes drift upwards, and a greedy {term}`bandit` chases the best of three arms.
# {py:func}`~adaptrand.exact_distribution` lists every way the experiment can go. Here is one.

# %% tags=["hide-cell"]
import os

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
T = 4 if QUICK else 5

# %%
rng = np.random.default_rng(1)
Y = np.arange(T)[:, None] + [0.0, 1.0, 2.0] + rng.normal(size=(T, 3))
design = ar.designs.EpsilonGreedy(epsilon=0.45, arms=(0, 1, 2))
paths = ar.exact_distribution(design, Y)
print(paths)
print(paths.trial(5).round(3))

# %% [markdown]
# ## No bias
#
# Averaged over those histories, IPW gives each arm's true mean. The last column ignores the
# adaptation and gives every unit the propensity 1/3.


# %%
def ipw(trial):
    return ar.IPW(trial["y"], trial["arm"], trial["propensity"])


estimates = paths.estimates(ipw, "means")
expected = paths.probability @ estimates
received = paths.arm.to_numpy()[..., None] == [0, 1, 2]
naive = paths.probability @ (3 * received * Y).mean(axis=1)
table = {"truth": Y.mean(axis=0), "IPW": expected, "1/3 for all": naive}
print(pd.DataFrame(table).round(4))

# %% tags=["remove-cell"]
assert_allclose(expected, Y.mean(axis=0), rtol=1e-10)
assert not np.allclose(table["1/3 for all"], table["truth"])

# %% [markdown]
# ## The covariance
#
# The theorem also gives the precision. With $Y_t(z)$ the outcome and $e_t(z)$ the propensity of
# unit $t$ under arm $z$, the estimated means have covariance $V / T$, and any contrasts $C$ of them
# have $C V C^\top / T$:
#
# $$V = \frac1T \sum_t \left( \operatorname{diag}_z\left[ Y_t(z)^2 \, E\frac{1}{e_t(z)} \right]
#   - Y_t Y_t^\top \right).$$

# %%
inverse = paths.expect(lambda trial: 1 / trial[["p_0", "p_1", "p_2"]].to_numpy())
V = (np.diag((inverse * Y**2).sum(axis=0)) - Y.T @ Y) / T
enumerated = np.cov(estimates.T, aweights=paths.probability, ddof=0)
print("over all histories", enumerated.round(4), "V / T", (V / T).round(4), sep="\n")

# %% tags=["remove-cell"]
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
#   can make IPW much noisier. Augmented IPW ({doc}`Theorem 4 <theorem_4>`) removes that cost.
