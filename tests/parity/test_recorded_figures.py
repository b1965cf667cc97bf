"""Agreement with figures recorded once from R packages; README.md gives their provenance."""

import numpy as np
import pytest

import adaptrand as ar
from tests.parity.recorded import assert_agrees, read_input, share_of_block


def test_aipw_arm_means_agree_with_banditsci():
    log = read_input("bandit")
    model = ar.AIPW.from_formula(
        "y ~ 1", log, arm="arm", propensity=["p_a", "p_b", "p_c"], predictions=["m_a", "m_b", "m_c"]
    )
    results = model.fit("means", cov_type="score")
    assert_agrees(results.params, [1.32377166666667, 1.88374105555556, 1.70911183333333])

    # banditsCI's variance has divisor T, and ours T - 1.
    rescaled = results.bse * np.sqrt((len(log) - 1) / len(log))
    assert_agrees(rescaled, [0.190209015242792, 0.0759701267542132, 0.245140411362107])


@pytest.mark.parametrize(
    ("cov_type", "std_error"),
    [
        pytest.param("score-b", 0.198414948357443, id="blkvar"),
        pytest.param("score", 0.226826488336688, id="survey"),
    ],
)
def test_small_blocks_of_unequal_size(cov_type, std_error):
    data = read_input("small_blocks")
    model = ar.IPW(data["y"], data["arm"], share_of_block(data), groups=data["block"])
    results = model.fit(cov_type=cov_type)
    assert_agrees(results.params, 1.02048956597222)
    assert_agrees(results.bse, std_error)


@pytest.mark.parametrize(
    ("allocation", "means", "std_errors"),
    [
        (
            "constant",
            [1.26792418058492, 1.87711196831799, 1.60952545454545],
            [0.180873386153754, 0.0698009414952809, 0.23522367864367],
        ),
        (
            "two-point",
            [1.076628399580787, 1.8859125610495757, 1.4453893118304568],
            [0.1557071156651213, 0.0847651493609796, 0.24935216274251923],
        ),
    ],
)
def test_adaptive_weights(allocation, means, std_errors):
    results = ar.AdaptiveWeights.from_formula(
        "y ~ 1",
        read_input("bandit"),
        arm="arm",
        propensity=["p_a", "p_b", "p_c"],
        predictions=["m_a", "m_b", "m_c"],
        allocation=allocation,
    ).fit("means")
    assert_agrees(results.params, means)
    assert_agrees(results.bse, std_errors)
