"""Errors carry their place as data, and the command words them with its own flags."""

import pickle
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand._validation import Placeholder, called, either, spell, worded_by
from adaptrand.cli._values import pairs, read_design, split
from adaptrand.cli._wording import ShellWording
from adaptrand.exceptions import InputError, LeakingCovariateError, SortedByArmError

ANALYZE = ShellWording(["arms", "cov_type", "seed", "propensity", "weights"])


def simulated_log():
    y, x = np.random.default_rng(0).normal(size=(2, 8))
    columns = {"y": y, "x": x, "arm": list("abbaabab"), "p": 0.5, "w": 1.0, "t": np.arange(8.0)}
    return pd.DataFrame(columns, index=[f"u{i}" for i in range(8)])


@pytest.mark.parametrize(
    ("column", "value", "argument"),
    [
        ("y", np.nan, "endog"),
        ("y", np.inf, "endog"),
        ("arm", "c", "arm"),
        ("arm", None, "arm"),
        ("p", 1.5, "propensity"),
        ("p", np.nan, "propensity"),
        ("w", -1, "weights"),
        ("t", np.nan, "order"),
        ("x", np.nan, "x"),
        ("x", np.inf, "x"),
    ],
)
def test_an_error_holds_its_argument_and_row(column, value, argument):
    log = simulated_log()
    log.loc["u5", column] = value
    names = {"arm": "arm", "propensity": "p", "weights": "w", "order": "t"}
    columns = {name: log[label] for name, label in names.items()}
    for build in (
        lambda: ar.AIPW.from_formula("y ~ x", log, arms=["a", "b"], **names),
        lambda: ar.AIPW(log["y"], exog=log[["x"]], arms=["a", "b"], **columns),
    ):
        with pytest.raises(InputError, match=r"row 5 \(index 'u5'\)") as caught:
            build()
        assert (caught.value.argument, caught.value.row) == (argument, "u5")


def test_a_stream_counts_rows_from_its_start_and_leaves_labels_alone():
    log = simulated_log()
    stream = ar.StreamingIPW("y ~ 1", arm="arm", propensity="p", arms=["a", "b"])
    stream.update(log)
    log.loc["u2", "arm"] = "row 1 (index 7)"
    with pytest.raises(InputError, match=r"'row 1 \(index 7\)' at row 10,") as caught:
        stream.update(log)
    assert (caught.value.argument, caught.value.row) == ("arm", 10)


@pytest.mark.parametrize("kind", [InputError, LeakingCovariateError, SortedByArmError])
def test_errors_survive_pickling(kind):
    copy = pickle.loads(pickle.dumps(kind("Bad.", "arm", "u1")))
    assert (type(copy), str(copy), copy.argument, copy.row) == (kind, "Bad.", "arm", "u1")
    assert isinstance(copy, InputError)


@pytest.mark.parametrize(
    ("name", "value", "typed"),
    [
        ("cov_type", "within", "--cov-type within"),
        ("use_t", True, "--use-t"),
        ("bonferroni", False, "no --bonferroni"),
        ("groups", ..., "--groups"),
        ("rng", 1, "--seed 1"),
        ("arms", ["a", "b"], "--arms a,b"),
        ("propensity", {"b": Placeholder("column")}, "--propensity b=COLUMN"),
        ("design_exog", ..., "--set covariates=A,B"),
        ("candidates", ..., "--set candidates=N"),
        ("accept", 0.1, "--set accept=0.1"),
    ],
)
def test_arguments_become_flags(name, value, typed):
    with worded_by(ANALYZE):
        assert spell(name, value) == typed


def test_the_wording_ends_with_its_block():
    def words():
        return called("endog"), spell("arms"), either("Python", "shell")

    with worded_by(ShellWording(["design", "set"])):
        assert words() == ("the outcome", "--set arms=A,B", "shell")
    assert words() == ("endog", "arms=", "Python")


@pytest.mark.parametrize("arm", ["new drug", "it's", "5,5", 'say "a"', "$(x)", "dose=2"])
def test_a_pair_is_read_back_as_it_was_meant(arm):
    with worded_by(ANALYZE):
        flag, text = shlex.split(spell("propensity", {arm: 0.2}))
    assert pairs(split(text, flag), flag, at_last=True) == {arm: "0.2"}


def test_no_covariates_can_be_typed():
    with worded_by(ANALYZE):
        _, setting = shlex.split(spell("covariates", ()))
    assert read_design("Efron", [setting]).covariates == ()


def test_a_column_may_be_named_like_an_argument(run):
    Path("log.csv").write_text("endog,arm\n1,a\n0,b\n-1,a\n2,b\n")
    command = "analyze log.csv --formula 'I(endog ** 0.5) ~ 1' --arm arm --propensity 0.5"
    assert "I(endog ** 0.5) is undefined at line 4" in run(command).err
