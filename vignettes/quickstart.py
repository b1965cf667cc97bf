# %% [markdown]
# # From assignment to summary
#
# A {term}`bandit` sends more visitors to the page that looks better. `ar.model` is told each
# visitor's outcome, page and chances, sees that the chances varied, and chooses {term}`AIPW`.

# %%
import numpy as np

import adaptrand as ar

# A simulated test of two pages. Spending rises as it runs, and the new page adds 1.
rng = np.random.default_rng(0)
spend = np.linspace(10, 20, 2000) + rng.normal(0, 3, 2000)
bandit = ar.designs.Thompson(arms=["old", "new"], model="gaussian", sigma=5, floor=0.15)
log = bandit.assign(outcomes={"old": spend, "new": spend + 1}, rng=rng)

model = ar.model("y ~ 1", log, arm="arm", propensity=["p_old", "p_new"])
print(model.fit(reference="old").summary())
