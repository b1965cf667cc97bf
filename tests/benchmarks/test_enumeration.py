"""Rerandomization. A single block follows one of 8, and about 1% of it is accepted."""

import time
from functools import partial

import numpy as np
import pytest
from scipy import stats

import adaptrand as ar
from adaptrand._kernels.enumeration import INSTRUCTION_SETS
from adaptrand.designs._rerandomization import block as block_module
from tests.benchmarks import baselines
from tests.benchmarks.figures import Comparison, both_sides, duration
from tests.benchmarks.processes import peak_megabytes

pytestmark = pytest.mark.speed


def covariates(size, width):
    return np.random.default_rng(0).normal(size=(8 + size, width))


def one_percent(dim):
    return round(float(stats.chi2.ppf(0.01, dim)), 3 if dim > 2 else 6)


def ours(size, width=5, arms=2, threads=1, kernel=INSTRUCTION_SETS[-1], **rule):
    rule = rule or {"threshold": one_percent(width * (arms - 1))}
    design = ar.designs.SequentialRerandomization(arms=range(arms), **rule)
    x, groups = covariates(size, width), np.repeat([0, 1], [8, size])

    def job():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(block_module, "instruction_set", kernel)
            ar.set_num_threads(threads)
            return design.assign(x, groups=groups, rng=1)

    return job


def checked(baseline, size, width=5, **rule):
    """A baseline on the same history as ours, which must find the same propensities."""
    plan = ours(size, width, **rule)()
    setting = next(iter(rule.values()), one_percent(width))

    def job():
        treated = baseline(covariates(size, width), plan["arm"].to_numpy()[:8], setting)
        np.testing.assert_allclose(treated, plan["p_1"][8:], atol=1e-6)
        return treated

    return job


def against_numpy(job, size, width=5, name="NumPy", baseline=baselines.tuned_numpy):
    theirs = partial(checked, baseline, size, width)
    rounds = (5, 3) if size <= 30 or width == 1 else (3, 1)
    return Comparison("blocks", job, partial(ours, size, width), name, theirs, rounds=rounds)


def relative(job, size, baseline, **options):
    """Against the same block with a threshold, on one thread, with the widest instructions."""
    jobs = partial(ours, size, **options), baseline, partial(ours, size)
    rounds = (10, 10) if size <= 30 else (5, 3)
    return Comparison("settings", job, *jobs, rounds=rounds, as_cost=True)


COMPARISONS = [
    Comparison(
        "blocks",
        "24 units, `accept=0.01`",
        partial(ours, 24, accept=0.01),
        "NumPy",
        partial(checked, baselines.best_share, 24, accept=0.01),
        rounds=(30, 5),
    ),
    against_numpy("30 units", 30),
    against_numpy("30 units, 1 covariate", 30, 1, "NumPy's sort", baselines.sorted_sums),
    *(against_numpy(f"30 units, {j} covariates", 30, j) for j in (10, 30)),
    against_numpy("36 units", 36),
    against_numpy("40 units, 1 covariate", 40, 1, "NumPy's sort", baselines.sorted_sums),
    Comparison(
        "blocks",
        "40 units, strict `threshold=0.0015`",
        partial(ours, 40, threshold=0.0015),
        "SciPy's cKDTree",
        partial(checked, baselines.kd_tree, 40, threshold=0.0015),
        rounds=(4, 1),
    ),
    relative("`accept=0.01`", 30, "30 units", accept=0.01),
    relative("`best=7`", 30, "30 units", best=7),
    relative("two threads", 36, "36 units", threads=2),
    *(relative(f"{k} instructions", 30, "30 units", kernel=k) for k in INSTRUCTION_SETS[:-1]),
]


@both_sides(COMPARISONS)
def test_block(compare, comparison, side):
    assert np.size(compare(comparison, side))


@pytest.mark.parametrize(
    ("size", "rule", "threads"), [(40, "threshold=0.554", 1), (50, "best=1000", 2)]
)
def test_a_large_block(report, size, rule, threads):
    start = time.perf_counter()
    peak = peak_megabytes(
        f"import numpy as np, adaptrand as ar; ar.set_num_threads({threads})\n"
        f"x = np.random.default_rng(0).normal(size=(8 + {size}, 5))\n"
        f"groups = np.repeat([0, 1], [8, {size}])\n"
        f"ar.designs.SequentialRerandomization({rule}).assign(x, groups=groups, rng=1)"
    )
    job = f"{size} units, `{rule}`, {'one thread' if threads == 1 else 'two threads'}"
    report("large", [job, duration(time.perf_counter() - start), f"{peak:.0f} MB"])
    assert peak < 4000


def many_blocks(by_hand):
    x = np.random.default_rng(0).normal(size=(8000, 5))
    if by_hand:
        return lambda: baselines.block_sequence(x, 8, 0.1, np.random.default_rng(1))
    design = ar.designs.SequentialRerandomization(accept=0.1)
    return lambda: design.assign(x, groups=np.arange(8000) // 8, rng=1)


def candidates(by_hand):
    """The baseline is handed the same random assignments, and must find the same propensities."""
    x = np.random.default_rng(0).normal(size=(1000, 50))
    design = ar.designs.SequentialRerandomization(accept=0.01, candidates=10**5)
    if not by_hand:
        return lambda: design.assign(x, rng=1)
    expected = design.assign(x, rng=1)["p_1"]
    keys = np.random.PCG64((0, 0, 0)).random_raw((100, 1000))

    def job():
        treated = baselines.shifted_candidates(x, 1.0 * (keys.argsort() >= 500), 0.01)
        np.testing.assert_allclose(treated, expected, atol=1e-9)
        return treated

    return job


@both_sides(
    Comparison("many", job, partial(make, False), baseline, partial(make, True), rounds=(10, 5))
    for job, make, baseline in [
        ("1,000 blocks of 8, `accept=0.1`", many_blocks, "NumPy"),
        ("1,000 units, 50 covariates, 1e5 `candidates`", candidates, "`scipy.fft`"),
    ]
)
def test_many_units(compare, comparison, side):
    assert np.size(compare(comparison, side))


def test_ten_million_candidates(report):
    start = time.perf_counter()
    peak = peak_megabytes(
        "import numpy as np, adaptrand as ar; ar.set_num_threads(1)\n"
        "x = np.random.default_rng(0).normal(size=(100_000, 20))\n"
        "ar.designs.SequentialRerandomization(accept=0.01, candidates=10**7).assign(x, rng=1)"
    )
    job = "100,000 units, 20 covariates, 1e7 `candidates`, one thread"
    report("large", [job, duration(time.perf_counter() - start), f"{peak:.0f} MB"])
    assert peak < 1500
