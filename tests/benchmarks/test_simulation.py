"""Whole simulations, from the draws to the intervals."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand import designs
from tests.benchmarks import baselines
from tests.benchmarks.figures import Comparison, both_sides, duration

pytestmark = pytest.mark.speed

RNG = np.random.default_rng(0)
ROW = np.arange(400)
X = pd.DataFrame(RNG.normal(size=(400, 5)), columns=list("abcde"))
Y = 20 + X.to_numpy().sum(axis=1, keepdims=True) + RNG.normal(size=(400, 2))


def simulate(estimator, design=None, exog=X, **options):
    design = design or designs.Bernoulli()
    return lambda: ar.simulate(design, Y, estimator, exog=exog, rng=1, **options).draws


def lin(by_hand):
    def job():
        if by_hand:
            errors = baselines.lin_study(X.to_numpy(), Y, 1000, np.random.default_rng(1))[1]
        else:
            errors = simulate("lin")()["std.error"]
        assert 0.09 < errors.mean() < 0.11  # 2 / sqrt(400), for noise of variance 1
        return errors.mean()

    return job


def blocks_of_20(by_hand):
    def job():
        if by_hand:
            x = X.to_numpy()[:, :4]
            return baselines.block_sequence(x, 20, 0.1, np.random.default_rng(1), paths=50).size
        design = designs.SequentialRerandomization(accept=0.1)
        return len(simulate("ipw", design, X.iloc[:, :4], groups=ROW // 20, replications=50)())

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


def against_numpy(job, ours, theirs, **options):
    return Comparison("simulation", job, ours, "NumPy", theirs, **options)


@both_sides(
    [
        against_numpy(
            '`"lin"` under a coin, 1,000 x 400 units, five covariates',
            partial(lin, by_hand=False),
            partial(lin, by_hand=True),
        ),
        against_numpy(
            '`"ipw"`, 1,000 x 200 rerandomized blocks of 8, one covariate',
            study,
            partial(study, baselines.vectorised_study),
        ),
        against_numpy(
            '`"ipw"`, 50 x 20 rerandomized blocks of 20, four covariates',
            partial(blocks_of_20, by_hand=False),
            partial(blocks_of_20, by_hand=True),
            rounds=(5, 1),
        ),
    ]
)
def test_study(compare, comparison, side):
    assert compare(comparison, side) > 0


IN_SITES = designs.PermutedBlocks(block_size=4, covariates=["site"])
BY_SCHOOL = designs.Clustered(designs.CompleteRandomization(), by="school")
ESTIMATORS = {
    '`"aipw"` under a coin': simulate("aipw"),
    "the same, with `by=` of two levels": simulate("aipw", by=ROW % 2),
    'the same, with `effect="log-ratio"`': simulate("aipw", effect="log-ratio"),
    '`"auto"` under a coin': simulate("auto"),
    '`"auto"` under `EpsilonGreedy`': simulate("auto", designs.EpsilonGreedy()),
    '`"auto"` in 10 strata': simulate("auto", IN_SITES, X.assign(site=(ROW // 40).astype(str))),
    '`"auto"` in 40 clusters': simulate("auto", BY_SCHOOL, X.assign(school=ROW // 10)),
}


@pytest.mark.parametrize("job", ESTIMATORS)
def test_estimator(benchmark, report, job):
    assert benchmark.pedantic(ESTIMATORS[job], rounds=5)["conf.low"].notna().all()
    report("estimators", [job, duration(benchmark.stats.stats.min)])
