"""Simulated sizes and powers, against R's formulas."""

import numpy as np
import pytest

import adaptrand as ar
from tests.parity.recorded import read_expected

COMPLETE = ar.designs.CompleteRandomization()
SIZES = read_expected("sizes")
PLANS = [looks for _, looks in read_expected("plans").groupby("plan")]
each_plan = pytest.mark.parametrize("rpact", PLANS, ids=range(len(PLANS)))


@pytest.mark.parametrize(("outcome", "first", "second", "power", "n"), SIZES.to_numpy().tolist())
def test_sizes_are_within_five_percent_of_r(outcome, first, second, power, n):
    kind = ar.scenarios.Normal if outcome == "normal" else ar.scenarios.Binary
    found = ar.sample_size(COMPLETE, kind([first, second]), power, precision=0.02, rng=0)
    whole_arms = 2 * np.ceil(n / 2)
    assert found.n == pytest.approx(whole_arms, rel=0.05)


def ours(rpact):
    first = rpact.iloc[0]
    plan = ar.InterimPlan(
        rpact["n"],
        alpha=first["alpha"],
        alternative="two-sided" if first["sided"] == 2 else "greater",
        spending=first["spending"],
        futility=first["futility"] or None,
    )
    return ar.scenarios.Normal([0, first["effect"]]), plan


@each_plan
def test_power_and_expected_size_agree_with_rpact(rpact):
    world, plan = ours(rpact)
    sim = ar.simulate(COMPLETE, world, "auto", monitor=plan, replications=8000, rng=0)
    looks = sim.stopping()
    chances = rpact["reject"].to_numpy()
    errors = np.sqrt(chances * (1 - chances) / 8000)
    assert (np.abs(looks["efficacy"] + looks["harm"] - chances) < 4 * errors).all()
    trial = sim.operating().iloc[0]
    assert abs(trial["efficacy"] - chances.sum()) < 4 * trial["efficacy.mcse"]
    assert abs(trial["n"] - rpact["expected_n"].iloc[0]) < 4 * trial["n.mcse"]


@each_plan
def test_the_size_of_a_plan_agrees_with_rpact(rpact):
    world, plan = ours(rpact)
    found = ar.sample_size(COMPLETE, world, monitor=plan, rng=0)
    allowed = 4 * found.mcse + 2  # a size is rounded up to whole pairs
    assert abs(found.n - rpact["size"].iloc[0]) < allowed
    assert abs(found.expected_n - rpact["expected_at_size"].iloc[0]) < allowed
    shares = np.divide(found.plan.looks, found.n)
    np.testing.assert_allclose(shares, rpact["n"] / rpact["n"].max(), atol=1 / found.n)
