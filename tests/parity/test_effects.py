"""Ratios and simultaneous inference against RobinCar2, survey and multcomp (effects.R)."""

import numpy as np
import pytest

import adaptrand as ar
from tests.parity.recorded import read_expected, read_input, share_of_block


@pytest.mark.parametrize("terms", ["x", "x + sex * site"])
@pytest.mark.parametrize(
    ("effect", "name"),
    [("difference",) * 2, ("log-ratio", "log_risk_ratio"), ("log-odds-ratio", "log_odds_ratio")],
)
def test_ratios_are_robincars(terms, effect, name):
    expected = read_expected("robincar").query("model == @terms").groupby("quantity")["value"]
    model = ar.FullSampleAdjustment.from_formula(f"y ~ {terms}", read_input("robincar"), arm="arm")
    results = model.fit("pairwise", cov_type="superpopulation", effect=effect)
    np.testing.assert_allclose(results.params, expected.get_group(name), rtol=1e-9)
    np.testing.assert_allclose(results.bse, expected.get_group(f"{name}_se"), rtol=1e-9)


@pytest.mark.parametrize("below", ["one", "weight"])
@pytest.mark.parametrize("grouped", [False, True])
def test_quotients_are_svyratios(below, grouped):
    data = read_input("three_arms")
    expected = read_expected("ratios").query("below == @below and grouped == @grouped")
    options = {"normalize": True} if below == "one" else {"per": "weight"}
    options |= {"propensity": share_of_block(data), "groups": "block" if grouped else None}
    results = ar.IPW.from_formula("y ~ 1", data, arm="arm", **options).fit("means", use_t=True)
    np.testing.assert_allclose(results.params, expected["mean"], rtol=1e-9)
    np.testing.assert_allclose(results.cov_params(), expected.iloc[:, 3:], rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("use_t", [False, True])
def test_max_t_and_holm_are_multcomps(alternative, use_t):
    expected = read_expected("max_t")
    rows = expected["alternative"] == alternative.replace("-", ".")
    expected, data = expected[rows & ((expected["df"] > 0) == use_t)], read_input("schools")
    model = ar.DifferenceInMeans(data[["y", "x"]], data["three"], weights=np.ones(len(data)))
    results = model.fit("pairwise", use_t=use_t)
    table = results.tidy(adjust="max-t", alternative=alternative)
    np.testing.assert_allclose(table["p.value"], expected["p_value"], atol=1e-3)
    limits = results.conf_int(simultaneous=True, alternative=alternative)
    critical = (limits[int(alternative == "less")] - results.params).abs() / results.bse
    np.testing.assert_allclose(critical, expected["critical"], atol=1e-3)
    assert table.equals(results.tidy(adjust="max-t", alternative=alternative))
    np.testing.assert_array_equal(limits, table[["conf.low", "conf.high"]])
    holm = results.tidy(adjust="holm", alternative=alternative)
    np.testing.assert_allclose(holm["p.value"], expected["holm"], rtol=1e-8)
