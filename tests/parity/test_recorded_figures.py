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
