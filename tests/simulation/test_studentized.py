import numpy as np
import pandas as pd
import pytest
from scipy import stats

import adaptrand as ar
from adaptrand.designs import Runner
from tests.designs.catalogue import CASES

COMPLETE = ar.designs.CompleteRandomization()
ARM = np.tile([0, 1], 5)
X = np.random.default_rng(2).normal(size=(10, 2))
Y = np.random.default_rng(0).normal(size=10).round(1) + 1.5 * ARM
both = pytest.mark.parametrize("statistic", ["studentized", "adjusted"])


def twin(statistic, exog):
    """The statistic one path at a time, with the Wald statistic from its contrast matrix."""
    x = pd.get_dummies(pd.DataFrame(exog), dtype=float).assign(constant=1.0).to_numpy()
    x = x if statistic == "adjusted" else x[:, -1:]

    def function(y, arm, propensity):
        e = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
        samples = [e[arm == z] for z in np.unique(arm)]
        if len(samples) == 1:
            return 0.0
        variances = [(s if len(s) > 1 else e).var(ddof=1) / len(s) for s in samples]
        contrast = np.diff(np.eye(len(samples)), axis=0)
        d, v = contrast @ [s.mean() for s in samples], contrast * variances @ contrast.T
        return d[0] / np.sqrt(v[0, 0]) if len(d) == 1 else np.sqrt(d @ np.linalg.solve(v, d))

    return function


@both
@pytest.mark.parametrize(
    "name",
    [
        "rerandomization",
        "complete",
        "Bernoulli",
        "random block sizes",
        "Pocock-Simon",
        "Pocock-Simon, three arms",
        "epsilon-greedy",
        "Thompson, Gaussian",
    ],
)
def test_a_plain_twin_agrees_on_the_same_draws(name, statistic):
    design, (outcomes, exog, groups) = CASES[name].design, CASES[name].population(12)
    outcomes = outcomes + np.random.default_rng(1).normal(size=outcomes.shape)
    trial = design.assign(exog, groups=groups, outcomes=outcomes, rng=1)
    options = {"groups": groups, "effect": 0.2, "exact": False, "draws": 199, "rng": 2}
    found, expected = (
        ar.randomization_test(design, trial["y"], trial["arm"], exog, statistic=s, **options)
        for s in (statistic, twin(statistic, exog))
    )
    assert found.statistic == pytest.approx(expected.statistic, rel=1e-9)
    assert found.pvalue == expected.pvalue


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_complete_randomization_gives_the_permutation_test_of_welchs_t(alternative):
    arm = np.arange(9) % 3 > 0
    two_sided = alternative == "two-sided"

    def welch(a, b, axis):
        t = stats.ttest_ind(a, b, equal_var=False, axis=axis).statistic
        return np.abs(t) if two_sided else t

    y, design = Y[:9], ar.designs.CompleteRandomization(ratio=(1, 2))
    expected = stats.permutation_test(
        (y[arm] + 1, y[~arm]), welch, alternative="greater" if two_sided else alternative
    )
    found = ar.randomization_test(
        design, y, arm.astype(int), effect=-1, statistic="studentized", alternative=alternative
    )
    assert (found.statistic, found.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


@both
@pytest.mark.parametrize(
    ("design", "y"),
    [
        (ar.designs.PocockSimon(covariates=["sex"]), [1, 0, 0, 1, 1]),
        (ar.designs.EpsilonGreedy(epsilon=0.5), Y[:4]),
        (ar.designs.CompleteRandomization(arms=(0, 1, 2)), Y[:4]),
    ],
)
def test_the_exact_size_equals_each_possible_pvalue(design, y, statistic):
    exog, y = {"sex": list("fmffm")[: len(y)]}, np.c_[y]
    outcomes = y + 0.25 * (np.arange(len(design.arms)) > 0)
    paths = ar.exact_distribution(design, outcomes, exog=exog)
    options = {"effect": 0.25, "statistic": statistic}
    pvalues = np.array(
        [ar.randomization_test(design, t["y"], t["arm"], exog, **options).pvalue for _, t in paths]
    )
    sizes = [paths.probability[pvalues <= alpha + 1e-12].sum() for alpha in pvalues]
    np.testing.assert_allclose(sizes, pvalues, atol=1e-12)
    assert pvalues.min() < 1


@both
@pytest.mark.parametrize(
    ("design", "gap"), [(COMPLETE, 1e-6), (ar.designs.EpsilonGreedy(epsilon=0.8), 0.01)]
)
def test_the_interval_inverts_the_twins_test(design, gap, statistic):
    def run(statistic, effect=0):
        options = {"exact": False, "draws": 199, "rng": 3, "effect": effect}
        return ar.randomization_test(design, Y, ARM, X, statistic=statistic, **options)

    low, high = run(statistic).conf_int(0.1)
    for end, outward in [(low, -gap), (high, gap)]:
        inside, outside = (run(twin(statistic, X), end + s * outward).pvalue for s in (-1, 1))
        assert outside <= 0.1 < inside


@both
def test_the_interval_needs_no_new_draws(statistic, monkeypatch):
    test = ar.randomization_test(COMPLETE, Y, ARM, X, statistic=statistic, exact=False, rng=0)
    monkeypatch.delattr(Runner, "draw")
    assert np.isfinite(test.conf_int()).all()


@both
def test_units_origins_and_repeated_columns_change_nothing(statistic):
    def run(y, x, effect=0):
        return ar.randomization_test(COMPLETE, y, ARM, x, statistic=statistic, effect=effect)

    plain, wider = run(Y, X), np.c_[X * [1e-12, 1e12], X[:, 0], np.full(10, 0.1)]
    assert run(Y + 1e9, X + 1e6).pvalue == run(Y + 1e7 * ARM, X, 1e7).pvalue == plain.pvalue
    for unit in (1e-9, 1e9):
        assert np.divide(run(Y * unit, wider).conf_int(), unit) == pytest.approx(plain.conf_int())


@both
def test_outcomes_with_no_noise_and_designs_with_few_paths(statistic):
    test = ar.randomization_test(COMPLETE, 0.1 + 0.7 * ARM, ARM, X, statistic=statistic, effect=0.7)
    assert (test.statistic, test.pvalue) == pytest.approx((0, 1))
    assert test.conf_int() == pytest.approx((0.7, 0.7))
    few = ar.randomization_test(COMPLETE, Y[:6], ARM[:6], X[:6], statistic=statistic)
    assert few.conf_int() == (-np.inf, np.inf)


def test_covariates_that_cannot_be_adjusted_for():
    y, arm = np.random.default_rng(0).normal(size=40), np.tile([0, 1], 20)
    for exog, message in [
        (None, "needs covariates"),
        ({"age": np.where(np.arange(40) == 3, np.nan, y**2)}, "'age'.* row 3.*Fill it in"),
        ({"age": y**2, "y": y}, "determines endog"),
        ({"age": y**2, "arm": arm}, "determines arm"),
        (np.eye(40)[:, :38], "38 independent columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            ar.randomization_test(COMPLETE, y, arm, exog, statistic="adjusted")


@pytest.mark.slow
def test_lengths_under_minimisation():
    """Prints the table of docs/simulation.md."""
    rng, trials, rows = np.random.default_rng(0), 40, []
    for seed in range(trials):
        factors, age = rng.integers(2, size=(300, 4)), rng.normal(size=300)
        exog = pd.DataFrame(factors, columns=list("abcd")).assign(age=age)
        design = ar.designs.PocockSimon(p=0.85, covariates=list("abcd"))
        arm = design.assign(exog, rng=rng)["arm"].to_numpy()
        y = factors.sum(axis=1) + age + rng.normal(size=300) + 0.5 * arm
        calls = {s: (s, exog) for s in ("ipw", "dim", "studentized", "adjusted")}
        calls["adjusted, factors only"] = "adjusted", exog.drop(columns="age")
        for name, (statistic, x) in calls.items():
            test = ar.randomization_test(
                design, y, arm, x, statistic=statistic, exact=False, draws=399, rng=seed
            )
            low, high = test.conf_int()
            rows.append({"statistic": name, "length": high - low})
    table = pd.DataFrame(rows).groupby("statistic", sort=False).agg(["mean", "sem"])
    print(table.round(3))
    length = table["length", "mean"]
    assert length["adjusted"] < length["studentized"] < length["ipw"]
    # Least squares, with balanced covariates and noise of variance 1, would give this length.
    ideal = 2 * stats.t.ppf(0.975, 293) * np.sqrt(4 / 300)
    assert abs(length["adjusted"] - ideal) < 4 * table["length", "sem"]["adjusted"]
