# %% [markdown]
# # Propositions 1, 3 and S1: which designs and learners qualify
#
# Unbiasedness needs only positive propensities. The normal approximation needs two more things,
# which Li and Zhao (2026, arXiv:2602.21998) call Condition 1 for IPW and Condition 3 for AIPW:
#
# 1. **The variance settles.** With $A_t = Y_t - m_t$ (and $m_t = 0$ for IPW), one history
#    accumulates $\check V = T^{-1} \sum_t (\operatorname{diag}[A_t^2 / e_t] - A_t A_t^\top)$. That
#    must approach $V$, its average over histories.
# 2. **No unit dominates.** With bounded outcomes and predictions, the smallest possible propensity
#    must shrink more slowly than $T^{-1/2}$.
#
# Take outcomes and predictions to be bounded, and the eigenvalues of $V$ to stay away from 0. The
# propositions then offer two routes to the first condition:
#
# | route | for the design | for the learner |
# | --- | --- | --- |
# | it stabilises | $v_t$ averages to 0 | $\omega_t$ averages to 0 |
# | it forgets | it uses the last $c t^\beta$ units at most, $\beta < 1$ | the same |
#
# Here $v_t$ is the variance of $1 / e_t(z)$ over histories, and $\omega_t$ that of $m_t(z)$, each
# for the arm where it is largest.
#
# Proposition 1 covers IPW, where only the design matters. Proposition 3 covers AIPW with a floor on
# the propensities: design and learner may each take either route. (If only the learner forgets, it
# is $\sqrt{v_t}$ that must average to 0.) Proposition S1 lets the floor fall, and in return asks
# for faster rates. For example, when both stabilise, $\omega_t$ over the squared floor must average
# to 0.
#
# ## A learner that forgets
#
# Changing an early outcome must leave every prediction beyond the window as it was.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
T, REPLICATIONS = (600, 20) if QUICK else (2000, 60)
rng = np.random.default_rng(9)
winner = rng.uniform(size=(T, 2)) + np.array([1.0, 1.3])  # simulated
tied = winner - [0.0, 0.3]
windowed = ar.learners.RunningMean(window=20)

log = ar.designs.Bernoulli().assign(outcomes=winner, rng=rng)
before, after = (
    ar.AIPW(y, log["arm"], 0.5, learner=windowed, start=0).fit().predictions
    for y in (log["y"], log["y"] + (log.index == 10))
)
moved = np.flatnonzero((abs(after - before) > 1e-12).any(axis=1))
print(f"Unit 10 affects the predictions of units {moved.min()} to {moved.max()}.")
assert list(moved) == list(range(11, 31))

# %% [markdown]
# ## A design that does not qualify
#
# Let the first coin decide for good: every later unit gets the first unit's arm with probability
# 0.8. Then $1 / e_t$ is 1.25 or 5 with equal chances, so $v_t = 1.875^2$ for ever, and $\check V$
# takes one of two values that never meet. IPW is still unbiased. But its limit is a mixture of two
# normal laws, where Theorem 2 would give one.

# %%
locked = ar.designs.Custom(lambda h: 0.5 if h.t == 0 else 0.2 + 0.6 * h.arm[0])
Y = winner[:8]
paths = ar.exact_distribution(locked, Y)
theory = paths.theory()
print("v_t:", theory.v_t.round(3))
assert_allclose(theory.v_t, [0] + [1.875**2] * 7, atol=1e-10)
assert_allclose(paths.mean("ipw", "means"), Y.mean(axis=0))
for first, later in enumerate([[0.8, 0.2], [0.2, 0.8]]):
    e = np.array([[0.5, 0.5]] + [later] * 7)
    V_check = (np.diag((Y**2 / e).sum(axis=0)) - Y.T @ Y) / 8
    print(f"first arm {first}: variances {V_check.diagonal().round(2)}")
    assert_allclose(theory.V_check[paths.arm[0] == first] - V_check, 0, atol=1e-10)

# %% [markdown]
# ## Watching the variance settle
#
# The figure shows the root mean square distance of $\check V$ from $V$ as units accrue, relative to
# its value after 20 units. In the first three cases it should fall.
#
# The fourth is a caution of ours. That design reads only the last $3 \sqrt t$ units, but it favours
# whichever arm most of them received. Each window thus hands its majority to the next, and the
# first few coins are never forgotten. A growing window helps only if the past's *influence* fades.


# %%
def follow_the_crowd(history: ar.designs.History) -> float:
    recent = history.arm[-int(3 * history.t**0.5) :]
    return 0.5 + 0.35 * np.sign(2 * recent.sum() - len(recent))


greedy = ar.designs.EpsilonGreedy(epsilon=0.4)
forgetful = ar.designs.EpsilonGreedy(epsilon=0.4, window=5)
cases = {
    "clear winner, IPW": (greedy, winner, None),
    "tied arms, design with a window, IPW": (forgetful, tied, None),
    "clear winner, learner with a window": (greedy, winner, windowed),
    "follow the crowd, IPW": (ar.designs.Custom(follow_the_crowd), tied, None),
}
sizes = np.geomspace(20, T, 6).round().astype(int)


def squared_distances(design: object, Y: np.ndarray, learner: object) -> np.ndarray:
    """Replications x sizes: the squared distance of V-check from its mean."""

    def accumulated(trial: pd.DataFrame) -> np.ndarray:
        A = Y
        if learner is not None:
            model = ar.AIPW(trial["y"], trial["arm"], trial["propensity"], learner=learner, start=1)
            A = Y - model.fit().predictions.to_numpy()
        terms = (A**2 / trial[["p_0", "p_1"]].to_numpy())[..., None] * np.eye(2)
        terms -= A[:, :, None] * A[:, None, :]
        return terms.cumsum(axis=0)[sizes - 1] / sizes[:, None, None]

    sim = ar.simulate(design, Y, accumulated, replications=REPLICATIONS, rng=rng, progress=False)
    draws = sim.draws.sort_values("replication", kind="stable")
    V_check = draws["estimate"].to_numpy().reshape(REPLICATIONS, len(sizes), 2, 2)
    return ((V_check - V_check.mean(axis=0)) ** 2).sum(axis=(2, 3))


_, ax = plt.subplots()
for name, case in cases.items():
    squares = squared_distances(*case)
    mean = squares.mean(axis=0)
    ax.loglog(sizes, np.sqrt(mean / mean[0]), "o-", label=name)
    change = np.log(mean[-1] / mean[0]) / 2
    error = np.std(squares[:, -1] / mean[-1] - squares[:, 0] / mean[0]) / 2 / REPLICATIONS**0.5
    print(f"{name}: the distance is multiplied by {np.exp(change):.2f}")
    # The distance falls by over three standard errors, in the qualifying cases only.
    assert (change < -3 * error) == (name != "follow the crowd, IPW")
ax.set(xlabel="units", ylabel="relative distance of the variance from its mean")
ax.set_xticks(sizes, labels=sizes)
ax.set_xticks([], minor=True)
legend = ax.legend()

# %% [markdown]
# ## How fast a floor may fall
#
# With `decay=a` the losing arm's probability is proportional to $t^{-a}$. The second condition asks
# that $1 / (T \min_t e_t^2)$, here proportional to $T^{2a - 1}$, tend to 0. So the propositions
# need $a < 1/2$.

# %%
table = {}
for decay in (0.0, 0.25, 0.5, 0.75):
    plan = ar.designs.EpsilonGreedy(epsilon=0.4, decay=decay, batch=10).assign(
        outcomes=winner, rng=rng
    )
    least = plan[["p_0", "p_1"]].min(axis=1).cummin().to_numpy()[sizes - 1]
    table[decay] = 1 / (sizes * least**2)
    assert_allclose(table[decay][1:], 25 * sizes[1:] ** (2 * decay - 1))
print(pd.DataFrame(table, index=sizes).rename_axis(index="T", columns="decay").round(2))

# %% [markdown]
# ## In practice
#
# - Nonadaptive designs have $v_t = 0$. A bandit with a floor stabilises if one arm is clearly best.
# - With nearly tied arms a bandit may not stabilise. A short `window=` makes it forget.
# - Running means and regressions usually stabilise. Any learner can be given a window.
# - The routes are sufficient, not necessary: Efron's coin takes neither, yet its variance settles.
# - One experiment shows one $\check V$, so its data cannot test the first condition. Simulate the
#   design beforehand. `Results.diagnostics()` reports on the second.
