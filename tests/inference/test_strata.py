"""``strata=``: covariates within strata of any size, and strata that lack an arm."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand import exceptions as ex

pytestmark = pytest.mark.filterwarnings("ignore::adaptrand.exceptions.DominantUnitsWarning")


def sites(counts, seed=0):
    """A simulated trial, in shuffled rows. ``counts`` has each site's units in each arm."""
    rng = np.random.default_rng(seed)
    rows = [(s, z) for s, own in enumerate(counts) for z, n in enumerate(own) for _ in range(n)]
    data = pd.DataFrame(rows, columns=["site", "arm"])
    data["x1"], data["x2"], noise = rng.normal(size=(3, len(data)))
    data["x1"] += data["site"] % 3
    data["y"] = data["site"] % 5 + data["arm"] * (1 + data["x2"]) + data["x1"] + noise
    return data.sample(frac=1, random_state=seed, ignore_index=True)


def adjusted(data, formula="y ~ x1 + x2", **options):
    return ar.FullSampleAdjustment.from_formula(formula, data, arm="arm", strata="site", **options)


def twin(data, interact=False, **fit):
    """The method in plain steps: regress with dummies, subtract, take the blocked difference."""
    by_site = data.groupby("site")
    share = data.groupby(["site", "arm"])["y"].transform("size") / by_site["y"].transform("size")
    arms = pd.get_dummies(data["arm"]).to_numpy(float)
    x = (data[["x1", "x2"]] - by_site[["x1", "x2"]].transform("mean")).to_numpy()
    if interact:  # the arms' slopes are about the centre of the weighted units
        weighted = data[["x1", "x2"]].div(share, axis=0).groupby(data["site"]).transform("sum")
        x = (
            data[["x1", "x2"]]
            - weighted.div((1 / share).groupby(data["site"]).transform("sum"), axis=0)
        ).to_numpy()
    slopes = np.hstack([x * arm[:, None] for arm in arms.T]) if interact else x
    table = np.hstack([slopes, arms[:, 1:], pd.get_dummies(data["site"]).to_numpy(float)])
    root = share.to_numpy() ** -0.5
    b = np.linalg.lstsq(table * root[:, None], data["y"] * root, rcond=None)[0]

    p = slopes.shape[1]
    f = len(data) - by_site.ngroups - (arms.shape[1] - 1)
    f *= np.mean(1 / share) ** 2 / np.mean(1 / share**2)
    return data["y"] - slopes @ b[:p], x @ b[:p].reshape(-1, 2).T, p, f


SHAPES = {
    "large, with unequal shares": [(20, 5), (6, 18), (10, 10)],
    "pairs": [(1, 1)] * 20,
    "one in four": [(3, 1)] * 12,
    "many small among large": [(1, 1)] * 5 + [(2, 1)] * 3 + [(6, 6)] * 2,
    "a few small": [(12, 12), (8, 4), (2, 1)],
    "three arms": [(1, 1, 1)] * 7 + [(4, 3, 5)] * 3,
}


@pytest.mark.parametrize("counts", SHAPES.values(), ids=SHAPES)
def test_it_is_the_blocked_difference_of_adjusted_outcomes_widened_for_the_slopes(counts):
    data = sites(counts)
    residuals, _, p, f = twin(data)
    blocked = ar.DifferenceInMeans(residuals, data["arm"], groups=data["site"])
    model = adjusted(data)
    assert list(model._covariances) == list(blocked._covariances)
    for cov_type in model._covariances:
        with warnings.catch_warnings(action="ignore", category=ex.FewDegreesWarning):
            ours = model.fit(cov_type=cov_type, use_t=True).tidy()
            plain = blocked.fit(cov_type=cov_type, use_t=True).tidy()
        factor = f / (f - p) * (1 + p / (f - p - 1))
        np.testing.assert_allclose(ours["estimate"], plain["estimate"], rtol=1e-10)
        np.testing.assert_allclose(ours["std.error"] ** 2, plain["std.error"] ** 2 * factor)
        np.testing.assert_allclose(ours["df"], plain["df"] * (f - p) / f)


def test_each_arm_may_have_its_own_slopes():
    data = sites(SHAPES["large, with unequal shares"])
    residuals, predictions, p, f = twin(data, interact=True)
    plain = ar.DifferenceInMeans(residuals, data["arm"], groups=data["site"]).fit("means")
    ours = adjusted(data, interact=True).fit("means")
    np.testing.assert_allclose(ours.params, plain.params + predictions.mean(axis=0), rtol=1e-10)
    np.testing.assert_allclose(ours.bse**2, plain.bse**2 * f / (f - p) * (1 + p / (f - p - 1)))


def test_without_covariates_it_is_unbiased_over_every_assignment():
    outcomes = np.random.default_rng(0).normal(size=(7, 2))
    site = np.repeat([0, 1, 2], [2, 2, 3])
    estimates = []
    for treated in product([0, 1], [2, 3], [4, 5, 6]):
        arm = np.isin(np.arange(7), treated).astype(int)
        model = ar.FullSampleAdjustment(outcomes[np.arange(7), arm], arm, strata=site)
        estimates.append(model.fit(use_t=True).params.item())
    assert np.mean(estimates) == pytest.approx(np.mean(outcomes[:, 1] - outcomes[:, 0]), abs=1e-12)


@given(st.integers(0, 99), st.floats(-1e6, 1e6), st.floats(1e-3, 1e3))
def test_effects_ignore_the_strata_levels_and_the_covariates_units(seed, shift, scale):
    data = sites(SHAPES["many small among large"], seed)
    moved = data.assign(y=data["y"] + shift * data["site"], x1=(data["x1"] + data["site"]) * scale)
    before, after = (adjusted(each).fit(use_t=True) for each in (data, moved))
    np.testing.assert_allclose(after.conf_int(), before.conf_int(), atol=1e-6)


def test_a_covariate_that_is_constant_in_strata_costs_nothing():
    data = sites(SHAPES["pairs"]).eval("size = site ** 2 / 7")
    with_it, without = (adjusted(data, f).fit(use_t=True) for f in ("y ~ x1 + size", "y ~ x1"))
    pd.testing.assert_frame_equal(with_it.tidy(), without.tidy())


def test_a_cluster_of_identical_units_counts_as_one_unit():
    data = sites(SHAPES["many small among large"]).assign(school=lambda d: d.index)
    pupils = data.loc[data.index.repeat(3)].reset_index(drop=True)
    ours = adjusted(pupils, clusters="school").fit(use_t=True).tidy()
    pd.testing.assert_frame_equal(ours, adjusted(data).fit(use_t=True).tidy())


def test_each_subgroup_is_its_own_fit():
    data = sites([(8, 8)] * 4).assign(old=lambda d: d.groupby(["site", "arm"]).cumcount() % 2)
    together = adjusted(data, by="old").fit(use_t=True)
    for level, own in data.groupby("old"):
        alone = adjusted(own).fit(use_t=True)
        np.testing.assert_allclose(together.conf_int().iloc[level], alone.conf_int().iloc[0])


def test_several_columns_are_crossed():
    data = sites([(4, 4)] * 6).eval("region = site // 2").eval("urban = site % 2")
    crossed = ar.model("y ~ x1", data, arm="arm", strata=["region", "urban"]).fit()
    pd.testing.assert_frame_equal(
        crossed.tidy(), ar.model("y ~ x1", data, arm="arm", strata="site").fit().tidy()
    )


class TestUnevenWeightsInSmallStrata:
    QUESTIONS = {  # noqa: RUF012
        "weights": {"weights": "w"},
        "clusters": {"clusters": "cluster"},
        "a policy": {"policies": {"nobody": 0, "rule": "heavy"}},
    }

    def pairs(self, question):
        """A pair has a light unit or cluster and a heavy one, and only the heavy one gains 1."""
        data = sites([(1, 1)] * 200).assign(cluster=lambda d: d.index)
        data["heavy"] = data.groupby("site").cumcount()
        data["w"] = 1 + 3 * data["heavy"]
        data["y"] = data["heavy"] * data["arm"] + data["x2"] / 10
        if question == "clusters":
            data = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
        return data, 0.5 if question == "a policy" else 0.8

    @pytest.mark.parametrize("question", QUESTIONS)
    def test_means_in_each_cell_are_biased_and_say_so(self, question):
        data, truth = self.pairs(question)
        options = self.QUESTIONS[question]
        blocked = ar.DifferenceInMeans.from_formula(
            "y ~ 1", data, arm="arm", groups="site", **options
        )
        for model in blocked, adjusted(data, **options):
            with pytest.warns(ex.SmallStrataWarning, match="rescale='arm'"):
                assert model.fit(use_t=True).conf_int().iloc[0, 1] < truth

    @pytest.mark.parametrize("question", QUESTIONS)
    @pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x1"])
    def test_the_front_door_rescales_over_the_arm(self, question, formula):
        data, truth = self.pairs(question)
        model = ar.model(formula, data, arm="arm", strata="site", **self.QUESTIONS[question])
        assert model.choice.options["rescale"] == "arm"
        results = model.fit()
        assert abs(results.params.item() - truth) < 4 * results.bse.item()

    def test_it_is_hajeks_estimator_with_the_variance_of_pairs(self):
        data, _ = self.pairs("weights")
        by_arm = data.eval("total = w * y").groupby("arm")[["total", "w"]].sum()
        means = by_arm["total"] / by_arm["w"]
        signed = (2 * data["arm"] - 1) * data["w"] * (data["y"] - data["arm"].map(means))
        by_pair = signed.groupby(data["site"]).sum() / data["w"].mean()
        results = adjusted(data, "y ~ 1", weights="w", rescale="arm").fit()
        assert results.params.item() == pytest.approx(means[1] - means[0])
        assert results.bse.item() == pytest.approx(by_pair.sem())


def test_diagnostics_need_no_covariates():
    results = adjusted(sites(SHAPES["a few small"]), "y ~ 1").fit()
    assert results.diagnostics().balance is None


class TestStrataThatLackAnArm:
    COUNTS = [(10, 10)] * 4 + [(1, 0), (0, 2), (1, 1), (2, 2)]

    def test_the_model_names_the_first(self):
        with pytest.raises(ex.InputError, match=r"stratum [45] \(first at row \d+\) has no unit"):
            adjusted(sites(self.COUNTS))

    def test_pooling_goes_by_size_and_not_by_arms(self):
        data = sites(self.COUNTS)
        results = ar.model("y ~ x1 + x2", data, arm="arm", strata="site").fit()
        by_hand = adjusted(data.replace({"site": {5: 4, 6: 4}})).fit(cov_type="hybrid", use_t=True)
        pd.testing.assert_frame_equal(results.tidy(), by_hand.tidy())
        assert "Pooled the smallest strata" in results.summary().extra_txt

    def test_a_pool_that_still_lacks_an_arm_takes_in_the_next_smallest(self):
        data = sites([(10, 10), (2, 2), (6, 6), (1, 0)])
        by_hand = adjusted(data.replace({"site": {3: 1}})).fit()
        pd.testing.assert_frame_equal(
            adjusted(data, incomplete="pool").fit().tidy(), by_hand.tidy()
        )

    def test_a_subgroup_is_pooled_apart(self):
        data = sites([(10, 10)] * 3 + [(2, 2)])
        data["old"] = (data.groupby(["site", "arm"]).cumcount() % 2 == 0) & (data["site"] < 3)
        data.loc[data.query("site == 3 and arm == 0").index[0], "old"] = True
        results = ar.model("y ~ 1", data, arm="arm", strata="site", by="old").fit()
        assert np.isfinite(results.conf_int()).all(axis=None)

    def test_small_strata_of_two_ratios_are_not_pooled(self):
        data = sites([(1, 3), (3, 1)] * 40).assign(old=lambda d: d["x2"] > -1)
        data["y"] = 5.0 * (data["site"] % 2) + data["x1"] / 1000
        with pytest.warns(ex.IncompleteStrataWarning, match="For old=(True|False): Left out"):
            model = ar.model("y ~ 1", data, arm="arm", strata="site", by="old")
        assert model.fit().params.abs().max() < 0.01

    def test_each_outcome_counts_only_its_own_gaps(self):
        data = sites([(40, 10), (10, 40), (3, 1)]).eval("other = y + x1")
        data.loc[data.eval("site == 2 and arm == 1"), "other"] = np.nan
        with pytest.warns(ex.IncompleteStrataWarning, match="Left out 3 of 103"):
            model = ar.model("y + other ~ 1", data, arm="arm", strata="site", missing="drop")
        assert "Dropped 1 units without other" in model.fit().summary().extra_txt

    def test_with_unequal_shares_a_small_one_is_left_out_with_a_warning(self):
        data = sites([(40, 10), (10, 40), (3, 0)])
        with pytest.warns(ex.IncompleteStrataWarning, match="Left out 3 of 103 units.*stratum 2"):
            results = ar.model("y ~ x1 + x2", data, arm="arm", strata="site").fit()
        by_hand = adjusted(data.query("site < 2")).fit(cov_type="hybrid", use_t=True)
        pd.testing.assert_frame_equal(results.tidy(), by_hand.tidy())
        assert "in strata that have every arm" in " ".join(str(results.summary()).split())

    @pytest.mark.parametrize("counts", [[(40, 10), (10, 40), (8, 0)], [(50, 50)] * 3 + [(25, 0)]])
    def test_a_large_one_is_refused(self, counts):
        with pytest.raises(ex.InputError, match=r"stratum [23] .*incomplete='drop'"):
            ar.model("y ~ 1", sites(counts), arm="arm", strata="site")

    def test_stated_chances_that_differ_rule_out_pooling(self):
        data = sites([(5, 5)] * 3 + [(2, 0)] * 2).assign(p=lambda d: 0.5 - 0.1 * (d["site"] > 2))
        options = {"arm": "arm", "strata": "site", "propensity": {1: "p"}}
        with pytest.raises(ex.InputError, match="Every stratum needs every arm"):
            ar.model("y ~ 1", data, **options)

    def test_strata_that_are_clusters_are_told_so(self):
        with pytest.raises(ex.InputError, match="pass them as clusters="):
            ar.model("y ~ 1", sites([(2, 0), (0, 2)] * 5), arm="arm", strata="site")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x1 + x2 + I(x1**2) + I(x2**2)"}, "4 degrees of freedom, too few for 4"),
        ({"formula": "y ~ tell"}, "'tell', one tells the arms apart"),
        ({"rescale": "overall"}, "rescale: 'overall' is unknown"),
        ({"incomplete": "merge"}, "incomplete: 'merge' is unknown"),
        ({"clusters": "site"}, "in different arms"),
        ({"learner": object()}, "learner cannot go with strata="),
    ],
)
def test_bad_input(options, message):
    data = sites(SHAPES["pairs"][:5]).eval("tell = site + 2.5 * arm")
    with pytest.raises(ValueError, match=message):
        adjusted(data, **options)


def test_a_missing_stratum_is_named():
    data = sites(SHAPES["pairs"]).astype({"site": float})
    data.loc[3, "site"] = np.nan
    with pytest.raises(ex.InputError, match="strata is missing at row 3"):
        adjusted(data)
