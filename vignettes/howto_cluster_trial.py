# %% [markdown]
# # How to run a trial of schools
#
# A whole school gets one arm, and outcomes are measured on its pupils. With only 24 schools, chance
# alone can leave the arms far apart. `Clustered` rerandomizes the schools from the pupils' table.
#
# The schools and pupils here are simulated. The new course raises every score by exactly 4 points.

# %%
import warnings

import numpy as np
import pandas as pd

import adaptrand as ar

rng = np.random.default_rng(0)
number = np.repeat(np.arange(24), rng.integers(15, 45, 24))
n = len(number)
pupils = pd.DataFrame(
    {
        "school": [f"S{k + 1:02}" for k in number],
        "pretest": (rng.normal(50, 4, 24)[number] + rng.normal(0, 8, n)).round(),
        "meals": np.where(rng.random(n) < rng.uniform(0.1, 0.5, 24)[number], "free", "paid"),
    }
)
untreated = 15 + 0.7 * pupils["pretest"] + rng.normal(0, 2, 24)[number] + rng.normal(0, 6, n)

# %% [markdown]
# ## 1. Declare the design
#
# It sees a row for each school: the mean pretest, the share with free meals and, with `size=True`,
# the number of pupils. `metric` makes the pretest count three times as much as each of the others.


# %%
def keeping(best):
    weights = {"pretest": 3, "meals": 1, "size": 1}
    schools = ar.designs.SequentialRerandomization(best=best, metric=weights, arms=("usual", "new"))
    return ar.designs.Clustered(schools, by="school", size=True)


# %% [markdown]
# ## 2. Check it before drawing
#
# There are 2,704,156 even splits. Keeping only the best 20 balances tightly, but nearly fixes
# whether some schools go together, and `check` warns of that. Nor could a two-sided p-value fall
# below 2 / 20.

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    strict = keeping(20).check(pupils)
print(caught[0].message)
assert strict.pairs["flagged"].any()
strict.plot()

# %% [markdown]
# The best 10,000 still remove most of the imbalance, and are few enough for the test in step 5 to
# list them all. Settle this choice before the draw.

# %%
design = keeping(10_000)
check = design.check(pupils)
print(check)
assert not check.pairs["flagged"].any()
assert check.variance_reduction.min() > 0.8
check.plot()

# %% [markdown]
# ## 3. Assign
#
# The plan has a row for each pupil. **Keep the table that you assigned from**, since the test runs
# the design on it again. If pupils may join later, use `ar.Experiment.create(design, "trial.db")`,
# which gives each one their school's arm.

# %%
plan = design.assign(pupils, rng=1)
trial = pupils.assign(arm=plan["arm"], y=untreated + 4 * (plan["arm"] == "new"))
print(trial.groupby("arm").agg(schools=("school", "nunique"), pretest=("pretest", "mean")))
assert (trial.groupby("school")["arm"].nunique() == 1).all()

# %% [markdown]
# ## 4. Estimate the effect
#
# Adjust for what was balanced, size included. Given the design, the regression finds the schools.
# Its errors are by cluster: the evidence is 24 schools, however many pupils they hold. The estimand
# is the average effect over pupils, so a large school counts for more.

# %%
trial["size"] = trial.groupby("school")["y"].transform("size")
model = ar.model(
    "y ~ pretest + meals + size", trial, arm="arm", propensity=design, design_exog=pupils
)
result = model.fit()
print(result.summary())
assert abs(result.params.iloc[0] - 4) < 4 * result.bse.iloc[0]

# %% [markdown]
# ## 5. Test without a large-sample argument
#
# The randomization test compares the observed difference with that under every split that the
# design could have drawn. Its null is that the course changes no pupil's score.

# %%
test = ar.randomization_test(design, trial["y"], trial["arm"], pupils, statistic="dim", exact=True)
print(f"p = {test.pvalue:.4f}, over all {test.n_paths:,} accepted splits")
assert test.exact
assert test.n_paths == check.n_accepted
