"""The C loops of the covariate-adaptive designs: hard covariates, many paths, pieces of a run."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adaptrand import designs
from adaptrand._kernels import sequential
from adaptrand.designs import Runner, _loop
from adaptrand.designs._protocol import GeneratorUniforms
from adaptrand.designs._walk import walk
from adaptrand.exceptions import ImpossibleAssignmentError
from tests.designs import plain_rules
from tests.designs.numbers import Given

DESIGNS = [
    designs.PocockSimon(arms=range(3), ratio=(1, 2, 2), criterion="range"),
    designs.HuHu(),
    designs.PermutedBlocks(block_size=(2, 4)),
    designs.Atkinson(),
    designs.PairwiseSequential(),
]
each_design = pytest.mark.parametrize("design", DESIGNS, ids=lambda d: type(d).__name__)

HARD = {
    "extreme scales": lambda x: x[:, :3] * [1e-170, 1, 1e170],
    "constant": lambda x: np.ones((len(x), 2)),
    "constant first": lambda x: np.column_stack([np.ones(len(x)), x[:, :2]]),
    "a sum": lambda x: np.column_stack([x[:, :2], x[:, 0] + x[:, 1], x[:, 2]]),
    "a rounded copy": lambda x: np.column_stack([x[:, :3], x[:, :3].astype(np.float32)]),
    "around the tolerance": lambda x: x[:, :1] + 2.5e-6 * x[:, 1:5],
    "wider than long": lambda x: x,
    "late levels": lambda x: np.eye(12)[np.abs(4 * x[:, 0]).astype(int) % 12],
}


def factors(n=31):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"sex": rng.choice(["f", "m"], n), "site": rng.choice(list("abc"), n)})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", HARD)
def test_hard_covariates_match_a_decomposition_of_the_whole_history(kind, seed):
    x = HARD[kind](np.random.default_rng(seed).normal(size=(40, 50)))
    plan = designs.Atkinson().assign(x, rng=seed)
    assert_allclose(plan["p_1"], plain_rules.atkinson_by_svd(x, plan["arm"], 0.05), atol=1e-6)
    plan = designs.PairwiseSequential().assign(x, rng=seed)
    assert_allclose(plan["p_1"], plain_rules.pairwise_by_svd(x, plan["arm"], 0.75))


@pytest.mark.parametrize(("sizes", "ratio"), [((4,), (1, 1)), ((8, 4, 12), (2, 1, 1))])
def test_permuted_blocks_match_urns(sizes, ratio):
    exog = factors(200)
    design = designs.PermutedBlocks(block_size=sizes, ratio=ratio, arms=range(len(ratio)))
    plan, uniforms = design.assign(exog, rng=1), np.random.default_rng(1).random((200, 2))
    twin = plain_rules.permuted_blocks(exog["sex"] + exog["site"], sizes, ratio, uniforms)
    assert (list(plan["arm"]), list(plan["group"])) == twin


@each_design
def test_paths_drawn_together_and_in_pieces_are_those_drawn_alone(design, monkeypatch):
    plans, runner = [design.assign(factors(), rng=seed) for seed in range(4)], Runner(design)
    monkeypatch.setattr(_loop, "_CELLS_AT_ONCE", 50)
    generators = [np.random.default_rng(seed) for seed in range(4)]
    uniforms = Given(lambda k: np.array([generator.random(k) for generator in generators]))
    units = runner.read_units(factors())
    run = runner.draw(units, 4, uniforms, None)
    for path, plan in enumerate(plans):
        pd.testing.assert_frame_equal(runner.plan(units, run, None, path), plan, check_exact=True)


@pytest.mark.parametrize("design", DESIGNS[-2:], ids=["Atkinson", "pairwise"])
def test_a_stored_root_may_have_any_rows(design):
    x, runner = np.random.default_rng(2).normal(size=(40, 3)), Runner(design)
    state, generator = runner.begin(), np.random.default_rng(0)
    uniforms = Given(lambda k: generator.random((1, k)))
    runner.assign(state, runner.read_units(x[:20]), uniforms)
    state.shared["root"] = x[:20] - x[:20].mean(axis=0)
    run, plan = runner.assign(state, runner.read_units(x[20:]), uniforms), design.assign(x, rng=0)
    assert_array_equal(run.arm[0], plan["arm"][20:])
    assert_allclose(run.marginals[0, :, 1], plan["p_1"][20:])


@pytest.mark.parametrize(
    ("arm", "groups", "message"),
    [
        ([0, 1, 1, 1, 0, 0], None, "arm is 1 at row 3"),
        ([0, 1, 1, 1, 0, 0], [0, 0, 1, 1, 2, 3], "arm is 1 at row 3"),
        ([0, 1, 1, 1, 0, 0], [0, 0, 0, 1, 2, 2], "groups is 0 at row 2"),
    ],
)
def test_a_replay_of_blocks_names_the_first_fault(arm, groups, message):
    with pytest.raises(ImpossibleAssignmentError, match=message):
        designs.PermutedBlocks(block_size=2).propensities(arm, groups=groups)


def test_a_replay_of_pairs_names_the_first_that_is_not_split():
    with pytest.raises(ImpossibleAssignmentError, match=r"Rows 1 and 3 are a pair.*arm 0"):
        designs.PairwiseSequential().propensities(
            [1, 0, 1, 0, 1], [3, 1, 4, 1, 5], groups=list("abcbc")
        )


@pytest.mark.parametrize(("arm", "cell", "paths"), [(2, 0, 1), (-1, 0, 1), (0, 3, 1), (0, 0, 2)])
def test_the_kernel_refuses_to_leave_its_arrays(arm, cell, paths):
    counts, coin = np.zeros((1, 3, 2), np.intp), (np.ones(1), np.ones(2), np.ones(2), 0.2, 0.6, 0)
    with pytest.raises(ValueError, match=r"out of range|shape"):
        sequential.minimize(
            np.full((paths, 1), arm), None, np.array([[cell]]), counts, *coin, False
        )


@each_design
def test_a_step_at_a_time_is_the_whole_loop(design):
    plan, runner = design.assign(factors(), rng=5), Runner(design)
    units, uniforms = runner.read_units(factors()), GeneratorUniforms(np.random.default_rng(5))
    state = runner.begin()
    run = walk(
        design, state, design._steps(state, units), partial(design._draw, uniforms=uniforms), None
    )
    pd.testing.assert_frame_equal(runner.plan(units, run, None), plan, check_exact=True)
