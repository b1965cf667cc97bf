"""Other balance criteria, and the check of a block, against brute force."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import adaptrand as ar
from adaptrand.designs import SequentialRerandomization
from adaptrand.exceptions import BlockTooLargeError, RestrictiveDesignWarning
from tests.designs import brute_force

pytestmark = pytest.mark.filterwarnings("ignore::adaptrand.exceptions.RestrictiveDesignWarning")


def units(n):
    rng = np.random.default_rng(n)
    age = rng.normal(50, 10, n)
    return pd.DataFrame(
        {"age": age, "bmi": age + rng.normal(0, 5, n), "site": rng.choice(list("xyz"), n)}
    )


def distances(exog, arms, n_arms, weights):
    numbers = lambda table: pd.get_dummies(table).to_numpy(float)  # noqa: E731
    if weights is None:
        return brute_force.imbalances(numbers(exog), arms, n_arms)
    each = (
        w * brute_force.imbalances(numbers(exog[[c]]), arms, n_arms) for c, w in weights.items()
    )
    return sum(each)


@pytest.mark.parametrize("weights", [None, {"age": 3, "bmi": 0.5, "site": 1}])
@pytest.mark.parametrize("carry", [True, False])
@pytest.mark.parametrize(
    ("size", "ratio"), [(10, (1, 1)), (9, (1, 1)), (7, (1, 1, 2)), (3, (1, 1))]
)
def test_a_check_is_brute_force(kernel, weights, carry, size, ratio):
    exog, groups, k = units(6 + size), np.repeat([0, 1], [6, size]), len(ratio)
    settings = {"arms": range(k), "ratio": ratio, "metric": weights, "carry": carry}
    design = SequentialRerandomization(accept=0.2, **settings)
    plan = design.assign(exog, groups=groups, rng=1)
    check = design.check(exog, groups=groups, arm=plan["arm"])
    past, seen = (plan["arm"][:6].to_numpy(), exog) if carry else (np.zeros(0, int), exog[6:])
    marginals, same, squares, cuts, n_accepted = 0, 0, 0, [], 0
    for counts, weight in brute_force.roundings(size, ratio):
        block = brute_force.assignments(counts)
        whole = np.hstack([np.tile(past, (len(block), 1)), block])
        distance = distances(seen, whole, k, weights)
        cut = np.sort(distance)[math.ceil(0.2 * len(block) - 1e-9) - 1]
        cells = [(i, z) for i in range(size) for z in np.flatnonzero(counts)]
        cuts.append(max(cut, *(distance[block[:, i] == z].min() for i, z in cells)))
        kept = distance <= cuts[-1] + 1e-9 * max(cuts[-1], 1e-3)
        marginals += weight * np.eye(k)[block[kept]].mean(axis=0)
        same += weight * (block[kept, :, None] == block[kept, None]).mean(axis=0)
        of_age = distances(seen, whole, k, {"age": 1})
        squares += weight * np.array([of_age[kept].mean(), of_age.mean()])
        n_accepted += kept.sum()
    assert_allclose(check.propensities, marginals, atol=1e-12)
    assert_allclose(plan.iloc[6:, 3:], marginals, atol=1e-12)
    assert_allclose(check.same_arm, same, atol=1e-12)
    assert check.variance_reduction["age"] == pytest.approx(1 - squares[0] / squares[1])
    assert (check.n_accepted, check.cut) == (n_accepted, pytest.approx(max(cuts)))
    if not carry and ratio == (1, 1):
        assert_allclose(check.propensities, 0.5, atol=1e-12)


@pytest.mark.parametrize("rule", [{"best": 9}, {"threshold": 1.0}, {"best": 9, "candidates": 40}])
@pytest.mark.parametrize("carry", [True, False])
def test_a_function_that_is_the_default_metric_gives_the_default_draws(rule, carry):
    exog, groups = units(24)[["age", "bmi"]], np.arange(24) % 3
    own = lambda arms, x: brute_force.imbalances(x.to_numpy(), (arms == "b") * 1, 2)  # noqa: E731
    designs = (
        SequentialRerandomization(arms=("a", "b"), carry=carry, metric=m, **rule)
        for m in (own, None)
    )
    pd.testing.assert_frame_equal(*(d.assign(exog, groups=groups, rng=3) for d in designs))


@pytest.mark.parametrize("scale", [1e-15, 1, -1, 1e15])
def test_scores_may_have_any_scale_and_a_huge_penalty(scale):
    exog, every = units(10), brute_force.assignments((5, 5))

    def metric(arms, x):
        gap = np.abs((2 * arms - 1) @ x["age"].to_numpy())
        return np.where(arms[:, 0] == arms[:, 1], 1e30, scale * gap)

    check = SequentialRerandomization(best=40, metric=metric).check(exog)
    assert check.cut == np.sort(metric(every, exog))[39]
    assert (check.n_accepted, check.same_arm.iloc[0, 1]) == (40, 0)


def test_tied_pairs_are_named_and_a_floor_is_mixed_in():
    exog = units(12).set_axis(list("abcdefghijkl"))
    exog.loc[["c", "f"], "age"] = 500
    with pytest.warns(RestrictiveDesignWarning, match="'c' and 'f' do with chance 0.000"):
        SequentialRerandomization(accept=0.3, covariates=["age"]).check(exog)
    assert not SequentialRerandomization(accept=0.5).check(units(12)).pairs["flagged"].any()
    design = SequentialRerandomization(best=2, floor=0.3, ratio=(1, 2))
    paths = ar.exact_distribution(design, np.zeros((6, 2)), exog=units(6))
    arms = paths.arm.to_numpy()
    same = np.tensordot(paths.probability, arms[:, :, None] == arms[:, None], 1)
    assert_allclose(design.check(units(6)).same_arm, same, atol=1e-12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"metric": {"agee": 1}}, "no column 'agee'"),
        ({"metric": {"agee": 1}, "covariates": ["age"]}, "keys .'agee'."),
        ({"metric": {"age": -1}}, "entry of metric"),
        ({"metric": lambda arms, x: arms}, r"shape \(70, 8\) for 70 assignments in block 0"),
        ({"metric": lambda arms, x: np.full(len(arms), np.nan)}, "returned nan in block 0"),
    ],
)
def test_bad_metrics_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        SequentialRerandomization(best=3, **settings).assign(units(8))


def test_a_function_is_neither_stored_nor_run_on_a_huge_block():
    design = SequentialRerandomization(best=3, metric=lambda arms, x: arms[:, 0])
    with pytest.raises(TypeError, match="metric is a function"):
        ar.Experiment.create(ar.designs.Clustered(design, by="site"))
    with pytest.raises(BlockTooLargeError, match="candidates="):
        design.assign(units(40))
