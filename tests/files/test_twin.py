"""``read`` against a slow twin: the csv module, and Python's own conversion of each cell."""

import csv
import datetime as dt
import io
import warnings
from contextlib import contextmanager

import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import adaptrand as ar
from adaptrand.files import ReadOptions, Table, fields, pieces, text_column
from adaptrand.files.cells import Column, Contents
from adaptrand.files.delimited import read_delimited

GAP = st.sampled_from(["", "NA"])
MOMENTS = st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2200, 1, 1))
# The first row is fixed, so that each column shows its type and its decimal mark.
FIRST = {
    "y": "0.5",
    "count": "1",
    "long": str(2**60),
    "arm": "a",
    "code": "01",
    "when": "2026-03-01",
}
CELLS = {
    "y": GAP | st.floats(allow_nan=False, allow_infinity=False).map(repr),
    "count": GAP | st.integers(-3, 2000).map(str),
    "long": GAP | st.integers(-(2**62), 2**62).map(str),
    "arm": st.sampled_from(["", "a", "b, c", 'say "é"', "two\nlines", "x;y", "None"]),
    "code": st.sampled_from(["", "007", "70", "10"]),
    "when": GAP | MOMENTS.map(str),
}
CONVERT = {"y": float, "count": int, "long": int, "when": dt.datetime.fromisoformat}
DIALECTS = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "lineterminator": st.sampled_from(["\n", "\r\n"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    }
)
ROWS = st.lists(st.none() | st.fixed_dictionaries(CELLS), max_size=12)


@contextmanager
def in_small_steps(block):
    """A few rows then take the paths of a million: many pieces, and a head that may mislead."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fields, "BLOCK_BYTES", block)
        patch.setattr(pieces, "_BLOCKS_AT_ONCE", 2)
        patch.setattr(text_column, "PROBED_ROWS", 2)
        yield


def written(rows, dialect, mark):
    """``None`` is an empty line."""
    out = io.StringIO()
    writer = csv.writer(out, **dialect)
    writer.writerow(FIRST)
    for row in [FIRST, FIRST, *rows]:
        cells = row and row | {"y": row["y"].replace(".", mark)}
        writer.writerow([cells[name] for name in FIRST] if cells else [])
    return out.getvalue()


def twin(text, delimiter):
    header, *rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    columns = {name: [] for name in header}
    for row in filter(any, rows):
        for name, cell in zip(header, row, strict=True):
            cell = cell.replace(",", ".") if name == "y" else cell
            columns[name].append(None if cell in ("", "NA") else CONVERT.get(name, str)(cell))
    return columns


def read(path, text, block, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    with in_small_steps(block), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = ar.read(path)
    values = {name: [None if pd.isna(v) else v for v in frame[name].tolist()] for name in frame}
    doubts = [w for w in caught if w.category is not ar.exceptions.FileNoteWarning]
    return values, [str(doubt.message) for doubt in doubts]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("twin") / "data.csv"


@given(ROWS, DIALECTS, st.sampled_from(".,"), st.sampled_from([40, 2**20]), st.booleans())
def test_every_value_is_the_twins(path, rows, dialect, mark, block, bom):
    text = written(rows, dialect, mark)
    values, doubts = read(path, text, block, "utf-8-sig" if bom else "utf-8")
    assert values == twin(text, dialect["delimiter"])
    assert not doubts


@given(ROWS, DIALECTS, st.sampled_from(["TRUE", "inf", "1e", "2.5x", "-", "1_0"]))
def test_a_bad_cell_is_named_by_its_line(path, rows, dialect, bad):
    line = written(rows, dialect, ".").count("\n") + 1
    text = written([*rows, FIRST | {"y": bad}], dialect, ".")
    values, (doubt,) = read(path, text, 40)
    assert f"line {line}: {bad!r}" in doubt
    assert list(values) == list(FIRST)[1:]


ODD_NUMBERS = st.sampled_from(
    ["", "NA", ".", "nan", "1.234", "1,234", "1.000", "2,5", "2.5", "07", " 07", "7", "-0", "TRUE"]
) | st.text("01.,-+e \n", max_size=4)
ODD_TIMES = st.sampled_from(
    ["", "NA", "now", "2026-3-1", "2026-02-30", "2026-03-01", "2026-03-01T10:00+02:00", "20260301"]
) | MOMENTS.map(str)


@settings(max_examples=100)
@given(
    st.sampled_from(["1.5", "1,5", "1.234", "7", "", "2026-03-01 10:00:00"]),
    st.lists(ODD_NUMBERS, max_size=3) | st.lists(ODD_TIMES, max_size=3),
    st.sampled_from([None, ".", ","]),
    DIALECTS,
)
def test_a_misleading_head_changes_nothing(first, rest, decimal, dialect):
    cells = [first, "8" if first == "7" else first, *rest]
    text = io.StringIO()
    csv.writer(text, **dialect).writerows([("x", "id"), *((cell, "u") for cell in cells)])
    assume("NA" not in cells or '"' not in text.getvalue())  # R's bare NA needs the file's quotes
    options = ReadOptions(decimal=decimal, header_row=1, delimiter=dialect["delimiter"])

    def outcome(contents, accessor):
        try:
            return list(map(str, getattr(Table(contents, options), accessor)("x")))
        except ValueError as error:
            return str(error)

    with in_small_steps(8):
        quick = read_delimited(text.getvalue().encode(), options, ["x"])
        column = Column("x", pd.Series(cells, quick.columns[0].cells.index, dtype=object))
        careful = Contents([column], [], dialect["delimiter"])
        for accessor in ("numbers", "times", "covariate", "labels"):
            assert outcome(quick, accessor) == outcome(careful, accessor)
