"""A large block after a first block of 8, with about 1% of its assignments accepted."""

from functools import partial
from math import comb

import numpy as np
import pytest
from scipy import stats

import adaptrand as ar
from adaptrand._kernels.enumeration import INSTRUCTION_SETS
from adaptrand.designs._rerandomization import block as block_module
from tests.benchmarks import baselines
from tests.benchmarks.figures import Comparison, both_sides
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
        "block of 40",
        partial(ours, 40),
        "tuned NumPy, scaled from 32",
        partial(checked, baselines.tuned_numpy, 32),
        scale=comb(40, 20) / comb(32, 16),
        rounds=(2, 2),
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
    Comparison(
        "shapes",
        "block of 21, three arms",
        partial(ours, 21, arms=3),
        "tuned NumPy for two arms and J = 10, scaled",
        partial(checked, baselines.tuned_numpy, 30, 10),
        scale=comb(21, 7) * comb(14, 7) / comb(30, 15),
    ),
]


@both_sides(COMPARISONS)
def test_block(compare, comparison, side):
    assert np.size(compare(comparison, side))


def test_memory_of_a_block_of_40(report):
    peak = peak_megabytes(
        "import numpy as np, adaptrand as ar\n"
        "x, groups = np.random.default_rng(0).normal(size=(48, 5)), np.repeat([0, 1], [8, 40])\n"
        "ar.designs.SequentialRerandomization(threshold=0.554).assign(x, groups=groups, rng=1)"
    )
    report("memory", ["block of 40", f"{peak:.0f} MB"])
    assert peak < 500
