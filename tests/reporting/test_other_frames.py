"""polars and pyarrow input gives what pandas input gives."""

import datetime
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import adaptrand as ar
from adaptrand._validation import as_frame

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

N, ARMS = 60, ["a", "b"]
rng = np.random.default_rng(0)
P = rng.uniform(0.3, 0.7, N)
COLUMNS = {
    "id": list(range(100, 100 + N)),
    "out": rng.normal(size=N).tolist(),
    "lossy": [None if i % 11 == 3 else i % 7 for i in range(N)],
    "arm": ["b", "a", "a", "b"] * (N // 4),
    "x": rng.normal(size=N).tolist(),
    "site": rng.choice(["s", "r", "t"], N).tolist(),
    "block": [i // 4 for i in range(N)],
    "when": [datetime.datetime(2026, 1, 1, 0, int(m)) for m in rng.permutation(N)],
    "p_a": P.tolist(),
    "p_b": (1 - P).tolist(),
    "m_a": rng.normal(size=N).tolist(),
    "m_b": rng.normal(size=N).tolist(),
    "y_a": rng.normal(size=N).tolist(),
    "y_b": rng.normal(size=N).tolist(),
}
BLOCKS = ar.designs.SequentialRerandomization(best=4, arms=ARMS)
EFRON, COIN = ar.designs.PocockSimon(arms=ARMS), ar.designs.Bernoulli(arms=ARMS)
NAMED = {"arm": "arm", "propensity": ["p_a", "p_b"]}


def stream(t, c):
    model = ar.StreamingAIPW("out ~ x + site", arms=ARMS, groups="block", **NAMED)
    return model.update(t()[:30]).update(t()[30:])


def experiment(t, c):
    live = ar.Experiment.create(EFRON, rng=1)
    live.assign(t("id", "site")[:30])
    live.assign(c("id")[30:], t("site")[30:])
    live.record(c("id"), c("out"))
    live.withdraw(c("id")[:2])
    return live.log().drop(columns="assigned_at")


# Each takes t(names), a table, and c(name), a column.
CALLS = {
    "received": lambda t, c: ar.IPW(c("out"), c("arm"), c("p_a"), weights=c("p_b")),
    "mapping": lambda t, c: ar.IPW(t("out"), c("arm"), {"b": c("p_b")}, order=c("when")),
    "table": lambda t, c: ar.IPW(c("out"), c("arm"), t("p_b", "p_a"), groups=c("block")),
    "arms": lambda t, c: ar.IPW(c("out"), c("arm"), 0.5, arms=c("arm")[:2]),
    "nulls": lambda t, c: ar.IPW(c("lossy"), c("arm"), 0.5, missing="drop"),
    "exog": lambda t, c: ar.AIPW(c("out"), c("arm"), 0.5, t("x", "site")),
    "exog mapping": lambda t, c: ar.AIPW(c("out"), c("arm"), 0.5, {"x": c("x"), "s": c("site")}),
    "predictions": lambda t, c: ar.AIPW(c("out"), c("arm"), 0.5, predictions=t("m_b", "m_a")),
    "replay": lambda t, c: ar.IPW(c("out"), c("arm"), EFRON, design_exog=t("site")),
    "formula": lambda t, c: ar.AIPW.from_formula(
        "out ~ x + site + lossy", t(), missing_exog="fill", order="when", **NAMED
    ),
    "difference": lambda t, c: ar.DifferenceInMeans(c("out"), c("arm")),
    "cross-fit": lambda t, c: ar.CrossFit(c("out"), c("arm"), t("x"), rng=1),
    "weights": lambda t, c: ar.AdaptiveWeights(c("out"), c("arm"), t("p_b", "p_a")),
    "stream": stream,
    "assign": lambda t, c: BLOCKS.assign(t("x"), groups=c("block"), rng=1),
    "propensities": lambda t, c: EFRON.propensities(c("arm"), t("site")),
    "simulate": lambda t, c: (
        ar.simulate(COIN, t("y_b", "y_a"), "aipw", exog=t("x"), replications=5, rng=1).draws
    ),
    "test": lambda t, c: pd.DataFrame(
        [
            ar.randomization_test(
                EFRON, c("out"), c("arm"), exog=t("site"), draws=50, rng=1, exact=False
            ).pvalue
        ]
    ),
    "experiment": experiment,
    "diagnostics": lambda t, c: (
        ar.IPW(c("out"), c("arm"), 0.5).fit().diagnostics(t("x", "site")).balance
    ),
}


def run(call, table, column):
    found = call(
        lambda *names: table({name: COLUMNS[name] for name in names or COLUMNS}),
        lambda name: column(COLUMNS[name]),
    )
    return found if isinstance(found, pd.DataFrame) else found.fit().tidy()


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    "makers",
    [
        (pl.DataFrame, pl.Series),
        (pa.table, lambda values: pa.chunked_array([values[:7], values[7:]])),
        (pa.RecordBatch.from_pydict, pa.array),
    ],
    ids=["polars", "table", "batch"],
)
def test_entry_points(call, makers):
    pd.testing.assert_frame_equal(run(call, *makers), run(call, pd.DataFrame, pd.Series))


def dictionary(codes, ordered):
    return pa.DictionaryArray.from_arrays(codes, ["b", "a"], ordered=ordered)


@pytest.mark.parametrize(
    ("make", "term"),
    [
        (lambda v: pl.Series(v, dtype=pl.Categorical), "b vs a"),
        (lambda v: pl.Series(v, dtype=pl.Enum(["b", "a"])), "a vs b"),
        (lambda v: dictionary([{"b": 0, "a": 1}.get(a) for a in v], False), "b vs a"),
        (lambda v: dictionary([{"b": 0, "a": 1}.get(a) for a in v], True), "a vs b"),
    ],
)
def test_only_a_declared_order_chooses_the_reference_and_nulls_stay_missing(make, term):
    results = ar.IPW(pl.Series("gain", COLUMNS["out"]), make(COLUMNS["arm"]), 0.5).fit()
    assert (list(results.params.index), results.model.endog_names) == ([term], "gain")
    with pytest.raises(ValueError, match="arm is missing at row 59"):
        ar.IPW(COLUMNS["out"], make([*COLUMNS["arm"][:-1], None]), 0.5)


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_values_are_kept(table):
    moment = datetime.datetime(2026, 1, 1, tzinfo=datetime.UTC)
    given = {"id": 2**60 + 1, "flag": True, "at": moment, "cost": Decimal("1.5"), "tags": [1, 2]}
    frame = as_frame(table({name: [value, None] for name, value in given.items()}), "data")
    assert frame.iloc[0].to_dict() == given
    assert frame.iloc[1].isna().all()


def test_rows_match_by_position_and_contrasts_by_label():
    data = pd.DataFrame(COLUMNS, index=range(N, 0, -1))
    other, named = pl.DataFrame(COLUMNS), {"arm": "arm", "propensity": {"a": data["p_a"]}}
    expected = ar.IPW.from_formula("out ~ 1", data, **named).fit().params.iloc[0]
    for model in (
        ar.IPW.from_formula("out ~ 1", other, **named),
        ar.IPW(other["out"], data["arm"], named["propensity"]),
    ):
        assert model.fit(pl.DataFrame({"b": [1], "a": [-1]})).params.iloc[0] == expected


def test_lazy_input_is_refused():
    lazy = pl.LazyFrame(COLUMNS)
    with pytest.raises(TypeError, match=r"data is a LazyFrame.*collect\(\)"):
        ar.IPW.from_formula("out ~ 1", lazy, **NAMED)
    with pytest.raises(TypeError, match="exog is a LazyFrame"):
        EFRON.assign(lazy)


def test_polars_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import adaptrand as ar, polars as pl
assert "narwhals" not in sys.modules
data = pl.DataFrame({"y": [1, 2, 4, 7], "arm": pl.Series(list("baab"), dtype=pl.Categorical)})
print(ar.IPW(data["y"], data["arm"], 0.5).fit(use_t=True).params["b vs a"])
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) == 1
