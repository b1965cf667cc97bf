"""Candidates scored by Fourier transform, against their list and against the definition."""

import math
from fractions import Fraction
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import adaptrand as ar
from adaptrand._kernels.listed import with_ties
from adaptrand.designs import SequentialRerandomization
from adaptrand.designs._rerandomization import cycles as cycles_module
from adaptrand.designs._rerandomization import shifted
from adaptrand.designs._rerandomization.acceptance import ListedAccepted, Rule, listed_sums
from adaptrand.designs._rerandomization.candidates import Candidates, draw_candidates
from adaptrand.designs._rerandomization.cycles import transform_length
from adaptrand.designs._rerandomization.shifted import ShiftedAccepted
from adaptrand.exceptions import ImpossibleAssignmentError
from tests.designs import brute_force

SEEDS = st.integers(0, 2**32)
COUNTS = st.lists(st.integers(0, 40), min_size=2, max_size=5).filter(any).map(tuple)
RULES = st.one_of(
    st.builds(dict, best=st.integers(1, 60)),
    st.builds(dict, accept=st.sampled_from([0.01, 0.3, 1])),
    st.builds(dict, threshold=st.sampled_from([0, 0.5, 4])),
)


def route(listed):
    return mock.patch.object(Candidates, "_is_better_listed", return_value=listed)


def all_sums(cycles, tiles, dim):
    """Candidates x dimensions."""
    sums = np.full((cycles.n_cycles, dim, cycles.units), np.nan)
    for tile in tiles:
        sums[tile.cycles, tile.dimensions] = tile.sums
    return sums.transpose(0, 2, 1).reshape(cycles.size, dim)


def assert_same_as_listed(candidates, terms, offsets, rule):
    arm, n_arms = candidates.assignments, len(candidates.counts)
    expected = ListedAccepted(arm, n_arms, listed_sums(arm, terms), offsets, rule)
    found = ShiftedAccepted(candidates.cycles, terms, offsets, rule)
    assert_array_equal(found.sizes, expected.sizes)
    assert_array_equal(found.marginals, expected.marginals)
    paths = np.arange(len(offsets)).repeat(expected.sizes)
    which = np.concatenate([np.arange(size) for size in expected.sizes])
    assert_array_equal(found.take(paths, which), expected.take(paths, which))
    for row in (*arm[:3], arm[0, ::-1], expected.take(paths, which)[0]):
        assert found.holds(row) == expected.holds(row)
    (cut, both), (expected_cut, expected_both) = found.describe(), expected.describe()
    assert cut == pytest.approx(expected_cut)
    assert_array_equal(both, expected_both)


@settings(max_examples=150)
@given(
    counts=COUNTS,
    n_cycles=st.integers(1, 6),
    dim=st.integers(1, 7),
    n_paths=st.sampled_from([1, 3, 17]),
    tied=st.booleans(),
    small_pieces=st.booleans(),
    seed=SEEDS,
)
def test_the_same_are_accepted_as_from_the_list(
    counts, n_cycles, dim, n_paths, tied, small_pieces, seed
):
    rng, units = np.random.default_rng(seed), sum(counts)
    candidates = Candidates(counts, n_cycles * units, (seed,))
    terms = rng.normal(size=(units, len(counts), dim))
    offsets = rng.normal(size=(n_paths, dim)) * rng.choice([0, 1, 30])
    if tied:
        terms, offsets = terms.round() / 3, offsets.round() / 3
    rules = [Rule(best=int(rng.integers(candidates.size)) + 1), Rule(best=1), Rule()]
    rules += [Rule(threshold=0), Rule(threshold=dim * units / 9)]
    cells = 200 if small_pieces else 2**16
    with (
        mock.patch.multiple(cycles_module, TILE_CELLS=cells, SLAB_CELLS=cells),
        mock.patch.object(shifted, "SCORES_AT_ONCE", cells),
    ):
        assert_same_as_listed(candidates, terms, offsets, rules[rng.integers(len(rules))])


@given(units=st.integers(20, 70), n_arms=st.integers(2, 3), rule=RULES, seed=SEEDS)
def test_propensities_follow_the_definition(units, n_arms, rule, seed):
    rng, ratio = np.random.default_rng(seed), (1, 2, 2)[:n_arms]
    x = rng.normal(size=(2 * units, 2)).round(rng.choice([0, 8]))
    design = SequentialRerandomization(
        **rule, candidates=5 * units, arms=range(n_arms), ratio=ratio
    )
    with route(listed=False):
        plan = design.assign(x, groups=np.arange(2).repeat(units), rng=seed)
    past, expected = plan["arm"].to_numpy()[:units], np.zeros((units, n_arms))
    for number, (counts, weight) in enumerate(brute_force_roundings(units, ratio)):
        block = draw_candidates(counts, 5 * units, (0, 1, number))
        whole = np.hstack([np.tile(past, (len(block), 1)), block])
        distance = brute_force.imbalances(x, whole, n_arms)
        best = rule.get("best") or math.ceil(Fraction(str(rule.get("accept", 0))) * len(block))
        cut = np.sort(distance)[best - 1] if best else rule["threshold"]
        in_arm = np.eye(n_arms, dtype=bool)[block]
        needed = np.where(in_arm, distance[:, None, None], np.inf).min(axis=0).max()
        cut = max(cut, needed)
        expected += weight * in_arm[distance <= cut + 1e-9 * max(cut, 1e-3)].mean(axis=0)
    assert_allclose(plan.filter(like="p_")[units:], expected, atol=1e-12)


def brute_force_roundings(units, ratio):
    """In the design's order, which numbers the seeds."""
    return sorted(brute_force.roundings(units, ratio), reverse=True)


@settings(max_examples=20)
@given(rule=RULES, weighted=st.booleans(), seed=SEEDS)
def test_the_routes_draw_alike(rule, weighted, seed):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"site": rng.choice(list("abc"), 78), "age": rng.integers(3, size=78)})
    groups, y = np.repeat([0, 1], [37, 41]), rng.normal(size=(78, 2))
    metric = {"site": 1e6, "age": 0.5} if weighted else None
    design = SequentialRerandomization(**rule, candidates=300, floor=0.2, metric=metric)
    run = partial(ar.simulate, design, y, exog=x, groups=groups, replications=5, rng=seed)
    with route(listed=True):
        plan, draws = design.assign(x, groups=groups, rng=seed), run().draws
    with route(listed=False):
        assert design.assign(x, groups=groups, rng=seed).equals(plan)
        assert run().draws.equals(draws)


@pytest.mark.parametrize("units", [2, 31, 37, 343, 1001, 1024, 10_007, 30_000])
@pytest.mark.parametrize("shape", ["normal", "constant", "one huge"])
def test_rounding_is_far_inside_its_bound(units, shape):
    rng = np.random.default_rng(units)
    cycles = Candidates(
        (units // 2, units // 3, units - units // 2 - units // 3), units, (0,)
    ).cycles
    terms = rng.normal(size=(units, 3, 1))
    if shape == "constant":
        terms[:] = terms[0]
    if shape == "one huge":
        terms[0] *= 1e9
    numbers = rng.integers(units, size=8)
    rows = cycles.assignments(numbers)
    exact = np.array([math.fsum(terms[np.arange(units), row, 0]) for row in rows])
    quick = all_sums(cycles, cycles.sums(terms), 1)[numbers, 0]
    assert np.abs(quick - exact).max() < cycles.error_bounds(terms)[0] / 20
    precise = all_sums(cycles, cycles.precise_sums(terms), 1)[numbers, 0]
    assert_allclose(precise, exact, rtol=3e-16, atol=1e-18 * np.abs(terms).max())


@pytest.mark.parametrize("nudge", [-2e-15, 2e-15])
def test_ties_at_the_very_edge_of_the_tolerance_stay_together(nudge):
    # These sums are whole numbers, so the list's are exact.
    candidates = Candidates((250, 253), 503 * 4, (0,))
    signs = np.resize([1.0, -1.0], 503)
    terms = np.column_stack([0 * signs, signs])[:, :, None]
    rule = Rule(threshold=81 / (1 + 1e-9) * (1 + nudge))
    assert (with_ties(rule.threshold) > 81) == (nudge > 0)
    with mock.patch.object(shifted, "_precise_scores", wraps=shifted._precise_scores) as spy:
        assert_same_as_listed(candidates, terms, np.zeros((1, 1)), rule)
    assert spy.call_count == 1


@given(counts=COUNTS, share=st.floats(0, 1), per_transform=st.sampled_from([0, 999]), seed=SEEDS)
def test_cells_are_counted_exactly_in_both_ways(counts, share, per_transform, seed):
    candidates = Candidates(counts, 30 * sum(counts), (seed,))
    chosen = np.random.default_rng(seed).random(candidates.size) < share
    expected = np.eye(len(counts), dtype=int)[candidates.assignments[chosen]].sum(axis=0)
    with mock.patch.object(cycles_module, "_UNITS_PER_TRANSFORM", per_transform):
        assert_array_equal(candidates.cycles.cell_counts(chosen), expected)


def test_a_padded_transform_holds_two_turns_and_little_more():
    for units in [*range(1, 3000), 100_003, 999_983]:
        length = transform_length(units)
        assert length == units or 2 * units <= length < 2.25 * units


def test_candidates_are_drawn_in_strips_from_one_stream():
    keys = np.random.PCG64((1, 2)).random_raw((300, 1000))
    cycles = Candidates((400, 600), 300_000, (1, 2)).cycles
    assert_array_equal(cycles.assignments(np.arange(300) * 1000), keys.argsort(axis=1) >= 400)


def test_a_block_too_large_to_list_is_assigned_and_replayed():
    x = np.random.default_rng(0).normal(size=(5003, 3))
    design = SequentialRerandomization(accept=0.01, candidates=100_000)
    plan = design.assign(x, rng=0)
    assert plan["p_1"].sum() == pytest.approx(5003 / 2)
    assert brute_force.imbalances(x, plan["arm"].to_numpy()[None], 2) < 0.2
    assert design.propensities(plan["arm"], x).equals(plan[["p_0", "p_1"]])
    swapped = plan["arm"].to_numpy().copy()
    swapped[[swapped.argmin(), swapped.argmax()]] = 1, 0
    with pytest.raises(ImpossibleAssignmentError):
        design.propensities(swapped, x)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("candidates", "size"), [(10_000, 1000), (None, 8), (None, 20)])
def test_covariates_that_overflow_are_refused(candidates, size):
    x = np.random.default_rng(0).normal(size=(1000, 2)) * 3e307
    design = SequentialRerandomization(best=50, candidates=candidates)
    with pytest.raises(ValueError, match=r"overflow.*Rescale"):
        design.assign(x, groups=np.arange(1000) // size)
