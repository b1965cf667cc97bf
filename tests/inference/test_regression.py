"""Regression and differences in means, under designs, clusters and gaps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import adaptrand as ar
from adaptrand.exceptions import FewGroupsWarning, OverfittingWarning, VaryingPropensityWarning
from tests.parity.recorded import read_input


def trial(design, n=120):
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"x": rng.normal(size=n), "site": rng.choice(list("nsw"), n)})
    outcomes = data[["x"]].to_numpy() + rng.normal(size=(n, 2))
    blocks = np.arange(n) // 8 if isinstance(design, ar.designs.SequentialRerandomization) else None
    return data.join(design.assign(data, groups=blocks, rng=1, outcomes=outcomes))


@pytest.mark.parametrize(
    "design",
    [
        ar.designs.PocockSimon(covariates=["site"]),
        ar.designs.PermutedBlocks(covariates=["site"]),
        ar.designs.SequentialRerandomization(best=7, covariates=["x"]),
    ],
)
def test_a_balancing_design_is_stated_and_changes_nothing(design):
    data = trial(design)
    for kind, formula in (ar.FullSampleAdjustment, "y ~ x + site"), (ar.DifferenceInMeans, "y ~ 1"):
        blocks = (
            {"groups": "group"} if isinstance(design, ar.designs.SequentialRerandomization) else {}
        )
        results = kind.from_formula(formula, data, arm="arm", propensity=design, **blocks).fit()
        assert "reads no outcome" in " ".join(str(results.summary()).split())
        if kind is ar.FullSampleAdjustment or not blocks:
            plain = kind.from_formula(formula, data, arm="arm").fit()
            pd.testing.assert_frame_equal(results.tidy(), plain.tidy())


def test_blocks_are_kept_beside_a_design_that_has_none():
    design = ar.designs.PocockSimon(covariates=["site"])
    fit = lambda **given: ar.DifferenceInMeans.from_formula(  # noqa: E731
        "y ~ 1", trial(design), arm="arm", groups="site", **given
    ).fit()
    pd.testing.assert_frame_equal(fit(propensity=design).tidy(), fit().tidy())


def test_a_bandit_and_unequal_chances_still_warn():
    design = ar.designs.EpsilonGreedy()
    with pytest.warns(VaryingPropensityWarning):
        ar.FullSampleAdjustment.from_formula("y ~ x", trial(design), arm="arm", propensity=design)
    data = trial(ar.designs.Bernoulli())
    given = {"arm": "arm", "propensity": {1: np.where(data["site"] == "n", 0.4, 0.6)}}
    with pytest.warns(VaryingPropensityWarning):
        ar.DifferenceInMeans.from_formula("y ~ 1", data, **given)
    ar.DifferenceInMeans.from_formula("y ~ 1", data, groups="site", **given)


def test_hc2_is_the_remedy_for_few_units():
    data = trial(ar.designs.PermutedBlocks(covariates=()), 40)
    model = ar.FullSampleAdjustment.from_formula("y ~ x + site", data, arm="arm")
    with pytest.warns(OverfittingWarning, match="HC2"):
        plain = model.fit()
    assert (model.fit(cov_type="HC2", use_t=True).bse > plain.bse).all()


def test_filling_is_the_missingness_indicator_method():
    data = trial(ar.designs.Bernoulli())
    data.loc[::5, "x"] = np.nan
    fit = lambda terms, **given: ar.FullSampleAdjustment.from_formula(  # noqa: E731
        f"y ~ {terms}", data.assign(z=data["x"].fillna(9), gap=data["x"].isna()), arm="arm", **given
    ).fit(cov_type="HC2")
    pd.testing.assert_frame_equal(fit("x", missing_exog="fill").tidy(), fit("z + gap").tidy())


def test_the_joint_test_with_clusters_is_the_approximate_hotelling_test():
    data = read_input("schools")
    model = ar.FullSampleAdjustment.from_formula("y ~ x", data, arm="three", clusters="street")
    results = pickle.loads(pickle.dumps(model.fit(use_t=True)))
    arms = pd.get_dummies(data["three"]).to_numpy(float)
    x = np.hstack([arms, arms * (data[["x"]] - data["x"].mean()).to_numpy()])
    maker = np.eye(len(x)) - x @ np.linalg.pinv(x)
    loads = np.array([[-1, 1, 0, 0, 0, 0], [-1, 0, 1, 0, 0, 0]]) @ np.linalg.pinv(x)
    loads = np.linalg.inv(linalg.sqrtm(loads @ loads.T)) @ loads
    p = np.array(
        [
            loads[:, g] @ np.linalg.inv(linalg.sqrtm(maker[np.ix_(g, g)])) @ maker[g]
            for g in data.groupby("street").indices.values()
        ]
    )
    inner = np.einsum("gsi,hti->gsht", p, p)
    eta = 6 / (np.einsum("gsht,gths", inner, inner) + np.einsum("gshs,gtht", inner, inner))
    test = results.wald_test()
    assert test.df_denom == pytest.approx(eta - 1)
    wald = results.wald_test(use_f=False).statistic
    assert test.statistic == pytest.approx(wald * (eta - 1) / eta / 2)
    with pytest.warns(FewGroupsWarning, match="25 clusters"):
        model.fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arm": "by_unit", "clusters": "school"}, "in different arms"),
        ({"arm": "by_school", "groups": "school"}, "pass them as clusters"),
        ({"arm": "by_school", "clusters": "by_school"}, "two clusters"),
    ],
)
def test_clusters_that_cannot_be(options, message):
    with pytest.raises(ValueError, match=message):
        ar.DifferenceInMeans.from_formula("y ~ 1", read_input("schools"), **options)
