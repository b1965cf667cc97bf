"""Prints a digest of each kernel that has several versions. .ci/portable compares them by build.

tests/release allows for rounding, but one changed bit could change a later draw.
"""

import hashlib

import numpy as np

import adaptrand as ar
from adaptrand._kernels import bandit, listed, running_linear
from adaptrand.designs._allocation import all_assignments


def chances_of_best(rng):
    for n_arms in rng.integers(2, 10, size=100):
        for is_beta in (False, True):
            yield bandit.chance_of_best(rng.lognormal(1, 1, (n_arms, 2)), is_beta)


def listed_blocks(rng):
    arm = all_assignments((3, 2, 2))
    for dim in (1, 2, 5):
        for best in (1, 7, 40):
            sums = rng.normal(size=(dim, len(arm))).round(1)
            offsets = rng.normal(size=(35, dim)).round(1)
            accepted, sizes, marginals = listed.accept(arm, 3, sums, offsets, best, np.inf)
            yield from (row[:size] for row, size in zip(accepted, sizes, strict=True))
            yield marginals


def swept_blocks(rng):
    # Only the largest block has a tree of three levels to descend.
    for shape in ((22, 1), (22, 12), (32, 3)):
        for rule in ({"best": 3}, {"accept": 0.05}):
            design = ar.designs.SequentialRerandomization(**rule)
            plan = design.assign(rng.normal(size=shape).round(1), rng=1)
            yield plan[["arm", "propensity"]].to_numpy(dtype=float)


def sequences_of_blocks(rng):
    groups = np.arange(5).repeat([8, 7, 16, 20, 19])
    for width in (1, 2, 6):
        for rule in ({"best": 3}, {"accept": 0.05}):
            design = ar.designs.SequentialRerandomization(**rule)
            plan = design.assign(rng.normal(size=(70, width)).round(1), groups=groups, rng=1)
            yield plan[["arm", "propensity"]].to_numpy(dtype=float)


def regressions_on_many_paths(rng):
    for width in (1, 3, 8):
        exog = rng.normal(size=(150, width))
        arm = rng.integers(3, size=(11, 150), dtype=np.intp)
        y = exog.sum(axis=1) + rng.normal(size=arm.shape)
        yield from running_linear.run_paths(exog, arm, y, np.arange(151, dtype=np.intp), 3)


if __name__ == "__main__":
    for kernel in (
        chances_of_best,
        listed_blocks,
        swept_blocks,
        sequences_of_blocks,
        regressions_on_many_paths,
    ):
        content = b"".join(array.tobytes() for array in kernel(np.random.default_rng(0)))
        print(kernel.__name__, hashlib.sha256(content).hexdigest())
