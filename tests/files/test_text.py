"""Text files as people save them: the clean file's values, or a message that names the cause."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adaptrand._escape import to_spreadsheet
from adaptrand.files import ReadOptions, read_file

CLEAN = "id,arm,y,p\n007,None,1.5,0.25\n7,NA,,0.333\n8,Contrôle,-2,0.5\n9,=1+1,1234.5,1\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data.csv"

    def read(content, expected=(), **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_file(path, ReadOptions(**options), expected)

    return read


def one_column(*values, delimiter=","):
    rows = [("id", "x"), *enumerate(values)]
    return "".join(f'{unit}{delimiter}"{value}"\n' for unit, value in rows)


FORMS = {
    "clean": (CLEAN, None),
    "bom": (CLEAN.encode("utf-8-sig"), None),
    "utf16 tsv": (CLEAN.replace(",", "\t").encode("utf-16"), None),
    "utf16 unmarked": (CLEAN.encode("utf-16-be"), None),
    "utf32": (CLEAN.encode("utf-32"), None),
    "cp1252": (CLEAN.encode("cp1252"), "cp1252"),
    "crlf": (CLEAN.replace("\n", "\r\n"), None),
    "cr": (CLEAN.replace("\n", "\r"), None),
    "semicolons": (GERMAN, None),
    "sep line": ("sep=;\n" + GERMAN, None),
    "thousands": (GERMAN.replace("1234", "1.234"), None),
    "title": ("Trial 4, final\nExported;today\n\n" + GERMAN, "line 4 as the header"),
    "padded title": ("Trial 4,,,\n" + CLEAN, "line 2 as the header"),
    "empty rows": (CLEAN.replace("\n", "\n\n , ,,\n"), None),
    "empty columns": ("".join(f",{line},,\n" for line in CLEAN.splitlines()), None),
    "spaces": (CLEAN.replace(",", " ,\xa0").replace("\n", "\u200b\n"), None),
    "spaces round quotes": (CLEAN.replace("None", ' "None" '), None),
    "case": (CLEAN.replace("arm", "ARM"), "'ARM' for 'arm'"),
    "NA": (CLEAN.replace(",,", ",NA,"), None),
    "dot": (CLEAN.replace(",,", ",.,"), None),
    "percent": (CLEAN.replace("0.333", "33.3%").replace("0.25", "25 %"), "percentages"),
    "joined": (CLEAN.replace("8,", "\ufeffid,arm,y,p\n8,"), "repeated header at line 4"),
    "totals": (CLEAN + "Total,,1234,\n", "line 6 ('Total')"),
    "remark": (CLEAN + "\nSource: site records\n", "line 7"),
}


@pytest.mark.parametrize("expected", [(), ("y", "arm")])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_values(read, form, expected):
    content, note = FORMS[form]
    table = read(content, expected)
    assert table.labels("id", ids=True).tolist() == ["007", "7", "8", "9"]
    assert table.labels("arm").tolist() == ["None", "NA", "Contrôle", "=1+1"]
    np.testing.assert_array_equal(table.numbers("y"), [1.5, np.nan, -2, 1234.5])
    assert table.probabilities("p").tolist() == [0.25, 0.333, 0.5, 1]
    assert note in " ".join(table.notes) if note else table.notes == []


def test_the_index_is_the_line_in_the_file(read):
    y = read('sep=,\nTitle\nnote,y\n"two\nlines",1\n\nb,2\n').numbers("y")
    assert (y.index.name, y.index.tolist()) == ("line", [4, 7])


def test_standard_input_and_options(monkeypatch):
    options = ReadOptions(delimiter="tab", decimal="comma", header_row=2, encoding="cp1250")
    data = "a\tb\narm\ty\nŁódź\t1.234\n".encode("cp1250")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
    table = read_file("-", options)
    assert (table.labels("arm").item(), table.numbers("y").item()) == ("Łódź", 1234)


def test_a_non_western_code_page_is_detected(read):
    arms = ["Контрольная группа", "Новое лечение", "Обычное лечение пациентов"]
    table = read(one_column(*arms).encode("cp1251"))
    assert table.labels("x").tolist() == arms
    assert "encoding=" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no data below the header"),
        ("a,b\n1,2\n1,2,5\n", "Line 3 has 3 fields"),
        ("a,b,c\n1,2,3\n1,2\n", "Line 3 has 2 fields"),
        ("a,b,c\n1,2,\n1,2,5,\n", "Line 3 has 4 fields"),
        ('a,b\n1,"x\n2,y\n', "Line 2 has a badly quoted"),
        ("a,b\n1,2\nb,a\n2,1\n", "line 3 with its columns in another order"),
        ("a,b\né,1\n".encode() + "é,2\n".encode("cp1252"), "mixes encodings"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        (b"PK\x03\x04 cut short", "cannot be read as xlsx"),
    ],
)
def test_broken_files_are_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.csv"):
        read_file(tmp_path / "absent.csv")


def test_finding_columns(read):
    table = read("Birth Weight,x,X,z,z\n1,2,3,4,5\n")
    assert table.find("birthweight", "--outcome") == "Birth Weight"
    assert table.numbers("X").item() == 3
    with pytest.raises(ValueError, match="--arm: .* Did you mean 'Birth Weight'"):
        table.find("birth wieght", "--arm")
    with pytest.raises(ValueError, match="two columns"):
        table.find("z", "--arm")


def test_an_arm_called_total_is_kept(read):
    assert len(read("arm,y\nTotal,1\nPartial,2\nTotal,3\n")) == 3
    assert len(read("arm,y\nPartial,2\nTotal,3\n")) == 2
    assert len(read("id,y\na,2\nb,3\nTotal,5\n")) == 2


@pytest.mark.parametrize(
    ("values", "delimiter", "expected"),
    [
        (["1.234", "2"], ",", [1.234, 2]),
        (["1,234", "0,5"], ",", [1.234, 0.5]),
        (["1,234", "2,345.5"], ",", [1234, 2345.5]),
        (["1.234", "1.234.567"], ";", [1234, 1234567]),
        (["1\u202f234,5", "\u22122", "1,5E-3"], ";", [1234.5, -2, 0.0015]),
        (["TRUE", "false", "N/A", ".a"], ",", [1, 0, np.nan, np.nan]),
    ],
)
def test_numbers(read, values, delimiter, expected):
    np.testing.assert_array_equal(
        read(one_column(*values, delimiter=delimiter)).numbers("x"), expected
    )


def test_a_point_between_semicolons_needs_evidence(read):
    assert read("x;p\n1.234;0.5\n").numbers("x").item() == 1.234
    assert read("x;p\n1,234;0,5\n").numbers("x").item() == 1.234
    for content in ("x;p\n1.234;1\n", "x;p\n1.234;0,5\n"):
        with pytest.raises(ValueError, match="line 2: '1.234' is ambiguous.*decimal="):
            read(content).numbers("x")


@pytest.mark.parametrize(
    ("accessor", "values", "message"),
    [
        ("numbers", ["5", "1,234"], "line 3: '1,234' is ambiguous.*decimal="),
        ("numbers", ["2.5", "1,234"], "line 3: '1,234' is ambiguous"),
        ("numbers", ["2.5", "3.5", "1,5"], "line 4: '1,5' does not have the decimal point"),
        ("numbers", ["2.5", "1_000"], "line 3: '1_000' is not a number"),
        ("numbers", ["2.5", "1e999"], "infinite"),
        ("numbers", ["25%"], "percentage"),
        ("probabilities", ["0.5", "25"], "line 3: '25' .*percentages"),
        ("labels", ["Control", "control"], "'Control' at line 2 and 'control' at line 3"),
        ("labels", ["1", "1.0"], "how the number is written"),
        ("times", ["03/04/2026", "05/04/2026"], "'03/04/2026' is ambiguous.*date_order="),
        ("times", ["13/04/2026", "04/14/2026"], "line 3.*date_order="),
        ("times", ["2026-02-30"], "not a date"),
        ("times", ["2026-02-03T10:00Z", "2026-02-03T11:00"], "line 3.*no time zone"),
        ("covariate", ["31", "45", "refused"], "line 4: 'refused' is not a number.*text="),
        ("covariate", ["$12", "$15"], "line 2: .* is not a number"),
    ],
)
def test_doubtful_columns_are_refused(read, accessor, values, message):
    with pytest.raises(ValueError, match=f"Column 'x'.*{message}"):
        getattr(read(one_column(*values)), accessor)("x")


@pytest.mark.parametrize(
    ("values", "order", "first"),
    [
        (["03/04/2026", "13/04/2026"], None, "2026-04-03"),
        (["3/4/2026 1:05 PM", "4/13/2026 12:00 AM"], None, "2026-03-04 13:05"),
        (["03.04.26"], "dmy", "2026-04-03"),
        (["03/04/2026", ""], "mdy", "2026-03-04"),
        (["April 3, 2026", "3 Apr 2026", "03apr2026"], None, "2026-04-03"),
        (["2026-04-03T10:00:00+02:00", "2026-04-03 09:00Z"], None, "2026-04-03 08:00"),
        (["9:30", "10:00"], None, "1970-01-01 09:30"),
    ],
)
def test_times(read, values, order, first):
    assert read(one_column(*values), date_order=order).times("x").iloc[0] == pd.Timestamp(first)


def test_long_counters_keep_their_order(read):
    assert read(one_column(2**60 + 1, 2**60)).times("x").tolist() == [2**60 + 1, 2**60]


def test_covariate_kinds(read):
    table = read("age,zip,region\n31,02139,NA\n45,10001,EU\n")
    assert table.covariate("age").tolist() == [31, 45]
    assert table.covariate("age", "text").tolist() == ["31", "45"]
    assert table.covariate("zip").tolist() == ["02139", "10001"]
    assert table.covariate("zip", "number").tolist() == [2139, 10001]
    assert table.covariate("region").tolist() == ["NA", "EU"]
    assert "'NA' at line 2 is a category" in table.notes[-1]


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(st.text("<b>&_'\";,|=é-", min_size=1), st.floats(-1e300, 1e300)), min_size=1
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
)
def test_what_csv_writes_is_read_back_exactly(read, rows, delimiter, decimal):
    text = io.StringIO()
    written = [(to_spreadsheet(arm), repr(y).replace(".", decimal)) for arm, y in rows]
    csv.writer(text, delimiter=delimiter).writerows([("arm", "y"), *written])
    table = read(text.getvalue(), ["arm", "y"], decimal=decimal)
    assert list(zip(table.labels("arm", True), table.numbers("y"), strict=True)) == rows
