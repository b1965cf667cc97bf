import numpy as np
import pytest
from numpy.testing import assert_allclose

import adaptrand as ar


@pytest.mark.parametrize("formula", [True, False])
def test_filling_equals_doing_it_by_hand(df, formula):
    df["site"] = df["site"].astype(object)
    df.loc[[100, 103, 130], "x"], df.loc[[110, 140], "site"] = np.nan, None
    plain = df[["x"]].assign(site=(df["site"] == "south").where(df["site"].notna()).astype(float))
    by_hand = plain.fillna(plain.expanding().mean()).bfill().join(plain.isna().add_suffix("_gap"))
    expected = ar.AIPW(df["y"], df["arm"], df["e"], by_hand).fit()

    df = df.sample(frac=1, random_state=0)

    def model(**options):
        if formula:
            return ar.AIPW.from_formula(
                "y ~ x + site", df, arm="arm", propensity="e", order="time", **options
            )
        return ar.AIPW(df["y"], df["arm"], df["e"], df[["x", "site"]], order=df["time"], **options)

    with pytest.raises(ValueError, match="'x' is missing at row .*missing_exog='fill'"):
        model()
    fit = model(missing_exog="fill").fit()
    assert_allclose(fit.predictions.sort_index(), expected.predictions, rtol=1e-9)
    assert "filled" in fit.summary().as_text()


def test_an_empty_or_infinite_covariate_is_still_refused(df):
    for value, message in [(np.nan, "every row"), (np.inf, "infinite at row 0")]:
        with pytest.raises(ValueError, match=message):
            ar.AIPW(df["y"], df["arm"], df["e"], df[["x"]] * value, missing_exog="fill")
