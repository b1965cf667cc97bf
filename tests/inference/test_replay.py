"""A design passed as the propensity."""

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand.designs import SequentialRerandomization
from adaptrand.exceptions import ImpossibleAssignmentError

DESIGN = SequentialRerandomization(best=7, arms=("control", "active"))
COLUMNS = {"arm": "arm", "groups": "block"}


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(48, 3)), columns=["u", "v", "y"], index=np.arange(48) + 9)
    df = df.assign(block=np.arange(48) // 8, time=np.arange(48))
    return df.join(DESIGN.assign(df[["u", "v"]], groups=df.block, rng=1))


def logged(cls, df, **options):
    model = cls(df.y, df.arm, df.propensity, groups=df.block, arms=DESIGN.arms, **options)
    return model.fit().tidy()


def test_every_source_of_the_designs_covariates(trial):
    named = SequentialRerandomization(best=7, arms=DESIGN.arms, covariates=["u", "v"])
    for model in [
        ar.IPW.from_formula("y ~ u + np.exp(v)", trial, propensity=DESIGN, **COLUMNS),
        ar.IPW.from_formula("y ~ 1", trial, propensity=DESIGN, design_exog=["u", "v"], **COLUMNS),
        ar.IPW.from_formula("y ~ 1", trial, propensity=named, **COLUMNS),
        ar.AIPW(trial.y, trial.arm, DESIGN, trial[["u", "v"]], learner="mean", groups=trial.block),
    ]:
        res = model.fit()
        pd.testing.assert_frame_equal(res.tidy(), logged(type(model), trial))
        assert "on u, v." in res.summary().extra_txt


def test_replay_runs_in_time_order_before_outcomes_are_dropped(trial):
    df = trial.assign(y=trial.y.mask(trial.time % 11 == 0))
    options = {"order": "time", "missing": "drop", "arms": DESIGN.arms[::-1], **COLUMNS}
    shuffled = df.sample(frac=1, random_state=0)
    model = ar.IPW.from_formula("y ~ u + v", shuffled, propensity=DESIGN, **options)
    res = model.fit(reference="control")
    pd.testing.assert_frame_equal(res.tidy(), logged(ar.IPW, df, missing="drop"))


def test_refusals(trial):
    with pytest.raises(ValueError, match="design_exog="):
        ar.IPW.from_formula("y ~ 1", trial, propensity=DESIGN, **COLUMNS)
    with pytest.raises(ValueError, match="order='random'"):
        ar.IPW.from_formula("y ~ u + v", trial, propensity=DESIGN, order="random", **COLUMNS)
    altered = trial.assign(arm=trial.arm.mask(trial.block == 2, "active"))
    with pytest.raises(ImpossibleAssignmentError, match="2"):
        ar.IPW.from_formula("y ~ u + v", altered, propensity=DESIGN, **COLUMNS)
