"""A design's cost for one unit does not grow with the history."""

from functools import partial

import pytest

from tests.benchmarks.figures import both_sides, tenfold
from tests.designs.catalogue import CASES

pytestmark = pytest.mark.speed


def assign(name, n):
    outcomes, exog, groups = CASES[name].population(n)
    return partial(CASES[name].design.assign, exog, groups=groups, outcomes=outcomes, rng=0)


# One case of each built-in design.
NAMES = {type(case.design).__name__: name for name, case in reversed(CASES.items())}
del NAMES["Custom"]


@both_sides(
    tenfold(f"`{design}`, 5,000 units", partial(assign, name), 5000, "500 units")
    for design, name in sorted(NAMES.items())
)
def test_growth(compare, comparison, side):
    plan = compare(comparison, side)
    assert len(plan) == (5000 if side == "ours" else 500)
