"""Splitting against the csv module, quick readers against careful ones, and exports' layouts."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from adaptrand.files import ReadOptions, Table, decoding, fields, read_file
from adaptrand.files.cells import Column, Contents, trim
from adaptrand.files.delimited import TextGrid, read_delimited

QUICK = settings(max_examples=80, derandomize=True, deadline=None)
QUESTIONS = 'ResponseId,Q1\nResponse ID,"Your\ngender?"\n'
IMPORT_IDS = '"{""ImportId"":""_recordId""}","{""ImportId"":""QID1""}"\n'
ANSWERS = "R_1,Male\nR_2,Female\n"


def read(text, expected=()):
    return Table(read_delimited(text.encode(), ReadOptions(), expected), ReadOptions())


@pytest.fixture
def assign(run, tmp_path):
    def assign(name, content=None, flags=""):
        if content is not None:
            (tmp_path / name).write_text(content)
        run("init t.db --design Efron")
        return run(f"assign t.db {name} --format json {flags}")

    return assign


@QUICK
@given(
    st.lists(st.sampled_from([*"aé1 ,,,\n\n\r", "\r\n", '"', '"a,"', '"\n"', '""']), max_size=30),
    st.sampled_from(",; §"),
    st.sampled_from([3, 2**20]),
)
def test_fields_and_lines_are_those_of_the_csv_module(parts, delimiter, block):
    text = "".join(parts).replace(",", delimiter) + "x"
    dialect = {"delimiter": delimiter, "skipinitialspace": True, "strict": True}
    reader = csv.reader(io.StringIO(text, newline=""), **dialect)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fields, "BLOCK_BYTES", block)
        patch.setattr(fields, "_KEPT_FIELDS", 8)
        try:
            rows, ends = zip(*((row or [""], reader.line_num) for row in reader), strict=True)
        except csv.Error:
            if '" ' not in text:  # we allow spaces after a closing quote
                with pytest.raises(ValueError, match="badly quoted"):
                    TextGrid(text.encode(), 0, delimiter)
            return
        grid = TextGrid(text.encode(), 0, delimiter)
    rows, every = [[trim(cell) for cell in row] for row in rows], np.arange(len(rows))
    assert grid.lines.tolist() == [1, *(end + 1 for end in ends[:-1])]
    assert [grid.texts(i) for i in every] == rows
    assert grid.filled_rows().tolist() == list(map(any, rows))
    for j in range(3):
        assert grid.texts_down(j, every).tolist() == ["".join(row[j : j + 1]) for row in rows]


NUMBERS = st.sampled_from(["", "NA", "1.234", "1,234", "2,5", "07", "1e999", str(2**60)])
TIMES = st.sampled_from(["", "NA", "2026-02-30", "2026-03-01", "2026-03-01T10:00+02:00"])


@QUICK
@given(
    st.lists(NUMBERS | st.floats().map(repr) | st.text("01.-+eNA\n", max_size=4), max_size=3)
    | st.lists(TIMES | st.datetimes(pd.Timestamp("1900"), pd.Timestamp("2200")).map(str)),
    st.sampled_from([None, ".", ","]),
    st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
)
@example(["1e", "1.5"], None, csv.QUOTE_MINIMAL)
@example([".", "-", "1.5"], None, csv.QUOTE_MINIMAL)
@example(["2026-03-01 24:00", "2026-03-01 10:00:60"], None, csv.QUOTE_MINIMAL)
def test_the_c_parser_agrees_with_reading_cell_by_cell(cells, decimal, quoting):
    cells, text, options = cells or [""], io.StringIO(), ReadOptions(decimal=decimal, header_row=1)
    csv.writer(text, quoting=quoting).writerows([("x", "id"), *((cell, "u") for cell in cells)])
    contents = read_delimited(text.getvalue().encode(), options, ["x"])
    index = contents.columns[0].cells.index
    careful = Contents([Column("x", pd.Series(cells, index, dtype=object))], [], ",")

    def outcome(contents, accessor):
        try:
            return list(map(str, getattr(Table(contents, options), accessor)("x")))
        except ValueError as error:
            return str(error)

    for accessor in ("numbers", "probabilities", "times", "covariate"):
        assert outcome(contents, accessor) == outcome(careful, accessor)


def test_a_large_file_is_read_in_blocks_and_exactly(tmp_path):
    y, path = np.random.default_rng(0).normal(size=60_000), tmp_path / "large.csv"
    when = pd.date_range("2026-01-01", periods=len(y), freq="s")
    pd.DataFrame({"y": y, "when": when}).to_csv(path, index=False)
    assert path.stat().st_size > 2 * decoding.BLOCK_BYTES
    table = read_file(path)
    np.testing.assert_array_equal(table.numbers("y"), y)
    assert (table.times("when") == when).all()
    assert table.numbers("y").index[-1] == len(y) + 1
    path.write_text("y,when\n1,2\n")
    with pytest.raises(ValueError, match="changed while"):
        table.labels("when")


def test_trailing_commas_up_to_the_limit_are_harmless():
    rows = "a,1\n" * 50_000
    for text in (f"arm,y\n{rows}b,2{',' * 16_000}\n", f"arm,y{',' * 16_000}\n{rows}b,2\n"):
        assert read(text).numbers("y").sum() == 50_002
    with pytest.raises(ValueError, match="Line 2 has more than 16,384 columns"):
        read("arm,y\nb,2" + "," * 3_000_000)


@pytest.mark.parametrize(
    "content",
    [
        QUESTIONS + IMPORT_IDS + ANSWERS,
        QUESTIONS + ANSWERS,
        "ResponseId,Q1\nAntwort-ID,Geschlecht?\n" + IMPORT_IDS + ANSWERS,
        "".join(QUESTIONS + IMPORT_IDS + row for row in ANSWERS.splitlines(keepends=True)),
    ],
    ids=["three rows", "two rows", "translated", "joined"],
)
def test_qualtrics_headers_are_not_enrolled(assign, content):
    ran = assign("q.csv", content, "--id-column ResponseId")
    assert [row["id"] for row in ran.rows()] == ["R_1", "R_2"]
    assert "Qualtrics" in ran.err


def test_a_second_heading_of_the_ids_is_refused(assign):
    assert "line 2: 'id'" in assign("q.csv", "id,Q1\nid,Your gender?\n" + ANSWERS).refusal()


def test_qualtrics_workbook(assign, tmp_path):
    pd.read_csv(io.StringIO(QUESTIONS + ANSWERS)).to_excel(tmp_path / "q.xlsx", index=False)
    ran = assign("q.xlsx", flags="--id-column ResponseId")
    assert [row["id"] for row in ran.rows()] == ["R_1", "R_2"]
    assert "row 2, which Qualtrics" in ran.err


def test_a_qualtrics_export_is_analysed_as_its_plain_rows(run, tmp_path):
    header = "StartDate,arm,y\n"
    extra = "Start Date,arm,How much?\n" + ",".join(['"{""ImportId"": ""x""}"'] * 3) + "\n"
    rows = "".join(f"2026-03-{28 - i} 18:15:00,{'ab'[i % 2]},{i * i % 7}\n" for i in range(12))
    (tmp_path / "plain.csv").write_text(header + rows)
    (tmp_path / "export.csv").write_text(header + extra + rows)
    flags = "--formula 'y ~ 1' --arm arm --propensity .5 --order StartDate --format json"
    assert run(f"analyze export.csv {flags}").rows() == run(f"analyze plain.csv {flags}").rows()


@pytest.mark.parametrize("summary", ["Total: 2", "TOTAL", "N = 2", "North Total", "2 records"])
@pytest.mark.parametrize("layout", ["id\nP1\nP2\n{}\n", "id,age\nP1,30\n{},7\nP2,40\n"])
def test_a_summary_is_never_enrolled(assign, run, summary, layout):
    assert f"{summary!r} looks like a summary" in assign("u.csv", layout.format(summary)).refusal()
    assert summary not in run("export t.db").out


def test_a_count_beside_its_label_is_skipped_and_similar_ids_are_kept(assign):
    ran = assign("u.csv", "site,id\nx,Totaro\ny,N\ny,Summer 2\nTotal,3\n")
    assert [row["id"] for row in ran.rows()] == ["Totaro", "N", "Summer 2"]
    assert "row of totals" in ran.err


@pytest.mark.parametrize(
    "content",
    [
        '"arm" "y"\n"1" "new drug" 1.5\n"2" "NA" NA\n"5" NA 3\n',
        '"arm"\t"y"\n"1"\t"new drug"\t1.5\n"2"\t"NA"\tNA\n"5"\tNA\t3\n',
        '"arm" "y"\n"new drug" 1.5\n"NA" NA\nNA 3\n',
        '"","arm","y"\n"1","new drug",1.5\n"2","NA",NA\n"5",NA,3\n',
    ],
    ids=["write.table", "with tabs", "without row names", "write.csv"],
)
def test_what_r_writes(content):
    arm, _ = read_delimited(content.encode(), ReadOptions(), ["arm", "y"]).columns
    assert arm.cells.tolist() == ["new drug", "NA", "NA"]
    assert arm.bare_missing.tolist() == [False, False, True]
    np.testing.assert_array_equal(read(content).numbers("y"), [1.5, np.nan, 3])


def test_an_extra_field_is_not_taken_for_a_row_name_without_quotes():
    with pytest.raises(ValueError, match="Line 2 has 3 fields"):
        read("id,y\n1,2,5\n2,3,5\n")
    assert read('"id","y"\n"1",2,\n"2",3,\n').numbers("y").tolist() == [2, 3]
