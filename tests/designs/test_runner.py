"""The interface through which other packages run a design."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand._validation import Wording, worded_by
from adaptrand.designs import Runner
from adaptrand.exceptions import ImpossibleAssignmentError, InputError
from tests.designs.numbers import Given

d = ar.designs
EXOG = pd.DataFrame({"x": [0, 1, 1, 0, 1, 0]}, index=list("abcdef"))
JOINT = [d.PermutedBlocks(), d.CompleteRandomization(), d.PairwiseSequential()]
SINGLY = [d.Bernoulli(), d.Efron(), d.PocockSimon(), d.Atkinson()]


@pytest.mark.parametrize("design", JOINT + SINGLY, ids=lambda design: type(design).__name__)
def test_draws_replay_and_are_among_the_listed_paths(design):
    runner, rng = Runner(design), np.random.default_rng(0)
    units = runner.read_units(EXOG)
    run = runner.draw(units, 1, Given(lambda k: rng.random((1, k))), None)
    pd.testing.assert_frame_equal(runner.plan(units, run, None), design.assign(EXOG, rng=0))
    marginals, groups = runner.replay(run.arm[0], EXOG, None, None)
    np.testing.assert_allclose(marginals, run.marginals[0])
    assert design.traits.joint == (groups is not None) == (design in JOINT)
    paths, chance = runner.enumerate(units, None, 1000)
    assert (paths.arm == run.arm).all(axis=1).any()
    assert chance.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("design", "row"),
    [
        (d.PermutedBlocks(block_size=2, covariates=()), "d"),
        (d.PermutedBlocks(block_size=[2, 4], covariates=()), "e"),
        (d.PairwiseSequential(), "c"),
        (d.CompleteRandomization(), "a"),
    ],
)
def test_an_impossible_history_carries_its_row(design, row):
    with pytest.raises(ImpossibleAssignmentError) as caught:
        design.propensities([0, 1, 1, 1, 1, 1], EXOG)
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert (error.argument, error.row) == ("arm", row)


def test_advice_follows_the_wording():
    class Shell(Wording):
        def choose(self, python_text, shell_text):
            return shell_text

    with worded_by(Shell()), pytest.raises(InputError, match="--text") as caught:
        d.PocockSimon().assign(EXOG / 2)
    assert "pandas" not in str(caught.value)
    assert (caught.value.argument, caught.value.row) == ("x", "b")


@pytest.mark.parametrize("package", [ar.designs, ar.learners, ar.experiment])
def test_public_classes_have_source(package):
    for name in package.__all__:
        assert f"class {name}" in inspect.getsource(getattr(package, name))
