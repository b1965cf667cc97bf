"""What looks add to a simulation, and how long a sample size takes."""

from functools import partial

import pytest

import adaptrand as ar
from adaptrand import designs
from adaptrand.scenarios import Binary, Normal
from tests.benchmarks.figures import Comparison, both_sides, duration
from tests.benchmarks.processes import peak_megabytes

pytestmark = pytest.mark.speed

BANDIT = designs.Thompson(arms=range(4), batch=100)
LOOKS = [100, 200, 300, 400, 500]


def trials(rates, plan=None):
    options = {"n": 500, "monitor": plan, "replications": 10_000, "rng": 1, "progress": False}
    return lambda: ar.simulate(BANDIT, Binary(rates), "auto", **options).trials


def against_no_looks(job, rates, **settings):
    monitored = partial(trials, rates, ar.InterimPlan(LOOKS, **settings))
    plain = partial(trials, rates)
    return Comparison("looks", job, monitored, "no looks", plain, rounds=(3, 3), as_cost=True)


@both_sides(
    [
        against_no_looks("no effects, so nearly every look is taken", [0.3] * 4),
        against_no_looks("rates of 0.3 to 0.6", [0.3, 0.4, 0.5, 0.6]),
        against_no_looks("the same, with futility", [0.3, 0.4, 0.5, 0.6], futility=0.1),
    ]
)
def test_looks(compare, comparison, side):
    assert len(compare(comparison, side)) == 10_000


COMPLETE = designs.CompleteRandomization()
SIZES = {
    "complete randomization": (COMPLETE, Normal([0, 0.177]), {}),
    "the same, with four looks": (
        COMPLETE,
        Normal([0, 0.177]),
        {"monitor": ar.InterimPlan([1, 2, 3, 4])},
    ),
    "minimisation on two factors": (
        designs.PocockSimon(),
        Normal([0, 0.148], covariates={"sex": 2, "site": 3}, explained=0.3),
        {},
    ),
    "Thompson, updated after every unit": (designs.Thompson(floor=0.2), Binary([0.3, 0.4]), {}),
}


@pytest.mark.parametrize("job", SIZES)
def test_sample_size(benchmark, report, job):
    design, world, options = SIZES[job]
    find = partial(ar.sample_size, design, world, rng=1, progress=False, **options)
    found = benchmark.pedantic(find, rounds=2)
    assert 900 < found.n < 1200 and 1.96 * found.mcse <= 0.03 * found.n
    report("sizes", [job, duration(benchmark.stats.stats.min)])


@pytest.mark.parametrize("replications", [2000, 100_000])
def test_memory_of_monitored_trials(report, replications):
    peak = peak_megabytes(
        "import adaptrand as ar\n"
        "design = ar.designs.Thompson(arms=range(4), batch=100)\n"
        "world = ar.scenarios.Binary([0.3, 0.4, 0.5, 0.6])\n"
        f"plan = ar.InterimPlan({LOOKS})\n"
        f"ar.simulate(design, world, 'auto', monitor=plan, replications={replications}, rng=1)"
    )
    report("memory", [f"{replications:,} monitored trials of 500 units", f"{peak:.0f} MB"])
    assert peak < 100_000 * 500 * 8 / 1e6  # one number for each unit of each trial
