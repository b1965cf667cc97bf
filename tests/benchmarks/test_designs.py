"""A design's speed, and that its cost for one unit does not grow with the history."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from tests.benchmarks import baselines
from tests.benchmarks.figures import Comparison, both_sides, tenfold
from tests.designs.catalogue import CASES

pytestmark = pytest.mark.speed


def assign(name, n):
    outcomes, exog, groups = CASES[name].population(n)
    return partial(CASES[name].design.assign, exog, groups=groups, outcomes=outcomes, rng=0)


# One case of each built-in design.
NAMES = {type(case.design).__name__: name for name, case in reversed(CASES.items())}
del NAMES["Custom"], NAMES["Clustered"]


RNG = np.random.default_rng(0)
LEVELS = pd.DataFrame({f"f{k}": RNG.choice(list("abcde")[:k], 5000) for k in (2, 3, 4, 5)})
CLICKS = 1.0 * (RNG.random((5000, 4)) < [0.3, 0.32, 0.34, 0.36])


def atkinson_in_numpy():
    x = pd.get_dummies(LEVELS, drop_first=True).assign(one=1).to_numpy(float)
    return baselines.atkinson(x, RNG)


def sequence(job, ours, baseline, theirs):
    return Comparison("sequences", job, lambda: ours, baseline, lambda: theirs, rounds=(20, 5))


@both_sides(
    [
        sequence(
            "`PocockSimon`",
            partial(ar.designs.PocockSimon().assign, LEVELS, rng=0),
            "a plain Python loop",
            partial(baselines.pocock_simon, LEVELS, RNG),
        ),
        sequence(
            "`Atkinson`",
            partial(ar.designs.Atkinson().assign, LEVELS, rng=0),
            "NumPy, by rank-one updates",
            atkinson_in_numpy,
        ),
        sequence(
            "`Thompson`, four arms",
            partial(ar.designs.Thompson(arms=range(4)).assign, outcomes=CLICKS, rng=0),
            "NumPy, by 1,000 posterior draws",
            partial(baselines.thompson, CLICKS, RNG),
        ),
    ]
)
def test_sequence(compare, comparison, side):
    assert len(compare(comparison, side)) == 5000


def describe(design, case):
    blocks = "" if case.block is None else f" in blocks of {case.block}"
    return f"`{design}`, 5,000 units{blocks}"


@both_sides(
    tenfold(describe(design, CASES[name]), partial(assign, name), 5000, "500 units")
    for design, name in sorted(NAMES.items())
)
def test_growth(compare, comparison, side):
    plan = compare(comparison, side)
    assert len(plan) == (5000 if side == "ours" else 500)
