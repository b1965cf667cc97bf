# %% [markdown]
# # How to run a trial that drops an arm and stops early
#
# You have two doses of a drug and a placebo, and room for 900 patients. You want to drop a dose
# that is going nowhere, and to stop as soon as one is shown to work.
#
# The patients here are simulated. Their pain is scored from a baseline, and later patients are
# worse off. The high dose lowers the score by exactly 0.4, and the low dose does nothing.

# %%
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import adaptrand as ar

rng, n = np.random.default_rng(0), 900
patients = pd.DataFrame(
    {"site": rng.choice(["North", "South", "West"], n), "baseline": rng.normal(6, 1, n).round(1)},
    index=[f"P{number:03}" for number in range(n)],
)
untreated = 0.7 * patients["baseline"] + np.linspace(0, 1, n) + rng.normal(0, 1, n)
RELIEF = {"placebo": 0, "low": 0, "high": 0.4}

# %% [markdown]
# ## 1. Write the plan, and store it with the design
#
# There will be four looks. Less pain is better, so say so. A dose is a candidate for dropping when
# its chance of success by the end falls below 10%. Put the formula in your protocol too.
#
# **Leave out `rng` in a real trial**, since a known seed lets anyone foresee the assignments.

# %%
plan = ar.InterimPlan(looks=[225, 450, 675, 900], futility=0.1, benefit="lower")
design = ar.designs.PocockSimon(arms=list(RELIEF), covariates=["site"], p=0.6)
formula = "y ~ baseline + site"

folder = tempfile.TemporaryDirectory()
trial = ar.Experiment.create(design, Path(folder.name) / "trial.db", plan=plan, rng=1)


def enrol(up_to):
    """Assign the next patients, and record their outcomes when they come."""
    arriving = patients[len(trial.log()) : up_to]
    arm = trial.assign(arriving.index, arriving)["arm"]
    trial.record((untreated[arriving.index] - arm.map(RELIEF).astype(float)).to_dict())


# %% [markdown]
# ## 2. Take each look, and act on it
#
# The report is for the monitoring committee, not for the enrolling staff. `monitor` only advises:
# closing an arm or ending the trial is your decision. The two doses share the 5% between them.

# %%
for size in plan.looks:
    enrol(size)
    report = trial.monitor(formula)
    decisions = report.decisions["decision"]
    print(f"At {size} patients:", decisions.to_dict())
    if (decisions == "efficacy").any():
        break
    if decisions["low vs placebo"] == "futility" and trial.changes().empty:
        trial.close_arm("low")
        print("Closed the low dose. For the next patient from the North, the chances are")
        print(trial.probabilities({"site": "North"}).round(2).to_dict())

assert trial.changes()["arm"].tolist() == ["low"]
assert size < n

# %% [markdown]
# ## 3. Check the record, and report
#
# `verify` replays every assignment, and the closing of the arm. The report repeats each earlier
# look as it was. Once an arm has closed, the analysis compares each dose with the placebo patients
# of its own time, by weighting in place of regression.

# %%
assert trial.verify()
print(report.summary())
ax = report.plot()

# %% [markdown]
# **Quote the interval of the look at which you stopped.** It allows for all the looks and for both
# doses, and so is wider than the one that `fit()` would give.

# %%
last = report.tidy().query("term == 'high vs placebo'").iloc[-1]
print(
    f"High dose against placebo: {last['estimate']:.2f} "
    f"(95% repeated interval {last['conf.low']:.2f} to {last['conf.high']:.2f}), "
    f"from {last['n']} of the {n} patients planned."
)
assert last["conf.low"] < -RELIEF["high"] < last["conf.high"] < 0
folder.cleanup()
