"""Escapes, formulas and sizes in workbooks."""

import io
import zipfile
from pathlib import Path

import pytest
from openpyxl import Workbook

from adaptrand._validation import sizes
from adaptrand.files import ReadOptions, packed, read_file

FILES = Path(__file__).parent / "samples"
MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
STRINGS_TYPE = (
    '<Override PartName="/xl/strings.xml" ContentType="application/vnd.openxmlformats-'
    'officedocument.spreadsheetml.sharedStrings+xml"/></Types>'
)


def cell(value):
    if isinstance(value, int):
        return f"<c><v>{value}</v></c>"
    if value.startswith("<c"):
        return value
    return f'<c t="inlineStr"><is><t>{value}</t></is></c>'


def formula(result):
    return f"<c><f>A1</f><v>{result}</v></c>"


@pytest.fixture
def xlsx(tmp_path):
    """Writes a workbook with a list of rows for each sheet. A cell may be given as XML."""

    def write(*sheets, strings=(), calculation='fullCalcOnLoad="1"'):
        book = Workbook()
        for _ in sheets[1:]:
            book.create_sheet()
        book.save(empty := io.BytesIO())
        with zipfile.ZipFile(empty) as old:
            parts = {name: old.read(name).decode("latin-1") for name in old.namelist()}
        for n, rows in enumerate(sheets, 1):
            body = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
            parts[f"xl/worksheets/sheet{n}.xml"] = (
                f"<worksheet {MAIN}><sheetData>{body}</sheetData></worksheet>"
            )
        items = "".join(f"<si><t>{text}</t></si>" for text in strings)
        parts["xl/strings.xml"] = f"<sst {MAIN}>{items}</sst>"
        types = parts["[Content_Types].xml"].replace("sharedStrings+xml", "unused")
        parts["[Content_Types].xml"] = types.replace("</Types>", STRINGS_TYPE)
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace(
            'fullCalcOnLoad="1"', calculation
        )
        with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as new:
            for name, text in parts.items():
                new.writestr(name, text.encode("latin-1"))
        return tmp_path / "book.xlsx"

    return write


@pytest.mark.parametrize(
    ("stored", "meant"),
    [
        ("a_x000d__x000A_", "a"),
        ("a_x0009_b", "a\tb"),
        ("_xD83D__xDE00_", "\U0001f600"),
        ("a_x005F_x000D_", "a_x000D_"),
        ("box005F_1", "box005F_1"),
        ("a_x12_", "a_x12_"),
    ],
)
def test_escapes_are_decoded_once_wherever_text_is_stored(xlsx, stored, meant):
    row = [stored, '<c t="s"><v>0</v></c>', f'<c t="str"><f>A2</f><v>{stored}</v></c>']
    table = read_file(xlsx([["inline_x000D_", "shared", "result"], row], strings=[stored]))
    assert [table.labels(name).item() for name in ("inline", "shared", "result")] == [meant] * 3


def test_an_exported_id_that_looks_like_an_escape_comes_back(run):
    run("init t.db --design Bernoulli")
    run("assign t.db --id p_x0041_x0042_")
    run("export t.db -o log.xlsx")
    assert read_file("log.xlsx").labels("id", ids=True).item() == "p_x0041_x0042_"


def test_a_formula_from_openxlsx_is_refused():
    table = read_file(FILES / "openxlsx.xlsx")
    assert table.numbers("y").tolist() == [1, 2]
    with pytest.raises(ValueError, match="'x', row 2: cell B2 is a formula with no saved result"):
        table.numbers("x")


@pytest.mark.parametrize(("name", "read_as"), [("xlsxwriter.xlsx", "0"), ("xlwt.xls", "missing")])
def test_placeholders_are_warned_of_in_used_columns(name, read_as):
    table = read_file(FILES / name, expected=["y"])
    table.numbers("y")
    assert not table.warnings
    table.covariate("x")
    [warning] = table.warnings
    assert "'x', row 2: cell B2 is a formula" in warning
    assert f"read as {read_as}," in warning


def test_the_warning_comes_before_an_error_that_it_explains(run):
    ran = run(f"analyze '{FILES / 'xlwt.xls'}' --formula 'x ~ 1' --arm y --estimator dim --event 2")
    warning, error = ran.err.splitlines()
    assert "cell B2 is a formula" in warning
    assert "no level '2'" in error


@pytest.mark.parametrize("form", ["xlsx", "xls", "ods"])
def test_calculated_zeros_and_blanks_pass_in_silence(form):
    table = read_file(FILES / f"calculated.{form}", expected=["y"])
    assert table.numbers("x").tolist() == [2, 4]
    assert table.numbers("zero").tolist() == [0, 0]
    blanks = table.numbers("empty")
    assert blanks.isna().all() or form == "xls"  # there, LibreOffice saves them as 0
    assert not table.warnings


@pytest.mark.parametrize(
    ("results", "calculation", "warned"),
    [
        ([0, 0], 'fullCalcOnLoad="true"', True),
        ([0, 0], 'calcMode="manual" calcOnSave="0"', True),
        ([0, 1], 'fullCalcOnLoad="1"', False),
        ([0, 0], "", False),
    ],
)
def test_zeros_are_doubted_only_with_no_sign_of_calculation(xlsx, results, calculation, warned):
    table = read_file(xlsx([["y"], *([formula(r)] for r in results)], calculation=calculation))
    assert table.numbers("y").tolist() == results
    assert bool(table.warnings) == warned


def test_formulas_outside_the_data_do_no_harm(xlsx):
    absent = '<c t="str"><f>A1</f></c>'
    title = [[absent], ["arm", "y"]]
    table = read_file(xlsx([*title, ["a", 1], ["b", 2], ["Total", absent]]))
    assert table.numbers("y").to_dict() == {3: 1, 4: 2}
    assert table.labels("arm").tolist() == ["a", "b"]
    filled_down = read_file(xlsx([["y", "x"], [1, absent], ["<c/>", absent]]))
    assert filled_down.numbers("y").tolist() == [1]


def test_a_row_of_nothing_but_formulas_is_not_taken_for_empty(xlsx):
    absent = "<c><f>A1</f></c>"
    with pytest.raises(ValueError, match="cell A2 is a formula with no saved result"):
        read_file(xlsx([["y"], [absent], [1]])).numbers("y")
    with pytest.raises(ValueError, match="Cell A2 is a formula with no saved result"):
        read_file(xlsx([["y"], [absent]]))


@pytest.mark.parametrize(
    "name", ["xlsxwriter.xlsx", "xlwt.xls", "calculated.xls", "calculated.ods"]
)
def test_durations_and_impossible_dates(name):
    table = read_file(FILES / name, expected=["y"])
    assert (table.times("hours")[2] - table.times("hours")[3]).total_seconds() == 2 * 3600
    with pytest.raises(ValueError, match="'day', row 3"):
        table.times("day")


def test_size_alone_refuses_no_sheet(xlsx, monkeypatch):
    monkeypatch.setattr(packed, "MAX_UNPACKED_BYTES", 1000)
    monkeypatch.setattr(packed, "_ANY_RATIO_BYTES", 1000)
    path = xlsx([["y"], [5]], [["z"], *[[1]] * 20_000])
    assert read_file(path, expected=["y"]).numbers("y").item() == 5
    assert read_file(path, ReadOptions(sheet="2")).numbers("z").sum() == 20_000
    with pytest.raises(ValueError, match="strings.xml unpacks to over 200 times"):
        read_file(xlsx([["y"], [5]], strings=["a" * 10**6]))


def test_only_the_sheet_that_is_read_must_fit_in_memory(xlsx, monkeypatch):
    monkeypatch.setattr(sizes, "_SMALL_CELLS", 0)
    monkeypatch.setattr(sizes, "_memory", lambda: 10_000)
    path = xlsx([["y"], [5]], [["z"], *[[1]] * 1000])
    assert read_file(path, expected=["y"]).numbers("y").item() == 5
    with pytest.raises(ValueError, match="rows would need about"):
        read_file(path, expected=["z"])


def test_a_far_cell_keeps_its_number(xlsx):
    table = read_file(xlsx([["y"], [1, '<c r="XFD2"><v>1</v></c>']]), expected=["y"])
    assert table.numbers("y").item() == 1
    assert table.notes == ["Ignored column 16384, which has values but no name."]
