"""Workbooks, Parquet and Stata files."""

import datetime as dt
import sys

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from adaptrand.files import ReadOptions, read_file

FRAME = pd.DataFrame(
    {
        "id": ["007", "7", "8"],
        "arm": ["None", "NA", "<b>"],
        "block": [1.0, 2.0, np.nan],
        "y": [1.234, np.nan, -2.0],
        "day": pd.to_datetime(["2026-04-03 00:00", "2026-03-04 10:30", "2026-05-01 00:00"]),
    }
)
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "114.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "118.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
}


def workbook(tmp_path, formats=(), **sheets):
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for cell, number_format in formats:
        sheet[cell].number_format = number_format
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_gives_the_same_values(tmp_path, form):
    path = tmp_path / f"data.{form}"
    WRITERS[form](FRAME, path)
    table = read_file(path.rename(tmp_path / "misnamed.csv"), ReadOptions(decimal=","))
    assert table.labels("id", ids=True).tolist() == ["007", "7", "8"]
    assert table.covariate("arm").tolist() == ["None", "NA", "<b>"]
    assert table.labels("block").tolist() == ["1", "2", None]
    np.testing.assert_array_equal(table.covariate("y"), FRAME.y)
    assert table.times("day").tolist() == FRAME.day.tolist()
    with pytest.raises(ValueError, match="'day', row .* is not a number"):
        table.numbers("day")


def test_a_sheet_is_chosen_by_its_columns_or_by_the_user(tmp_path):
    path = workbook(tmp_path, About=[["Read me"]], A=[["y"], [1]], B=[["y", "arm"], [2, "a"]])
    table = read_file(path, expected=["y", "arm"])
    assert table.numbers("y").item() == 2
    assert "sheet 'B'" in table.notes[0]
    with pytest.raises(ValueError, match="'A', 'B'.*sheet="):
        read_file(path, expected=["y"])
    for sheet in ("a", "2"):
        assert read_file(path, ReadOptions(sheet=sheet)).numbers("y").item() == 1
    with pytest.raises(ValueError, match="Did you mean 'About'"):
        read_file(path, ReadOptions(sheet="Abut"))


def test_formatted_cells_under_a_title(tmp_path):
    rows = [
        ["Trial 4"],
        [],
        [None, "id", "p", "day"],
        [None, 7, 0.25, dt.date(2026, 4, 3)],
        [None, 7, "50%", "13/04/2026"],
        [None, "Total", "=SUM(C4:C5)"],
    ]
    table = read_file(workbook(tmp_path, [("B4", "000"), ("C4", "0%")], Data=rows))
    assert table.labels("id", ids=True).to_dict() == {4: "007", 5: "7"}
    assert table.probabilities("p").tolist() == [0.25, 0.5]
    assert table.times("day").dt.day.tolist() == [3, 13]


def test_bad_cells_matter_only_in_columns_that_are_used(tmp_path):
    table = read_file(workbook(tmp_path, Data=[["y", "f", "e"], [1, "=A2*2", "#N/A"]]))
    assert table.numbers("y").item() == 1
    with pytest.raises(ValueError, match="'f', row 2: .* no saved result"):
        table.numbers("f")
    with pytest.raises(ValueError, match="'e', row 2: '#N/A' is a spreadsheet error"):
        table.labels("e")


def test_stata_value_labels_and_missing_codes(tmp_path):
    path = tmp_path / "data.dta"
    frame = pd.DataFrame({"arm": [0, 1, 0], "y": np.int8([77, 78, 79]), "dose": np.float32(0.1)})
    frame.to_stata(path, write_index=False, value_labels={"arm": {0: "None", 1: "Drug"}})
    # pandas cannot write .a, which a byte variable stores as 102.
    dose = np.float32(0.1).tobytes()
    path.write_bytes(path.read_bytes().replace(bytes([78]) + dose, bytes([102]) + dose))
    table = read_file(path)
    assert (
        table.labels("arm").tolist() == table.covariate("arm").tolist() == ["None", "Drug", "None"]
    )
    assert table.numbers("arm").tolist() == [0, 1, 0]
    np.testing.assert_array_equal(table.numbers("y"), [77, np.nan, 79])
    assert set(table.labels("dose")) == {"0.1"}


def test_parquet_keeps_long_ids_categories_and_the_index(tmp_path):
    frame = pd.DataFrame(
        {
            "id": pd.array([2**60 + 1, None]),
            "arm": pd.Categorical(["a", None]),
            "won": [True, None],
        },
        index=pd.Index([10, 11], name="unit").take([1, 0]),
    )
    frame.to_parquet(tmp_path / "data.parquet", index=True)
    table = read_file(tmp_path / "data.parquet")
    assert table.labels("id", ids=True).tolist() == [str(2**60 + 1), None]
    assert table.labels("arm").tolist() == ["a", None]
    assert table.labels("unit").tolist() == ["11", "10"]
    np.testing.assert_array_equal(table.covariate("won"), [1, np.nan])


def test_parquet_without_pyarrow_says_what_to_install(tmp_path, monkeypatch):
    FRAME.to_parquet(tmp_path / "data.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"pip install pyarrow"):
        read_file(tmp_path / "data.parquet")
