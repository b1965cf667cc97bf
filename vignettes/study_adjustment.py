# %% [markdown]
# # Study: adjusting a coin-flip experiment
#
# Section 6.1 of Li and Zhao (2026, arXiv:2602.21998) asks what it costs to predict each unit from
# earlier units only, and what it buys. One simulated population of 2,000 units has
# $Y(1) = 1 + 2X + \epsilon$ and $Y(2) = 1 + 4X + \epsilon$, with $X$ and $\epsilon$ standard
# normal. It stays fixed while a fair coin assigns it again and again.
#
# | name | predictions come from | interval |
# | --- | --- | --- |
# | `ipw`, `sm` | nowhere: IPW and the difference in sample means | their own |
# | `aipw1`, `aipw2` | earlier units | `"score"`, `"residual"` |
# | `all` | all units, the predicted one included | Neyman's, of the residuals |
# | `cf1`, `cf2` | the other half of the sample | with and without Bonferroni's correction |
#
# The suffix `.ls` marks a linear model and `.rf` a forest. We depart from the paper's text twice.
# The arms share one $\epsilon$: the text makes the errors independent, which gives conservative
# intervals, whereas a shared error gives the published table. And linear AIPW uses the default
# learner, which is regularised while it has few units, in place of plain least squares.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.tree import DecisionTreeRegressor

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
LINEAR_RUNS, FOREST_RUNS = (40, 2) if QUICK else (1000, 200)
N = 2000

rng = np.random.default_rng(0)
exog = pd.DataFrame({"x": rng.normal(size=N)})
outcomes = 1 + np.outer(exog["x"], [2, 4]) + rng.normal(size=(N, 1))

# %% [markdown]
# ## The forest
#
# How badly a forest overfits depends on how deep its trees grow. The published columns are
# reproduced by trees that split any node of more than 5 bootstrap *draws*. scikit-learn's
# `RandomForestRegressor` counts *distinct* units and stops sooner, so we bag the trees ourselves.


# %%
class Forest(RegressorMixin, BaseEstimator):
    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, x, y):
        resamples = np.random.default_rng(self.random_state).integers(len(y), size=(30, len(y)))
        x, state = x.astype(np.float32), np.random.RandomState(0)
        # For trees this small, scikit-learn's input checks would take most of the time.
        with config_context(skip_parameter_validation=True):
            self.trees_ = [
                DecisionTreeRegressor(min_samples_split=6, random_state=state).fit(
                    x[rows], y[rows], check_input=False
                )
                for rows in resamples
            ]
        return self

    def predict(self, x):
        x = x.astype(np.float32)
        return np.mean([tree.tree_.predict(x).ravel() for tree in self.trees_], axis=0)


# %% [markdown]
# ## The estimators
#
# `ar.simulate` takes built-in estimators by name, and any other as a function of one trial.


# %%
models = {}  # by trial, so that both intervals share the forests


def from_the_past(cov_type):
    def fit(trial):
        seed = trial.attrs["rng"]
        if seed not in models:
            learner = ar.learners.Sklearn(Forest(), growth=1.5, progress=False, rng=seed)
            models[seed] = ar.AIPW(trial["y"], trial["arm"], 0.5, trial[["x"]], learner=learner)
        return models[seed].fit(cov_type=cov_type)

    return fit


def comparison(model, **options):
    def fit(trial):
        return model(
            trial["y"], trial["arm"], trial[["x"]], rng=trial.attrs["rng"], **options
        ).fit()

    return fit


linear = {
    "ipw": "ipw",
    "sm": "dim",
    "aipw1.ls": "aipw:score",
    "aipw2.ls": "aipw:residual",
    "all.ls": comparison(ar.FullSampleAdjustment),
    "cf1.ls": comparison(ar.CrossFit, bonferroni=True),
    "cf2.ls": comparison(ar.CrossFit),
}
forest = {
    "aipw1.rf": from_the_past("score"),
    "aipw2.rf": from_the_past("residual"),
    "all.rf": comparison(ar.FullSampleAdjustment, learner=Forest()),
    "cf1.rf": comparison(ar.CrossFit, learner=Forest(), bonferroni=True),
    "cf2.rf": comparison(ar.CrossFit, learner=Forest()),
}
coin = ar.designs.Bernoulli(arms=(1, 2))
studies = [
    ar.simulate(coin, outcomes, estimators, exog=exog, replications=runs, rng=1, progress=False)
    for estimators, runs in [(linear, LINEAR_RUNS), (forest, FOREST_RUNS)]
]
draws = pd.concat([study.draws for study in studies])

# %% [markdown]
# ## Table 1, beside ours

# %%
paper = pd.DataFrame(
    {
        "ipw": (0.023, 0.963, 0.607),
        "sm": (0.020, 0.962, 0.581),
        "aipw1.ls": (0.002, 0.996, 0.254),
        "aipw2.ls": (0.002, 0.945, 0.185),
        "all.ls": (0.002, 0.946, 0.175),
        "cf1.ls": (0.002, 0.998, 0.284),
        "cf2.ls": (0.002, 0.948, 0.175),
        "aipw1.rf": (0.003, 0.994, 0.266),
        "aipw2.rf": (0.003, 0.965, 0.214),
        "all.rf": (0.002, 0.687, 0.099),
        "cf1.rf": (0.002, 1.000, 0.330),
        "cf2.rf": (0.002, 0.965, 0.204),
    },
    index=["mse", "coverage", "length"],
).T
ours = pd.concat([study.summary() for study in studies]).droplevel("term")
ours["mse"] = ours["rmse"] ** 2
runs = draws.groupby("estimator", sort=False).size()

table = pd.concat({m: pd.DataFrame({"ours": ours[m], "paper": paper[m]}) for m in paper}, axis=1)
table["replications", ""] = runs
print(table.round(4).to_string())

# %% [markdown]
# Two things separate our figures from the paper's: each study's Monte Carlo error, and the draw of
# the population, whose variances have a relative variance of $2/N$. The check allows four standard
# errors, since it makes dozens of comparisons, plus the paper's rounding. Interval lengths hardly
# vary, so a few replications test them; the other two measures need at least 20.

# %%
monte_carlo, population = 1 / runs + 1 / 1000, 2 * 2 / N
pooled = (runs * ours["coverage"] + 1000 * paper["coverage"]) / (runs + 1000)
error = pd.DataFrame(
    {
        "mse": paper["mse"] * np.sqrt(2 * monte_carlo + population),
        "coverage": np.sqrt(pooled * (1 - pooled) * monte_carlo),
        "length": np.hypot(paper["length"] * np.sqrt(population) / 2, ours["length.mcse"]),
    }
)
agrees = (ours[paper.columns] - paper).abs() < 4 * error + 0.0005
assert agrees["length"].all()
assert agrees[runs >= 20].all(axis=None)

# %% [markdown]
# ## The figure
#
# Variants that differ only in their intervals share a violin.

# %%
shown = ["ipw", "sm", "aipw2.ls", "all.ls", "cf2.ls", "aipw2.rf", "all.rf", "cf2.rf"]
errors = (draws["estimate"] - draws["truth"]).groupby(draws["estimator"].to_numpy())
fig, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
ax.violinplot([errors.get_group(name) for name in shown], showmeans=True, showextrema=False)
ax.axhline(0, color="0.4", linewidth=0.8, linestyle="--")
ax.set_xticks(range(1, len(shown) + 1), [name.replace("2", "") for name in shown])
ax.set_ylabel("Estimate minus true effect")

# %% [markdown]
# ## In practice
#
# The adjusted estimators are about equally precise; they differ in their intervals. A forest fitted
# to all units has seen the outcomes that it predicts, so its residuals are too small and `all.rf`
# undercovers. Bonferroni's correction is safe but wide. Prediction from the past with the residual
# variance, `aipw2`, is `ar.AIPW`'s default: it is nearly as short as uncorrected cross-fitting, and
# has a design-based guarantee.
