# %% [markdown]
# # How to reweight to a target population
#
# An experiment estimates the average effect on the units it enrolled. If their mix differs from
# the population that you care about, and the effect varies, pass `weights=`.
#
# This simulated trial enrolled mostly young people, while the target population is mostly older,
# and the treatment helps older people more.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import adaptrand as ar

rng, n = np.random.default_rng(0), 1500
target = pd.Series({"18-39": 0.25, "40-64": 0.40, "65+": 0.35})  # from a census, say
effect = pd.Series({"18-39": 1.0, "40-64": 2.0, "65+": 4.0})

df = pd.DataFrame({"age": rng.choice(target.index, n, p=[0.6, 0.3, 0.1])})
df["baseline"] = rng.normal(size=n)
df = df.join(ar.designs.Bernoulli().assign(n=n, rng=rng))
df["y"] = 10 + 2 * df["baseline"] + df["arm"] * df["age"].map(effect) + rng.normal(0, 2, n)

# %% [markdown]
# ## Make the weights
#
# A unit's weight is its stratum's share of the target, divided by that stratum's share of the
# sample. The scale does not matter.
#
# - Use only what was settled before assignment, never the arm or the outcome.
# - Do not divide by the probability of treatment. That goes in `propensity=`, here the probability
#   of the arm assigned; for a column of P(treated), write `{1: "column"}`.
# - Every stratum of the target must be in the sample. No weight can stand in for an absent one.

# %%
sample = df["age"].value_counts(normalize=True)
assert set(sample.index) == set(target.index)
df["weight"] = df["age"].map(target / sample)
print(pd.DataFrame({"sample": sample, "target": target, "weight": target / sample}).round(2))
print(f"Effective sample size: {df['weight'].sum() ** 2 / (df['weight'] ** 2).sum():.0f} of {n}")

# %% [markdown]
# ## Fit
#
# For a subgroup, give weights of 0 and 1 and keep every row: the other units still help to predict
# outcomes. Rows must be in order of enrolment, or else pass a time column as `order=`.


# %%
def fit(weights):
    return ar.AIPW.from_formula(
        "y ~ baseline + age", df, arm="arm", propensity="propensity", weights=weights
    ).fit()


fits = {f"Age {band}": fit((df["age"] == band).astype(float)) for band in target.index}
fits |= {"Enrolled sample": fit(None), "Target population": fit("weight")}
table = pd.DataFrame({name: result.tidy().iloc[0] for name, result in fits.items()}).T
table = table[["estimate", "std.error", "conf.low", "conf.high"]].astype(float)

# %% [markdown]
# Each unit's score is an unbiased guess at its outcome under each arm. Reweighting averages the
# scores within strata, then mixes the strata in the target's proportions. Since the data are
# simulated, we can also compare each row with its truth.

# %%
scores = fits["Target population"].scores
mixed = target @ (scores[1] - scores[0]).groupby(df["age"]).mean()
np.testing.assert_allclose(table.loc["Target population", "estimate"], mixed)
truth = [*effect, sample @ effect, target @ effect]
assert ((table["estimate"] - truth).abs() < 4 * table["std.error"]).all()

# %% [markdown]
# ## Report
#
# The interval covers the weighted average effect on the *enrolled* units. It treats the weights as
# known, and leaves out the chance involved in who enrolled. To carry it over to the population, you
# must also argue that within each stratum the enrolled respond as everyone else would.

# %%
print(table.assign(truth=truth).round(2))

fig, ax = plt.subplots(figsize=(6.4, 2.8), layout="constrained")
ax.errorbar(table["estimate"], table.index, xerr=table["conf.high"] - table["estimate"], fmt="o")
ax.axvline(0, color="0.4", linewidth=0.8, linestyle="--")
ax.axhline(2.5, color="0.8", linewidth=0.8)
ax.set(xlabel="Average effect, with 95% interval", ylim=(4.5, -0.5))
