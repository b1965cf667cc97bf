# %% [markdown]
# # How to run a rerandomized trial
#
# Patients arrive in small blocks, and you want the arms to be alike at baseline. Sequential
# rerandomization lists every even split of a block, keeps those that best balance everyone enrolled
# so far, and draws one. `ar.Experiment` does this, and keeps the record that the analysis needs.
#
# The 192 patients here are simulated. The new treatment lowers blood pressure by exactly 5 mmHg.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import adaptrand as ar

rng, n = np.random.default_rng(0), 192
patients = pd.DataFrame(
    {
        "age": rng.normal(60, 9, n).round(),
        "baseline": rng.normal(150, 12, n).round(),
        "smoker": rng.choice(["no", "yes"], n, p=[0.7, 0.3]),
    },
    index=[f"P{number:03}" for number in range(n)],
)
untreated = 20 + 0.7 * patients["baseline"] + 0.3 * patients["age"] + rng.normal(0, 6, n)

# %% [markdown]
# ## 1. Declare the design, once
#
# `accept=0.1` keeps the best tenth of the splits. `floor=0.2` leaves everyone at least a 20% chance
# of each arm, so that no patient carries a huge weight.
#
# **Leave out `rng` in a real trial.** A known seed lets anyone foresee the assignments. Without it
# the seed is secret and lives in the file: keep that on a local disk, away from enrolling staff.

# %%
folder = tempfile.TemporaryDirectory()
path = Path(folder.name) / "trial.db"
design = ar.designs.SequentialRerandomization(accept=0.1, floor=0.2, arms=("usual", "new"))
ar.Experiment.create(design, path, rng=1)

# %% [markdown]
# ## 2. Assign each block as it arrives
#
# **One call is one block.** A patient sent alone gets a plain coin flip, with no balancing. Tell
# staff the arm only: the probabilities show which way the design leans.

# %%
for start in range(0, n, 12):
    block = patients.iloc[start : start + 12]
    trial = ar.Experiment.open(path)  # any day, from any process
    plan = trial.assign(block.index, block)
print(plan.head(4))

# Unsure whether a call went through? Repeat it: nobody is drawn twice.
assert trial.assign(block.index, block).equals(plan)

# %% [markdown]
# ## 3. Record outcomes, in any order

# %%
treated = trial.log().set_index("id")["arm"] == "new"
measured = untreated - 5 * treated
trial.record(measured.to_dict())
assert trial.verify()  # replays the design, and compares it with the record

# %% [markdown]
# ## 4. Analyse
#
# This design never looks at outcomes, so `"auto"` chooses a regression. Give it every covariate
# that was balanced. The analysis stops if outcomes are pending; `missing="drop"` is safe only if
# treatment does not affect who has one.

# %%
formula = "y ~ baseline + age + smoker"
result = trial.model(formula, estimator="auto").fit()
print(result.summary())
assert abs(result.params.iloc[0] + 5) < 4 * result.bse.iloc[0]

# %% [markdown]
# A colleague can get the same numbers from an exported log. **List the `arms` with the control
# first**: otherwise they are sorted, which here would flip the sign. Leave out the logged
# probabilities: without the design, `ar.model` cannot tell that they moved only to balance the
# arms.

# %%
log = trial.log()
shared = log[["y", "arm", "baseline", "age", "smoker"]]
model = ar.model(formula, shared, arm="arm", arms=["usual", "new"])
np.testing.assert_allclose(model.fit().conf_int(), result.conf_int())

# %% [markdown]
# If the protocol asks for an exactly unbiased estimate, or for a flexible learner, plan on AIPW.
# Its interval tends to be longer. `trial.model` supplies the blocks and the logged probabilities,
# which **are not one half**, although every block splits evenly. Use `use_t=True`, because this
# standard error rests on the 16 blocks and not on the patients.

# %%
print(trial.model(formula).fit(use_t=True).tidy().round(2).to_string(index=False))
assert log["propensity"].between(0.2 - 1e-9, 0.8 + 1e-9).all()
print(f"Probabilities range from {log['propensity'].min():.2f} to {log['propensity'].max():.2f}")

# %% [markdown]
# ## 5. Report

# %%
by_arm = log.assign(smoker=100 * (log["smoker"] == "yes")).groupby("arm", observed=True)
baseline_table = {
    "Patients": by_arm.size().astype(str),
    "Age, years": by_arm["age"].agg(lambda x: f"{x.mean():.1f} ({x.std():.1f})"),
    "Baseline, mmHg": by_arm["baseline"].agg(lambda x: f"{x.mean():.1f} ({x.std():.1f})"),
    "Smokers, %": by_arm["smoker"].mean().map("{:.0f}".format),
}
print("Baseline characteristics: mean (SD) unless stated", pd.DataFrame(baseline_table).T, sep="\n")

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
ar.plots.balance(result, ax=left)
ar.plots.estimates(result, ax=right)
folder.cleanup()
