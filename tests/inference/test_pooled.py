import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import adaptrand as ar
from adaptrand.exceptions import StarvedArmWarning
from tests import starved_arms


def bandit(seed=0, k=3, n=200):
    rng = np.random.default_rng(seed)
    design = ar.designs.EpsilonGreedy(arms=range(k), epsilon=0.1, batch=10)
    log = design.assign(outcomes=rng.normal(np.arange(k), size=(n, k)), rng=rng)
    return log.assign(w=rng.random(n), x=rng.normal(size=n))


@given(st.integers(0, 10**6), st.integers(2, 4), st.booleans(), st.booleans())
def test_the_formula_in_memory_and_in_streams(seed, k, adjusted, weighted):
    log, names = bandit(seed, k), [f"p_{z}" for z in range(k)]
    if log["arm"].nunique() < k:
        return
    options = {"arm": "arm", "propensity": names if k > 2 else "propensity", "arms": range(k)}
    options["weights"], w = ("w", log["w"].to_numpy()) if weighted else (None, np.ones(len(log)))
    kinds = (ar.AIPW, ar.StreamingAIPW) if adjusted else (ar.IPW, ar.StreamingIPW)
    model = kinds[0].from_formula("y ~ 1", log, **options)
    plain = model.fit("means")
    r = log["y"].to_numpy() - plain.predictions.to_numpy()[np.arange(len(log)), log["arm"]]
    inverse, cov = 1 / log[names].to_numpy(), plain.cov_params().to_numpy()
    implied, h = (w * r) ** 2 @ inverse / w.sum() ** 2, w.sum() ** 2 / (w**2 @ inverse)
    cov = cov + np.diag(30 / (30 + h) * np.maximum(implied - cov.diagonal(), 0))
    stream = kinds[1]("y ~ 1", **options).update(log[:77]).update(log[77:])
    for front in (model, stream):
        found = front.fit("means", cov_type="pooled")
        assert_allclose(found.cov_params(), cov, rtol=1e-9, atol=1e-15)
        statistic = plain.params @ np.linalg.solve(cov, plain.params)
        assert_allclose(found.wald_test().pvalue, stats.chi2.sf(statistic, k), rtol=1e-6)


def test_an_arm_without_events_gets_an_interval_from_the_others():
    log = bandit().assign(y=lambda d: (d["arm"] == 2) * (d["x"] > 0))
    found = ar.AIPW(log["y"], log["arm"], log.filter(like="p_")).fit("means", cov_type="pooled")
    assert (found.bse > 0).all()


def test_refusals_and_the_warning_name_remedies_that_work():
    log = bandit()
    with pytest.warns(StarvedArmWarning, match="arm [01] .*Pass cov_type='pooled'"):
        ar.AIPW(log["y"], log["arm"], log.filter(like="p_")).fit()
    with pytest.warns(StarvedArmWarning, match="every arm's probability"):
        ar.AIPW(log["y"], log["arm"], log["propensity"]).fit()
    with pytest.raises(ValueError, match="a column for each arm"):
        ar.AIPW(log["y"], log["arm"], log["propensity"]).fit(cov_type="pooled")
    table = log.filter(like="p_")
    with pytest.raises(ValueError, match="leave out groups="):
        ar.AIPW(log["y"], log["arm"], table, groups=log.index // 10).fit(cov_type="pooled")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ar.AIPW(log["y"], log["arm"], table, groups=log["group"]).fit(cov_type="pooled")


def skewed(kind, n, k):
    rng = np.random.default_rng([n, k])
    noise = rng.normal(size=(n, k))
    return {
        "normal": noise,
        "lognormal": np.exp(noise),
        "very skewed": np.exp(2 * noise),
        "revenue": np.exp(noise) * (rng.random((n, k)) < 0.2),
        "binary": (noise > 1) * 1.0,
    }[kind]


@pytest.mark.parametrize("kind", ["normal", "lognormal", "very skewed", "revenue", "binary"])
@pytest.mark.parametrize(("n", "k"), [(100, 2), (400, 2), (400, 4)])
def test_even_probabilities_seldom_warn_of_anything(kind, n, k):
    """Each run has new units, since one stray outcome would recur in half the runs on the same."""
    rng, runs, warned = np.random.default_rng(0), 150, 0
    for y in skewed(kind, n * runs, 1).reshape(runs, n):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            ar.AIPW(y, rng.integers(k, size=n), 1 / k).fit()
        warned += bool(seen)
    assert warned / runs <= 0.1 + 2 * np.sqrt(0.1 * 0.9 / runs)


@pytest.mark.parametrize("design", [ar.designs.Efron(p=0.85), ar.designs.Bernoulli(p=0.25)])
def test_balancing_coins_and_fixed_ratios_are_not_starved(design):
    run = ar.simulate(design, skewed("normal", 200, 2), "aipw", replications=200, rng=0)
    assert "StarvedArmWarning" not in run.warnings.get("aipw", {})


def test_the_summary_prices_the_weights_and_names_a_remedy_if_there_is_one():
    def notes(design, logged=False):
        log = design.assign(outcomes=skewed("normal", 400, 2) + np.array([0, 1]), rng=0)
        fit = ar.AIPW(log["y"], log["arm"], log["propensity"] if logged else design).fit()
        cost = (1 / log[["p_0", "p_1"]]).to_numpy().mean() / 2 - 1
        assert (f"cost {cost:.0%} more" in fit.summary().extra_txt) == (cost > 0.25)
        return fit.summary().extra_txt

    assert "Inverse weights" not in notes(ar.designs.Bernoulli(p=0.4))
    assert "reads no outcome, so FullSampleAdjustment" in notes(ar.designs.Efron(p=0.85))
    assert "If the design balanced" in notes(ar.designs.Efron(p=0.85), logged=True)
    assert "unequal allocation" in notes(ar.designs.Bernoulli(p=0.2))
    assert "unequal allocation" in notes(ar.designs.EpsilonGreedy())


@pytest.mark.slow
def test_the_42_bandit_settings():
    found = starved_arms.study(runs := 1000)
    pooled = found.query("terms == 'differences' and cov_type == 'pooled'")
    # The least of 42 settings' worst terms, so three standard errors.
    assert pooled["coverage"].min() >= 0.9 - 3 * np.sqrt(0.9 * 0.1 / runs)
    assert pooled["coverage"].median() >= 0.95 - np.sqrt(0.95 * 0.05 / runs)
    assert pooled["length"].mean() <= 1.3
    poor = found.query("cov_type == 'residual' and coverage < 0.92")
    assert (poor["warned"] >= 0.8 - 2 * np.sqrt(0.8 * 0.2 / poor["misses"])).all()


def test_orders_are_averaged():
    log = bandit().assign(arm=np.arange(200) % 2, y=lambda d: d["y"].mask(d["x"] > 2))
    options = {"order": "random", "missing": "drop"}

    def fit(**more):
        return ar.AIPW(log["y"], log["arm"], "shares", log[["x"]], **options, **more).fit("means")

    seeds = [1, *np.random.default_rng(1).integers(2**63, size=(3, 2))]
    alone, together = [fit(rng=seed) for seed in seeds], fit(rng=1, n_orders=4)
    for part in (lambda r: r.params, lambda r: r.cov_params(), lambda r: r.scores):
        assert_allclose(part(together), sum(map(part, alone)) / 4, rtol=1e-10)
    pd.testing.assert_frame_equal(fit(rng=1, n_orders=1).tidy(), alone[0].tidy())
    with pytest.raises(ValueError, match="Leave out n_orders"):
        together.conf_seq()
    with pytest.raises(ValueError, match="order='random'"):
        ar.AIPW(log["x"], log["arm"], 0.5, n_orders=4)
