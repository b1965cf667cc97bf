# %% [markdown]
# # Propositions 2, 4 and 5: how conservative the variances are
#
# Intervals from inverse probability weighting ({term}`IPW`) and its augmented form ({term}`AIPW`)
# are somewhat too long when the effect differs between units. The true variance $V$ depends on one
# unit's outcomes under two arms, which are never seen together, so the estimators aim high. Li and
# Zhao (2026, arXiv:2602.21998) say by how much:
#
# | result | estimator | aims at | in what sense |
# | --- | --- | --- | --- |
# | Proposition 2 | IPW, `"score"` | $V + S$ | in expectation, exactly; and in the limit |
# | Proposition 4 | AIPW, `"score"` | $V + S$ | the same |
# | Proposition 5 | AIPW, `"residual"` | $V + \Omega$ | in the limit |
#
# For one {term}`contrast`, $S$ is the variance of the units' individual effects, and $\Omega$ is
# the variance of what the {term}`learner` misses in them.
#
# ## Conditions
#
# - **In expectation:** every {term}`propensity` is positive, and predictions use only the past.
#   The experiment may be of any size.
# - **In the limit:** those of {doc}`Theorem 3 <theorem_3>` for IPW and {doc}`Theorem 5 <theorem_5>`
#   for AIPW.
#
# ## Propositions 2 and 4, over every history
#
# Take a few units of two simulated populations, and list every way a {term}`bandit` can assign
# them. On average the estimate is exactly $V + S$.

# %% tags=["hide-cell"]
import os

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
T, LARGE, REPLICATIONS = (4, 3000, 25) if QUICK else (7, 10_000, 200)

# %%
rng = np.random.default_rng(7)
x, noise = rng.normal(size=(2, LARGE))
constant = np.column_stack([x + noise, x + noise + 1])  # simulated
varying = constant + np.outer(2 * x + 0.7 * rng.normal(size=LARGE), [0, 1])
design = ar.designs.EpsilonGreedy(epsilon=0.6)

# %% tags=["hide-input"]
c = np.array([-1, 1])
compared = []  # the package's variance, and the sample variance of the scores


def exact_row(Y, model, **options):
    def moments(trial):
        columns = trial["y"], trial["arm"], trial["propensity"]
        fit = model(*columns, **options).fit(cov_type="score")
        scores = fit.scores.to_numpy() @ c
        if trial["arm"].nunique() == 2:  # with an empty arm, no variance is reported
            compared.append((fit, scores.var(ddof=1)))
        return np.array([T * (scores.mean() - (Y @ c).mean()) ** 2, scores.var(ddof=1)])

    V, expected = ar.exact_distribution(design, Y).expect(moments)
    return {"V": V, "S": (Y @ c).var(ddof=1), "mean estimate": expected}


rows = {}
for name, Y in {"constant effect": constant, "varying effect": varying}.items():
    rows[name, "IPW"] = exact_row(Y[:T], ar.IPW)
    rows[name, "AIPW"] = exact_row(Y[:T], ar.AIPW, start=0)
print(pd.DataFrame(rows).T.round(4))

# %% tags=["remove-cell"]
for fit, variance in compared:
    assert_allclose(T * fit.cov_params(), variance)
for row in rows.values():
    assert_allclose(row["mean estimate"], row["V"] + row["S"], rtol=1e-10)

# %% [markdown]
# The identity is exact for a fixed `start`. The default start changes one unit's predictions, so it
# holds there only in the limit.
#
# ## The limits, and Proposition 5
#
# In a large experiment with a varying effect, the {term}`covariate` explains most of that
# variation. So $\Omega$ is far below $S$, and the `"residual"` estimate is close to the true $V$.


# %% tags=["hide-input"]
def pieces(trial):
    columns = trial["y"], trial["arm"], trial["propensity"], trial[["x"]]
    model = ar.AIPW(*columns, start=0)
    score, residual = model.fit(cov_type="score"), model.fit(cov_type="residual")
    A = varying - residual.predictions.to_numpy()
    V = np.mean((A**2 / trial[["p_0", "p_1"]].to_numpy()).sum(axis=1) - (A @ c) ** 2)
    estimates = [LARGE * fit.bse.iloc[0] ** 2 for fit in (score, residual)]
    return [V, (varying @ c).var(ddof=1), (A @ c).var(ddof=1), *estimates]


sim = ar.simulate(
    ar.designs.EpsilonGreedy(epsilon=0.6, batch=50),
    varying,
    pieces,
    exog=pd.DataFrame({"x": x}),
    replications=REPLICATIONS,
    rng=rng,
    progress=False,
)
found = sim.draws.pivot(index="replication", columns="term", values="estimate")
found.columns = ["V", "S", "Omega", "score", "residual"]
print(found.agg(["mean", "sem"]).round(3))
print("\nLength of the interval, over that from the true variance:")
ratios = np.sqrt(found[["score", "residual"]].mean() / found["V"].mean())
print(ratios.round(3).to_string())

# %% tags=["remove-cell"]
for gap in (found.eval("score - V - S"), found.eval("residual - V - Omega")):
    assert abs(gap.mean()) < 4 * stats.sem(gap)
assert (found["Omega"] < found["S"]).all()

# %% [markdown]
# ## In practice
#
# - Under a constant effect `"score"` has no slack. Otherwise its intervals are too long, by a
#   factor that more data will not remove.
# - Covariates that predict the *effect* let `"residual"` recover part of it.
# - Covariates that predict only the outcome's level reduce $V$ and leave the excess as it is.
