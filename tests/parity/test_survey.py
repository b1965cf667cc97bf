"""Agreement with R's survey on a three-arm experiment; survey.R wrote the expected values."""

import pytest

import adaptrand as ar
from tests.parity.recorded import (
    assert_agrees,
    assert_table_agrees,
    read_expected,
    read_input,
    share_of_block,
)

SETTINGS = ["model", "cov_type", "grouped", "weighted"]


def each_case_of(name):
    cases = [
        pytest.param(
            rows,
            id="-".join(
                [model, cov_type] + ["grouped"] * int(grouped) + ["weighted"] * int(weighted)
            ),
        )
        for (model, cov_type, grouped, weighted), rows in read_expected(name).groupby(SETTINGS)
    ]
    return pytest.mark.parametrize("expected", cases)


def fit_like(expected, **fit_options):
    model, cov_type, grouped, weighted = expected[SETTINGS].iloc[0]
    data = read_input("three_arms")
    options = {
        "groups": data["block"] if grouped else None,
        "weights": data["weight"] if weighted else None,
    }
    if model == "AIPW":
        options["predictions"] = {arm: data[f"m_{arm}"] for arm in "abc"}
    estimator = getattr(ar, model)(data["y"], data["arm"], share_of_block(data), **options)
    return estimator.fit(cov_type=cov_type, **fit_options)


@each_case_of("survey")
@pytest.mark.parametrize("contrast", ["means", "pairwise"])
def test_totals(expected, contrast):
    results = fit_like(expected, contrast=contrast, use_t=True)
    assert len(results.params) == 3
    assert_table_agrees(results, expected)
    assert_agrees(results.df_resid, expected["df"])


@each_case_of("survey_joint")
@pytest.mark.parametrize("contrast", [None, "pairwise"])
def test_joint_test_of_no_effect(expected, contrast):
    """The three pairwise contrasts have rank 2, so they must give the same test as two."""
    test = fit_like(expected, contrast=contrast).wald_test()
    assert_agrees(test.statistic, expected["statistic"].item())
    assert_agrees(test.pvalue, expected["p_value"].item())
