"""A column means the same under any name, in any container, by any way in."""

from decimal import Decimal
from fractions import Fraction
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand._validation import standardise

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")
dd = pytest.importorskip("dask.dataframe")

N = 80
DESIGN = ar.designs.Atkinson(floor=0.3)
COVARIATES = ["pre", "post", "dose", "flag", "site"]


def typed(dtype):
    return lambda values: pd.Series(values).astype(dtype)


def objects(convert):
    return lambda values: pd.Series([convert(value) for value in values], dtype=object)


def arrow(make):
    return lambda values: pd.Series(pd.arrays.ArrowExtensionArray(make(values)))


FRACTIONAL = {
    **{t: typed(t) for t in ["float64", "float32", "Float32", "double[pyarrow]", "object"]},
    "Decimal": objects(Decimal),
    "Arrow decimal": arrow(lambda v: pa.array(map(Decimal, v), pa.decimal128(9, 3))),
}
PANDAS_FRACTIONAL = {
    **{t: typed(t) for t in ["float16", "Sparse[float]"]},
    "Fraction": objects(Fraction),
}
WHOLE = {t: typed(t) for t in ["uint8", "int16", "uint64", "UInt8", "Int64", "uint8[pyarrow]"]}
BOOLEAN = {t: typed(t) for t in ["bool", "boolean", "bool[pyarrow]", "object", "int8", "float64"]}
TEXT = {
    **{t: typed(t) for t in ["object", "str", "string[python]", "string[pyarrow]", "category"]},
    "Arrow": arrow(pa.array),
    "dictionary": arrow(lambda v: pa.array(v).dictionary_encode()),
    "bytes": objects(str.encode),
}
NAMES = [
    "a",
    "b.c",
    "age.grp",
    "two words",
    "class",
    "lambda",
    "center",
    "scale",
    "C",
    "np",
    "größe",
]


@cache
def trial():
    """A simulated experiment in plain types, with values that every container holds exactly."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        {
            "pre": rng.integers(100, 250, N).astype(float),
            "post": rng.integers(100, 250, N).astype(float),
            "dose": rng.integers(-40, 40, N) / 8,
            "flag": rng.integers(0, 2, N).astype(float),
            # In order of first appearance too, so that every way has the same reference.
            "site": ["east", "north", "west", *rng.choice(["east", "north", "west"], N - 3)],
        }
    )
    plan = ar.Experiment.create(DESIGN, rng=1).assign(range(N), x)
    arm = plan["arm"].astype(int)
    y = arm + x["dose"] + (x["post"] - x["pre"]) // 16 + x["flag"] + rng.integers(0, 16, N) / 8
    return x.assign(out=y, z=arm, prob=plan["propensity"])


def quoted(name):
    return name if name in ("a", "center", "scale", "größe") else f"`{name}`"


def in_library(columns, library):
    if library in ("pandas", "dict"):
        return pd.DataFrame(columns) if library == "pandas" else columns
    table = pa.table({name: pa.array(values) for name, values in columns.items()})
    return table if library == "pyarrow" else pl.from_arrow(table)


def answer(columns, names, library, way):
    def table(roles, rows=slice(None)):
        return in_library({names[role]: columns[role].iloc[rows] for role in roles}, library)

    data, exog, y, arm = table(columns), table(COVARIATES), names["out"], names["z"]
    q = {role: quoted(name) for role, name in names.items()}
    formula = "{out} ~ I({post} - {pre}) + {dose} + {flag} + {site}".format(**q)
    roles = {"arm": arm, "propensity": names["prob"]}
    if way == "arrays":
        model = ar.AIPW(data[y], data[arm], data[names["prob"]], exog)
    elif way == "replay":
        model = ar.AIPW(data[y], data[arm], DESIGN, exog)
    elif way == "experiment":
        experiment = ar.Experiment.create(DESIGN, rng=1)
        experiment.assign(range(N), exog)
        experiment.record(range(N), data[y])
        model = experiment.model()
    elif way == "formula":
        model = ar.AIPW.from_formula(formula, data, **roles)
    elif way == "dask":
        frame = dd.from_pandas(pd.DataFrame({names[r]: columns[r] for r in columns}), npartitions=2)
        model = ar.AIPW.from_formula(formula, frame, **roles, start=0)
    else:
        model = ar.StreamingAIPW(formula, **roles, arms=[0, 1])
        model.update(table(columns, slice(30))).update(table(columns, slice(30, None)))
    results = model.fit()
    return [results.params.iloc[0], results.bse.iloc[0]]


@cache
def plain_answer(way):
    d = trial()
    x = d[COVARIATES]
    if way in ("formula", "stream", "dask"):
        x = x.assign(post=d["post"] - d["pre"]).drop(columns="pre")
    inputs = {"exog": x}
    if way == "dask":
        # The learner starts afresh in each partition, and a back-fill would pool them.
        halves = [d[: N // 2], d[N // 2 :]]
        x = pd.get_dummies(x, drop_first=True, dtype=float)
        fits = [ar.AIPW(h["out"], h["z"], h["prob"], x.loc[h.index], start=0) for h in halves]
        inputs = {"predictions": pd.concat([model.fit().predictions for model in fits])}
    results = ar.AIPW(d["out"], d["z"], d["prob"], **inputs).fit()
    return [results.params.iloc[0], results.bse.iloc[0]]


@pytest.mark.parametrize("way", ["arrays", "replay", "experiment", "formula", "stream", "dask"])
# Each example is a few short draws already, and shrinking them takes minutes.
@settings(max_examples=20, phases=[Phase.generate])
@given(data=st.data())
def test_every_spelling_of_an_experiment_gives_the_plain_answer(way, data):
    library = data.draw(st.sampled_from(["pandas", "dict", "polars", "pyarrow"]))
    fractional, text = dict(FRACTIONAL), dict(TEXT)
    if way == "dask":
        # Dask itself turns every object column into text.
        del fractional["object"], fractional["Decimal"], text["bytes"]
    elif library in ("pandas", "dict"):
        fractional |= PANDAS_FRACTIONAL
    boolean = {k: v for k, v in BOOLEAN.items() if way != "dask" or k != "object"}
    kinds = {
        "pre": WHOLE | fractional,
        "post": WHOLE | fractional,
        "dose": fractional,
        "flag": boolean,
        "site": text,
        "out": fractional,
        "z": WHOLE,
        "prob": {t: typed(t) for t in ["float64", "Float64", "double[pyarrow]"]},
    }
    plain = trial().astype({"flag": bool})
    columns = {
        role: choices[data.draw(st.sampled_from(list(choices)), role)](plain[role].tolist())
        for role, choices in kinds.items()
    }
    names = dict(zip(kinds, data.draw(st.permutations(NAMES)), strict=False))
    np.testing.assert_allclose(answer(columns, names, library, way), plain_answer(way), rtol=1e-9)


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        ([3, 250], "uint8", np.array([3, 250])),
        ([2**63], "uint64", np.array([2.0**63])),
        ([1, None], "Int8", np.array([1, np.nan])),
        ([True, None], "boolean", np.array([1, np.nan])),
        ([True, False], object, np.array([True, False])),
        ([Decimal(2**62 + 1)], object, np.array([2**62 + 1])),
        ([Decimal("1.5"), Decimal("NaN"), Fraction(1, 4)], object, np.array([1.5, np.nan, 0.25])),
        ([1, np.ma.masked], object, np.array([1, np.nan])),
        (["2026-01-02"], "timestamp[s][pyarrow]", np.array(["2026-01-02"], dtype="M8[s]")),
    ],
)
def test_standard_containers(values, dtype, expected):
    found = standardise(pd.Series(values, dtype=dtype))
    assert found.dtype == expected.dtype
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("wrap", [lambda m: m, list, lambda m: {0: m[:, 0], 1: m[:, 1]}])
def test_a_masked_prediction_is_missing(wrap):
    d, hidden = trial(), np.ma.zeros((N, 2))
    hidden[3, 1] = np.ma.masked
    with pytest.raises(ValueError, match="predictions is missing at row 3"):
        ar.AIPW(d["out"], d["z"], d["prob"], predictions=wrap(hidden))


@pytest.mark.parametrize("dtype", [float, "uint8", bool, "U3"])
@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: m[:, None], lambda m: {"x": m}])
def test_a_masked_covariate_is_missing(dtype, wrap):
    d = trial()
    x = wrap(np.ma.array(d["pre"].to_numpy().astype(dtype), mask=np.arange(N) == 3))
    with pytest.raises(ValueError, match="missing at row 3"):
        ar.AIPW(d["out"], d["z"], d["prob"], x)
    with pytest.raises(ValueError, match="missing at row 3"):
        DESIGN.assign(x)


@pytest.mark.parametrize("container", [objects(int), objects(Decimal), typed("uint64")])
def test_long_codes_keep_their_digits(container):
    codes = container([2**63 + i % 2 for i in range(8)])
    design = ar.designs.PocockSimon()
    expected = design.assign({"site": ["a", "b"] * 4}, rng=0)
    pd.testing.assert_frame_equal(design.assign({"site": codes}, rng=0), expected)
    plan = ar.Experiment.create(ar.designs.Bernoulli()).assign(codes[:2])
    assert plan["id"].tolist() == [2**63, 2**63 + 1]


def test_a_rule_does_arithmetic_that_does_not_wrap():
    design = ar.designs.Custom(lambda h: 0.2 if h.x["post"] - h.x["pre"] < 0 else 0.7)
    x = pd.DataFrame({"pre": [5, 2], "post": [2, 5]}, dtype="uint8")
    assert design.assign(x)["p_1"].tolist() == [0.2, 0.7]


def test_a_file_that_holds_decimals_as_text_continues(tmp_path):
    doses = [Decimal("1.50"), Decimal("2.00")] * 10
    design, text = ar.designs.PocockSimon(), [str(dose) for dose in doses]
    whole = ar.Experiment.create(design, rng=1).assign(range(20), {"dose": text})
    # Version 1 wrote str(value), under the type "text".
    ar.Experiment.create(design, tmp_path / "t.db", rng=1).assign(range(9), {"dose": text[:9]})
    experiment = ar.Experiment.open(tmp_path / "t.db")
    pd.testing.assert_frame_equal(experiment.assign(range(20), {"dose": doses}), whole)
    assert experiment.verify()
