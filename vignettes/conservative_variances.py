# %% [markdown]
# # Propositions 2, 4 and 5: how conservative the variances are
#
# The true covariance $V$ involves products of one unit's outcomes under different arms, which are
# never seen together. The estimators therefore aim too high, by amounts that Li and Zhao (2026,
# arXiv:2602.21998) identify:
#
# | result | estimator | aims at | in what sense |
# | --- | --- | --- | --- |
# | Proposition 2 | IPW, `"score"` | $V + S$ | in expectation, exactly; and in the limit |
# | Proposition 4 | AIPW, `"score"` | $V + S$ | the same |
# | Proposition 5 | AIPW, `"residual"` | $V + \Omega$ | in the limit |
#
# $S$ is the sample covariance of the units' potential outcomes, and $\Omega$ that of their
# prediction errors. For a contrast $c$, the excess $c^\top S c$ is the variance of the individual
# effects, and $c^\top \Omega c$ is the variance of what the learner misses in them.
#
# ## Propositions 2 and 4, over every history
#
# On a history that leaves an arm empty the package reports no variance, so the expectation uses the
# sample variance of the scores. On every other history that is checked against `cov_params()`.

# %%
import os

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
T, LARGE, REPLICATIONS = (4, 3000, 25) if QUICK else (7, 10_000, 200)
rng = np.random.default_rng(7)
x, noise = rng.normal(size=(2, LARGE))
constant = np.column_stack([x + noise, x + noise + 1])  # simulated
varying = constant + np.outer(2 * x + 0.7 * rng.normal(size=LARGE), [0, 1])
design = ar.designs.EpsilonGreedy(epsilon=0.6)
c = np.array([-1, 1])


def exact_row(Y: np.ndarray, model: type, **options: object) -> dict[str, float]:
    def moments(trial: pd.DataFrame) -> np.ndarray:
        fit = model(trial["y"], trial["arm"], trial["propensity"], **options).fit(cov_type="score")
        scores = fit.scores.to_numpy() @ c
        if trial["arm"].nunique() == 2:
            assert_allclose(T * fit.cov_params(), scores.var(ddof=1))
        return np.array([T * (scores.mean() - (Y @ c).mean()) ** 2, scores.var(ddof=1)])

    V, expected = ar.exact_distribution(design, Y).expect(moments)
    S = (Y @ c).var(ddof=1)
    assert_allclose(expected, V + S, rtol=1e-10)
    return {"V": V, "S": S, "E(estimate of V)": expected}


rows = {}
for name, Y in {"constant effect": constant[:T], "varying effect": varying[:T]}.items():
    rows[name, "IPW"] = exact_row(Y, ar.IPW)
    rows[name, "AIPW"] = exact_row(Y, ar.AIPW, start=0)
print(pd.DataFrame(rows).T.round(4))

# %% [markdown]
# The identity is exact for a fixed `start`. The default start changes one unit's predictions, so it
# holds there only in the limit.
#
# ## The limits, and Proposition 5
#
# In a large experiment with a varying effect, the covariate explains most of that variation. Each
# replication gives the estimates and, from the potential outcomes, the pieces of their targets.


# %%
def pieces(trial: pd.DataFrame) -> list[float]:
    model = ar.AIPW(trial["y"], trial["arm"], trial["propensity"], trial[["x"]], start=0)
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
for gap in (found.eval("score - V - S"), found.eval("residual - V - Omega")):
    assert abs(gap.mean()) < 4 * stats.sem(gap)
assert (found["Omega"] < found["S"]).all()

print("Length of the interval, over that from the true variance:")
print(np.sqrt(found[["score", "residual"]].mean() / found["V"].mean()).round(3).to_string())

# %% [markdown]
# ## In practice
#
# Under a constant effect `"score"` has no slack. Otherwise its intervals are too long, by an amount
# that more data will not remove. Covariates that predict the *effect* let `"residual"` recover part
# of it. Covariates that predict only the outcome's level reduce $V$ and leave the excess as it is.
