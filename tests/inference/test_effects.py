"""What subgroups, policies, ratios and simultaneous intervals promise."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import adaptrand as ar
from adaptrand._warn import counting_warnings
from adaptrand.inference.results.multiplicity import MaxT
from tests.inference.test_panels import TABLE, trial


@pytest.mark.parametrize("kind", [ar.IPW, ar.AIPW])
def test_subgroup_effects_and_policy_values_are_unbiased_over_all_paths(kind):
    rng = np.random.default_rng(0)
    outcomes = rng.normal(size=(5, 2)) + np.arange(5)[:, None]
    sex, chances = np.array(list("fmffm")), rng.dirichlet([1, 1], 5)
    paths = ar.exact_distribution(ar.designs.EpsilonGreedy(epsilon=0.4), outcomes)

    def estimates(path):
        given = path["y"], path["arm"], path["propensity"]
        split = kind(*given, arms=[0, 1], by=sex).fit().basis.fit
        valued = kind(*given, arms=[0, 1], by=sex, policies={"q": chances}).fit()
        # params hides the estimate on a path that leaves an arm of a subgroup empty.
        return np.append(split.estimate.contrast(split.contrasts.matrix), valued.params)

    effects, values = outcomes @ [-1, 1], (outcomes * chances).sum(axis=1)
    truth = [each[sex == level].mean() for each in (effects, values) for level in "fm"]
    np.testing.assert_allclose(paths.expect(estimates), truth, rtol=1e-12)


@pytest.mark.parametrize("n_terms", [2, 5, 20])
def test_max_t_of_equally_correlated_terms_is_dunnetts_integral(n_terms):
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def covered(c):
        inside = stats.norm.cdf(c * 2**0.5 - nodes) - stats.norm.cdf(-c * 2**0.5 - nodes)
        return weights @ inside**n_terms / weights.sum() - 0.95

    level = MaxT((np.eye(n_terms) + 1) / 2, np.inf, two_sided=True).level(0.05)
    assert stats.norm.isf(level / 2) == pytest.approx(optimize.brentq(covered, 1, 5), abs=1e-3)


def test_non_inferiority_is_the_one_sided_limit_against_the_margin():
    model = ar.IPW.from_formula("y ~ 1", trial(), arm="arm", propensity=TABLE, normalize=True)
    results = model.fit(effect="log-ratio")
    low, high = results.conf_int(alternative="greater").iloc[0]
    assert (low, high) == (pytest.approx(results.conf_int(0.1).iloc[0, 0]), np.inf)
    test = results.t_test(f"b vs a = log({float(np.exp(low))})", alternative="greater")
    assert test.pvalue == pytest.approx(0.05)
    assert test.conf_int().tolist() == [[pytest.approx(low), np.inf]]
    assert "P>z" in str(test.summary())
    assert results.t_test(f"b vs a = {low}", alternative="less").pvalue == pytest.approx(0.95)
    assert f"{np.exp(results.params.iloc[0]):.4f}" in str(results.summary())
    with pytest.raises(ValueError, match="log scale"):
        model.fit().tidy(exponentiate=True)


def test_a_subgroups_sequence_is_that_of_its_weights():
    data = trial(n=600)
    fit = lambda **given: ar.AIPW.from_formula(  # noqa: E731
        "y ~ x", data, arm="arm", propensity=TABLE, **given
    ).fit()
    bands = [fit(weights=data["sex"] == level).conf_seq() for level in "fm"]
    np.testing.assert_allclose(fit(by="sex").conf_seq().iloc[:, 1:], pd.concat(bands).iloc[:, 1:])
    with pytest.raises(ValueError, match="per="):
        fit(per="visits").conf_seq()


@pytest.mark.slow
@pytest.mark.parametrize("bandit", [True, False])
def test_every_quantity_covers(bandit):
    n, runs, rng = 1800 if bandit else 600, 1000, np.random.default_rng(0)
    x, sex, drift = rng.normal(size=n), rng.choice(["f", "m"], n), np.linspace(0, 1, n)
    chance = 1 / (1 + np.exp(1 - (x + drift)[:, None] - np.outer(1 + (sex == "f"), [0, 0.1, 0.2])))
    event = 1.0 * (rng.random(n)[:, None] < chance)
    spend = 3 + (x - 2 * drift + rng.normal(size=n))[:, None] + [0, 0.1, 0.1]
    visits = 1.0 + rng.poisson(2, n)[:, None] + event
    units, arms = pd.DataFrame({"x": x, "sex": sex}), [0, 1, 2]
    rules = {"flat": np.full((n, 3), 1 / 3), "rule": np.where(x > 0, 2, 0)}
    design, blocks = ar.designs.SequentialRerandomization(arms=arms, best=30), np.arange(n) // 6
    if bandit:
        design, blocks = ar.designs.Thompson(arms=arms, batch=50, floor=0.05), None
    odds = lambda p: np.log(p / (1 - p))  # noqa: E731
    truths = {
        "ratio": np.log(event.mean(0)),
        "odds": odds(event.mean(0)),
        "by": np.array([event[sex == level].mean(0) for level in "fm"]),
        "outcomes": np.array([event.mean(0), spend.mean(0)]),
        "per": spend.sum(0) / visits.sum(0),
        "normalize": spend.mean(0),
        "policies": np.array([event.mean(), event[np.arange(n), rules["rule"]].mean()]),
    }
    covered = []
    for seed in range(runs):
        plan = design.assign(units, groups=blocks, outcomes=event, rng=seed)
        own = np.arange(n), plan["arm"]
        y, log = event[own], (plan["arm"], plan[["p_0", "p_1", "p_2"]])
        aipw = lambda y, log=log, **given: ar.AIPW(y, *log, units, groups=blocks, **given)  # noqa: E731
        how = {"cov_type": "pooled"} if bandit else {"use_t": True}
        with counting_warnings():
            plain = aipw(y)
            fits = {
                "ratio": plain.fit(effect="log-ratio", **how),
                "odds": plain.fit(effect="log-odds-ratio", **how),
                "by": aipw(y, by=sex).fit(**how),
                "outcomes": aipw(np.column_stack((y, spend[own]))).fit(**how),
                "per": aipw(spend[own], per=visits[own]).fit(**how),
                "normalize": ar.IPW(spend[own], *log, groups=blocks, normalize=True).fit(**how),
                "policies": aipw(y, policies=rules).fit(**how),
            }
            means = plain.fit("means", **how)
        row = {}
        for name, results in fits.items():
            limits, truth = (
                results.conf_int(),
                (truths[name][..., 1:] - truths[name][..., :1]).ravel(),
            )
            row |= ((limits[0] <= truth) & (truth <= limits[1])).add_prefix(f"{name}: ").to_dict()
        low, high = means.conf_int(simultaneous=True).iloc[best := means.params.argmax()]
        covered.append(row | {"best arm": low <= event.mean(0)[best] <= high})
    coverage = pd.DataFrame(covered).mean()
    print(coverage)
    assert coverage.min() >= 0.94 - 2 * np.sqrt(0.94 * 0.06 / runs)
