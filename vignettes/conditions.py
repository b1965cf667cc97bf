# %% [markdown]
# # Propositions 1, 3 and S1: which designs and learners qualify
#
# Inverse probability weighting ({term}`IPW`) and its augmented form ({term}`AIPW`) are unbiased
# whenever every {term}`propensity` is positive. Their *intervals* need more. This page tells you
# whether your design and {term}`learner` provide it.
#
# ## Conditions
#
# Li and Zhao (2026, arXiv:2602.21998) ask two things, in Condition 1 for IPW and 3 for AIPW:
#
# 1. **The variance settles.** Reruns of a long experiment must be about equally precise. With
#    outcomes $Y_t$, predictions $m_t$ (0 for IPW) and $A_t = Y_t - m_t$, one run accumulates
#    $\check V = T^{-1} \sum_t (\operatorname{diag}[A_t^2 / e_t] - A_t A_t^\top)$. That must
#    approach $V$, its average over runs.
# 2. **No unit dominates.** With bounded outcomes and predictions, the smallest possible propensity
#    must shrink more slowly than $T^{-1/2}$.
#
# The propositions offer two routes to the first, provided that the eigenvalues of $V$ stay away
# from 0. We take outcomes and predictions to be bounded. Let $v_t$ be the variance of $1 / e_t(z)$
# over runs, and $\omega_t$ that of $m_t(z)$, each for the arm where it is largest.
#
# | route | the design | the learner |
# | --- | --- | --- |
# | it stabilises | $v_t$ averages to 0 | $\omega_t$ averages to 0 |
# | it forgets | has a window, and $\max_{t \le T} v_t = o(T^{1 - \beta})$ | has a window |
#
# A window means reading the last $c t^\beta$ units at most, with $0 \le \beta < 1$. The longer a
# design's window, the less its weights may vary. A fixed floor under the propensities bounds $v_t$,
# and then the requirement on $\max v_t$ holds for every $\beta < 1$.
#
# - **Proposition 1** is for IPW, where only the design matters.
# - **Proposition 3** is for AIPW with a fixed floor. Design and learner may each take either route.
#   If only the learner forgets, it is $\sqrt{v_t}$ that must average to 0.
# - **Proposition S1** lets the floor fall, and asks for faster rates in return. When both
#   stabilise, for example, $\omega_t$ over the squared floor must average to 0.
#
# ## A learner that forgets
#
# With a window of 20, changing one simulated outcome moves the next 20 predictions and no others.

# %% tags=["hide-cell"]
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
T, REPLICATIONS = (600, 20) if QUICK else (2000, 60)

# %%
rng = np.random.default_rng(9)
winner = rng.uniform(size=(T, 2)) + np.array([1.0, 1.3])  # a column for each arm
tied = winner - [0.0, 0.3]
windowed = ar.learners.RunningMean(window=20)

log = ar.designs.Bernoulli().assign(outcomes=winner, rng=rng)
before, after = (
    ar.AIPW(y, log["arm"], 0.5, learner=windowed, start=0).fit().predictions
    for y in (log["y"], log["y"] + (log.index == 10))
)
moved = np.flatnonzero((abs(after - before) > 1e-12).any(axis=1))
print(f"Unit 10 affects the predictions of units {moved.min()} to {moved.max()}.")

# %% tags=["remove-cell"]
assert list(moved) == list(range(11, 31))

# %% [markdown]
# ## A design that does not qualify
#
# Let the first coin decide for good: every later unit gets the first unit's arm with probability
# 0.8. Then $1 / e_t$ is 1.25 or 5 with equal chances, so $v_t = 1.875^2$ for ever, and $\check V$
# takes one of two values that never meet. IPW is still unbiased. But its limit is a mixture of two
# normal laws, where {doc}`Theorem 2 <theorem_2>` would give one.

# %%
locked = ar.designs.Custom(lambda h: 0.5 if h.t == 0 else 0.2 + 0.6 * h.arm[0])
Y = winner[:8]
paths = ar.exact_distribution(locked, Y)
theory = paths.theory()
print("v_t:", theory.v_t.round(3))
for first in (0, 1):
    V_check = theory.V_check[paths.arm[0] == first][0]
    print(f"first arm {first}: variances {V_check.diagonal().round(2)}")

# %% tags=["remove-cell"]
assert_allclose(theory.v_t, [0] + [1.875**2] * 7, atol=1e-10)
assert_allclose(paths.mean("ipw", "means"), Y.mean(axis=0))
for first, later in enumerate([[0.8, 0.2], [0.2, 0.8]]):
    e = np.array([[0.5, 0.5]] + [later] * 7)
    V_check = (np.diag((Y**2 / e).sum(axis=0)) - Y.T @ Y) / 8
    assert_allclose(theory.V_check[paths.arm[0] == first] - V_check, 0, atol=1e-10)

# %% [markdown]
# ## Watching the variance settle
#
# Three ordinary bandits, and a rule that follows the crowd: it gives probability 0.85 to the arm
# that most of the last $3 \sqrt t$ units received. Each line below is one simulated run.


# %%
def follow_the_crowd(history):
    recent = history.arm[-int(3 * history.t**0.5) :]
    return 0.5 + 0.35 * np.sign(2 * recent.sum() - len(recent))


greedy = ar.designs.EpsilonGreedy(epsilon=0.4)
forgetful = ar.designs.EpsilonGreedy(epsilon=0.4, window=5)
cases = {  # design, outcomes, learner
    "clear winner": (greedy, winner, None),
    "tied arms, window of 5": (forgetful, tied, None),
    "clear winner, AIPW with a window": (greedy, winner, windowed),
    "follow the crowd": (ar.designs.Custom(follow_the_crowd), tied, None),
}

# %% tags=["hide-input"]
sizes = np.geomspace(20, T, 6).round().astype(int)


def rerun(design, Y, learner):
    """Each run's V-check at each size, and its inverse propensities."""
    inverses = []

    def accumulated(trial):
        A = Y
        if learner is not None:
            columns = trial["y"], trial["arm"], trial["propensity"]
            fit = ar.AIPW(*columns, learner=learner, start=1).fit()
            A = Y - fit.predictions.to_numpy()
        inverse = 1 / np.column_stack([trial["p_0"], trial["p_1"]])
        inverses.append(inverse)
        terms = (A**2 * inverse)[..., None] * np.eye(2)
        terms -= A[:, :, None] * A[:, None, :]
        return terms.cumsum(axis=0)[sizes - 1] / sizes[:, None, None]

    options = {"replications": REPLICATIONS, "rng": rng, "progress": False}
    draws = ar.simulate(design, Y, accumulated, **options).draws
    values = draws.sort_values("replication", kind="stable")["estimate"]
    return values.to_numpy().reshape(-1, len(sizes), 2, 2), np.array(inverses)


runs = {name: rerun(*case) for name, case in cases.items()}
_, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
for name, color in {"tied arms, window of 5": "C0", "follow the crowd": "C1"}.items():
    lines = ax.plot(sizes, runs[name][0][:, :, 1, 1].T, color=color, alpha=0.5, lw=1)
    lines[0].set_label(name)
ax.set(xlabel="units", ylabel="variance accumulated for arm 1")
legend = ax.legend(loc="center right", bbox_to_anchor=(1, 0.68))

# %% [markdown]
# The bandit's runs draw together. The crowd's split in two. For all four cases, this is the root
# mean square distance of $\check V$ from $V$ at the end, as a share of that after 20 units:

# %% tags=["hide-input"]
squares = {}
for name, (V_check, _) in runs.items():
    squares[name] = ((V_check - V_check.mean(axis=0)) ** 2).sum(axis=(2, 3))
    mean = squares[name].mean(axis=0)
    print(f"{name:<34}{np.sqrt(mean[-1] / mean[0]):.2f}")

# %% tags=["remove-cell"]
for name, square in squares.items():
    mean = square.mean(axis=0)
    change = np.log(mean[-1] / mean[0]) / 2
    error = np.std(square[:, -1] / mean[-1] - square[:, 0] / mean[0]) / 2 / REPLICATIONS**0.5
    # The distance falls by over three standard errors, except for the crowd.
    assert (change < -3 * error) == (name != "follow the crowd")

# %% [markdown]
# ## A caution: a growing window is not enough
#
# The crowd rule meets Proposition 1 as it is worded. Its window has $\beta = 1/2$. Its propensities
# lie between 0.15 and 0.85, so $v_t \le (1/0.15 - 1/0.85)^2 / 4 = 7.54$, and $\max v_t / \sqrt T$
# tends to 0 as required:

# %%
V_check, inverses = runs["follow the crowd"]
v_t = inverses.var(axis=0).max(axis=1)
largest = np.maximum.accumulate(v_t)[sizes - 1]
table = {
    "max v_t": largest,
    "max v_t / sqrt(T)": largest / np.sqrt(sizes),
    "least eigenvalue of V": np.linalg.eigvalsh(V_check.mean(axis=0))[:, 0],
}
print(pd.DataFrame(table, index=sizes).rename_axis("T").round(2))

# %% tags=["remove-cell"]
assert largest[-1] <= (1 / 0.15 - 1 / 0.85) ** 2 / 4 + 1e-9
assert (np.diff(table["max v_t / sqrt(T)"]) < 0).all()
assert (table["least eigenvalue of V"] > 1).all()

# %% [markdown]
# Yet its variance never settles. Each window hands its majority to the next, and the chance of an
# upset falls so fast as the window grows that one arm ends up favoured for good. The paper's proof
# takes propensities more than a window apart to be uncorrelated, and here they are not.
#
# So read "it forgets" as a demand that the past's *influence* ends, not just that the rule stops
# looking at it. This caution is ours. It does not touch the theorems, which assume that the
# variance settles, nor a learner's window when the arms are drawn independently.
#
# ## How fast a floor may fall
#
# With `decay=a` the losing arm's probability is proportional to $t^{-a}$. No unit dominates if
# $1 / (T \min_t e_t^2)$, shown below and proportional to $T^{2a - 1}$, tends to 0. That needs
# $a < 1/2$.

# %%
dominance = {}
for decay in (0.0, 0.25, 0.5, 0.75):
    design = ar.designs.EpsilonGreedy(epsilon=0.4, decay=decay, batch=10)
    plan = design.assign(outcomes=winner, rng=rng)
    least = plan[["p_0", "p_1"]].min(axis=1).cummin().to_numpy()[sizes - 1]
    dominance[f"decay={decay}"] = 1 / (sizes * least**2)
print(pd.DataFrame(dominance, index=sizes).rename_axis("T").round(2))

# %% tags=["remove-cell"]
for decay in (0.0, 0.25, 0.5, 0.75):
    assert_allclose(dominance[f"decay={decay}"][1:], 25 * sizes[1:] ** (2 * decay - 1))

# %% [markdown]
# ## In practice
#
# - Nonadaptive designs have $v_t = 0$. A bandit with a floor stabilises if one arm is clearly best.
# - With nearly tied arms a bandit may not stabilise. A floor and a short, fixed `window=` make it
#   forget, because chance keeps refilling the window with every pattern of arms.
# - Running means and regressions usually stabilise. Any learner can be given a window.
# - A design may take neither route and still settle, as Efron's coin does.
# - One experiment shows one $\check V$, so its data cannot tell whether the variance settles. Try
#   the design beforehand with {py:func}`~adaptrand.simulate`.
#   {py:meth}`~adaptrand.Results.diagnostics` reports on dominant units.
