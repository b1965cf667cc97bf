import numpy as np
import pytest

import adaptrand as ar
from tests.parity.recorded import read_expected

PLANS = [looks for _, looks in read_expected("boundaries").groupby("plan")]


@pytest.mark.parametrize("rpact", PLANS, ids=range(len(PLANS)))
def test_boundaries_agree_with_rpact(rpact):
    spending, sided, alpha = rpact.iloc[0][["spending", "sided", "alpha"]]
    ours = ar.InterimPlan(
        rpact["n"],
        alpha=alpha,
        alternative="two-sided" if sided == 2 else "greater",
        spending=spending if spending[0].isalpha() else float(spending),
    ).boundaries
    np.testing.assert_allclose(ours["boundary"], rpact["boundary"], rtol=0, atol=1e-4)
    np.testing.assert_allclose(ours["alpha.spent"], rpact["spent"], rtol=0, atol=1e-7)
