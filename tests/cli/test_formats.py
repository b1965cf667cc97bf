"""SPSS, SAS, R, Feather, JSON Lines, xls, ods and compressed files; xlsx and Parquet output."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import pickle
import sys
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pyreadstat
import pytest
from openpyxl import load_workbook

from adaptrand.files import ReadOptions, packed, read_file, statistical

FILES = Path(__file__).parents[1] / "files" / "samples"
FIT = "--formula 'y ~ age + site' --arm arm --propensity p --order time --format json"
_rng = np.random.default_rng(0)
LOG = pd.DataFrame(
    {
        "time": pd.Timestamp("2026-03-01") + pd.to_timedelta(_rng.permutation(60) * 7, unit="h"),
        "site": _rng.choice(["1", "2", "3"], 60),
        "age": _rng.integers(20, 80, 60) / 2,
        "arm": _rng.choice(["control", "treated"], 60),
        "p": 0.5,
        "y": _rng.integers(0, 80, 60) / 8,
    }
)
CSV = LOG.to_csv(index=False).encode()
JSONL = LOG.to_json(orient="records", lines=True, date_format="iso").encode()


def zipped(members):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def ods(rows):
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    content = (
        "<office:document-content><office:body><office:spreadsheet>"
        f'<table:table table:name="Data">{table}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<a/>", "content.xml": content})


def ods_cell(value):
    kind = "string"
    if isinstance(value, float):
        kind = f'float" office:value="{value}'
    elif isinstance(value, dt.datetime):
        kind = f'date" office:date-value="{value.isoformat()}'
    start = f'<table:table-cell office:value-type="{kind}">'
    return f"{start}<text:p>{value}</text:p></table:table-cell>"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content)
        return read_file(tmp_path / "data", ReadOptions(**options))

    return read


CONTENTS = {
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped({"a/": "", "a/log.csv": CSV, "__MACOSX/a/._log.csv": "x"}),
    "jsonl": lambda: JSONL,
    "jsonl.gz": lambda: gzip.compress(b"\xef\xbb\xbf" + JSONL.replace(b"\n", b"\r\n\r\n")),
    "ods": lambda: ods("".join(map(ods_cell, r)) for r in [LOG, *LOG.itertuples(index=False)]),
}
WRITERS = {
    "sav": lambda path: pyreadstat.write_sav(LOG, path),
    "zsav": lambda path: pyreadstat.write_sav(LOG, path, compress=True),
    "por": lambda path: pyreadstat.write_por(LOG, path),
    "xpt5": lambda path: pyreadstat.write_xport(LOG, path, file_format_version=5),
    "xpt8": lambda path: pyreadstat.write_xport(LOG, path, file_format_version=8),
    "feather": LOG.to_feather,
    "arrow stream": lambda path: pl.from_pandas(LOG).write_ipc_stream(path),
}
if hasattr(pyreadstat, "write_sas7bdat"):  # older versions only read it
    WRITERS["sas7bdat"] = lambda path: pyreadstat.write_sas7bdat(LOG, path)


@pytest.mark.parametrize("form", [*CONTENTS, *WRITERS])
def test_every_format_gives_the_result_of_the_csv(run, form, monkeypatch):
    monkeypatch.setattr(statistical, "_SMALL_BYTES", 0)
    Path("log.csv").write_bytes(CSV)
    if form in WRITERS:
        WRITERS[form]("log")
    else:
        Path("log").write_bytes(CONTENTS[form]())
    assert run(f"analyze log {FIT}").rows() == run(f"analyze log.csv {FIT}").rows()


FACTORS = {
    "parquet": lambda path: LOG.astype({"site": "category"}).to_parquet(path),
    "integers": lambda path: (
        LOG.astype({"site": int}).astype({"site": "category"}).to_parquet(path)
    ),
    "feather": lambda path: LOG.astype({"site": "category"}).to_feather(path),
    "polars": lambda path: pl.from_pandas(LOG).cast({"site": pl.Categorical}).write_ipc(path),
}


@pytest.mark.parametrize("form", FACTORS)
def test_a_factor_with_numbers_for_levels_stays_a_factor(run, form):
    Path("log.csv").write_bytes(CSV)
    FACTORS[form]("log")
    found = run(f"analyze log {FIT}").rows()
    assert found == run(f"analyze log.csv {FIT} --text site").rows()
    assert found != run(f"analyze log.csv {FIT}").rows()


def test_only_used_columns_are_read(run, monkeypatch):
    LOG.assign(unused=1).to_parquet("log")
    asked, read = [], pq.ParquetFile.read
    monkeypatch.setattr(pq.ParquetFile, "read", lambda f, c: asked.extend(c) or read(f, c))
    run(f"analyze log {FIT}").rows()
    assert sorted(asked) == sorted(LOG)


def test_spss_labels_and_declared_missing_codes(tmp_path):
    frame = pd.DataFrame({"arm": [1.0, 2, 9, 1], "y": [3.5, -1, 97, 99], "s": [*"abxa"]})
    pyreadstat.write_sav(
        frame,
        tmp_path / "a.sav",
        variable_value_labels={"arm": {1: "Placebo", 2: "Drug", 9: "Lost"}, "y": {99: "Refused"}},
        missing_ranges={"arm": [9], "y": [{"lo": 97, "hi": 99}, -1], "s": ["x"]},
    )
    table = read_file(tmp_path / "a.sav")
    np.testing.assert_array_equal(table.numbers("y"), [3.5, np.nan, np.nan, np.nan])
    assert "99 = 'Refused'" in table.notes[0]
    assert table.labels("arm").tolist() == ["Placebo", "Drug", None, "Placebo"]
    assert table.labels("s").tolist() == ["a", "b", None, "a"]


@pytest.mark.parametrize("name", ["trial.rds", "trial.rda"])
def test_r_data_frames(name):
    table = read_file(FILES / name, expected=["y", "arm"])
    assert table.labels("id", ids=True).tolist() == ["007", "7", None]
    assert table.labels("arm").tolist() == ["Zürich", None, "NA"]
    assert table.covariate("site").tolist() == ["30", "10", "20"]
    assert table.labels("long").tolist() == ["1", None, str(1023 << 52)]
    assert table.labels("score").tolist() == ["Low", None, None]
    numbers = {"count": [1, np.nan, 3], "y": [1.234, np.nan, -2], "won": [1, np.nan, 0]}
    for column, values in (numbers | {"row": [1, 2, 3], "site": [30, 10, 20]}).items():
        np.testing.assert_array_equal(table.numbers(column), values)
    assert table.times("day")[1] == pd.Timestamp("2026-04-03")
    assert table.times("time")[1] == pd.Timestamp("2026-04-03 08:30:00.25Z")
    with pytest.raises(ValueError, match="is a list"):
        table.labels("nested")


def test_one_of_several_data_frames_is_chosen():
    with pytest.raises(ValueError, match="data frames 'sites', 'trial'.*sheet="):
        read_file(FILES / "trial.rda", expected=["y"])
    assert read_file(FILES / "trial.rda", ReadOptions(sheet="sites")).numbers("y").sum() == 11
    with pytest.raises(ValueError, match="no data frame"):
        read_file(FILES / "vector.rds")


def test_xls_is_read_like_xlsx():
    table = read_file(FILES / "trial.xls", expected=["y"])
    assert table.labels("id", ids=True).to_dict() == {4: "007", 5: "008"}
    assert table.numbers("y").tolist() == [1.234, -2]
    assert table.numbers("won").tolist() == [1, 0]
    assert table.times("day").dt.day.tolist() == [3, 13]
    with pytest.raises(ValueError, match="row 4: '#N/A' is a spreadsheet error"):
        table.numbers("bad")


def test_ods_errors_are_not_missing_values(read):
    gap = "<table:table-cell/>"
    cells = (
        '<table:table-cell table:formula="of:=1/0" office:value-type="string" '
        'office:string-value="" calcext:value-type="error"><text:p>#DIV/0!</text:p>'
        '</table:table-cell><table:table-cell table:formula="of:=1+1"/>'
        '<table:table-cell table:formula="of:=T(1)"><text:p/></table:table-cell>'
    )
    table = read(ods([gap, gap + "".join(map(ods_cell, "yefb")), gap + ods_cell(1.5) + cells]))
    assert table.numbers("y").to_dict() == {3: 1.5}
    assert table.numbers("b").isna().all()
    for name, problem in (("e", "spreadsheet error"), ("f", "no saved result")):
        with pytest.raises(ValueError, match=f"row 3: .*{problem}"):
            table.numbers(name)


def test_json_lines_keep_ids_and_lines(read):
    table = read(
        b'{"id": 9007199254740993, "y": 1.5, "won": true, "x": {"a": 1}}\n\n'
        b'{"y": null, "id": "007", "z": 1, "z": 2}\n'
    )
    assert table.labels("id", ids=True).to_dict() == {1: "9007199254740993", 3: "007"}
    np.testing.assert_array_equal(table.numbers("y"), [1.5, np.nan])
    np.testing.assert_array_equal(table.numbers("won"), [1, np.nan])
    for name, problem in (("x", "line 1: .* list or record"), ("z", "line 3: .* twice")):
        with pytest.raises(ValueError, match=problem):
            table.numbers(name)


REFUSED = {
    "line 2 is not one whole record": b'{"y": 1}\n{"y": ',
    "JSON array": b'[\n {"y": 1}]',
    "pickle": pickle.dumps([1]),
    "HTML": b"<html><table>",
    "Zstandard": b"\x28\xb5\x2f\xfd",
    "Word": zipped({"[Content_Types].xml": "", "word/document.xml": ""}),
    "xlsb": zipped({"[Content_Types].xml": "", "xl/workbook.bin": ""}),
    "2 files, 'a.csv', 'b.csv'": zipped({"a.csv": CSV, "b.csv": CSV}),
    "read as gzip": gzip.compress(CSV)[:-20],
    "read as SPSS": b"$FL2 cut short",
    "read as SAS": bytes(12) + b"\xc2\xea\x81\x60",
    "read as R data": b"RDX3\nX\n",
    "read as Feather": b"ARROW1\0\0",
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_read_is_named(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize("header", ["X\n2\n", "A\n2\n", "BZh1\n2\n", "ORC\n2\n", "{y}\n2\n"])
def test_text_that_starts_like_another_format(read, header):
    assert read(header.encode()).numbers(header.split()[0]).item() == 2


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zip", "ods"])
def test_the_unpacked_size_is_limited(read, monkeypatch, form):
    monkeypatch.setattr(packed, "MAX_UNPACKED_BYTES", len(CSV) - 1)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        read(CONTENTS[form]())


def test_a_file_that_swells_is_refused_early(read):
    with pytest.raises(ValueError, match="200 times its size"):
        read(gzip.compress(bytes(2**22)) * 1000)


@pytest.mark.parametrize(
    ("module", "content"),
    [
        ("pyreadstat", b"$FL2"),
        ("rdata", b"RDX3\n"),
        ("xlrd", b"\xd0\xcf\x11\xe0"),
        ("python_calamine", b""),
    ],
)
def test_a_missing_library_gives_the_command(read, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=r'pip install "\.\[formats\]"'):
        read(content or ods([]))


@pytest.mark.parametrize(
    ("suffix", "load"),
    [("xlsx", partial(pd.read_excel, engine="openpyxl")), ("parquet", pd.read_parquet)],
)
def test_results_are_written_in_full(run, suffix, load):
    Path("log.csv").write_bytes(CSV)
    command = f"analyze log.csv {FIT.removesuffix('--format json')}"
    assert run(f"{command} -o fit.{suffix}").status == 0
    expected = run(f"{command} --format json").rows()
    for name in ("term", "estimate", "std.error", "p.value"):
        assert load(f"fit.{suffix}")[name].tolist() == [row[name] for row in expected]
    assert "does not fit" in run(f"{command} -o fit.{suffix} --format csv").refusal()


def test_exports_keep_text_as_text(run):
    ids = ["=1+1", "007", "#N/A", "12345678901234567890"]
    run("init t.db --design Bernoulli")
    for unit in ids:
        ran = run(f"assign t.db --id '{unit}' --set day=2026-03-01 age=0.1")
        assert ran.status == 0, ran.err
    for name in ("log.xlsx", "log.parquet"):
        assert run(f"export t.db -o {name}").status == 0
        table = read_file(name)
        assert table.labels("id", ids=True).tolist() == ids
        assert set(table.numbers("age")) == {0.1}
        assert set(table.times("day").dt.day) == {1}
    cells = [cell for row in load_workbook("log.xlsx").active for cell in row]
    assert [cell.data_type for cell in cells if cell.value in ids] == ["s"] * 4


def test_a_suffix_that_is_not_written_is_warned_of(run):
    run("init t.db --design Efron")
    run("assign t.db --id a")
    assert "warning: --output does not write .sav" in run("export t.db -o log.sav").err
    assert "warning" not in run("export t.db -o log.march").err
    assert Path("log.sav").read_text() == Path("log.march").read_text()
