"""``read``: the command's numbers from a DataFrame, or a warning that names a keyword."""

import datetime as dt
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import adaptrand as ar
from adaptrand.exceptions import DoubtfulFileWarning, FileNoteWarning

_rng = np.random.default_rng(0)
TRIAL = pd.DataFrame(
    {
        "time": pd.Timestamp("2026-03-13") + pd.to_timedelta(_rng.permutation(80) * 5, unit="h"),
        "site": _rng.choice(["North", "South", "East"], 80),
        "age": _rng.integers(20, 80, 80),
        "arm": _rng.choice(["control", "drug"], 80),
        "p": _rng.choice([0.45, 0.5, 0.55], 80),
        "cured": _rng.choice(["Yes", "No"], 80),
        "y": _rng.normal(size=80).round(4),
    }
)
WRITERS = {
    "csv": lambda path: TRIAL.to_csv(path, index=False),
    "german.csv": lambda path: TRIAL.to_csv(
        path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"
    ),
    "csv.gz": lambda path: TRIAL.to_csv(path, index=False),
    "jsonl": lambda path: TRIAL.to_json(path, orient="records", lines=True, date_format="iso"),
    "xlsx": lambda path: TRIAL.to_excel(path, index=False),
    "dta": lambda path: TRIAL.to_stata(path, write_index=False),
    "sav": lambda path: pyreadstat.write_sav(TRIAL, path),
    "parquet": lambda path: TRIAL.astype({"arm": "category"}).to_parquet(path),
    "feather": TRIAL.to_feather,
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data.csv").write_text(content, "utf-8")
        return ar.read(tmp_path / "data.csv", **options)

    return read


def one_column(*cells):
    return "id;x\n" + "".join(f"u{unit};{cell}\n" for unit, cell in enumerate(cells))


def values(series):
    return [None if pd.isna(value) else value for value in series.tolist()]


@pytest.mark.parametrize("form", WRITERS)
def test_a_clean_file_gives_the_commands_numbers_and_no_warning(run, form):
    WRITERS[form](f"trial.{form}")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        frame = ar.read(f"trial.{form}")
    assert list(frame) == list(TRIAL)
    assert frame.index.equals(pd.RangeIndex(80))
    flags = "--arm arm --propensity p --order time --format json"
    for model, formula in ((ar.IPW, "y + cured ~ 1"), (ar.AIPW, "y ~ age + site + cured")):
        ran = run(
            f"analyze trial.{form} --formula '{formula}' --estimator {model.__name__} {flags}"
        )
        fit = model.from_formula(formula, frame, arm="arm", propensity="p", order="time").fit()
        assert fit.tidy().to_dict("records") == ran.rows()


@pytest.mark.parametrize(
    ("cells", "dtype", "meant"),
    [
        (["1", "-2"], "int64", [1, -2]),
        (["1,0", "2,0"], "float64", [1, 2]),
        (["1", "NA", "."], "float64", [1, None, None]),
        (["", ""], "float64", [None, None]),
        (["007", "7"], None, ["007", "7"]),
        ([2**53 + 1, 1], "int64", [2**53 + 1, 1]),
        ([2**53 + 1, ""], "Int64", [2**53 + 1, None]),
        ([10**30 + 1, 1], None, [str(10**30 + 1), "1"]),
        (["TRUE", "true"], "bool", [True, True]),
        (["Yes", "no", "NA"], "boolean", [True, False, None]),
        (["F", "F"], None, ["F", "F"]),
        (["None", " a ", ""], None, ["None", "a", None]),
        (["13/04/2026", ""], None, [dt.datetime(2026, 4, 13), None]),
        (["2026-04-13T10:00+02:00"], None, [dt.datetime(2026, 4, 13, 8, tzinfo=dt.UTC)]),
        (["13 Apr 2026 10:00 GMT+2"], None, [dt.datetime(2026, 4, 13, 8, tzinfo=dt.UTC)]),
        (["6:15 PM"], None, [dt.timedelta(hours=18.25)]),
    ],
)
def test_each_column_takes_the_type_that_it_shows(read, cells, dtype, meant):
    x = read(one_column(*cells))["x"]
    assert values(x) == meant
    assert dtype is None or x.dtype == dtype


@pytest.mark.parametrize(
    ("cells", "meant", "note"),
    [
        (["25%", "0,5"], [0.25, 0.5], "percentages"),
        (["1.2.10", "1.3.10"], ["1.2.10", "1.3.10"], "pass date_order="),
        (["ja", "nein"], [True, False], "True for yes"),
        (["02139", "02139"], ["02139", "02139"], "codes such as '02139'"),
        (["1:10", "1:20"], [dt.timedelta(minutes=m) for m in (70, 80)], "hours and minutes"),
    ],
)
def test_an_assumption_is_noted_and_text_declines_it(read, cells, meant, note):
    with pytest.warns(FileNoteWarning) as caught:
        assert values(read(one_column(*cells))["x"]) == meant
    assert note in str(caught[-1].message)
    assert values(read(one_column(*cells), text="x")["x"]) == cells


@pytest.mark.filterwarnings("ignore::adaptrand.exceptions.FileNoteWarning")
@pytest.mark.parametrize(
    ("cells", "message", "remedy", "meant"),
    [
        (["1", "2", "?"], r"line 4: '\?'.*missing_codes=", {"missing_codes": "?"}, [1, 2, None]),
        (["5", "1.234"], "line 3: '1.234'.*decimal='comma'", {"decimal": "comma"}, [5, 1234]),
        (
            ["03/04/2026"],
            "line 2.*date_order='dmy'",
            {"date_order": "dmy"},
            [dt.datetime(2026, 4, 3)],
        ),
        (["2026-03-01", "2026-03-02", "soon"], "line 4: 'soon'.*text=", {}, None),
        (["$5", "$6"], r"line 2: '\$5'.*text=", {}, None),
        (["1,5", "1e999"], "line 3.*infinite.*text=", {}, None),
    ],
)
def test_a_column_that_the_command_refuses_is_left_out(read, cells, message, remedy, meant):
    text = one_column(*cells)
    with pytest.warns(DoubtfulFileWarning, match=f"Left out the column 'x'.*{message}") as caught:
        assert list(read(text)) == ["id"]
    assert caught[0].filename == __file__
    assert "--" not in str(caught[0].message)
    with pytest.raises(ValueError, match=r"Column 'x', line \d"):
        read(text, columns=["id", "x"])
    assert list(read(text, columns="id")) == ["id"]
    assert values(read(text, text="x")["x"]) == cells
    if remedy:
        assert values(read(text, **remedy)["x"]) == meant


@pytest.mark.parametrize(
    ("cells", "doubt"),
    [(["Drug", "drug"], "'Drug' at line 2 and 'drug' at line 3"), (["a", "NULL"], "as a label")],
)
def test_doubtful_labels_stay_as_written(read, cells, doubt):
    with pytest.warns(DoubtfulFileWarning, match=doubt):
        assert values(read(one_column(*cells))["x"]) == cells
    assert values(read(one_column(*cells), text="x")["x"]) == cells


def test_titles_and_totals_are_noted(read):
    text = "Pain study;March;\n\nid;arm;pain\nP1;a;6,5\nP2;b;4,0\nP3;b;1,0\nTotal;;11,5\n"
    with pytest.warns(FileNoteWarning) as caught:
        assert read(text)["pain"].tolist() == [6.5, 4, 1]
    header, total = (str(note.message) for note in caught)
    assert "line 3 as the header" in header and "header_row=" in header
    assert "line 7 ('Total')" in total


@pytest.mark.parametrize(
    ("content", "doubt", "remedy"),
    [
        ("id\t2026\nb2\t2.5\n", "delimiter=|header_row=", {"header_row": 1, "delimiter": "tab"}),
        ("id,2026\nb2,2.5\n", "delimiter=|header_row=", {"header_row": 1, "delimiter": ","}),
        ("id 2026\nb2 2.5\n", "one column.*delimiter=' '", {"header_row": 1, "delimiter": " "}),
    ],
)
def test_a_header_that_may_be_none_is_doubted(read, content, doubt, remedy):
    with pytest.warns(DoubtfulFileWarning, match=doubt):
        read(content)
    assert read(content, **remedy).to_dict("list") == {"id": ["b2"], "2026": [2.5]}


def test_columns_are_chosen_ordered_and_named_by_the_caller(read):
    with pytest.warns(FileNoteWarning, match="'Birth Weight' for 'birthweight'"):
        frame = read("id,z,Birth Weight\n1,2,3\n", columns=["birthweight", "id"])
    assert frame.to_dict("list") == {"birthweight": [3], "id": [1]}
    assert list(frame) == ["birthweight", "id"]


def test_two_columns_of_one_name_are_left_out(read):
    with pytest.warns(DoubtfulFileWarning, match="two columns that match 'y'"):
        assert list(read("y,arm,y\n1,a,2\n")) == ["arm"]


@pytest.mark.parametrize(
    ("codes", "a", "b"),
    [
        (-99, [None, 2], [None, 1]),
        ([-99, 2.0], [None, None], [None, 1]),
        ({"b": [-99, 1]}, [-99, 2], [None, None]),
        ("2,b=-99", [-99, None], [None, 1]),
    ],
)
def test_missing_codes(read, codes, a, b):
    with pytest.warns(FileNoteWarning, match="was read as missing"):
        frame = read("a,b\n-99,-99\n2,1\n", missing_codes=codes)
    assert (values(frame["a"]), values(frame["b"])) == (a, b)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["q"]}, "columns: the file has no column 'q'"),
        ({"text": "q"}, "text: the file has no column 'q'"),
        ({"missing_codes": {"q": 1}}, "missing_codes: the file has no column 'q'"),
        ({"text": "x", "numbers": "x"}, "both text and numbers"),
        ({"numbers": "id"}, "line 2: 'u0' is not a number"),
        ({"header_row": 0}, "header_row counts from 1"),
        ({"header_row": 9}, "header_row=9: that line"),
        ({"decimal": ";"}, "decimal must be point or comma"),
        ({"encoding": "martian"}, "encoding='martian' is unknown"),
        ({"sheet": 1}, "sheet was given"),
        ({"columns": [0]}, "columns must be a column's name"),
    ],
)
def test_errors_name_keywords(read, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(one_column(1, 2), **options)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("data.csv", "pass --decimal point) or thousands (pass --decimal comma)"),
        ("data.csv --header-row 0", "--header-row counts from 1"),
        ("data.csv --sheet 1", "--sheet was given"),
        ("data.csv --missing-codes q=1", "--missing-codes: the file has no column 'q'"),
        ("absent.csv", "absent.csv: No such file"),
    ],
)
def test_the_command_names_flags(run, flags, message):
    Path("data.csv").write_text(one_column("5", "1.234"))
    assert message in run(f"analyze {flags} --formula 'x ~ 1' --arm id --estimator dim").refusal()


def test_value_labels(run):
    codes = {"arm": [1, 2] * 4, "pain": [1, 2, 3, 3, 2, 3, 1, 1], "died": [0, 1, 1, 0] * 2}
    codes |= {"ok": [1, 2, 2, 1] * 2, "age": [30, 40, 50, -99] * 2}
    labels = {
        "arm": {1: "placebo", 2: "drug"},
        "pain": {1: "mild", 2: "moderate", 3: "severe"},
        "died": {0: "No", 1: "Yes"},
        "ok": {1: "Yes", 2: "No"},
        "age": {-99: "Refused"},
    }
    pyreadstat.write_sav(pd.DataFrame(codes), "t.sav", variable_value_labels=labels)
    with pytest.warns(ar.exceptions.AdaptrandWarning) as caught:
        frame = ar.read("t.sav", numbers="pain")
    said = " ".join(str(warning.message) for warning in caught)
    assert "categories in 'arm', 'ok'." in said
    assert "'arm' has 'drug' before 'placebo'" in said
    assert "missing_codes={'age': '-99'}" in said
    assert list(frame) == ["arm", "pain", "died", "ok"]
    assert frame["died"].tolist() == [False, True, True, False] * 2
    assert frame["ok"].tolist() == ["Yes", "No", "No", "Yes"] * 2
    fit = ar.IPW.from_formula("pain ~ 1", frame, arm="arm", propensity=0.5).fit()
    flags = "--formula 'pain ~ 1' --arm arm --propensity .5 --estimator ipw --format json"
    assert fit.tidy().to_dict("records") == run(f"analyze t.sav {flags}").rows()


def test_typed_identifiers_keep_every_digit(tmp_path):
    ids = {"a": pd.array([2**60 + 1, None], "Int64"), "b": np.array([2**63 + 1, 1], np.uint64)}
    pd.DataFrame(ids).to_parquet(tmp_path / "t.parquet")
    frame = ar.read(tmp_path / "t.parquet")
    assert (values(frame["a"]), values(frame["b"])) == ([2**60 + 1, None], [2**63 + 1, 1])


def test_a_sheet_is_chosen_by_keyword_or_by_its_columns(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        pd.DataFrame({"a": [1]}).to_excel(book, sheet_name="A", index=False)
        pd.DataFrame({"b": [2]}).to_excel(book, sheet_name="B", index=False)
    with pytest.raises(ValueError, match="Choose one with sheet="):
        ar.read(path)
    assert ar.read(path, sheet=2).to_dict("list") == {"b": [2]}
    with pytest.warns(FileNoteWarning, match="only the sheet 'B'"):
        assert ar.read(path, columns="b").to_dict("list") == {"b": [2]}


def test_the_reader_is_imported_on_first_use():
    script = "import sys, adaptrand; print('adaptrand.files' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
