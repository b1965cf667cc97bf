"""What balancing each block alone does to AIPW's interval.

``python -m tests.test_carry`` prints the figures in docs/rerandomization.md.
"""

import numpy as np
import pytest

import adaptrand as ar

pytestmark = pytest.mark.slow

N, BLOCK, RUNS = 320, 8, 2000


def study():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, 2))
    control = x.sum(axis=1) + rng.normal(size=N)
    return [
        ar.simulate(
            ar.designs.SequentialRerandomization(accept=0.1, carry=carry),
            np.column_stack([control, control + 1]),
            "aipw",
            exog=x,
            groups=np.arange(N) // BLOCK,
            replications=RUNS,
            rng=rng,
        )
        .summary()
        .iloc[0]
        for carry in (True, False)
    ]


def test_even_propensities_shorten_the_interval():
    carried, alone = study()
    error = np.hypot(carried["length.mcse"], alone["length.mcse"])
    assert alone["length"] < carried["length"] - 4 * error
    assert abs(alone["bias"]) < 4 * alone["bias.mcse"]
    # Normal intervals on 40 blocks cover 0.943 where t intervals would cover 0.95.
    assert alone["coverage"] > 0.943 - 4 * alone["coverage.mcse"]


if __name__ == "__main__":
    for carry, row in zip((True, False), study(), strict=True):
        print(f"carry={carry}", row.filter(regex="length|coverage|rmse").round(4).to_dict())
