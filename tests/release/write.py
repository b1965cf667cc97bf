"""Writes a release's fixtures, with that release installed. It refuses to write them again.

Run it as ``python -m tests.release.write version2``.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import adaptrand as ar
from tests.release import cases, cases2

#: The folder of each release's fixtures, with its cases. They are commits 80855a0 and 339f4e5.
RELEASES = {"version1": cases, "version2": cases2}


def stored(release, name, folder):
    path = folder / f"{name}.db"
    experiment = ar.Experiment.create(release.DESIGNS[name][0], path, rng=4)
    log = release.enrol(experiment, name, 0, release.N_STORED)
    with tempfile.TemporaryDirectory() as scratch:
        copy = ar.Experiment.open(shutil.copy(path, scratch))
        return {"log": log, "next": release.enrol(copy, name, release.N_STORED, release.N_NEXT)}


def tables(release):
    found = {}
    for name in release.models():
        for cov_type in release.COV_TYPES:
            try:
                found[f"{name}:{cov_type or ''}"] = release.tables(name, cov_type)
            except ValueError:  # the release refused this covariance here
                assert cov_type is not None
    return found


def write(version):
    release, folder = RELEASES[version], Path(__file__).parent / version
    folder.mkdir()
    fixtures = {
        "interface": release.interface(),
        "flags": release.flags(),
        "assign": {name: release.assigned(name) for name in release.DESIGNS},
        "simulate": {name: release.simulated(name) for name in release.DESIGNS},
        "randomization_test": {name: release.tested(name) for name in release.DESIGNS},
        "experiments": {name: stored(release, name, folder) for name in release.STORABLE},
        "tables": tables(release),
    }
    for name, content in fixtures.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(sys.argv[1])
