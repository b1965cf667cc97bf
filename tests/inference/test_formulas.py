"""What a formula reads: its columns, their gaps, their types and their number."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand._validation import read_formula
from adaptrand.cli._formula import respell, variables
from adaptrand.cli._main import main
from adaptrand.exceptions import LeakingCovariateError

pytestmark = pytest.mark.filterwarnings("ignore:.*(missing|dropped)")
N = 120


def simulated():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": rng.integers(0, 2, N), "x": rng.normal(size=N)})
    data = data.assign(k=rng.integers(0, 3, N), site=rng.choice(list("abc"), N))
    return data.assign(y=data["arm"] + data["x"] + rng.normal(size=N))


def fit(formula, data, way="memory", **options):
    options = {"arm": "arm", "propensity": 0.5, **options}
    if way == "stream":
        model = ar.StreamingAIPW(formula, arms=[0, 1], **options)
        model.update(data[: len(data) // 2]).update(data[len(data) // 2 :])
    elif way == "dask":
        dd, dask = pytest.importorskip("dask.dataframe"), pytest.importorskip("dask")
        with dask.config.set(scheduler="sync"):
            return numbers(ar.AIPW.from_formula(formula, dd.from_pandas(data, 1), **options))
    else:
        model = ar.AIPW.from_formula(formula, data, **options)
    return numbers(model)


def numbers(model):
    result = model.fit()
    return [result.params.iloc[0], result.bse.iloc[0], result.nobs]


def matrix(side, data):
    return read_formula(f"y ~ 0 + {side}", data.columns)[1].evaluate(data).frame


@pytest.mark.parametrize(
    ("side", "read"),
    [
        ("I((a * b).astype(float))", ["a", "b"]),
        ("a.fillna(0) + {a + b}", ["a", "b"]),
        ("Q('a b') + np.log(`class`) + I(`a b c` - `a b`)", ["a b", "class", "a b c"]),
        ("np.log(a.b) + a.b.clip(0, upper=b)", ["a.b", "b"]),
        ("center(center) + C(C) + I", ["center", "C", "I"]),
        ("a.map(lambda b: b + 1)", ["a"]),
        ("I([a + center[0] for a in a])", ["center", "a"]),
        ("a.map(lambda v, b=b: v + b[0])", ["a", "b"]),
        ("`7` + Q(7) + I(µg)", [7, "µg"]),
        (". - a - `a b` - a.b - C - I - center - `class`", ["b", "a b c", 7, "µg"]),
    ],
)
def test_every_column_behind_a_term_is_known(side, read):
    labels = ["y", "a", "b", "a b", "a b c", "a.b", "class", "center", "C", "I", 7, "µg"]
    data = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (5, 12)), columns=labels)
    rhs = read_formula(f"y ~ {side}", labels, {"a": 3, "center": 1})[1]
    assert set(rhs.labels(data)) == set(read)
    before = rhs.evaluate(data).frame
    for label in labels:
        changed = data.copy()
        changed[label] = changed[label] ** 2 / 3 + 0.1
        assert before.equals(rhs.evaluate(changed).frame) == (label not in read)


OUTCOMES = ["y", "I(y > 0)", "np.where(y > 0, 1, 0)", "I(y * (site == 'a'))", "y.astype(int)"]
TERMS = ["center(x)", "scale(x)", "I(x ** 2)", "x.clip(-1, 1)", "I(x > 0)", "C(k)", "site * x"]


@settings(max_examples=30, derandomize=True, deadline=None, phases=[Phase.generate])
@given(
    st.sampled_from(OUTCOMES),
    st.sampled_from(TERMS),
    st.sampled_from(["memory", "stream", "dask"]),
    st.sets(st.integers(0, N - 1), min_size=1, max_size=8),
    st.sampled_from([pd.DataFrame.copy, pd.DataFrame.convert_dtypes]),
    st.data(),
)
def test_gaps_are_refused_or_left_out(outcome, term, way, rows, container, draw):
    formula, whole = f"{outcome} ~ {term}", simulated()
    read = [name for name in ("y", "x", "k", "site") if name in formula.replace("astype", "")]
    holed = draw.draw(st.sets(st.sampled_from(read), min_size=1))
    gaps = whole.index.isin(rows)
    data = container(whole.assign(**{name: whole[name].mask(gaps) for name in holed}))
    with pytest.raises(ValueError, match="missing"):
        fit(formula, data, way)
    if "y" in holed or ("site" in holed and "site" in outcome):
        assert fit(formula, data, way, missing="drop") == pytest.approx(fit(formula, whole[~gaps]))
    else:
        with pytest.raises(ValueError, match="is missing at"):
            fit(formula, data, way, missing="drop")


@pytest.mark.parametrize(
    "term", [*TERMS[:5], "poly(x, 2)", "bs(x, df=4)", "I(x > np.median(x))", "C(x > 0)"]
)
def test_a_gap_stays_a_gap_and_spoils_no_other_row(term):
    whole = simulated()
    data = whole.assign(x=whole["x"].mask(whole.index == 5))
    got, right = matrix(term, data), matrix(term, whole.drop(5))
    assert got.loc[5].isna().all()
    np.testing.assert_allclose(got.drop(5), right)
    assert fit(f"y ~ {term}", data, missing_exog="fill")[2] == N


def test_a_term_may_deal_with_gaps_itself():
    data = pd.DataFrame({"x": [1, np.nan, np.nan], "b": [np.nan, 9, np.nan]})
    for term, right in {
        "x.fillna(0)": [1, 0, 0],
        "x.isna()": [0, 1, 1],
        "I(b.fillna(0).shift() > 5)": [np.nan, 0, 1],
        "np.where(np.isnan(x), 2, x)": [1, 2, 2],
        "np.where(pd.isna(x), b, x)": [1, 9, np.nan],
        "I(x.fillna(b) > 5)": [0, 1, np.nan],
        "I(x.fillna(0) > b)": [np.nan, 0, np.nan],
    }.items():
        np.testing.assert_array_equal(matrix(term, data).iloc[:, 0], right, term)


def test_arithmetic_never_wraps_and_integers_stay_integers():
    data = pd.DataFrame({"u": np.uint8([1, 3]), "big": [2**40, 3], "a": [True, True]})
    data["b"], data["k"] = [True, False], pd.array([1, 2], "Int8")
    for term, right in {
        "I(u - 2)": [-1, 1],
        "I(big * big)": [2.0**80, 9],
        "np.square(big)": [2.0**80, 9],
        "big.pow(2)": [2.0**80, 9],
        "big:I(big)": [2.0**80, 9],
        "I(a + b)": [2, 1],
        "I(a & ~b)": [0, 1],
        "I((k + 1) & 1)": [0, 1],
    }.items():
        np.testing.assert_array_equal(matrix(term, data).iloc[:, 0], right, term)
    assert list(matrix("C(k + 1)", data)) == ["C(k + 1)[2]", "C(k + 1)[3]"]


@pytest.mark.parametrize("way", ["memory", "stream", "dask"])
def test_types_and_sizes_by_every_way_in(way):
    data = simulated().round(2)
    formula = "y ~ site * x + C(k) + x:np.log1p(k)"
    other = data.astype({"site": "string", "k": "uint8"})
    if way != "dask":  # which itself turns objects into text
        other["x"] = [Decimal(str(x)) for x in data["x"]]
    assert fit(formula, other, way) == pytest.approx(fit(formula, data))
    with pytest.raises(ValueError, match="'day' holds dates"):
        fit("y ~ day", data.assign(day=pd.date_range("2026-01-01", periods=N)), way)
    many = pd.concat([data] * 200, ignore_index=True)
    many = many.assign(id=many.index.map("u{}".format), a=many.index % 149, b=many.index % 151)
    for term in ("id", "C(id)", "C(a):C(b)"):
        with pytest.raises(ValueError, match=r"term '(C\()?(id|a).* makes [\d,]+ columns"):
            fit(f"y ~ {term}", many, way)


def test_an_experiment_keeps_pending_outcomes_missing_and_guards_its_columns():
    data, trial = simulated(), ar.Experiment.create(ar.designs.Efron(), rng=1)
    trial.assign(list(range(N)), {"x": data["k"]})
    trial.record(list(range(100)), data["y"][:100])
    with pytest.raises(ValueError, match="missing"):
        trial.model("I(y > 0) ~ x")
    log = trial.log()[:100]
    right = ar.AIPW(log["y"] > 0, log["arm"], log["propensity"], log[["x"]])
    assert numbers(trial.model("I(y > 0) ~ x", missing="drop")) == pytest.approx(numbers(right))
    for term in ("I((arm == 1).astype(float) * x)", "np.log(propensity)", "y.fillna(0)"):
        with pytest.raises(LeakingCovariateError):
            trial.model(f"y ~ {term}", missing="drop")


def test_the_command_reads_the_same_columns(tmp_path, capsys):
    formula = "I(Y > 0) ~ X.clip(0, upper=2) + np.log(A.B) + Q('A C') + C(K, Sum) + center"
    assert variables(formula) == ["Y", "X", "A.B", "A C", "K", "center"]
    assert variables(respell(formula, {n: n.lower() for n in variables(formula)}.get)) == [
        name.lower() for name in variables(formula)
    ]
    data = simulated()
    data.assign(y=data["y"].mask(data.index < 7)).to_csv(path := tmp_path / "t.csv", index=False)

    def run(formula, *more):
        flags = ["--formula", formula, "--arm", "arm", "--propensity", ".5", *more]
        return main(["analyze", str(path), *flags]), "".join(capsys.readouterr())

    for formula, problem in {
        "I(y > 0) ~ x": "missing",
        "x ~ y.clip(0, 1)": "missing",
        "x ~ I((arm * k).astype(float))": "is the arm",
    }.items():
        code, text = run(formula)
        assert code and problem in text
    code, text = run("I(y > 0) ~ x.clip(-1, 1)", "--missing", "drop")
    assert not code and f"{fit('I(y > 0) ~ x.clip(-1, 1)', data[7:])[0]:.4f}" in text
