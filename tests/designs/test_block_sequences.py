"""The loop in C over rerandomized blocks, against single steps and against brute force."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from adaptrand import _progress
from adaptrand._kernels.enumeration import INSTRUCTION_SETS
from adaptrand.designs import Runner, SequentialRerandomization, Uniforms
from adaptrand.designs._rerandomization import block, sequence, tables
from adaptrand.designs._rerandomization import design as design_module
from adaptrand.exceptions import ImpossibleAssignmentError
from tests.designs import brute_force

SEEDS = st.integers(0, 2**32)
RATIOS = st.sampled_from([(1, 1), (1, 2), (1, 1, 1), (2, 1, 1)])
VALUES = {
    "best": st.integers(1, 40),
    "accept": st.sampled_from([0.01, 0.1, 0.3, 0.5, 0.95, 1.0]),
    "threshold": st.sampled_from([0.0, 0.07, 0.61, 2.3, np.inf]),
}
RULES = st.one_of(st.fixed_dictionaries({name: value}) for name, value in VALUES.items())
PLAIN = ["normal", "binary", "count", "constant", "collinear"]
AWKWARD = ["factor", "huge", "shifted", "late", "nearly collinear", "nearly tied"]
FORMS = ["list", "tables numbered as a list", "tables"]


def covariates(rng, n, kinds):
    first = rng.normal(size=n)
    columns = {}
    for j, kind in enumerate(kinds):
        noise = rng.normal(size=n) if j else first
        columns[f"x{j}"] = {
            "normal": noise,
            "binary": rng.integers(2, size=n),
            "count": rng.poisson(2, size=n),
            "constant": np.full(n, 0.1),
            "collinear": 3 * first + 1,
            "factor": pd.Categorical(rng.choice(list("abcd"), n)),
            "huge": 1e80 * noise,
            "shifted": 1e9 + noise,
            "late": noise * (np.arange(n) > n / 2),
            "nearly collinear": first + 1e-9 * noise,
            "nearly tied": noise.round() + 1e-9 * rng.normal(size=n),
        }[kind]
    return pd.DataFrame(columns)


def blocks(sizes):
    return np.repeat(np.arange(len(sizes)), sizes)


@contextmanager
def held_as(form):
    """Small blocks in the form that is otherwise kept for larger ones."""
    longest_list = tables.LONGEST_LIST if form == "list" else 0
    listed_cells = 0 if form == "tables" else design_module.MAX_LISTED_CELLS
    with (
        mock.patch.object(tables, "LONGEST_LIST", longest_list),
        mock.patch.object(design_module, "MAX_LISTED_CELLS", listed_cells),
    ):
        yield


def single_steps():
    return mock.patch.object(sequence, "MOST_WORK", 0)


def no_single_steps():
    return mock.patch.object(SequentialRerandomization, "_marginals", side_effect=AssertionError)


class KeyedUniforms(Uniforms):
    """Numbers that depend on the path, on every call's length, and on the calls before."""

    def __init__(self, seed, paths):
        self.calls, self._seed, self._paths = [], seed, paths

    def __call__(self, k):
        self.calls.append(k)
        rng = np.random.default_rng([self._seed, len(self.calls), k])
        return rng.random((max(self._paths) + 1, k))[self._paths]


def draw(design, x, groups, paths, seed=0):
    runner, uniforms = Runner(design), KeyedUniforms(seed, list(paths))
    state = runner.begin(len(paths))
    run = runner.assign(state, runner.read_units(x, groups), uniforms)
    return run, state, uniforms.calls


def assert_same_run(found, expected):
    for name in expected._fields:
        assert_array_equal(getattr(found, name), getattr(expected, name), err_msg=name)


def assert_same_state(found, expected):
    assert (found.n_units, found.n_steps) == (expected.n_units, expected.n_steps)
    assert found.shared.keys() == expected.shared.keys()
    for name, array in expected.paths.items():
        assert_array_equal(found.paths[name], array)
    scale = np.abs(expected.shared["root"]).max(axis=0).clip(1e-300)
    assert_allclose(found.shared["mean"] / scale, expected.shared["mean"] / scale, atol=1e-12)
    own, other = (state.shared["root"] / scale for state in (found, expected))
    assert_allclose(own.T @ own, other.T @ other, atol=1e-11)


def assert_loop_equals_single_steps(design, x, groups, n_paths, seed=0):
    with single_steps():
        expected, expected_state, expected_calls = draw(design, x, groups, range(n_paths), seed)
    with no_single_steps():
        run, state, calls = draw(design, x, groups, range(n_paths), seed)
        replayed = design.propensities(run.arm[-1], x, groups=groups)
    assert calls == expected_calls
    assert_same_run(run, expected)
    assert_same_state(state, expected_state)
    assert_array_equal(replayed, run.marginals[-1])


@st.composite
def experiments(choose):
    """A design with any of its options, with covariates and groups."""
    rng = np.random.default_rng(choose(SEEDS))
    sizes = choose(st.lists(st.integers(1, 8), min_size=2, max_size=5))
    kinds = choose(st.lists(st.sampled_from(PLAIN + AWKWARD), min_size=1, max_size=5))
    x = covariates(rng, sum(sizes), kinds)
    groups = rng.permutation(blocks(sizes)) if choose(st.booleans()) else blocks(sizes)
    name, ratio = choose(st.sampled_from(list(VALUES))), choose(RATIOS)
    for_each_block = st.lists(VALUES[name], min_size=len(sizes), max_size=len(sizes))
    weights = dict(zip(x, [2.0, 0.0, 0.5, 1.0, 30.0], strict=False))
    design = SequentialRerandomization(
        **{name: choose(VALUES[name] | for_each_block)},
        arms=range(len(ratio)),
        ratio=ratio,
        floor=choose(st.sampled_from([None, None, 0.1, 0.25])),
        carry=choose(st.sampled_from([True, True, False])),
        metric=choose(st.sampled_from([None, None, weights])),
    )
    return design, x, groups


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=30)
@given(experiment=experiments(), n_paths=st.sampled_from([1, 3, 18]), seed=SEEDS)
def test_the_loop_draws_what_single_steps_do(form, experiment, n_paths, seed):
    with held_as(form):
        assert_loop_equals_single_steps(*experiment, n_paths, seed)


@settings(max_examples=30)
@given(
    sizes=st.lists(st.integers(13, 20), min_size=2, max_size=3),
    kinds=st.lists(st.sampled_from(PLAIN + AWKWARD), min_size=1, max_size=4),
    rule=RULES,
    seed=SEEDS,
)
def test_middling_blocks_draw_what_single_steps_do(sizes, kinds, rule, seed):
    x = covariates(np.random.default_rng(seed), sum(sizes), kinds)
    assert_loop_equals_single_steps(SequentialRerandomization(**rule), x, blocks(sizes), 3, seed)


@pytest.mark.parametrize("accept", [0.02, 0.2, 0.5, 0.8])
@pytest.mark.parametrize(
    "kinds", [["binary"], ["binary", "factor"], ["nearly tied"], ["normal"] * 20], ids=str
)
def test_the_cut_is_found_among_large_ties(kinds, accept):
    x = covariates(np.random.default_rng(0), 54, kinds)
    design = SequentialRerandomization(accept=accept)
    assert_loop_equals_single_steps(design, x, blocks([18] * 3), 4)


@pytest.mark.parametrize("form", FORMS[1:])
def test_near_ties_widen_the_cut_as_in_single_steps(form):
    x = covariates(np.random.default_rng(0), 240, ["nearly tied"] * 2)
    with held_as(form):
        assert_loop_equals_single_steps(SequentialRerandomization(best=1), x, blocks([8] * 30), 4)


@pytest.mark.parametrize("form", FORMS)
@given(
    sizes=st.lists(st.integers(1, 8), min_size=2, max_size=4),
    ratio=RATIOS,
    kinds=st.lists(st.sampled_from(PLAIN), min_size=1, max_size=5),
    rule=RULES,
    seed=SEEDS,
)
def test_the_propensities_equal_brute_force(form, sizes, ratio, kinds, rule, seed):
    x = covariates(np.random.default_rng(seed), sum(sizes), kinds).to_numpy(float)
    design = SequentialRerandomization(arms=range(len(ratio)), ratio=ratio, **rule)
    with held_as(form), no_single_steps():
        run, *_ = draw(design, x, blocks(sizes), range(2), seed)
    for arm, marginals in zip(run.arm, run.marginals, strict=True):
        expected = brute_force.marginals(x, arm, sizes, ratio, **rule)
        assert_allclose(marginals, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=25)
@given(experiment=experiments(), seed=SEEDS, keeps_counts=st.booleans())
def test_an_altered_history_meets_the_same_verdict(form, experiment, seed, keeps_counts):
    design, x, groups = experiment
    rng = np.random.default_rng(seed)
    arm = design.assign(x, groups=groups, rng=rng)["arm"].to_numpy().copy()
    altered = groups == rng.choice(groups)
    arm[altered] = rng.permutation(arm[altered]) if keeps_counts else 0

    def verdict():
        try:
            return design.propensities(arm, x, groups=groups).to_numpy().tolist()
        except ImpossibleAssignmentError as error:
            return str(error), vars(error)

    with held_as(form):
        with single_steps():
            expected = verdict()
        with no_single_steps():
            assert verdict() == expected


@pytest.mark.parametrize("options", [{}, {"floor": 0.4}, {"carry": False}], ids=str)
def test_a_path_does_not_depend_on_its_batch_its_stretches_or_the_processor(options, monkeypatch):
    sizes = [8, 7, 16, 8, 18, 3, 8]
    x = covariates(np.random.default_rng(0), sum(sizes), ["normal", "count", "binary"])
    design = SequentialRerandomization(accept=0.05, **options)
    expected, expected_state, _ = draw(design, x, blocks(sizes), range(25))
    alone, *_ = draw(design, x, blocks(sizes), [24])
    assert_array_equal(alone.arm[0], expected.arm[24])
    assert_array_equal(alone.marginals[0], expected.marginals[24])
    monkeypatch.setattr(sequence, "WORK_AT_ONCE", 1)
    monkeypatch.setattr(sequence, "SHARED_WORK", 1)
    for name in INSTRUCTION_SETS:
        monkeypatch.setattr(block, "instruction_set", name)
        run, state, _ = draw(design, x, blocks(sizes), range(25))
        assert_same_run(run, expected)
        assert_array_equal(state.shared["root"], expected_state.shared["root"])


def test_blocks_that_the_loop_leaves_can_come_between_those_that_it_takes():
    sizes = [6, 30, 4, 5, 12, 40, 6]
    x = covariates(np.random.default_rng(0), sum(sizes), ["normal", "factor"])
    design = SequentialRerandomization(best=[3, 9, 2, 4, 5, 6, 7], candidates=100)
    with single_steps():
        expected, expected_state, _ = draw(design, x, blocks(sizes), range(3))
    step = SequentialRerandomization._draw
    with mock.patch.object(SequentialRerandomization, "_draw", autospec=True) as spy:
        spy.side_effect = step
        run, state, _ = draw(design, x, blocks(sizes), range(3))
    assert [call.args[2].number for call in spy.call_args_list] == [1, 4, 5]
    assert_same_run(run, expected)
    assert_same_state(state, expected_state)


def test_a_state_continues_with_new_levels_and_later_rule_values():
    x = covariates(np.random.default_rng(0), 36, ["normal", "binary"])
    x["site"] = pd.Categorical(list("ab" * 9 + "abc" * 6))
    runner = Runner(SequentialRerandomization(best=[1, 2, 3, 9, 5, 14]))

    def in_two_calls():
        state, uniforms = runner.begin(4), KeyedUniforms(0, [0, 1, 2, 3])
        runner.assign(state, runner.read_units(x[:18], blocks([6] * 3)), uniforms)
        return runner.assign(state, runner.read_units(x[18:], blocks([6] * 3)), uniforms)

    with single_steps():
        expected = in_two_calls()
    with no_single_steps():
        assert_same_run(in_two_calls(), expected)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_covariates_whose_squares_leave_the_range_of_a_double(scale):
    x, groups = np.random.default_rng(0).normal(size=(24, 2)), blocks([8] * 3)
    design = SequentialRerandomization(accept=0.2)
    expected = design.assign(x, groups=groups, rng=1)
    assert design.assign(x * scale, groups=groups, rng=1).equals(expected)


def test_a_long_sequence_returns_to_python_and_shows_progress(monkeypatch, capsys):
    x, groups = np.random.default_rng(0).normal(size=(400, 2)), blocks([8] * 50)
    monkeypatch.setattr(sequence, "WORK_AT_ONCE", 20_000)
    monkeypatch.setattr(_progress, "_PATIENCE_SECONDS", 0)
    update = _progress.ProgressBar.update
    with mock.patch.object(_progress.ProgressBar, "update", autospec=True) as spy:
        spy.side_effect = update
        SequentialRerandomization(accept=0.1).assign(x, groups=groups, rng=1)
    counts = [call.args[1] for call in spy.call_args_list]
    assert sum(counts) == 50 and 1 < max(counts) <= 10
    assert "SequentialRerandomization" in capsys.readouterr().err
