# %% [markdown]
# # How to make a manuscript's table and forest plot
#
# A trial report usually gives each arm's outcomes, a ratio with its interval, and a forest plot of
# subgroups with tests of interaction. This page makes all three for two outcomes.
#
# The data are real: 445 men from the National Supported Work experiment, which offered a
# subsidised job at random (LaLonde 1986; the sample of Dehejia and Wahba 1999). They come with the
# `causaldata` package: `pip install causaldata`. The outcomes are whether a man earned anything in
# 1978, and how much. We chose the subgroups for illustration; in your own trial, take outcomes
# and subgroups from the protocol.

# %%
import numpy as np
import pandas as pd
from causaldata import nsw_mixtape

import adaptrand as ar

raw = nsw_mixtape.load_pandas().data
df = pd.DataFrame(
    {
        "arm": np.where(raw["treat"] == 1, "program", "control"),
        "Employed": (raw["re78"] > 0).astype(int),
        "Earnings": raw["re78"].astype(float),
        "Age": pd.cut(raw["age"], [0, 24, 99], labels=["24 or under", "25 or over"]),
        "Diploma": np.where(raw["nodegree"] == 1, "no", "yes"),
        "Worked in 1975": np.where(raw["re75"] > 0, "yes", "no"),
    }
)

# %% [markdown]
# ## Fit both outcomes
#
# We analyse the sample as one completely randomized trial, so the arms' plain means will do. To
# adjust for covariates, or after an adaptive design, [choose another model](../choosing.md): the
# rest of this page stays the same.
#
# `+` on the left of the formula lists outcomes. `effect="log-ratio"` divides the arms' means, which
# gives a risk ratio for employment and a ratio of mean earnings. No log is taken of anyone's own
# earnings, so zeros do no harm.


# %%
def model(by=None):
    return ar.DifferenceInMeans.from_formula("Employed + Earnings ~ 1", df, arm="arm", by=by)


overall = model().fit(effect="log-ratio", use_t=True)
print(overall.summary())

# %% [markdown]
# ## The table
#
# Give the absolute difference beside the ratio. Two outcomes are two chances of a small p-value,
# so the last column corrects for that by Holm's method. The intervals are for one outcome each.

# %%
OUTCOMES = ["Employed", "Earnings"]
ratios = overall.tidy(exponentiate=True).set_axis(OUTCOMES)
differences = model().fit(use_t=True).tidy().set_axis(OUTCOMES)
means, sizes = df.groupby("arm")[OUTCOMES].mean(), df["arm"].value_counts()
STYLE = {"Employed": "{:.1%}", "Earnings": "{:,.0f}"}


def interval(row, style):
    return f"{style} ({style} to {style})".format(*row[["estimate", "conf.low", "conf.high"]])


table = pd.DataFrame(index=OUTCOMES)
for arm in ("program", "control"):
    table[f"{arm.title()} (n={sizes[arm]})"] = [
        STYLE[y].format(means.loc[arm, y]) for y in OUTCOMES
    ]
table["Difference (95% CI)"] = [interval(differences.loc[y], STYLE[y]) for y in OUTCOMES]
table["Ratio (95% CI)"] = [interval(ratios.loc[y], "{:.2f}") for y in OUTCOMES]
table["P (Holm)"] = [f"{p:.3f}" for p in overall.tidy(adjust="holm")["p.value"]]
print(table.T.to_string())  # or table.to_csv("table2.csv"), table.to_latex(escape=True)

# %% [markdown]
# As a check, here are the ratio and the standard error of its log by the textbook formula.

# %%
np.testing.assert_allclose(ratios["estimate"], means.loc["program"] / means.loc["control"])
relative_errors = df.groupby("arm")[OUTCOMES].sem() / means
np.testing.assert_allclose(ratios["std.error"], np.sqrt((relative_errors**2).sum()))

# %% [markdown]
# ## The forest plot
#
# Fit once for each baseline factor, and pass the fits together.

# %%
FACTORS = ["Age", "Diploma", "Worked in 1975"]
subgroups = {by: model(by).fit(effect="log-ratio", use_t=True) for by in FACTORS}
ax = ar.plots.estimates([overall, *subgroups.values()])
ax.set_xlabel("Ratio, program to control")
# ax.figure.savefig("figure2.pdf")

# %% [markdown]
# ## Read it
#
# Some subgroups' intervals exclude 1 and others do not. That is no evidence that their effects
# differ: the test of interaction asks that question. One of the six tests, of earnings by age,
# falls just under 5%. Among six that is weak evidence, and it does not survive a correction. Lead
# with the overall ratios, and say how many tests you ran. With 445 men the tests have little power,
# so do not claim that the effects are equal either.

# %%
interactions = pd.DataFrame(
    {y: {by: fit.interaction_test(y).pvalue for by, fit in subgroups.items()} for y in OUTCOMES}
).astype(float)
print(interactions.round(3))
assert (interactions < 0.05).sum().sum() == 1
assert 0.05 / interactions.size < interactions.loc["Age", "Earnings"] < 0.05

# %% [markdown]
# To quote the subgroup that looks best, use intervals that hold for all of a fit's terms at once.
# These allow for two age groups and two outcomes, but not for having tried three factors.

# %%
ax = subgroups["Age"].plot(simultaneous=True)
