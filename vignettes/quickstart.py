# %% [markdown]
# # From assignment to summary
#
# A {term}`bandit` sends more visitors to the page that looks better. {term}`AIPW` estimates the
# effect from its log. It needs each visitor's outcome, page, and chance of the new page.

# %%
import numpy as np

import adaptrand as ar

# A simulated test of two pages. Spending rises as it runs, and the new page adds 1.
rng = np.random.default_rng(0)
spend = np.linspace(10, 20, 2000) + rng.normal(0, 3, 2000)
bandit = ar.designs.Thompson(arms=["old", "new"], model="gaussian", sigma=5, floor=0.15)
log = bandit.assign(outcomes={"old": spend, "new": spend + 1}, rng=rng)

model = ar.AIPW(log["y"], log["arm"], {"new": log["p_new"]}, arms=["old", "new"])
print(model.fit(cov_type="pooled").summary())
