"""A large block after a first block of 8, with about 1% of its assignments accepted."""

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
from tests.benchmarks.processes import in_r, peak_megabytes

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


def against_numpy(table, job, size, width=5, **options):
    theirs = partial(checked, baselines.tuned_numpy, size, width)
    rounds = (5, 3) if size <= 30 else (3, 1)
    return Comparison(
        table, job, partial(ours, size, width, **options), "tuned NumPy", theirs, 1, rounds
    )


COMBN = partial(
    in_r,
    "set.seed(1); w <- matrix(rnorm(120), 24); carry <- rnorm(5)",
    "chosen <- combn(24, 12); n <- ncol(chosen); z <- matrix(0, 24, n);"
    "z[as.vector(chosen) + rep(24 * (seq_len(n) - 1), each = 12)] <- 1;"
    "m <- colSums((crossprod(w, z) + carry)^2); k <- ceiling(0.01 * n);"
    "p <- rowMeans(z[, m <= sort(m, partial = k)[k]])",
)
BLOCK_24 = ("blocks", "block of 24, `accept=0.01`", partial(ours, 24, accept=0.01))
THRESHOLD_30 = ("our `threshold`", partial(ours, 30), 1, (10, 10))
COMPARISONS = [
    against_numpy("blocks", "block of 30", 30),
    against_numpy("blocks", "block of 36", 36),
    Comparison(
        "blocks",
        "block of 40, `threshold=0.0015`",
        partial(ours, 40, threshold=0.0015),
        "SciPy's cKDTree",
        partial(checked, baselines.kd_tree, 40, threshold=0.0015),
        rounds=(4, 1),
    ),
    Comparison(
        "blocks",
        "block of 40, J = 1",
        partial(ours, 40, 1),
        "NumPy's sort",
        partial(checked, baselines.sorted_sums, 40, 1),
        rounds=(6, 4),
    ),
    Comparison(
        *BLOCK_24,
        "itertools and a matrix product",
        partial(checked, baselines.itertools_product, 24, accept=0.01),
        rounds=(30, 1),
    ),
    Comparison(*BLOCK_24, "R `combn` and a matrix product", COMBN, rounds=(30, 1)),
    Comparison(
        "blocks", "block of 30, `accept=0.01`", partial(ours, 30, accept=0.01), *THRESHOLD_30
    ),
    Comparison("blocks", "block of 30, `best=7`", partial(ours, 30, best=7), *THRESHOLD_30),
    Comparison(
        "blocks",
        "block of 36, two threads",
        partial(ours, 36, threads=2),
        "one thread",
        partial(ours, 36),
    ),
    *(against_numpy("shapes", f"block of 30, J = {j}", 30, j) for j in (1, 2, 10, 30)),
    *(against_numpy("shapes", f"block of 30, {k}", 30, kernel=k) for k in INSTRUCTION_SETS[:-1]),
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
    job = f"block of {size}, `{rule}`, {'one thread' if threads == 1 else 'two threads'}"
    report("large", [job, duration(time.perf_counter() - start), f"{peak:.0f} MB"])
    assert peak < 4000
