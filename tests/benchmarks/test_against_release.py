"""Speed as a multiple of a release's. ADAPTRAND_RELEASE may name an install of it."""

import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.benchmarks.figures import Comparison
from tests.benchmarks.processes import last_number

pytestmark = pytest.mark.speed
RELEASE = "339f4e5"
SCRIPT = """
import time, warnings, numpy as np, pandas as pd, adaptrand as ar
from adaptrand.designs import *
warnings.simplefilter("ignore")
rng, Blocks = np.random.default_rng(0), SequentialRerandomization
normal = lambda *shape: rng.normal(size=shape)
factors = lambda n, *ks: pd.DataFrame({{f"f{{k}}": rng.choice(list("abcde")[:k], n) for k in ks}})
clicks = lambda n, k: 1.0 * (rng.random((n, k)) < 0.3 + 0.02 * np.arange(k))
after_8 = lambda n: np.repeat([0, 1], [8, n])
{}
times = []
while len(times) < 2 or sum(times) < 0.7:
    start = time.perf_counter()
    {}
    times.append(time.perf_counter() - start)
print(min(times))
"""
FACTORS = "x = factors(5000, 2, 3, 4, 5)"
TRIAL = "x = normal({0}, 10); arm = rng.integers(2, size={0}); y = x.sum(1) + normal({0})"
STUDY = "x = normal(400, 5); y = 20 + x.sum(1)[:, None] + normal(400, 2); sex = factors(400, 2).f2"
SIMULATE = "ar.simulate(Bernoulli(), y, {}, exog=x, rng=1)"
JOBS = {
    "simulated lin": (STUDY, SIMULATE.format("'lin'")),
    "simulated subgroups": (STUDY, SIMULATE.format("'aipw', by=sex")),
    "simulated log ratio": (STUDY, SIMULATE.format("'aipw', effect='log-ratio'")),
    "simulated AIPW": (STUDY, SIMULATE.format("'aipw'")),
    "1,000 blocks of 8": (
        "x = normal(8000, 5)",
        "Blocks(accept=0.1).assign(x, groups=np.arange(8000) // 8, rng=1)",
    ),
    "simulated blocks of 20": (
        "x, y, groups = normal(400, 4), normal(400, 2), np.arange(400) // 20",
        "ar.simulate(Blocks(accept=0.1), y, exog=x, groups=groups, replications=50, rng=1)",
    ),
    "1e5 candidates": (
        "x = normal(1000, 50)",
        "Blocks(accept=0.01, candidates=10**5).assign(x, rng=1)",
    ),
    "Pocock-Simon": (FACTORS, "PocockSimon().assign(x, rng=1)"),
    "Atkinson": (FACTORS, "Atkinson().assign(x, rng=1)"),
    "Thompson": ("y = clicks(2000, 4)", "Thompson(arms=range(4)).assign(outcomes=y, rng=1)"),
    "simulated Pocock-Simon": (
        "x, y = factors(1000, 2, 3, 4, 5), normal(1000, 2)",
        "ar.simulate(PocockSimon(), y, 'aipw', exog=x, replications=500, rng=1)",
    ),
    "simulated Thompson": (
        "y = clicks(500, 4)",
        "ar.simulate(Thompson(arms=range(4)), y, replications=100, rng=1)",
    ),
    "simulated blocks of 8": (
        "x = normal(1600); y = 5 * x + normal(1600)",
        "ar.simulate(Blocks(best=7), {0: y, 1: y}, exog=x, groups=np.arange(1600) // 8, rng=1)",
    ),
    "regression": (TRIAL.format(10**6), "ar.FullSampleAdjustment(y, arm, x).fit()"),
    "small regression": (TRIAL.format(100), "ar.FullSampleAdjustment(y, arm, x).fit()"),
    "large AIPW": (TRIAL.format(10**6), "ar.AIPW(y, arm, 0.5, x).fit()"),
    "small AIPW": (TRIAL.format(100), "ar.AIPW(y, arm, 0.5, x).fit()"),
    "first block of 34": ("x = normal(34, 5)", "Blocks(threshold=0.554).assign(x, rng=1)"),
    "38 with two factors": (
        "x = factors(46, 2, 3)",
        "Blocks(accept=0.1).assign(x, groups=after_8(38), rng=1)",
    ),
    **{
        f"{n} at 1%": (
            f"x = normal(8 + {n}, 5)",
            f"Blocks(threshold=0.554).assign(x, groups=after_8({n}), rng=1)",
        )
        for n in (30, 36)
    },
}


@pytest.fixture(scope="module", autouse=True)
def release(tmp_path_factory):
    if "ADAPTRAND_RELEASE" not in os.environ:
        folder, url = tmp_path_factory.mktemp("release"), Path(__file__).parents[2].as_uri()
        install = ["pip", "install", "--no-deps", "--target", folder, f"git+{url}@{RELEASE}"]
        if subprocess.run([sys.executable, "-m", *install], capture_output=True).returncode:
            pytest.skip("the release cannot be built from this copy's history")
        os.environ["ADAPTRAND_RELEASE"] = str(folder)


@pytest.mark.parametrize("name", JOBS)
def test_against_the_release(benchmark, report, name):
    """Each side runs in an interpreter of its own. They take turns, to meet the same noise."""
    paths = {"ours": {}, "theirs": {"PYTHONPATH": os.environ["ADAPTRAND_RELEASE"]}}
    best = dict.fromkeys(paths, math.inf)

    def take_turns():
        for side, path in paths.items():
            seconds = last_number(sys.executable, "-c", SCRIPT.format(*JOBS[name]), **path)
            best[side] = min(best[side], seconds)

    benchmark.pedantic(take_turns, rounds=3)
    report(None, Comparison(None, name, None, RELEASE, None).row(**best))
    assert 0 < best["ours"] < math.inf
