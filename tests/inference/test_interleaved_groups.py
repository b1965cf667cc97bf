"""Groups that overlap in time let a learner see the future, which matters if chances adapt."""

import warnings

import numpy as np
import pytest

import adaptrand as ar
from adaptrand.exceptions import InterleavedGroupsWarning

N = 400
TIME = np.arange(N)
SITE = TIME % 40
BATCH = TIME // 10


def warns(model, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(*arguments, **options)
    return any(each.category is InterleavedGroupsWarning for each in caught)


@pytest.fixture(scope="module")
def bandit():
    y = np.random.default_rng(0).binomial(1, [0.4, 0.6], size=(N, 2))
    log = ar.designs.Thompson(floor=0.2).assign(outcomes=y, rng=1)
    return [log[name].to_numpy() for name in ("y", "arm", "propensity")]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"groups": SITE}, False),  # without times, a group's rows may lie anywhere
        ({"groups": SITE, "order": TIME}, True),
        ({"groups": SITE, "order": -TIME}, True),
        ({"groups": BATCH, "order": -TIME}, False),
        ({"groups": 2 * BATCH + TIME % 2, "order": BATCH}, False),  # two groups at each time
        ({"groups": SITE, "order": TIME, "predictions": 0.5}, False),
        ({"groups": SITE, "order": "random", "rng": 0}, False),
    ],
)
def test_after_a_bandit(bandit, options, expected):
    assert warns(ar.AIPW, *bandit, **options) == expected


def test_ipw_has_no_learner(bandit):
    assert not warns(ar.IPW, *bandit, groups=SITE, order=TIME)


def test_sites_may_each_have_chances_of_their_own():
    rng = np.random.default_rng(0)
    chance = rng.uniform(0.3, 0.7, 40)[SITE]
    arm = 1 * (rng.random(N) < chance)
    assert not warns(ar.AIPW, rng.normal(size=N), arm, {1: chance}, groups=SITE, order=TIME)
