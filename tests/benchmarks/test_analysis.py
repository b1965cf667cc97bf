"""Fits, and the cost of importing."""

import sys
from functools import partial
from timeit import timeit

import numpy as np
import pytest

import adaptrand as ar
from tests.benchmarks.figures import Comparison, both_sides, duration, tenfold
from tests.benchmarks.processes import last_number, peak_megabytes

pytestmark = pytest.mark.speed


def trial(n):
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(n, 10)), rng.integers(2, size=n)
    return x.sum(axis=1) + arm + rng.normal(size=n), arm, x


def aipw(n):
    y, arm, x = trial(n)
    return lambda: ar.AIPW(y, arm, 0.5, x).fit().bse.iloc[0]


def lin(n):
    y, arm, x = trial(n)
    return lambda: ar.FullSampleAdjustment(y, arm, x).fit(cov_type="HC2").bse.iloc[0]


def interacted_ols(n):
    from statsmodels.regression.linear_model import OLS

    y, arm, x = trial(n)

    def job():
        centred = x - x.mean(axis=0)
        matrix = np.column_stack([np.ones(n), arm, centred, arm[:, None] * centred])
        return OLS(y, matrix).fit(cov_type="HC1").bse[1]

    return job


def against_ols(job, ours, n, rounds):
    theirs = partial(interacted_ols, n)
    return Comparison("analysis", job, partial(ours, n), "statsmodels", theirs, rounds=rounds)


COMPARISONS = [
    against_ols("AIPW, 1e6 units", aipw, 10**6, (5, 2)),
    against_ols("Lin's regression, 1e6 units", lin, 10**6, (5, 2)),
    against_ols("AIPW, 100 units", aipw, 100, (300, 300)),
    tenfold("AIPW, 1e7 units", aipw, 10**7, "1e6 units"),
]


@both_sides(COMPARISONS)
def test_analysis(compare, comparison, side):
    assert compare(comparison, side) > 0


def on_a_trend(learner, whole_fit):
    rng, n = np.random.default_rng(0), 10**6
    arm = rng.integers(2, size=n)
    y = np.linspace(0, 3, n) + arm + rng.normal(size=n)
    starts = np.arange(n + 1)
    if whole_fit:
        return lambda: ar.AIPW(y, arm, 0.5, learner=learner).fit().bse.iloc[0]
    return lambda: learner.predict(None, arm, y, starts, 2)[-1, 0]


@pytest.mark.parametrize(
    ("job", "whole_fit"),
    [("AIPW with `Tracking`, 1e6 units", True), ("its predictions alone", False)],
)
def test_tracking(benchmark, report, job, whole_fit):
    """The two take turns, so that both meet the same noise."""
    learners = {"ours": ar.learners.Tracking(), "theirs": ar.learners.RunningMean()}
    jobs = {side: on_a_trend(learner, whole_fit) for side, learner in learners.items()}
    best = dict.fromkeys(jobs, np.inf)

    def take_turns():
        for side, run in jobs.items():
            best[side] = min(best[side], timeit(run, number=1))

    benchmark.pedantic(take_turns, rounds=20)
    comparison = Comparison("learners", job, None, "with `RunningMean`", None, as_cost=True)
    report(comparison.table, comparison.row(**best))
    assert best["ours"] <= 2 * best["theirs"]


def test_memory_with_a_thousand_arms(report):
    peak = peak_megabytes(
        "import numpy as np, adaptrand as ar\n"
        "rng = np.random.default_rng(0)\n"
        "ar.IPW(rng.normal(size=10**6), rng.integers(1000, size=10**6), 0.001).fit()"
    )
    report("memory", ["IPW, 1e6 units in 1,000 arms", f"{peak:.0f} MB"])
    assert peak < 10**6 * 1000 / 1e6  # one byte for each unit and arm


FIRST_USES = {
    "`import adaptrand`": "pass",
    "and a first assignment": "ar.designs.Efron().assign(n=100)",
    "or a first fit": "ar.AIPW(numpy.arange(100) % 7, numpy.arange(100) % 2, 0.5).fit()",
}


@pytest.mark.parametrize("job", FIRST_USES)
def test_import(benchmark, report, tmp_path, job):
    script = (
        "import time, numpy, pandas; start = time.perf_counter(); import adaptrand as ar;"
        f"{FIRST_USES[job]}; print(time.perf_counter() - start)"
    )
    cached = {"PYTHONPYCACHEPREFIX": str(tmp_path), "PYTHONDONTWRITEBYTECODE": ""}
    times = []
    benchmark.pedantic(
        lambda: times.append(last_number(sys.executable, "-c", script, **cached)), rounds=6
    )
    report("import", [job, duration(min(times))])
    assert len(times) == 6
