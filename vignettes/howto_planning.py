# %% [markdown]
# # How to choose a design and a size
#
# A new treatment may raise the rate of recovery from 30% to 45%. You could assign patients by a
# coin, by minimisation on their site and severity, or by a bandit that favours the arm that is
# doing better. How many patients would each need, and how would those patients fare?
#
# ## 1. Describe the outcomes and the designs
#
# Everything here is simulated. Site and severity explain a tenth of the outcome's variance, and
# recovery becomes a little commoner as the trial goes on. A patient's outcome is known once 20
# more have enrolled.

# %%
import os

import adaptrand as ar

QUICK = bool(os.environ.get("ADAPTRAND_QUICK"))
RUNS, PRECISION = (400, 0.15) if QUICK else (4000, 0.03)

world = ar.scenarios.Binary(
    {"usual": 0.30, "new": 0.45},
    covariates={"site": 4, "severity": ["severe", "mild"]},
    explained=0.1,
    drift=0.05,
)
arms = ["usual", "new"]
designs = {
    "coin": ar.designs.Bernoulli(arms=arms),
    "minimisation": ar.designs.PocockSimon(arms=arms),
    "bandit": ar.designs.Thompson(arms=arms, burn_in=40, batch=20, floor=0.15),
}
common = {"delay": 20, "rng": 1, "progress": False}

# %% [markdown]
# ## 2. Find each design's size
#
# Each design is analysed as `ar.model` would analyse it.

# %%
sizes = {
    name: ar.sample_size(design, world, power=0.8, precision=PRECISION, **common)
    for name, design in designs.items()
}
for name, size in sizes.items():
    print(f"{name}: {size.n} patients (Monte Carlo interval {size.low:.0f} to {size.high:.0f})")
ax = ar.plots.power(sizes)
assert sizes["bandit"].low > sizes["coin"].high

# %% [markdown]
# Minimisation needs about as many patients as the coin, because the analysis adjusts for site and
# severity under either. The bandit needs far more. It leaves few patients in the usual arm, and a
# comparison is only as precise as its smaller arm allows.
#
# ## 3. See what each does with the same patients
#
# Suppose that you can enrol 320.

# %%
trials = {
    name: ar.simulate(design, world, "auto", n=320, replications=RUNS, **common)
    for name, design in designs.items()
}
table = ar.compare(trials).droplevel("estimator")
print(table[["efficacy", "efficacy.mcse", "share_new", "outcome", "gain", "gain.mcse"]].round(2))

# %% [markdown]
# `efficacy` is the power. `outcome` counts the patients who recover, and `gain` is how many more
# that is than under equal allocation. That is the bandit's trade:

# %%
coin, bandit = table.loc["coin"], table.loc["bandit"]
print(
    f"The bandit has {bandit['efficacy']:.0%} power where the coin has {coin['efficacy']:.0%}, "
    f"and {bandit['gain']:.0f} more of its 320 patients recover."
)
assert bandit["efficacy"] < coin["efficacy"] - 4 * bandit["efficacy.mcse"]
assert bandit["gain"] > 4 * bandit["gain.mcse"]

# %% [markdown]
# ## 4. Add interim looks
#
# Stopping early helps patients too, since everyone after the trial can have the better treatment.
# With looks at a third and two thirds, many trials end sooner, for little loss of power.

# %%
plan = ar.InterimPlan([110, 220, 320])
monitored = {
    name: ar.simulate(design, world, "auto", monitor=plan, replications=RUNS, **common)
    for name, design in designs.items()
}
print(ar.compare(monitored)[["efficacy", "n", "bias_new"]].droplevel("estimator").round(3))
ax = ar.plots.stopping(monitored)

# %% [markdown]
# ## 5. Check the level
#
# Power means nothing if the trial also finds effects that are not there. Run the design that you
# choose on a scenario with no effect, and with any drift that you fear. Under a bandit, expect a
# little more than 5% of false stops: about 7% at worst in the
# [calibration study](../validation.md).

# %%
nothing = ar.scenarios.Binary({"usual": 0.3, "new": 0.3}, drift=0.2)
null = ar.simulate(designs["bandit"], nothing, "auto", monitor=plan, replications=RUNS, **common)
rates = null.operating().iloc[0]
print(f"False stops: {rates['crossed']:.3f} (Monte Carlo error {rates['crossed.mcse']:.3f})")
assert rates["crossed"] < 0.07 + 3 * (0.07 * 0.93 / RUNS) ** 0.5
