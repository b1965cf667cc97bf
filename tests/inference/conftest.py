import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def df():
    """A simulated three-arm log, under an index that is not the row number."""
    rng = np.random.default_rng(0)
    n = 60
    p = rng.dirichlet([8, 8, 8], n)
    arm = (rng.random(n)[:, None] > p.cumsum(axis=1)).sum(axis=1)
    frame = pd.DataFrame(p, columns=["p_a", "p_b", "p_c"], index=np.arange(n) + 100)
    return frame.assign(
        arm=np.array(list("abc"))[arm],
        e=p[np.arange(n), arm],
        y=rng.normal(5 + arm),
        x=rng.normal(size=n),
        site=rng.choice(["north", "south"], n),
        block=np.repeat(np.arange(15), [3, 4, 5] * 5),
        time=np.arange(n),
    )
