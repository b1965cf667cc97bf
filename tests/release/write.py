"""Wrote the fixtures, with commit 80855a0 installed. It refuses to write them again."""

import json
import shutil
import tempfile
from pathlib import Path

import adaptrand as ar
from tests.release import cases

FOLDER = Path(__file__).parent / "version1"


def stored(name):
    path = FOLDER / f"{name}.db"
    experiment = ar.Experiment.create(cases.DESIGNS[name][0], path, rng=4)
    log = cases.enrol(experiment, name, 0, cases.N_STORED)
    with tempfile.TemporaryDirectory() as scratch:
        copy = ar.Experiment.open(shutil.copy(path, scratch))
        return {"log": log, "next": cases.enrol(copy, name, cases.N_STORED, cases.N_NEXT)}


def tables():
    found = {}
    for name in cases.models():
        for cov_type in cases.COV_TYPES:
            try:
                found[f"{name}:{cov_type or ''}"] = cases.tables(name, cov_type)
            except ValueError:  # the release refused this covariance here
                assert cov_type is not None
    return found


if __name__ == "__main__":
    FOLDER.mkdir()
    fixtures = {
        "interface": cases.interface(),
        "flags": cases.flags(),
        "assign": {name: cases.assigned(name) for name in cases.DESIGNS},
        "simulate": {name: cases.simulated(name) for name in cases.DESIGNS},
        "randomization_test": {name: cases.tested(name) for name in cases.DESIGNS},
        "experiments": {name: stored(name) for name in cases.STORABLE},
        "tables": tables(),
    }
    for name, content in fixtures.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
        (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
