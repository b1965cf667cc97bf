import joblib
import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from tests.inference.test_streaming import assert_same, simulated, streamed

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

COLUMNS = {"arm": "arm", "propensity": {"b": "p"}}


@pytest.fixture(scope="module", autouse=True)
def client():
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


def test_split_groups_and_empty_partitions():
    df = simulated(level=1e9)
    table = dd.from_pandas(df.assign(row=df.index), npartitions=7)
    table, df = table[~table["row"].between(400, 899)], df.drop(range(400, 900))
    options = {**COLUMNS, "groups": "g", "predictions": {"a": "m", "b": "m"}}
    found, expected = (ar.AIPW.from_formula("y ~ 1", data, **options) for data in (table, df))
    assert found.arms == ("a", "b")
    for cov_type in ("residual", "score-b", "within"):
        assert_same(found.fit(cov_type=cov_type), expected.fit(cov_type=cov_type))


def test_ipw_with_one_arm_in_a_partition():
    df = simulated().sort_values("arm", ignore_index=True)
    found = ar.IPW.from_formula("y ~ 1", dd.from_pandas(df, npartitions=5), **COLUMNS)
    assert_same(found.fit(), ar.IPW.from_formula("y ~ 1", df, **COLUMNS).fit())


def test_learners_restart_with_shared_levels():
    df, formula = simulated(), "y ~ np.abs(x) + site"
    df.loc[:999, "site"] = "w"
    found = ar.AIPW.from_formula(formula, dd.from_pandas(df, npartitions=3), **COLUMNS).fit()
    df = df.astype({"site": "category"})
    a, b, c = (streamed("AIPW", formula, df.iloc[i : i + 1000]) for i in (0, 1000, 2000))
    assert_same(found, a.merge(b).merge(c).fit())
    assert "restarted in each of 3 parts" in str(found.summary())


def test_refusals():
    df = simulated()
    table = dd.from_pandas(df.assign(g=df["g"] % 200), npartitions=3)
    with pytest.raises(ValueError, match="scattered"):
        ar.IPW.from_formula("y ~ 1", table, **COLUMNS, groups="g").fit()
    with pytest.raises(ValueError, match="order needs every row"):
        ar.IPW.from_formula("y ~ 1", table, **COLUMNS, order="g")
    df.loc[2345, "y"] = np.nan
    with pytest.raises(ValueError, match=r"at row 2345\."):
        ar.IPW.from_formula("y ~ 1", dd.from_pandas(df, npartitions=3), **COLUMNS).fit()


def test_simulate_on_the_cluster(client):
    y = np.random.default_rng(0).normal(size=60)

    def run(n_jobs):
        arguments = ar.designs.Efron(), {0: y, 1: y + 1}, ["ipw", "aipw"]
        return ar.simulate(*arguments, replications=600, rng=1, n_jobs=n_jobs).summary()

    with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as tasks:
        found = run(2)
    assert tasks.data
    pd.testing.assert_frame_equal(found, run(1), check_exact=True)


def test_tracking_restarts_in_each_partition_and_still_follows_a_drift():
    df = simulated()
    df["y"] += np.linspace(0, 30 * df["y"].std(), len(df))

    def fit(data, learner="tracking"):
        return ar.AIPW.from_formula("y ~ x", data, learner=learner, **COLUMNS).fit()

    assert_same(fit(dd.from_pandas(df, npartitions=1)), fit(df))
    table = dd.from_pandas(df, npartitions=3)
    assert fit(table).bse.item() < 0.75 * fit(table, "linear").bse.item()
