"""Input that would give a believable wrong number if it were taken at its word."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.oneway import anova_oneway

import adaptrand as ar

DATA = pd.DataFrame({"y": [1.0, 4, -2, 5], "arm": [0, 1, 0, 1], "prob_0": 0.3, "prob_1": 0.7})


def test_listed_columns_in_the_wrong_order_are_refused():
    ar.IPW.from_formula("y ~ 1", DATA, arm="arm", propensity=["prob_0", "prob_1"])
    with pytest.raises(ValueError, match="arms come in the order"):
        ar.IPW.from_formula("y ~ 1", DATA, arm="arm", propensity=["prob_1", "prob_0"])


@pytest.mark.filterwarnings("ignore:invalid value")
def test_an_undefined_transform_is_not_dropped_as_missing():
    with pytest.raises(ValueError, match="undefined at row 2"):
        ar.IPW.from_formula("np.log(y) ~ 1", DATA, arm="arm", propensity=0.5, missing="drop")


@pytest.mark.parametrize("reference", [0, 1, 2])
def test_the_joint_test_in_one_group_is_welchs_whatever_the_reference(reference):
    rng = np.random.default_rng(0)
    arm = rng.permutation(np.repeat([0, 1, 2], [6, 10, 20]))
    y = rng.normal(arm / 2, 3 - arm)
    model = ar.IPW(y, arm, np.bincount(arm)[arm] / len(arm))
    test = model.fit(reference=reference, cov_type="within", use_t=True).wald_test()
    assert test.pvalue == pytest.approx(anova_oneway(y, arm, use_var="unequal").pvalue, rel=1e-10)
