# %% [markdown]
# # From assignment to summary
#
# A simulated trial of 320 people, who arrive in blocks of 16. The true effect is 2.

# %%
import numpy as np
import pandas as pd

import adaptrand as ar

rng = np.random.default_rng(0)
df = pd.DataFrame({"age": rng.normal(50, 10, 320), "block": np.arange(320) // 16})
design = ar.designs.SequentialRerandomization(accept=0.01)
df = df.join(design.assign(df[["age"]], groups=df["block"], rng=rng))
df["y"] = 2 * df["arm"] + 0.3 * df["age"] + rng.normal(size=320)  # simulated outcomes
model = ar.AIPW.from_formula("y ~ age", df, arm="arm", propensity="propensity", groups="block")
print(model.fit(use_t=True).summary())
