import pickle
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from adaptrand.designs import SequentialRerandomization
from adaptrand.designs._allocation import roundings
from adaptrand.designs._rerandomization.candidates import draw_candidates
from adaptrand.exceptions import BlockTooLargeError, ImpossibleAssignmentError
from tests.designs import brute_force

RULES = st.one_of(
    st.fixed_dictionaries({"best": st.integers(1, 40)}),
    st.fixed_dictionaries({"accept": st.sampled_from([0.01, 0.1, 0.3, 0.5, 1.0])}),
    st.fixed_dictionaries({"threshold": st.sampled_from([0.0, 0.07, 0.61, 2.3, 50.0])}),
)
COLUMNS = st.lists(
    st.sampled_from(["normal", "binary", "count", "constant", "collinear"]), min_size=1, max_size=5
)


def covariates(rng, n, kinds):
    x = np.zeros((n, len(kinds)))
    for j, kind in enumerate(kinds):
        x[:, j] = {
            "normal": rng.normal(size=n),
            "binary": rng.integers(2, size=n),
            "count": rng.poisson(2, size=n),
            "constant": 0.1,
            "collinear": x[:, :j].sum(axis=1),
        }[kind]
    return x


def blocks(sizes):
    return np.repeat(np.arange(len(sizes)), sizes)


def probabilities(plan):
    return plan.filter(regex="^p_").to_numpy()


def check_against_brute_force(x, sizes, ratio, rule, seed):
    design = SequentialRerandomization(arms=range(len(ratio)), ratio=ratio, **rule)
    plan = design.assign(x, groups=blocks(sizes), rng=seed)
    arm = plan["arm"].to_numpy()
    expected = brute_force.marginals(x, arm, sizes, ratio, **rule)
    assert_allclose(probabilities(plan), expected, rtol=0, atol=1e-12)
    assert (expected > 0).all()
    assert_allclose(plan["propensity"], expected[np.arange(len(arm)), arm], rtol=0, atol=1e-12)
    replayed = design.propensities(arm, x, groups=blocks(sizes))
    assert np.array_equal(replayed, probabilities(plan))
    return plan


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    sizes=st.lists(st.integers(1, 8), min_size=1, max_size=3),
    ratio=st.sampled_from([(1, 1), (1, 2), (1, 1, 1), (2, 1, 1)]),
    kinds=COLUMNS,
    rule=RULES,
    seed=st.integers(0, 2**32),
)
def test_marginals_equal_brute_force(kernel, sizes, ratio, kinds, rule, seed):
    x = covariates(np.random.default_rng(seed), sum(sizes), kinds)
    check_against_brute_force(x, sizes, ratio, rule, seed)


@pytest.mark.parametrize(
    ("sizes", "ratio", "kinds", "rule"),
    [
        ([4, 16], (1, 1), ["normal"] * 3, {"accept": 0.02}),
        ([16], (1, 1), ["binary"] * 2, {"accept": 0.3}),
        ([5, 15], (1, 2), ["normal", "binary"], {"best": 2}),
        ([3, 9], (1, 1, 1), ["normal"] * 2, {"threshold": 0.0}),
        ([3, 15], (1, 1), ["normal"], {"threshold": 1.1}),
        ([5, 40], (1, 19), ["normal"] * 12, {"accept": 0.1}),
    ],
)
def test_blocks_of_many_tiles_equal_brute_force(kernel, sizes, ratio, kinds, rule):
    x = covariates(np.random.default_rng(0), sum(sizes), kinds)
    check_against_brute_force(x, sizes, ratio, rule, 0)


def test_mirror_images_are_accepted_together(kernel):
    x = np.random.default_rng(0).normal(size=(8, 2))
    assert len(brute_force.accepted(x, np.zeros(0, int), (4, 4), best=7)[0]) == 8
    assert (probabilities(SequentialRerandomization(best=7).assign(x, rng=0)) == 0.5).all()


def test_the_cut_widens_for_positivity(kernel):
    x = np.random.default_rng(0).normal(size=(12, 2))
    plan = check_against_brute_force(x, [4, 8], (1, 1), {"best": 1}, 0)
    chosen, widened = brute_force.accepted(x, plan["arm"].to_numpy()[:4], (4, 4), best=1)
    assert widened and len(chosen) > 1


def test_everything_ties_when_covariates_outnumber_units(kernel):
    x = np.random.default_rng(0).normal(size=(6, 9))
    plan = SequentialRerandomization(best=1, ratio=(1, 2)).assign(x, rng=0)
    assert_allclose(plan["p_1"], 2 / 3, atol=1e-15)


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (-3, 1e9), (1e200, 0)])
def test_units_of_measurement_change_nothing(kernel, scale, shift):
    x = covariates(np.random.default_rng(1), 24, ["normal", "binary", "collinear", "count"])
    design, groups = SequentialRerandomization(accept=0.1), blocks([8, 7, 9])
    plan = design.assign(x, groups=groups, rng=2)
    for j in range(x.shape[1]):
        moved = x.copy()
        moved[:, j] = scale * x[:, j] + shift
        pd.testing.assert_frame_equal(design.assign(moved, groups=groups, rng=2), plan)


def test_order_within_a_block_changes_nothing(kernel):
    rng = np.random.default_rng(3)
    x, groups = covariates(rng, 27, ["binary", "count", "binary"]), blocks([8, 9, 10])
    design = SequentialRerandomization(best=5)
    plan = design.assign(x, groups=groups, rng=rng)
    order = np.lexsort([rng.random(27), groups])
    replayed = design.propensities(plan["arm"].to_numpy()[order], x[order], groups=groups)
    assert np.array_equal(replayed, probabilities(plan)[order])


@pytest.mark.parametrize("kernel", ["listed", "portable"], indirect=True)
def test_the_draw_is_uniform_on_the_accepted_set(kernel):
    x, draws = np.random.default_rng(4).normal(size=(7, 2)), 600
    design, rng = SequentialRerandomization(best=5, ratio=(1, 2)), np.random.default_rng(5)
    law = {}
    for counts, weight in brute_force.roundings(7, (1, 2)):
        chosen, _ = brute_force.accepted(x, np.zeros(0, int), counts, best=5)
        law |= {tuple(arm): weight / len(chosen) for arm in chosen}
    seen = Counter(tuple(design.assign(x, rng=rng)["arm"]) for _ in range(draws))
    assert set(seen) == set(law)
    assert stats.chisquare([seen[a] for a in law], [draws * p for p in law.values()]).pvalue > 1e-3


def test_categories_are_balanced_level_by_level_and_the_index_is_kept():
    rng = np.random.default_rng(6)
    site = np.r_[rng.choice(["a", "b"], 8), rng.choice(["a", "b", "c"], 8)]
    frame = pd.DataFrame({"site": site, "age": rng.normal(size=16)}, index=np.arange(16) * 3)
    design = SequentialRerandomization(best=6, arms=("control", "drug"), covariates=["site", "age"])
    plan = design.assign(frame.assign(other=1.5), groups=["z"] * 8 + ["y"] * 8, rng=rng)
    x = pd.get_dummies(frame, drop_first=True).to_numpy(float)
    arm = (plan["arm"] == "drug").to_numpy(int)
    assert_allclose(probabilities(plan), brute_force.marginals(x, arm, [8, 8], (1, 1), best=6))
    assert list(plan) == ["group", "arm", "propensity", "p_control", "p_drug"]
    assert plan.index.equals(frame.index) and plan["group"].iloc[0] == "z"


def test_a_blocks_rows_need_not_be_adjacent():
    x, groups = np.random.default_rng(7).normal(size=(12, 2)), np.tile([5, 2], 6)
    design, order = SequentialRerandomization(best=4), np.argsort(-groups, kind="stable")
    scattered = design.assign(x, groups=groups, rng=1).to_numpy()
    assert np.array_equal(scattered[order], design.assign(x[order], groups=groups[order], rng=1))


def test_each_block_can_have_its_own_cut():
    x = np.random.default_rng(8).normal(size=(16, 2))
    plan = SequentialRerandomization(accept=[1, 0.1]).assign(x, groups=blocks([8, 8]), rng=0)
    chosen, _ = brute_force.accepted(x, plan["arm"].to_numpy()[:8], (4, 4), best=7)
    assert_allclose(plan["p_1"][8:], chosen.mean(axis=0))
    with pytest.raises(ValueError, match="2 values, but there are 4 blocks"):
        SequentialRerandomization(best=[3, 3]).assign(x, groups=blocks([4] * 4))


@given(size=st.integers(1, 30), ratio=st.lists(st.integers(1, 9), min_size=2, max_size=6))
def test_rounded_counts_have_exact_expectations(size, ratio):
    counts, weights = map(np.array, zip(*roundings(size, tuple(ratio)), strict=True))
    assert_allclose(weights @ counts, size * np.array(ratio) / sum(ratio), atol=1e-12)
    assert (counts.sum(axis=1) == size).all() and np.ptp(counts, axis=0).max() <= 1


def test_an_impossible_history_names_its_block(kernel):
    x, groups = np.arange(16.0), np.repeat(["mon", "tue"], 8)
    design = SequentialRerandomization(best=7)
    first = design.assign(x, groups=groups, rng=0)["arm"].tolist()[:8]
    with pytest.raises(ImpossibleAssignmentError, match="Block 'tue' .* rejects"):
        design.propensities(first + [0] * 4 + [1] * 4, x, groups=groups)
    with pytest.raises(ImpossibleAssignmentError, match=r"Block 'tue' has arm counts \(3, 5\)"):
        design.propensities(first + [0] * 3 + [1] * 5, x, groups=groups)


def test_a_block_past_the_limit_is_refused_before_any_is_enumerated():
    x = np.random.default_rng(0).normal(size=(4042, 30))
    with pytest.raises(BlockTooLargeError, match="Block 100 has 42 units and 538,257,874,440"):
        SequentialRerandomization(best=7).assign(x, groups=blocks([40] * 100 + [42]))
    with pytest.raises(BlockTooLargeError, match=r"4042 units and \d.\d\de\+1214"):
        SequentialRerandomization(best=7).assign(x)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "exactly one"),
        ({"best": 3, "accept": 0.1}, "exactly one"),
        ({"best": 0}, "best must be a whole number"),
        ({"best": 2.5}, "best must be a whole number"),
        ({"accept": 10}, r"accept must be a number in \(0, 1\]"),
        ({"threshold": [1, np.nan]}, "threshold must be"),
        ({"best": 3, "ratio": (1, 0)}, "positive probability"),
        ({"best": 3, "ratio": {0: 1, 2: 1}}, "one number for each arm"),
        ({"best": 3, "arms": ("a",)}, "at least two"),
        ({"best": 3, "arms": (1, "1")}, "repeats"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        SequentialRerandomization(**settings)


@pytest.mark.parametrize(
    ("exog", "groups", "message"),
    [
        (None, [0, 0], "Pass them as exog"),
        ({"age": [1, np.nan]}, None, "'age' is missing at row 1"),
        ({"age": [np.inf, 1]}, None, "'age' is infinite at row 0"),
        ({"site": ["a", None]}, None, "'site' is missing at row 1"),
        ({"age": [31, "n/a"]}, None, "mixes numbers and text: row 1"),
        ({"id": [f"p{i}" for i in range(60)]}, None, "identifier"),
        ([1, 2], [0, None], "groups is missing at row 1"),
        ([1, 2], [0], "groups has 1 rows but exog has 2"),
        (pd.Series([1, 2]), pd.Series([0, 0], index=[0, 5]), "indexes .* differ, first at row 1"),
    ],
)
def test_bad_units(exog, groups, message):
    with pytest.raises(ValueError, match=message):
        SequentialRerandomization(best=1).assign(exog, groups=groups)


def test_a_design_is_an_immutable_picklable_value():
    design = SequentialRerandomization(accept=[0.1, 0.2], arms=["a", "b"], ratio={"b": 2, "a": 1})
    assert {pickle.loads(pickle.dumps(design))} == {design}
    with pytest.raises(AttributeError):
        design.accept = 0.5


def test_the_floor_mixes_in_just_enough_complete_randomization():
    x, groups = np.random.default_rng(9).normal(size=(18, 2)), blocks([9, 9])
    arm = SequentialRerandomization(best=2, ratio=(1, 2)).assign(x, groups=groups, rng=0)["arm"]
    plain = brute_force.marginals(x, arm.to_numpy(), [9, 9], (1, 2), best=2)[9:]
    design = SequentialRerandomization(best=2, ratio=(1, 2), floor=0.3)
    mixed = design.propensities(arm, x, groups=groups).to_numpy()[9:]
    assert plain.min() < 0.3 and mixed.min() == pytest.approx(0.3)
    weight = np.linalg.lstsq(([1 / 3, 2 / 3] - plain).reshape(-1, 1), (mixed - plain).ravel(), None)
    assert 0 < weight[0] < 1 and weight[1] < 1e-24
    with pytest.raises(ValueError, match="cannot exceed any arm's share"):
        SequentialRerandomization(best=2, ratio=(1, 2), floor=0.4)


def test_candidates_serve_a_block_too_large_to_enumerate():
    x = np.random.default_rng(10).normal(size=(200, 3))
    design = SequentialRerandomization(accept=0.01, candidates=10_000)
    plan = design.assign(x, rng=0)
    listed = draw_candidates((100, 100), 10_000, (0, 0, 0))
    distance = brute_force.imbalances(x, listed, 2)
    assert_allclose(plan["p_1"], listed[np.argsort(distance)[:100]].mean(axis=0), atol=1e-12)
    assert (listed.mean(axis=0) == 0.5).all()
    assert np.array_equal(design.propensities(plan["arm"], x), probabilities(plan))
    with pytest.raises(ImpossibleAssignmentError):
        replace(design, candidate_seed=1).propensities(plan["arm"], x)
    with pytest.raises(BlockTooLargeError, match="fewer candidates"):
        replace(design, candidates=10**12).assign(x)


def test_the_candidates_never_change():
    # Recorded experiments are replayed on these.
    assert draw_candidates((3, 3), 12, (0, 1, 0))[[0, 1, 6]].tolist() == [
        [1, 1, 0, 0, 0, 1],
        [1, 0, 0, 0, 1, 1],
        [0, 1, 1, 1, 0, 0],
    ]
