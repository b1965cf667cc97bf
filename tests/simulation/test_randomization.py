import numpy as np
import pytest
from scipy import stats

import adaptrand as ar
from adaptrand.exceptions import ImpossibleAssignmentError, TooManyPathsError
from tests.designs.catalogue import CASES

COMPLETE = ar.designs.CompleteRandomization()
ARM = np.tile([0, 1], 5)
Y = np.random.default_rng(0).normal(size=10).round(1) + 1.5 * ARM


@pytest.mark.parametrize(
    ("name", "n"),
    [
        ("rerandomization", 12),
        ("rerandomization, three arms", 5),
        ("epsilon-greedy", 7),
        ("random block sizes", 6),
    ],
)
def test_the_exact_size_is_at_most_alpha(name, n):
    design, (outcomes, exog, groups) = CASES[name].design, CASES[name].population(n)
    outcomes = outcomes[:, :1] + 0.3 * (np.arange(len(design.arms)) > 0)
    paths = ar.exact_distribution(design, outcomes, exog=exog, groups=groups)
    tests = [
        ar.randomization_test(design, t["y"], t["arm"], exog, groups=t["group"], effect=0.3)
        for _, t in paths
    ]
    assert all(test.exact and test.mc_error == 0 for test in tests)
    pvalues = np.array([test.pvalue for test in tests])
    # At each p-value that can occur the size is not just at most that, but equal to it.
    sizes = [paths.probability[pvalues <= alpha + 1e-12].sum() for alpha in pvalues]
    np.testing.assert_allclose(sizes, pvalues, atol=1e-12)
    assert pvalues.min() < 0.3


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("statistic", ["ipw", "dim", lambda y, arm, p: y @ (2 * arm - 1)])
def test_complete_randomization_gives_the_permutation_test(statistic, alternative):
    expected = stats.permutation_test(
        (Y[ARM == 1] - 1, Y[ARM == 0]), lambda a, b: a.mean() - b.mean(), alternative=alternative
    )
    found = ar.randomization_test(
        COMPLETE, Y, ARM, effect=1, statistic=statistic, alternative=alternative
    )
    assert found.pvalue == pytest.approx(expected.pvalue) and found.n_paths == 252


def test_a_single_rerandomized_block_sampled_and_listed():
    rng = np.random.default_rng(1)
    x, design = rng.normal(size=(22, 2)), ar.designs.SequentialRerandomization(accept=0.02)
    arm = design.assign(x, rng=rng)["arm"]
    y = 3 * x[:, 0] + rng.normal(size=22) + 0.5 * arm
    listed = ar.randomization_test(design, y, arm, x)
    sampled = ar.randomization_test(design, y, arm, x, max_paths=1000, draws=4999, rng=rng)
    assert listed.exact and not sampled.exact and sampled.n_paths == 4999
    assert abs(sampled.pvalue - listed.pvalue) < 3.5 * sampled.mc_error
    assert sampled.pvalue * 5000 == pytest.approx(round(sampled.pvalue * 5000))
    with pytest.raises(TooManyPathsError):
        ar.randomization_test(design, y, arm, x, max_paths=1000, exact=True)
    with pytest.raises(ImpossibleAssignmentError):
        ar.randomization_test(design, y, x[:, 0] > np.median(x[:, 0]), x)


@pytest.mark.parametrize("design", [COMPLETE, ar.designs.EpsilonGreedy(epsilon=0.8)])
def test_the_interval_ends_where_the_test_starts_to_reject(design):
    low, high = ar.randomization_test(design, Y, ARM).conf_int(0.1)
    for end, outward in [(low, -0.01), (high, 0.01)]:
        inside, outside = (
            ar.randomization_test(design, Y, ARM, effect=end + step).pvalue for step in (0, outward)
        )
        assert outside <= 0.1 < inside


def test_limits_are_infinite_where_the_test_cannot_reject():
    assert ar.randomization_test(COMPLETE, Y[:6], ARM[:6]).conf_int() == (-np.inf, np.inf)
    low, high = ar.randomization_test(COMPLETE, Y, ARM, alternative="greater").conf_int()
    assert high == np.inf
    assert low == pytest.approx(ar.randomization_test(COMPLETE, Y, ARM).conf_int(0.1)[0], abs=1e-6)


def test_the_outcomes_origin_changes_nothing():
    design = ar.designs.Efron()
    pvalues = {ar.randomization_test(design, Y + shift, ARM).pvalue for shift in (0, 1e9)}
    assert len(pvalues) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"endog": [np.nan, *Y[1:]]}, "missing at row 0"),
        ({"effect": {2: 1}}, "not an arm"),
        ({"statistic": "t"}, "unknown"),
        ({"statistic": lambda y, arm, p: np.nan}, "NaN"),
        ({"alternative": "larger"}, "unknown"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        ar.randomization_test(COMPLETE, **{"endog": Y, "arm": ARM, **options})
