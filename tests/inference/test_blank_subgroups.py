"""A subgroup that has no units, or lacks an arm, does not cost the others their results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import adaptrand as ar
from adaptrand import exceptions as ex

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::adaptrand.exceptions.SmallSubgroupWarning"),
]


def trial(n_arms, n=600):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"arm": rng.permutation(n) % n_arms, "x": rng.normal(size=n)})
    log["y"] = log["x"] + rng.normal(size=n)
    log["site"] = np.repeat(["north", "south"], n // 2)
    log["with_unused"] = pd.Categorical(log["site"], ["north", "south", "west"])
    return log


def test_pooling_three_arms_of_one_propensity_beside_an_unused_level():
    log = trial(3)
    settings = {"arm": "arm", "propensity": 1 / 3}
    expected = ar.IPW.from_formula("y ~ 1", log, by="site", **settings).fit(cov_type="pooled")
    whole = ar.IPW.from_formula("y ~ 1", log, by="with_unused", **settings)
    # Each chunk lacks one of the sites too.
    stream = ar.StreamingIPW("y ~ 1", arms=[0, 1, 2], by="with_unused", **settings)
    for model in whole, stream.update(log[:300]).update(log[300:]):
        assert_allclose(model.fit(cov_type="pooled").bse[:4], expected.bse)


def test_pooling_by_shares_beside_a_subgroup_that_lacks_an_arm():
    log = trial(2)
    log.loc[log.index[log["arm"] == 0][:3], "site"] = "west"

    def errors(rows):
        model = ar.IPW.from_formula("y ~ 1", rows, arm="arm", propensity="shares", by="site")
        return model.fit(cov_type="pooled").bse

    assert_allclose(errors(log), [*errors(log.query("site != 'west'")), np.nan])


def test_a_joint_test_beside_an_unused_level():
    def fit(by):
        model = ar.FullSampleAdjustment.from_formula("y ~ x", trial(2), arm="arm", by=by)
        return model.fit(cov_type="HC2-BM", use_t=True)

    results = fit("with_unused")
    assert_allclose(results.wald_test(np.eye(3)[:2]).pvalue, fit("site").wald_test().pvalue)
    with pytest.warns(ex.ZeroVarianceWarning):
        assert np.isnan(results.wald_test().pvalue)


def test_a_stray_outcome_in_a_subgroup_is_named_under_the_superpopulation_covariance():
    log = trial(2)
    log.loc[7, "y"] = 1000
    model = ar.FullSampleAdjustment.from_formula("y ~ x", log, arm="arm", by="site")
    with pytest.warns(ex.AdaptrandWarning) as caught:
        model.fit(cov_type="superpopulation")
    (dominant,) = (each for each in caught if each.category is ex.DominantUnitsWarning)
    assert "row 7" in str(dominant.message)
