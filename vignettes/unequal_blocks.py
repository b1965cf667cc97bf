# %% [markdown]
# # Proposition 6: blocks of unequal size
#
# The `"score"` covariance compares the groups' *totals*. If the groups differ in size their total
# effects differ too, even when everyone has the same effect, and the intervals come out too long.
#
# `cov_type="score-b"` compares the groups' *mean* scores $S_t$ with the overall estimate $\hat\mu$.
# With $\pi_t$ the share of the units in group $t$,
#
# $$\hat V_b = \sum_t b_t (S_t - \hat\mu)(S_t - \hat\mu)^\top, \qquad
#   b_t = \frac{T c_t}{1 + \sum_s c_s}, \qquad c_t = \frac{\pi_t^2}{1 - 2 \pi_t}.$$
#
# Proposition 6 of Li and Zhao (2026, arXiv:2602.21998) needs every $\pi_t < 1/2$, which makes the
# weights positive. With $\bar Y_t$ the mean potential outcomes of group $t$, it gives
#
# $$E \hat V_b = V + \sum_t b_t (\bar Y_t - \bar Y)(\bar Y_t - \bar Y)^\top.$$
#
# So $\hat V_b$ never aims too low, and is unbiased for a contrast whose average is the same in
# every group. For equal groups it is the `"score"` estimator.
#
# ## Every history of three rerandomized blocks

# %%
import os

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
rng = np.random.default_rng(8)
sizes = np.array([2, 4, 4] if QUICK else [2, 4, 6, 2])
T, N = len(sizes), sizes.sum()
block = np.repeat(np.arange(T), sizes)
x = rng.normal(size=(N, 1))
baseline = x[:, 0] + rng.normal(size=N)  # simulated
design = ar.designs.SequentialRerandomization(best=3)

share = sizes / N
factor = share**2 / (1 - 2 * share)
b = T * factor / (1 + factor.sum())
print("b:", b.round(3))


def ipw(trial: pd.DataFrame) -> ar.IPW:
    return ar.IPW(trial["y"], trial["arm"], trial["propensity"], groups=trial["group"])


def exact_row(effect: np.ndarray) -> dict[str, float]:
    def moments(trial: pd.DataFrame) -> np.ndarray:
        model = ipw(trial)
        score, weighted = model.fit(cov_type="score"), model.fit(cov_type="score-b")
        error = score.params.iloc[0] - effect.mean()
        return T * np.array([error, score.bse.iloc[0], weighted.bse.iloc[0]]) ** 2

    paths = ar.exact_distribution(design, {0: baseline, 1: baseline + effect}, exog=x, groups=block)
    V, score, weighted = paths.expect(moments)
    by_group = np.bincount(block, effect) / sizes
    excess = b @ (by_group - effect.mean()) ** 2
    assert_allclose(weighted, V + excess, rtol=1e-10)
    assert_allclose(score, V + (T * share * by_group).var(ddof=1), rtol=1e-10)
    return {"V": V, "excess of score-b": excess, "E(score-b)": weighted, "E(score)": score}


effects = {"equal group means": np.full(N, 4.0), "equal group totals": 12 / sizes[block]}
table = pd.DataFrame({name: exact_row(effect) for name, effect in effects.items()})
print(table.round(4))
assert_allclose(table.loc["E(score-b)", "equal group means"], table.loc["V", "equal group means"])
assert_allclose(table.loc["E(score)", "equal group totals"], table.loc["V", "equal group totals"])

# %% [markdown]
# Each estimator is unbiased in one column and conservative in the other.
#
# ## Equal blocks, and a block that is too large

# %%
trial = ar.designs.CompleteRandomization().assign(groups=np.arange(160) // 4, rng=rng)
trial["y"] = 4 * (trial["arm"] == 1) + rng.normal(size=160)
model = ipw(trial)
assert_allclose(model.fit(cov_type="score-b").bse, model.fit(cov_type="score").bse)

try:
    ipw(trial.assign(group=trial["group"].clip(upper=20))).fit(cov_type="score-b")
except ValueError as refusal:
    print(refusal)
else:
    raise AssertionError("A group with half the units has no weight b.")

# %% [markdown]
# ## What it saves in a trial with many blocks

# %%
REPLICATIONS = 400 if QUICK else 3000
groups = np.repeat(np.arange(120), np.tile([2, 4, 10], 40))
y = rng.normal(size=len(groups))
summary = ar.simulate(
    ar.designs.CompleteRandomization(),
    {0: y, 1: y + 2},
    ["ipw:score", "ipw:score-b"],
    groups=groups,
    replications=REPLICATIONS,
    rng=rng,
    progress=False,
).summary()
print(summary[["coverage", "coverage.mcse", "length", "length.mcse"]].round(4))
score, weighted = summary.iloc[0], summary.iloc[1]
assert abs(weighted["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / REPLICATIONS)
assert score["length"] - weighted["length"] > 4 * summary["length.mcse"].sum()

# %% [markdown]
# ## In practice
#
# Use `"score-b"` when block sizes vary and you expect similar effects in large and small blocks.
# `"residual-b"` is its counterpart for AIPW's residuals; the paper's supplement argues for it
# without a proof.
#
# The large blocks supply most of the variance estimate, so it is noisier than the number of blocks
# suggests. With its slack gone, coverage can fall a little short of 95% in a modest trial.
