"""Dates, labels and indexes, as R, Stata, SPSS, SAS and pandas mean them."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from adaptrand.files import read_file

RECIPES = Path(__file__).parent / "samples" / "recipes.rds"
WRITERS = {
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "dta": pyreadstat.write_dta,
}
IMPOSSIBLE = "row 3: .* outside the years 1 to 9999"


@pytest.fixture
def stored(tmp_path):
    """Reads back a column T of these numbers, with this display format, beside a column Y."""

    def write(form, display, counts, **options):
        frame = pd.DataFrame({"Y": 1.0, "T": np.array(counts, dtype=float)})
        WRITERS[form](frame, str(tmp_path / "data"), variable_format={"T": display}, **options)
        return read_file(tmp_path / "data")

    return write


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("down", ["2", "1", "0", "-1", "-2", "-3"]),
        ("down_real", [*"654321"]),
        ("sorted", [*"654321"]),
        ("day", [f"1970-01-0{day}" for day in "765432"]),
        ("whole", ["100000", None, "3", "1200000", "-1", "0"]),
        ("gaps", ["1", None, "2", None, "1", "2"]),
        ("dose", ["high", "low", None, None, None, "low"]),
        ("code", ["Treated", "Control", None, None, None, "Control"]),
        ("tagged", ["Old", "Young", None, "Old", "Young", "Young"]),
        ("classless", [*"121212"]),
    ],
)
def test_r_columns(name, labels):
    assert read_file(RECIPES).labels(name).tolist() == labels


def test_numbers_as_text_are_written_as_r_writes_them():
    table = read_file(RECIPES)
    assert table.labels("digits").tolist() == table.labels("in_full").tolist()


@pytest.mark.parametrize("name", ["bad_day", "bad_time"])
def test_an_impossible_date_from_r_is_named(name):
    with pytest.raises(ValueError, match=f"'{name}', {IMPOSSIBLE}"):
        read_file(RECIPES).times(name)


SPSS_DAY = (dt.date(2026, 4, 3) - dt.date(1582, 10, 14)).days
SAS_DAY = (dt.date(2026, 4, 3) - dt.date(1960, 1, 1)).days
DATES = [
    ("sav", "ADATE10", SPSS_DAY * 86400 + 60, "2026-04-03"),
    ("sav", "DATETIME23.2", SPSS_DAY * 86400 + 60.25, "2026-04-03 00:01:00.25"),
    ("por", "DATE11", SPSS_DAY * 86400, "2026-04-03"),
    ("xpt", "YYMMDD10.", SAS_DAY, "2026-04-03"),
    ("xpt", "DATETIME20.", SAS_DAY * 86400 + 60, "2026-04-03 00:01"),
    ("xpt", "DTDATE9.", SAS_DAY * 86400, "2026-04-03"),
    ("dta", "%tdCCYY-NN-DD", SAS_DAY, "2026-04-03"),
    ("dta", "%d", -1, "1959-12-31"),
    ("dta", "%tc", SAS_DAY * 86_400_000 + 1, "2026-04-03 00:00:00.001"),
    ("dta", "%tw", 66 * 52 + 2, "2026-01-15"),
    ("dta", "%tm", -1, "1959-12-01"),
    ("dta", "%tq", 66 * 4 + 1, "2026-04-01"),
    ("dta", "%th", 66 * 2 + 1, "2026-07-01"),
    ("dta", "%ty", 2026, "2026-01-01"),
]


@pytest.mark.parametrize(("form", "display", "count", "meant"), DATES)
def test_dates_and_impossible_ones(stored, form, display, count, meant):
    first, second = stored(form, display, [count, np.nan]).times("T")
    assert first == pd.Timestamp(meant)
    assert second is pd.NaT
    table = stored(form, display, [count, np.nan, 1e18])
    assert table.numbers("Y").sum() == 3
    with pytest.raises(ValueError, match=f"'T', {IMPOSSIBLE}"):
        table.times("T")


def test_a_date_that_spss_declares_missing(stored):
    table = stored("sav", "DATE11", [SPSS_DAY * 86400, 0, 1e18], missing_ranges={"T": [0, 1e18]})
    assert table.labels("T").tolist() == ["2026-04-03", None, None]


@pytest.mark.parametrize(
    ("form", "display"), [("sav", "TIME8"), ("sav", "DTIME11"), ("por", "TIME8"), ("xpt", "TIME8.")]
)
def test_durations_do_not_wrap(stored, form, display):
    hours = np.array([25, 1, np.nan, -2, 48])
    table = stored(form, display, hours * 3600)
    np.testing.assert_array_equal((table.times("T") - pd.Timestamp(0)) / pd.Timedelta("1h"), hours)
    assert table.labels("T").nunique() == 4
    assert table.labels("T")[2] == "01:00:00"


@pytest.mark.parametrize(
    "dates",
    [
        pa.array([1, None, 2**30], pa.date32()),
        pa.array([1, None, 2**62], pa.timestamp("us", "UTC")),
    ],
)
def test_an_impossible_date_from_arrow_is_named(tmp_path, dates):
    pq.write_table(
        pa.table({"y": ["1,234", "2", "3"], "x": ["0,5"] * 3, "t": dates}), tmp_path / "a"
    )
    table = read_file(tmp_path / "a")
    assert table.numbers("y")[1] == 1.234  # which takes a look at every column
    with pytest.raises(ValueError, match=f"'t', {IMPOSSIBLE}"):
        table.times("t")


TRIAL = pd.DataFrame({"arm": [*"aabb"] * 6, "y": np.arange(24.0) ** 2 % 7})
CODES = np.repeat([3, 1, 2], 8)


def factor(levels):
    return TRIAL.assign(g=pd.Categorical.from_codes(CODES - 1, levels))


SUBGROUPS = {
    "low mid high": lambda path: factor(["low", "mid", "high"]).to_parquet(path),
    "30 10 20": lambda path: factor([30, 10, 20]).to_feather(path),
    "5 10 20": lambda path: factor([5, 10, 20]).to_parquet(path),
    "none some all": lambda path: factor(["none", "some", "all"]).to_stata(path),
    "worst 2 best": lambda path: pyreadstat.write_sav(
        TRIAL.assign(g=CODES), path, variable_value_labels={"g": {3: "best", 1: "worst"}}
    ),
    "1 2 3": lambda path: TRIAL.assign(g=CODES).to_csv(path),
}


@pytest.mark.parametrize("order", SUBGROUPS)
def test_subgroups_keep_the_order_of_the_file(run, order):
    SUBGROUPS[order]("log")
    ran = run("analyze log --formula 'y ~ 1' --arm arm --estimator dim --by g --format csv")
    places = [ran.out.index(f"g={level}") for level in order.split()]
    assert places == sorted(places)


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_a_named_range_index_is_a_column(tmp_path, write):
    frame = pd.DataFrame({"y": [1, 2, 3]}, pd.RangeIndex(30, 0, -10, name="id"))
    write(frame, tmp_path / "a")
    table = read_file(tmp_path / "a")
    assert table.labels("id", ids=True).tolist() == ["30", "20", "10"]
    assert table.columns == ["y"]  # so a design does not start to balance it
    write(frame.assign(id=[7, 8, 9]), tmp_path / "a")
    assert read_file(tmp_path / "a").numbers("id").tolist() == [7, 8, 9]


def test_a_range_index_that_no_longer_fits_the_rows_is_not_used(tmp_path):
    frame = pd.DataFrame({"y": [1, 2, 3]}, pd.RangeIndex(3, name="id"))
    pq.write_table(pa.Table.from_pandas(frame).slice(1), tmp_path / "a")
    with pytest.raises(ValueError, match="no column 'id'"):
        read_file(tmp_path / "a").labels("id")
