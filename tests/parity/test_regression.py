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
