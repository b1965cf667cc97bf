import numpy as np
import pytest
from numpy.testing import assert_allclose

import adaptrand as ar
from adaptrand.inference.core import COVARIANCES, Totals


def model(df, formula="y ~ x", **options):
    return ar.AIPW.from_formula(formula, df, arm="arm", propensity="e", **options)


def test_arms_and_balance_match_pandas(df):
    found = model(df).fit().diagnostics()
    w = (1 / df["e"]).groupby(df["arm"])
    assert found.arms["count"].tolist() == w.size().tolist()
    assert_allclose(found.arms["ess"], w.sum() ** 2 / w.apply(lambda v: v @ v))
    assert_allclose(found.arms["min.propensity"], 1 / w.max())
    assert_allclose(found.arms["mean.weight"], w.sum() / len(df))
    z = (df["x"] - df["x"].mean()) / df["x"].std(ddof=0)
    assert_allclose(found.balance.loc["x", "raw"], z.groupby(df["arm"]).mean())
    weighted = (z / df["e"]).groupby(df["arm"]).sum() / w.sum()
    assert_allclose(found.balance.loc["x", "weighted"], weighted)


def test_balance_takes_other_covariates_in_the_users_row_order(df):
    df = df.sample(frac=1, random_state=0)
    fit = ar.IPW(df["y"], df["arm"], df["e"], order=df["time"]).fit()
    assert fit.diagnostics().balance is None
    expected = model(df.sort_index()).fit().diagnostics().balance
    assert_allclose(fit.diagnostics(df[["x"]]).balance, expected)


def test_share_gain_and_conditions(df):
    fit = model(df).fit()
    found = fit.diagnostics()
    residuals = fit.scores - fit.predictions
    terms = (residuals["b"] - residuals["a"]).pipe(lambda d: (d - d.mean()) ** 2)
    assert_allclose(found.contrasts.loc["b vs a", "max.share"], terms.max() / terms.sum())
    assert_allclose(found.contrasts["gain"], 1 - (fit.bse / model(df, "y ~ 1").fit().bse) ** 2)
    smallest, size = np.linalg.eigvalsh(residuals.cov())[0], residuals.abs().sum(axis=1)
    values = found.conditions["value"]
    assert_allclose(values["3(ii)"], size.max() ** 2 / (60 * smallest))
    assert_allclose(values["4"], (size**4 * df["e"]).sum() / (60 * smallest) ** 2)
    assert list(model(df, groups="block").fit().diagnostics().conditions.index)[-1] == "6"


@pytest.mark.parametrize("cov_type", ["score", "residual", "score-b", "residual-b", "within"])
def test_the_terms_add_up_to_the_variance(df, cov_type):
    df["w"] = np.random.default_rng(0).random(60) * (df["time"] >= 12)
    if cov_type == "within":
        df = df.assign(arm=np.tile(list("abc"), 20), e=1 / 3, block=df["time"] // 12)
    fit = model(df, groups="block", weights="w").fit([1, 2, -1], cov_type=cov_type)
    totals = Totals.of([fit.basis.log])
    terms = totals.variance_terms(COVARIANCES[cov_type], np.array([1.0, 2, -1]))
    assert_allclose(terms.values.sum(), fit.bse.iloc[0] ** 2)


def test_covariates_may_come_as_a_mapping(df):
    fit = model(df).fit()
    assert fit.diagnostics({"x": df["x"].to_numpy()}).balance.equals(
        fit.diagnostics(df[["x"]]).balance
    )


def test_labels_stay_text(df):
    found = model(df.assign(arm=df["arm"].replace("b", "<b>"))).fit().diagnostics()
    assert "<b>" in repr(found) and "<b>" not in found._repr_html_()
