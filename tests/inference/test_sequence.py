import numpy as np
import pytest
from numpy.testing import assert_allclose

import adaptrand as ar
from adaptrand.exceptions import FewGroupsWarning
from tests.simulated_logs import greedy_bandit


@pytest.mark.parametrize("contrast", [[-1, 1, 0], [0, 0, 1]])
@pytest.mark.parametrize("options", [{}, {"start": 0}, {"groups": "block", "weights": "w"}])
def test_each_row_is_the_fit_of_the_rows_so_far(df, options, contrast):
    df["w"] = 1 + df["time"] % 3

    def fit(rows):
        model = ar.AIPW.from_formula("y ~ x", df[:rows], arm="arm", propensity="e", **options)
        return model.fit(contrast)

    def squares(rows):
        result, data = fit(rows), df[:rows]
        terms = (result.scores - result.predictions) @ contrast
        if "groups" in options:
            terms = (terms * data["w"]).groupby(data["block"]).sum()
        return terms @ terms

    band = fit(60).conf_seq(0.1, burn_in=12, tightest=24)
    assert band["conf.low"].isna().tolist() == (band["t"] < 12).tolist()
    h = (-2 * np.log(0.1) + np.log(1 - 2 * np.log(0.1))) / (2 * squares(band["nobs"][11]))
    for _, row in band.iloc[[11, 13, -1]].iterrows():
        rows = row["nobs"]
        spread, total = squares(rows) * h + 1, df["w"][:rows].sum() if "groups" in options else rows
        assert_allclose(row["estimate"], fit(rows).params.iloc[0])
        width = np.sqrt(spread / h * np.log(spread / 0.01)) / total
        assert_allclose([row["conf.low"], row["conf.high"]], row["estimate"] + np.r_[-width, width])


@pytest.mark.slow
def test_the_band_covers_at_all_times_under_a_drifting_bandit():
    rng, t = np.random.default_rng(0), np.arange(1, 1001)
    drift = np.column_stack([2 * np.sin(t / 100), 1 - t / 400])
    outcomes = 5 + drift + rng.normal(size=(1000, 2))
    target = np.cumsum(outcomes[:, 1] - outcomes[:, 0]) / t
    arms, tables = greedy_bandit(rng, np.broadcast_to(outcomes, (1000, 1000, 2)), lambda t: 0.2)
    covered = []
    for arm, table in zip(arms, tables, strict=True):
        band = ar.AIPW(outcomes[t - 1, arm], arm, table).fit().conf_seq()
        missed = (target < band["conf.low"].to_numpy()) | (target > band["conf.high"].to_numpy())
        assert band["conf.low"][600:].notna().all()
        covered.append(not missed.any())
    assert np.mean(covered) >= 0.95


def test_by_default_the_band_waits_for_thirty_units_in_each_arm():
    arm = np.arange(400) % 10 == 9
    band = ar.IPW(np.cos(np.arange(400)), arm, {True: 0.1}).fit().conf_seq()
    assert band.dropna()["t"].iloc[0] == 300


def test_bad_settings(df):
    fit = ar.IPW(df["y"], df["arm"], df["e"]).fit()
    with pytest.warns(FewGroupsWarning, match="not started after 60 groups"):
        assert fit.conf_seq()["conf.low"].isna().all()
    with pytest.raises(ValueError, match="Pass one"):
        fit.conf_seq(tightest=10, q_star=3)
