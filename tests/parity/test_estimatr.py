"""Agreement with R's estimatr; estimatr.R wrote the expected values."""

import pytest

import adaptrand as ar
from tests.parity.recorded import (
    assert_agrees,
    assert_table_agrees,
    read_expected,
    read_input,
    share_of_block,
)


def estimatr(case):
    table = read_expected("estimatr")
    return table[table["case"] == case]


def blocked_model(name):
    data = read_input(name)
    return ar.IPW(data["y"], data["arm"], share_of_block(data), groups=data["block"])


def test_horvitz_thompson_with_unequal_probabilities():
    data, expected = read_input("coin_flips"), estimatr("coin_flips")
    results = ar.IPW.from_formula("y ~ 1", data, arm="arm", propensity={1: "p_treated"}).fit()
    assert_agrees(results.params, expected["estimate"])

    # For independent draws estimatr's bound sums the squared scores about 0; we centre them.
    n = len(data)
    uncentred_variance = ((n - 1) * results.bse**2 + results.params**2) / n
    assert_agrees(uncentred_variance**0.5, expected["std_error"])


def test_horvitz_thompson_estimate_in_blocks():
    assert_agrees(blocked_model("blocks").fit().params, estimatr("blocks_ht")["estimate"])


@pytest.mark.parametrize(
    ("case", "cov_type"),
    [
        ("pairs", "score"),
        ("pairs", "score-b"),  # with groups of one size, every b_t is 1 / (T - 1)
        ("cluster_pairs", "score"),
        ("blocks", "within"),
    ],
)
def test_blocked_difference_in_means(case, cov_type):
    results = blocked_model(case).fit(cov_type=cov_type, use_t=True)
    assert_table_agrees(results, estimatr(case))
    assert results.df_resid == estimatr(case)["df"].item()


def test_unblocked_difference_in_means_has_welch_degrees_of_freedom():
    data = read_input("unblocked").query("arm != 'c'")
    results = ar.IPW(data["y"], data["arm"], share_of_block(data)).fit(
        cov_type="within", use_t=True
    )
    expected = estimatr("unblocked").query("term == 'b vs a'")
    assert_table_agrees(results, expected)
    assert_agrees(results.df_resid, expected["df"].item())


def test_each_pair_of_three_arms_has_its_own_welch_interval():
    data = read_input("unblocked")
    model = ar.IPW(data["y"], data["arm"], share_of_block(data))
    results = model.fit("pairwise", cov_type="within", use_t=True)
    assert len(results.params) == 3
    assert_table_agrees(results, estimatr("unblocked"))


def test_difference_in_means():
    model = ar.DifferenceInMeans.from_formula("y ~ 1", read_input("unblocked"), arm="arm")
    assert_table_agrees(model.fit("pairwise", use_t=True), estimatr("unblocked"))


@pytest.mark.parametrize(
    ("covariates", "expected"), list(read_expected("lm_lin").groupby("covariates"))
)
def test_full_sample_ols_is_lm_lin(covariates, expected):
    data = read_input("covariates")
    results = ar.FullSampleAdjustment.from_formula(f"y ~ {covariates}", data, arm="arm").fit()
    assert_agrees(results.params[expected["term"]], expected["estimate"])
