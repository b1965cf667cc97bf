"""Units and clusters that are alone in their stratum and arm, and degrees of freedom."""

import pickle
import warnings
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import adaptrand as ar
from adaptrand.exceptions import FewDegreesWarning
from tests.parity.recorded import read_input


def strata(counts, seed=0):
    """Simulated units, given each site's numbers in the two arms."""
    rng = np.random.default_rng(seed)
    rows = [(site, z) for site, own in enumerate(counts) for z in (0, 1) for _ in range(own[z])]
    data = pd.DataFrame(rows, columns=["site", "arm"])
    data["x"], data["u"] = rng.normal(size=(2, len(data)))
    return data.assign(y=data["site"] + data["x"] + data["u"] * (1 + data["arm"]), unit=data.index)


def blocked(data, formula="y ~ 1", **options):
    return ar.DifferenceInMeans.from_formula(formula, data, arm="arm", groups="site", **options)


def satterthwaite(variances, degrees):
    return np.sum(variances) ** 2 / np.sum(np.square(variances) / degrees)


def least_squares(data, terms):
    """For each arm: its rows, the loads of its mean, and the maker of its residuals."""
    x = np.column_stack([np.ones(len(data)), pd.get_dummies(data[terms], drop_first=True)])
    for rows in data.groupby("arm").indices.values():
        inverse = np.linalg.pinv(x[rows].astype(float))
        yield rows, x.mean(axis=0) @ inverse, np.eye(len(rows)) - x[rows] @ inverse


def test_a_unit_of_leverage_one_borrows_its_arms_variance():
    data = strata([(1, 1), (1, 2), (2, 1), (6, 5), (4, 7)]).astype({"site": str})
    variance = 0
    for rows, loads, maker in least_squares(data, ["x", "site"]):
        residuals, free = maker @ data["y"][rows], maker.diagonal() > 1e-9
        assert (~free).sum() == 2
        variance += np.sum((loads * residuals)[free] ** 2 / maker.diagonal()[free])
        variance += np.sum(loads[~free] ** 2) * (residuals @ residuals) / maker.trace()
    regression = {"formula": "y ~ x + site", "data": data, "arm": "arm"}
    of_units = ar.FullSampleAdjustment.from_formula(**regression)
    of_clusters = ar.FullSampleAdjustment.from_formula(**regression, clusters="unit")
    for results in of_units.fit(cov_type="HC2"), of_units.fit(cov_type="HC2-BM"), of_clusters.fit():
        assert results.bse.item() ** 2 == pytest.approx(variance)


def test_a_lone_cluster_borrows_the_variance_of_cluster_means():
    schools = strata([(1, 1), (1, 2), (6, 5), (4, 7)])
    pupils = schools.loc[schools.index.repeat(4)].reset_index(drop=True)
    pupils["y"] += np.tile([-3, 1, 0, 2], len(schools))
    fit = lambda data, **given: ar.FullSampleAdjustment.from_formula(  # noqa: E731
        "y ~ C(site)", data, arm="arm", **given
    )
    expected = fit(schools).fit(cov_type="HC2-BM", use_t=True).tidy()
    pd.testing.assert_frame_equal(fit(pupils, clusters="unit").fit(use_t=True).tidy(), expected)


def test_clusters_that_the_covariates_fit_exactly_are_refused():
    data = strata([(4, 4)] * 8)
    model = ar.FullSampleAdjustment.from_formula("y ~ C(site)", data, arm="arm", clusters="site")
    with pytest.raises(ValueError, match="fit the mean of every cluster.*leave out clusters="):
        model.fit()


@pytest.mark.parametrize("weights", [None, "w"])
def test_bell_and_mccaffreys_degrees_are_those_of_clusters_of_one(weights):
    """CR2's are estimatr's. With weights its standard error is not HC2's, so they are near."""
    data = read_input("schools").assign(unit=lambda d: d.index)
    given = {"formula": "y ~ x + site", "data": data, "arm": "three", "weights": weights}
    model = ar.FullSampleAdjustment.from_formula(**given)
    found = model.fit(cov_type="HC2-BM", use_t=True).tidy()
    expected = ar.FullSampleAdjustment.from_formula(**given, clusters="unit").fit(use_t=True).tidy()
    np.testing.assert_allclose(found["df"], expected["df"], rtol=0.05 if weights else 1e-10)
    np.testing.assert_array_equal(found["std.error"], model.fit(cov_type="HC2").bse)


def test_hc2_warns_of_a_small_arm_and_its_remedy_is_quiet():
    data = strata([(50, 9)])
    model = ar.FullSampleAdjustment.from_formula("y ~ x", data, arm="arm")
    with pytest.warns(FewDegreesWarning, match="cov_type='HC2-BM'"):
        plain = model.fit(cov_type="HC2", use_t=True)
    with warnings.catch_warnings(action="error"):
        careful = model.fit(cov_type="HC2-BM", use_t=True)
    assert plain.df_resid == 55
    forms = [maker * (a / np.sqrt(maker.diagonal())) for _, a, maker in least_squares(data, ["x"])]
    p = linalg.block_diag(*(form.T @ form for form in forms))
    assert careful.df_resid == pytest.approx(p.trace() ** 2 / (p @ p).trace())


def test_the_degrees_of_a_difference_between_subgroups_that_share_clusters():
    data = read_input("schools").rename(columns={"by_school": "arm"})
    data = data[data["site"] != "w"].reset_index(drop=True)
    model = ar.FullSampleAdjustment.from_formula(
        "y ~ x", data, arm="arm", clusters="school", by="site"
    )
    forms = []
    for _, part in data.groupby("site"):
        for rows, loads, maker in least_squares(part, ["x"]):
            form = np.zeros((len(rows), data["school"].max() + 1))
            for school, own in part.iloc[rows].groupby("school").indices.items():
                root = np.linalg.inv(linalg.sqrtm(maker[np.ix_(own, own)]))
                form[:, school] = loads[own] @ root @ maker[own]
            forms.append(form.T @ form)
    p = sum(forms)
    test = model.fit(use_t=True).t_test([1, -1])
    assert np.ravel(test.df_denom)[0] == pytest.approx(p.trace() ** 2 / (p @ p).trace())


def test_unequal_clusters_count_by_their_squared_sizes_if_their_units_move_together():
    sizes = np.array([2, 3, 5, 20, 4, 4, 6, 30])
    cluster = np.repeat(np.arange(8), sizes)
    y = np.random.default_rng(0).normal(size=8)[cluster] * np.where(sizes > 10, 0.1, 1)[cluster]
    model = ar.DifferenceInMeans(y, cluster // 4, clusters=cluster)
    with pytest.warns(FewDegreesWarning, match="CR2-IK"):
        plain = model.fit(use_t=True)
    shares = sizes.reshape(2, 4) / sizes.reshape(2, 4).sum(axis=1, keepdims=True)
    careful = model.fit(cov_type="CR2-IK", use_t=True)
    assert careful.df_resid == pytest.approx(satterthwaite(shares**2, 1 - shares))
    assert careful.bse.item() == plain.bse.item()


def test_a_few_small_strata_borrow_and_the_others_keep_neymans_variance():
    data = strata([(30, 28), (6, 5), (1, 2), (3, 1)])
    cells = data.groupby(["arm", "site"])["y"].agg(["size", "var"])
    variances = []
    for _, arm in cells.groupby("arm"):
        pooled = np.nansum(arm["var"] * (arm["size"] - 1)) / (arm["size"] - 1).sum()
        shares = data["site"].value_counts(normalize=True).sort_index().to_numpy()
        variances.append(np.sum(shares**2 * arm["var"].fillna(pooled) / arm["size"]))
    results = blocked(data).fit(use_t=True)
    assert results.cov_type == "hybrid"
    assert results.bse.item() ** 2 == pytest.approx(sum(variances))
    assert 30 < results.df_resid <= len(data) - 8


def test_many_small_strata_have_blkvars_variance_beside_a_large_ones():
    small = read_input("small_blocks").rename(columns={"block": "site"})[["site", "arm", "y"]]
    large = strata([(12, 9)]).assign(site=-1)[list(small)]
    welch = ar.DifferenceInMeans(large["y"], large["arm"]).fit(use_t=True)
    shares = np.array([len(small), len(large)]) / (len(small) + len(large))
    variances = (shares * [0.198414948357443, welch.bse.item()]) ** 2
    results = blocked(pd.concat([small, large], ignore_index=True)).fit(use_t=True)
    results = pickle.loads(pickle.dumps(results))
    assert results.bse.item() ** 2 == pytest.approx(variances.sum(), rel=1e-10)
    sizes = small["site"].value_counts()
    degrees = [satterthwaite(sizes, 1) - 1, welch.df_resid]
    assert results.df_resid == pytest.approx(satterthwaite(variances, degrees))


@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.ZeroVarianceWarning")
def test_the_hybrid_variance_is_unbiased_over_every_assignment():
    data = strata([(1, 1)] * 5 + [(2, 1), (2, 2)])
    choices = [combinations(own.index, own["arm"].sum()) for _, own in data.groupby("site")]
    fits = []
    for treated in product(*choices):
        arm = data.index.isin(np.concatenate(treated))
        results = ar.DifferenceInMeans(data["y"] + 3 * arm, arm, groups=data["site"]).fit()
        fits.append((results.params.item(), results.bse.item() ** 2))
    estimates, variances = np.transpose(fits)
    assert estimates.mean() == pytest.approx(3)
    assert variances.mean() == pytest.approx(estimates.var())


def test_the_variance_across_all_blocks_can_still_be_asked_for():
    data = strata([(30, 28), (6, 5), (1, 2), (3, 1)])
    expected = ar.IPW(data["y"], data["arm"], "shares", groups=data["site"]).fit(use_t=True)
    found = blocked(data).fit(cov_type="score", use_t=True)
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())


COUNTS = st.lists(st.tuples(st.integers(1, 4), st.integers(1, 4)), min_size=1, max_size=9).filter(
    lambda counts: np.sum(counts, axis=0).min() > 1
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(COUNTS, COUNTS, st.sampled_from([{}, {"weights": "w"}, {"clusters": "unit"}, {"per": "w"}]))
def test_a_subgroups_row_is_its_own_fit(first, second, options):
    parts = [strata(first, 1).assign(band="a"), strata(second, 2).assign(band="b")]
    data = pd.concat(parts, ignore_index=True).assign(unit=lambda d: d.index)
    data["w"] = 1 + data["u"] ** 2
    together = blocked(data, by="band", **options).fit(use_t=True).tidy()
    alone = [blocked(own, **options).fit(use_t=True).tidy() for _, own in data.groupby("band")]
    np.testing.assert_allclose(together.iloc[:, 1:], pd.concat(alone).iloc[:, 1:], rtol=1e-7)


@pytest.mark.parametrize("counts", [[(9, 8), (1, 2), (3, 1)], [(9, 8)] + [(1, 2), (1, 1)] * 4])
def test_two_outcomes_covariance_is_that_of_their_sum(counts):
    data = strata(counts)
    joint = blocked(data, "y + u ~ 1").fit().cov_params().to_numpy()
    assert joint.sum() == pytest.approx(blocked(data, "I(y + u) ~ 1").fit().bse.item() ** 2)


def test_superpopulation_covariance_of_outcomes_with_their_own_gaps():
    """Means over n and m units, of which k are shared, covary as k / (n m)."""
    data = strata([(60, 60)]).sample(frac=1, random_state=0, ignore_index=True)
    data["first"] = (data["x"] * data["arm"]).mask(data.index < 20)
    data["second"] = (3 * data["x"] * data["arm"]).mask(data.index >= 70)
    model = ar.FullSampleAdjustment.from_formula(
        "first + second ~ x", data, arm="arm", missing="drop"
    )
    shared = data[20:70]
    spread, treated = shared["x"].var(), shared["x"][shared["arm"] == 1].var()
    counts = [data["arm"][data[name].notna()].sum() for name in ("first", "second")]
    of_residuals = (spread - treated) * shared["arm"].sum() / np.prod(counts)
    of_predictions = (2 * treated - spread) * 50 / (100 * 70)
    cov = model.fit(cov_type="superpopulation").cov_params()
    assert cov.iloc[0, 1] == pytest.approx(3 * (of_residuals + of_predictions))


@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning")
@pytest.mark.parametrize("spread", np.geomspace(1e-2, 3e-6, 12))
def test_a_leverage_of_nearly_one_keeps_its_few_degrees_of_freedom(spread):
    """One treated unit all but sets the slope, and the traces are differences of huge numbers."""
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(1, 1, 40), spread * rng.normal(size=7), [1]])
    arm = np.repeat([0, 1], [40, 8])
    fit = ar.FullSampleAdjustment(rng.normal(size=48), arm, x).fit(cov_type="HC2-BM", use_t=True)

    centred = x - x.mean()
    design = np.column_stack([np.ones(48), arm, centred, arm * centred])
    loads = np.linalg.pinv(design)[1]
    residual_basis = np.linalg.svd(design)[0][:, 4:]
    scaled = residual_basis * (loads / np.linalg.norm(residual_basis, axis=1))[:, None]
    form = scaled.T @ scaled
    exact = np.trace(form) ** 2 / np.sum(form**2)
    assert 1 <= fit.df_resid <= exact * (1 + 1e-6)
