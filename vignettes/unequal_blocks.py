# %% [markdown]
# # Proposition 6: blocks of unequal size
#
# If your blocks differ in size, `cov_type="score-b"` can give much shorter intervals. The usual
# `"score"` covariance of inverse probability weighting ({term}`IPW`) compares the blocks' *totals*,
# and those differ with size even when everyone has the same effect. `"score-b"` compares their
# *means*. Proposition 6 of Li and Zhao (2026, arXiv:2602.21998) shows that on average it never aims
# too low, and is exactly right when every {term}`block` has the same mean effect.
#
# ## Conditions
#
# - Those for no bias in {doc}`Theorem 6 <theorem_6>`. The experiment may be of any size.
# - Every block holds less than half of the units.
#
# The proposition is about the variance estimate's average. It does not itself promise
# {term}`coverage`.
#
# ## Every history of a few rerandomized blocks
#
# Block $t$ holds the share $\pi_t$ of the units, and has mean {term}`score` $S_t$ and mean
# potential outcomes $\bar Y_t$. With $\hat\mu$ the overall estimate and $V$ the true covariance,
#
# $$\hat V_b = \sum_t b_t (S_t - \hat\mu)(S_t - \hat\mu)^\top, \qquad
#   b_t = \frac{T c_t}{1 + \sum_s c_s}, \qquad c_t = \frac{\pi_t^2}{1 - 2 \pi_t},$$
#
# $$E \hat V_b = V + \sum_t b_t (\bar Y_t - \bar Y)(\bar Y_t - \bar Y)^\top.$$

# %% tags=["hide-cell"]
import os
import textwrap

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
REPLICATIONS = 400 if QUICK else 3000
sizes = np.array([2, 4, 4] if QUICK else [2, 4, 6, 2])

# %%
rng = np.random.default_rng(8)
T, N = len(sizes), sizes.sum()
block = np.repeat(np.arange(T), sizes)
x = rng.normal(size=(N, 1))
baseline = x[:, 0] + rng.normal(size=N)  # simulated
design = ar.designs.SequentialRerandomization(best=3)

share = sizes / N
factor = share**2 / (1 - 2 * share)
b = T * factor / (1 + factor.sum())
print("sizes:", sizes, "b:", b.round(3))


# %% tags=["hide-input"]
def ipw(trial: pd.DataFrame) -> ar.IPW:
    return ar.IPW(trial["y"], trial["arm"], trial["propensity"], groups=trial["group"])


def exact_row(effect: np.ndarray) -> dict[str, float]:
    def moments(trial: pd.DataFrame) -> np.ndarray:
        model = ipw(trial)
        score, weighted = model.fit(cov_type="score"), model.fit(cov_type="score-b")
        error = score.params.iloc[0] - effect.mean()
        return T * np.array([error, score.bse.iloc[0], weighted.bse.iloc[0]]) ** 2

    Y = {0: baseline, 1: baseline + effect}
    paths = ar.exact_distribution(design, Y, exog=x, groups=block)
    V, score, weighted = paths.expect(moments)
    excess = b @ (np.bincount(block, effect) / sizes - effect.mean()) ** 2
    return {"V": V, "E(score)": score, "E(score-b)": weighted, "its excess": excess}


effects = {"equal group means": np.full(N, 4.0)}
effects["equal group totals"] = 12 / sizes[block]
table = pd.DataFrame({name: exact_row(effect) for name, effect in effects.items()})
print(table.round(4))

# %% tags=["remove-cell"]
for name, effect in effects.items():
    V, score, weighted, excess = table[name]
    assert_allclose(weighted, V + excess, rtol=1e-10)
    assert_allclose(score, V + (T * np.bincount(block, effect) / N).var(ddof=1), rtol=1e-10)
assert_allclose(table.loc["E(score-b)", "equal group means"], table.loc["V", "equal group means"])
assert_allclose(table.loc["E(score)", "equal group totals"], table.loc["V", "equal group totals"])

# %% [markdown]
# Each estimator is unbiased in one column and conservative in the other.
#
# ## Equal blocks, and a block that is too large
#
# With equal blocks the two standard errors agree. A block with half of the units is refused.

# %%
design = ar.designs.CompleteRandomization()
trial = design.assign(groups=np.arange(160) // 4, rng=rng)
trial["y"] = 4 * (trial["arm"] == 1) + rng.normal(size=160)
model = ar.IPW(trial["y"], trial["arm"], trial["propensity"], groups=trial["group"])
errors = {kind: model.fit(cov_type=kind).bse for kind in ("score", "score-b")}
print(pd.DataFrame(errors).round(4))

# %% tags=["hide-input"]
try:
    ipw(trial.assign(group=trial["group"].clip(upper=20))).fit(cov_type="score-b")
except ValueError as refusal:
    print(textwrap.fill(str(refusal), 84))
else:
    raise AssertionError("A group with half the units has no weight b.")

# %% tags=["remove-cell"]
assert_allclose(errors["score-b"], errors["score"])

# %% [markdown]
# ## What it saves in a trial with many blocks
#
# A simulated trial has 120 blocks of 2, 4 or 10 units, and a constant effect.

# %%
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

# %% tags=["remove-cell"]
score, weighted = summary.iloc[0], summary.iloc[1]
assert abs(weighted["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / REPLICATIONS)
assert score["length"] - weighted["length"] > 4 * summary["length.mcse"].sum()

# %% [markdown]
# ## In practice
#
# Use `"score-b"` when block sizes vary and you expect similar effects in large and small blocks.
# `"residual-b"` is its counterpart for augmented IPW ({term}`AIPW`); the paper's supplement argues
# for it without a proof.
#
# The large blocks supply most of the variance estimate, so it is noisier than the number of blocks
# suggests. With its slack gone, coverage can fall a little short of 95% in a modest trial.
