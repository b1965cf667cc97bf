"""Regression against estimatr (regression.R) and RobinCar2 (recorded)."""

import numpy as np
import pytest

import adaptrand as ar
from tests.parity.recorded import assert_agrees, assert_table_agrees, read_expected, read_input

CASES = read_expected("regression").fillna("")
KEYS = ["model", "arm", "groups", "clusters", "weights"]


@pytest.mark.parametrize(("case", "expected"), list(CASES.groupby(KEYS)), ids=lambda c: str(c)[:50])
def test_the_whole_table_is_estimatrs(case, expected):
    kind, options = case[0], {k: v for k, v in zip(KEYS[1:], case[1:], strict=True) if v}
    if kind == "lin":
        model = ar.FullSampleAdjustment.from_formula(
            "y ~ x + site", read_input("schools"), **options
        )
        results = model.fit(cov_type="CR2" if "clusters" in options else "HC2", use_t=True)
    else:
        model = ar.DifferenceInMeans.from_formula("y ~ 1", read_input("schools"), **options)
        results = model.fit(use_t=True)
    assert_table_agrees(results, expected)
    assert_agrees(results.tidy()["df"], expected["df"])


@pytest.mark.parametrize("terms", ["x", "x + sex * site"])
def test_superpopulation_means_and_covariance_are_robincars(terms):
    expected = read_expected("robincar").query("model == @terms").groupby("quantity")["value"]
    model = ar.FullSampleAdjustment.from_formula(f"y ~ {terms}", read_input("robincar"), arm="arm")
    results = model.fit("means", cov_type="superpopulation")
    np.testing.assert_allclose(results.params, expected.get_group("mean"), rtol=1e-10)
    np.testing.assert_allclose(results.cov_params().stack(), expected.get_group("cov"), rtol=1e-9)


@pytest.mark.parametrize(
    ("case", "expected"), list(CASES.query("groups != ''").groupby(KEYS)), ids=lambda c: str(c)[:50]
)
def test_strata_without_covariates_give_estimatrs_blocked_difference(case, expected):
    names = ["arm", "strata", "clusters", "weights"]
    options = {name: column for name, column in zip(names, case[1:], strict=True) if column}
    data = read_input("schools")
    explicit = ar.FullSampleAdjustment.from_formula("y ~ 1", data, **options).fit(use_t=True)
    assert_table_agrees(explicit, expected)
    # The front door's degrees of freedom are Satterthwaite's. Left to itself, it would not take
    # estimatr's estimate for pairs of unequal clusters, which is biased.
    advised = ar.model("y ~ 1", data, rescale="stratum", **options).fit()
    assert_agrees(advised.params, expected["estimate"])
    assert_agrees(advised.bse, expected["std_error"])


ANCOVA = read_expected("ancova").fillna("").groupby(["arm", "clusters", "weights"])


@pytest.mark.parametrize(("case", "expected"), list(ANCOVA), ids=lambda c: str(c)[:50])
def test_common_slopes_give_lm_robust(case, expected):
    options = {k: v for k, v in zip(["arm", "clusters", "weights"], case, strict=True) if v}
    model = ar.FullSampleAdjustment.from_formula(
        "y ~ x + site", read_input("schools"), interact=False, **options
    )
    if "clusters" not in options:
        assert_table_agrees(model.fit(cov_type="HC2", use_t=True), expected)
        return
    results = model.fit(use_t=True)
    assert_agrees(results.params, expected["estimate"])
    assert_agrees(results.bse, expected["std_error"])
    # Ours leave out the covariance that the shared slopes put between two arms' means.
    np.testing.assert_allclose(results.tidy()["df"], expected["df"], rtol=0.03)


@pytest.mark.parametrize("row", list(read_expected("glm").itertuples()), ids=lambda row: row.model)
def test_standardised_glms_are_robincars(row):
    terms = "x1 + x2 + site" if "site" in row.model else "x1 + x2"
    options = {"arm": "arm", "family": row.family, "interact": "*" in row.model}
    model = ar.model(f"{row.outcome} ~ {terms}", read_input("trial"), **options)

    means = model.fit("means", cov_type="superpopulation")
    np.testing.assert_allclose(means.params, [row.mean_control, row.mean_drug], rtol=1e-9)
    cov = [[row.var_control, row.cov], [row.cov, row.var_drug]]
    np.testing.assert_allclose(means.cov_params(), cov, rtol=1e-9)
    effects = {
        "difference": (row.diff, row.diff_se),
        "log-ratio": (row.log_ratio, row.log_ratio_se),
    }
    if row.family == "binomial":
        effects["log-odds-ratio"] = row.log_or, row.log_or_se
    for effect, expected in effects.items():
        results = model.fit(cov_type="superpopulation", effect=effect)
        np.testing.assert_allclose([results.params.item(), results.bse.item()], expected, rtol=1e-9)
