"""What the first release promised. The fixtures stand for users' programs: never rewrite them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import adaptrand as ar
from tests.release import cases

FOLDER = Path(__file__).parent / "version1"


def fixture(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def assert_same(found, expected, where=""):
    """Labels exactly, and numbers but for rounding. Nothing may be added to a table either."""
    if isinstance(expected, dict):
        assert list(found) == list(expected), where
        for key in expected:
            assert_same(found[key], expected[key], f"{where}/{key}")
    elif any(isinstance(value, float) for value in expected):
        # Older SciPy finds quantiles of t to about ten digits.
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12, err_msg=where)
    else:
        assert found == expected, where


def test_names_and_signatures_still_take_every_call():
    found = cases.interface()
    for name, before in fixture("interface").items():
        assert name in found
        if before is None:
            continue
        now = found[name]
        positional = [p for p in before if p[1].startswith("POSITIONAL")]
        assert [p[:2] for p in now[: len(positional)]] == [p[:2] for p in positional], name
        by_name = {p[0]: p for p in now}
        for label, _, default in before:
            assert label in by_name, (name, label)
            assert default is None or by_name[label][2] == default, (name, label)
        added = [p for p in now if p[0] not in {q[0] for q in before}]
        assert all(p[2] is not None or p[1].startswith("VAR") for p in added), name


def test_the_command_keeps_its_flags():
    found = cases.flags()
    for command, flags in fixture("flags").items():
        assert set(flags) <= set(found[command]), command


@pytest.mark.parametrize("name", cases.DESIGNS)
@pytest.mark.parametrize(
    ("kind", "run"),
    [
        ("assign", cases.assigned),
        ("simulate", cases.simulated),
        ("randomization_test", cases.tested),
    ],
)
def test_each_seed_keeps_its_draws(kind, run, name):
    assert_same(run(name), fixture(kind)[name])


@pytest.mark.parametrize("key", fixture("tables"))
def test_each_estimator_keeps_its_table(key):
    pytest.importorskip("sklearn")
    name, _, cov_type = key.partition(":")
    assert_same(cases.tables(name, cov_type or None), fixture("tables")[key])


@pytest.mark.parametrize("name", cases.STORABLE)
def test_stored_experiments_verify_and_go_on(name, tmp_path):
    expected = fixture("experiments")[name]
    experiment = ar.Experiment.open(shutil.copy(FOLDER / f"{name}.db", tmp_path))
    assert experiment.design == cases.DESIGNS[name][0]
    assert_same(cases.as_lists(experiment.log()[list(expected["log"])]), expected["log"])
    assert experiment.verify()
    assert_same(cases.enrol(experiment, name, cases.N_STORED, cases.N_NEXT), expected["next"])
    assert experiment.verify()
