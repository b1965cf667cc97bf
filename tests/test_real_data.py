"""Three real experiments, against figures computed without this package.

- ACTG 175 (Hammer et al. 1996), as shipped in the R package speff2trial.
- Tennessee STAR (Tennessee State Department of Education), as shipped in the R package AER.
- The Open Bandit Dataset (ZOZO; Saito et al. 2020).

Differences in means come from R's estimatr; the rest from a plain transcription of the formulas.
"""

import numpy as np
import pytest

import adaptrand as ar
from adaptrand.exceptions import AdaptrandWarning, IncompleteStrataWarning
from tests.real_data import load

STAR_ESTIMATR = (16.199176879, 2.1824103137)


def assert_effect(results, estimate, std_error):
    # Ten significant digits were recorded, so rounding alone accounts for up to 5e-10.
    assert results.params.item() == pytest.approx(estimate, rel=5e-10, abs=0)
    assert results.bse.item() == pytest.approx(std_error, rel=5e-10, abs=0)


class TestActg175:
    @pytest.fixture
    def trial(self):
        return load("actg175")

    def test_ipw(self, trial):
        model = ar.IPW.from_formula("cd420 ~ 1", trial, arm="treat", propensity={1: 0.75})
        assert_effect(model.fit(), 49.19557426, 18.60525565)

    def test_running_mean_started_at_zero(self, trial):
        model = ar.AIPW(trial["cd420"], trial["treat"], {1: 0.75}, start=0)
        assert_effect(model.fit(), 47.89324214, 6.773162483)

    def test_running_mean_is_back_filled_by_default(self, trial):
        model = ar.AIPW.from_formula("cd420 ~ 1", trial, arm="treat", propensity={1: 0.75})
        assert_effect(model.fit(), 47.67669344, 6.766879262)

    def test_difference_in_means(self, trial):
        model = ar.IPW(trial["cd420"], trial["treat"], {1: trial["treat"].mean()})
        assert_effect(model.fit(cov_type="within"), 46.810497775, 6.7601968378)

    def test_missing_outcomes_are_dropped_only_on_request(self, trial):
        columns = (trial["cd496"], trial["arms"], 0.25)
        with pytest.raises(ValueError, match="missing"):
            ar.IPW(*columns)
        assert ar.IPW(*columns, missing="drop").fit().nobs == 2139 - 797


class TestStar:
    @pytest.fixture
    def pupils(self):
        """Pupils with a score in a small or regular class, with their school's arm shares."""
        pupils = load("star").dropna(subset="score").query("stark != 'regular+aide'")
        is_small = pupils["stark"] == "small"
        return pupils.assign(p_small=is_small.groupby(pupils["schoolidk"]).transform("mean"))

    @staticmethod
    def fit(pupils):
        model = ar.IPW.from_formula(
            "score ~ 1", pupils, arm="stark", propensity={"small": "p_small"}, groups="schoolidk"
        )
        return model.fit(cov_type="within")

    def test_blocked_difference_in_means(self, pupils):
        results = self.fit(pupils.query("schoolidk != 14"))
        assert_effect(results, *STAR_ESTIMATR)
        assert list(results.params.index) == ["small vs regular"]
        assert results.nobs == 3730

    def test_school_without_a_regular_class_is_refused(self, pupils):
        with pytest.raises(ValueError, match="regular"):
            self.fit(pupils)


class TestOpenBandit:
    @pytest.fixture
    def log(self):
        return load("open_bandit")

    @pytest.fixture
    def model(self, log):
        return ar.IPW.from_formula("click ~ 1", log, arm="item_id", propensity="propensity_score")

    def test_click_rate_of_a_uniform_policy(self, model):
        assert_effect(model.fit(np.full(34, 1 / 34)), 0.003008626327, 0.0007739354629)

    @pytest.mark.parametrize(
        ("normalize", "value"), [(False, 0.003008626327), (True, 0.003189423162)]
    )
    def test_the_same_as_a_policy(self, log, normalize, value):
        given = {"policies": {"uniform": np.full((len(log), 34), 1 / 34)}, "normalize": normalize}
        model = ar.IPW(log["click"], log["item_id"], log["propensity_score"], **given)
        assert model.fit().params["mean[uniform]"] == pytest.approx(value, rel=1e-9)

    def test_items_never_clicked_get_a_warning_and_no_p_value(self, log, model):
        never_clicked = (log.groupby("item_id")["click"].sum() == 0).to_numpy()
        assert never_clicked.sum() == 20
        with pytest.warns(AdaptrandWarning, match="variance"):
            p_values = model.fit("means").pvalues
        np.testing.assert_array_equal(p_values.isna(), never_clicked)


class TestOneCall:
    def test_actg_175(self):
        formula = "cd420 ~ cd40 + cd80 + age + wtkg + karnof + preanti + symptom"
        results = ar.model(formula, load("actg175"), arm="treat").fit()
        assert_effect(results, 49.458509961, 5.2024880869)

    def test_actg_175_with_every_arm_its_strata_and_gaps(self):
        options = {"arm": "arms", "strata": "strat", "missing": "drop"}
        results = ar.model("cd420 + cd496 ~ cd40 + zprior", load("actg175"), **options).fit()
        assert len(results.params) == 6
        assert (results.pvalues < 0.001).all()

    def test_star_leaves_out_the_school_without_a_regular_class(self):
        star = load("star").query("stark != 'regular+aide'")
        with pytest.warns(IncompleteStrataWarning, match="stratum 14 .* arm 'regular'"):
            model = ar.model("score ~ 1", star, arm="stark", strata="schoolidk", missing="drop")
        assert_effect(model.fit(), *STAR_ESTIMATR)

    def test_star_by_subgroup_is_each_subgroups_own_fit(self):
        star = load("star").dropna(subset="lunchk")
        options = {"arm": "stark", "strata": "schoolidk", "missing": "drop"}
        with pytest.warns(IncompleteStrataWarning):
            both = ar.model("score ~ 1", star, by="lunchk", **options).fit()
            free = ar.model("score ~ 1", star.query("lunchk == 'free'"), **options).fit()
        np.testing.assert_allclose(both.params.iloc[:2], free.params)
        np.testing.assert_allclose(both.bse.iloc[:2], free.bse)

    def test_star_with_every_arm_and_covariates(self):
        options = {"arm": "stark", "strata": "schoolidk", "missing": "drop", "missing_exog": "fill"}
        with pytest.warns(IncompleteStrataWarning, match="Left out 34 of 5,786 units"):
            results = ar.model("score ~ gender + lunchk + birth", load("star"), **options).fit()
        low, high = results.conf_int().loc["small vs regular"]
        assert low < STAR_ESTIMATR[0] < high
        assert results.bse["small vs regular"] < STAR_ESTIMATR[1]
