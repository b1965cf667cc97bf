"""One assignment costs the same late in an experiment as early."""

import itertools
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import adaptrand as ar
from tests.benchmarks.figures import Comparison, both_sides

pytestmark = pytest.mark.speed


def next_assignment(design, n):
    folder, rng = tempfile.TemporaryDirectory(), np.random.default_rng(0)
    path = Path(folder.name) / "trial.db"
    experiment = ar.Experiment.create(design, path)
    experiment.assign(range(n), {"site": rng.choice(list("abc"), n)})
    experiment.record(range(n), rng.random(n))
    ids = itertools.count(n)

    def job(_kept=folder):
        return ar.Experiment.open(path).assign(next(ids), {"site": "a"})

    return job


@both_sides(
    Comparison(
        "growth",
        f"open and `assign`, `{type(design).__name__}`, after 100,000 units",
        partial(next_assignment, design, 100_000),
        "after 1,000",
        partial(next_assignment, design, 1000),
        rounds=(30, 30),
        as_cost=True,
    )
    for design in [ar.designs.PocockSimon(), ar.designs.Thompson(batch=1000)]
)
def test_assign(compare, comparison, side):
    assert len(compare(comparison, side)) == 1
