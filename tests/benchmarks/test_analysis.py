"""Fits, the paper's rerandomization study, and the cost of importing."""

import sys
from functools import partial
from timeit import timeit

import numpy as np
import pytest

import adaptrand as ar
from tests.benchmarks import baselines
from tests.benchmarks.figures import Comparison, both_sides, duration, tenfold
from tests.benchmarks.processes import in_r, last_number, peak_megabytes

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


def study(baseline=None):
    rng = np.random.default_rng(0)
    x, groups = rng.normal(size=1600), np.arange(1600) // 8
    y, design = 5 * x + rng.normal(size=1600), ar.designs.SequentialRerandomization(best=7)

    def job():
        if baseline:
            errors = baseline(x, y, 1000, rng)[0]
        else:
            errors = ar.simulate(design, {0: y, 1: y}, exog=x, groups=groups, rng=1).draws[
                "estimate"
            ]
        assert 0.06 < errors.std() < 0.09
        return errors.std()

    return job


LM_LIN = partial(
    in_r,
    "library(estimatr); n <- 1e6; d <- data.frame(matrix(rnorm(10 * n), n));"
    "x <- reformulate(names(d)); d$z <- rbinom(n, 1, 0.5); d$y <- rowSums(d) + rnorm(n)",
    "lm_lin(y ~ z, x, d, se_type = 'HC1')",
)
FIT = ("analysis", "default AIPW, 1e6 units, J = 10", partial(aipw, 10**6))
STUDY = ("analysis", "Section 6.2, 1,000 replications", study)
COMPARISONS = [
    Comparison(*FIT, "statsmodels, interacted OLS", partial(interacted_ols, 10**6), rounds=(5, 2)),
    Comparison(*FIT, "estimatr `lm_lin`", LM_LIN, rounds=(5, 1)),
    Comparison(
        "analysis",
        "`FullSampleAdjustment` with HC2, the same",
        partial(lin, 10**6),
        "statsmodels, interacted OLS",
        partial(interacted_ols, 10**6),
        rounds=(3, 2),
    ),
    Comparison(
        "analysis",
        "default AIPW, 100 units",
        partial(aipw, 100),
        "statsmodels, interacted OLS",
        partial(interacted_ols, 100),
        rounds=(300, 300),
    ),
    Comparison(*STUDY, "NumPy over replications", partial(study, baselines.plain_study)),
    Comparison(*STUDY, "the same, tuned", partial(study, baselines.vectorised_study)),
    tenfold("default AIPW, 1e7 units", aipw, 10**7, "1e6 units"),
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
    [("AIPW with `Tracking`, 1e6 units", True), ("`Tracking` alone, 1e6 units", False)],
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
    comparison = Comparison("analysis", job, jobs["ours"], "`RunningMean`", jobs["theirs"])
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


def test_import(benchmark, report, tmp_path):
    script = (
        "import time, numpy, pandas; start = time.perf_counter(); import adaptrand;"
        "print(time.perf_counter() - start)"
    )
    cached = {"PYTHONPYCACHEPREFIX": str(tmp_path), "PYTHONDONTWRITEBYTECODE": ""}
    times = []
    benchmark.pedantic(
        lambda: times.append(last_number(sys.executable, "-c", script, **cached)), rounds=6
    )
    report("import", ["`import adaptrand`, after numpy and pandas", duration(min(times))])
    assert len(times) == 6
