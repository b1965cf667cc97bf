"""What each release promised. The fixtures stand for users' programs: never rewrite them."""

import functools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import adaptrand as ar
from tests.release import cases
from tests.release.write import RELEASES

FOLDER = Path(__file__).parent


@functools.cache
def fixture(version, name):
    return json.loads((FOLDER / version / f"{name}.json").read_text())


def in_each(names):
    return [(version, name) for version in RELEASES for name in names(version)]


@pytest.fixture(scope="module")
def flags():
    return cases.flags()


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


@pytest.mark.parametrize("version", RELEASES)
def test_names_and_signatures_still_take_every_call(version):
    found = cases.interface()
    for name, before in fixture(version, "interface").items():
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


@pytest.mark.parametrize("version", RELEASES)
def test_the_command_keeps_its_flags(version, flags):
    for command, before in fixture(version, "flags").items():
        assert set(before) <= set(flags[command]), command


@pytest.mark.parametrize(("version", "name"), in_each(lambda v: RELEASES[v].DESIGNS))
@pytest.mark.parametrize(
    ("kind", "run"),
    [("assign", "assigned"), ("simulate", "simulated"), ("randomization_test", "tested")],
)
def test_each_seed_keeps_its_draws(kind, run, version, name):
    assert_same(getattr(RELEASES[version], run)(name), fixture(version, kind)[name])


@pytest.mark.parametrize(("version", "key"), in_each(lambda v: fixture(v, "tables")))
def test_each_estimator_keeps_its_table(version, key):
    pytest.importorskip("sklearn")
    name, _, cov_type = key.partition(":")
    found = RELEASES[version].tables(name, cov_type or None)
    assert_same(found, fixture(version, "tables")[key])


@pytest.mark.parametrize(("version", "name"), in_each(lambda v: RELEASES[v].STORABLE))
def test_stored_experiments_verify_and_go_on(version, name, tmp_path):
    release, expected = RELEASES[version], fixture(version, "experiments")[name]
    experiment = ar.Experiment.open(shutil.copy(FOLDER / version / f"{name}.db", tmp_path))
    assert experiment.design == release.DESIGNS[name][0]
    assert_same(cases.as_lists(experiment.log()[list(expected["log"])]), expected["log"])
    assert experiment.verify()
    assert_same(release.enrol(experiment, name, release.N_STORED, release.N_NEXT), expected["next"])
    assert experiment.verify()
