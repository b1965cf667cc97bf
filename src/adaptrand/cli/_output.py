"""Results as text, CSV, JSON or LaTeX, on standard output or in a file, or as xlsx or Parquet."""

import io
import json
import math
import os
import re
import sys
import tempfile
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd

from adaptrand._escape import latex_tabular, safe_csv
from adaptrand._writing import write_file
from adaptrand.cli._messages import printable, say
from adaptrand.files import require

FORMATS = ("text", "csv", "json", "latex")
_BY_SUFFIX = {".txt": "text", ".csv": "csv", ".json": "json", ".tex": "latex"}
_BINARY = {".xlsx": "xlsx", ".parquet": "parquet", ".pq": "parquet"}
_REFUSED = (".xls", ".dta", ".tsv")
_NOT_WRITTEN = re.compile(
    r"\.(z?sav|por|sas7bdat|xpt|rds|rda|rdata|ods|xls[bm]|numbers|feather|arrow|ipc|orc|avro|jsonl"
    r"|ndjson|gz|bz2|xz|zip|zst|7z|tar|pdf|docx?|odt|rtf|html?|xml|md|ya?ml|h5|hdf5|mat|pkl|pickle"
    r"|np[yz]|db|sqlite3?|png|svg)"
)
_WRITTEN = "Use .csv, .xlsx, .parquet, .json or .tex."
_SHEET_ROWS, _CELL_CHARACTERS = 2**20, 32_767


def is_database(name: str) -> bool:
    # Peeking at a pipe would use up its first bytes.
    if name == "-" or not os.path.isfile(name):
        return False
    with open(name, "rb") as file:
        return file.read(16) == b"SQLite format 3\0"


def _same_file(path: Path, name: str) -> bool:
    try:
        return os.path.samestat(path.stat(), os.stat(sys.stdin.fileno() if name == "-" else name))
    except (OSError, ValueError):
        return False


class Output:
    """Where a result goes. Made first, so that a bad choice is refused before any work."""

    def __init__(self, arguments: Namespace, default: str, *inputs: str | None) -> None:
        self._path = None if arguments.output in (None, "-") else Path(arguments.output)
        suffix = self._path.suffix.lower() if self._path else ""
        self.format: str = arguments.format or (_BY_SUFFIX | _BINARY).get(suffix, default)
        if self._path is not None:
            self._check(self._path, inputs, has_format=bool(arguments.format))

    def _check(self, path: Path, inputs: Sequence[str | None], has_format: bool) -> None:
        suffix = path.suffix.lower()
        if path.is_file() and any(name and _same_file(path, name) for name in inputs):
            raise ValueError(f"--output {path} would overwrite an input. Choose another name.")
        # SQLite owns the names trial.db-journal and so on.
        if is_database(str(path)) or (
            path.name.endswith(("-journal", "-wal", "-shm"))
            and is_database(str(path).rpartition("-")[0])
        ):
            raise ValueError(f"--output {path} would overwrite a database. Choose another name.")
        if suffix in _REFUSED:
            raise ValueError(f"--output cannot write {suffix} files. {_WRITTEN}")
        if suffix in _BINARY and has_format:
            raise ValueError(f"--format {self.format} does not fit a {suffix} file. Leave it out.")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"--output {path} must name a file in a directory that exists.")
        if self.format == "parquet":
            require("pyarrow.parquet", "Writing Parquet")
        if _NOT_WRITTEN.fullmatch(suffix):
            say(
                "warning",
                f"--output does not write {suffix} files, so {path} will hold {self.format} "
                f"despite its name. {_WRITTEN}",
            )

    def write(self, text: str) -> None:
        text = text.rstrip("\n") + "\n"
        if self._path is not None:
            write_file(self._path, text.encode("utf-8"))
            return
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")
        sys.stdout.write(text)
        sys.stdout.flush()

    def write_table(self, frame: pd.DataFrame) -> None:
        if self._path is None or self.format in FORMATS:
            self.write(render(frame, self.format))
        elif self.format == "parquet":
            write_file(self._path, _as_parquet(frame))
        else:
            write_file(self._path, _as_xlsx(frame, self._path))


def _as_parquet(frame: pd.DataFrame) -> bytes:
    columns = {}
    for name, cells in frame.items():
        # A Parquet column has one type, but ids and arms may mix numbers and text.
        mixed = cells.dtype.kind == "O" and len(set(map(type, cells.dropna().unique()))) > 1
        columns[str(name)] = cells.astype(object).map(str, na_action="ignore") if mixed else cells
    return pd.DataFrame(columns).to_parquet(index=False)


def _as_xlsx(frame: pd.DataFrame, path: Path) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(frame) >= _SHEET_ROWS:
        raise ValueError(f"A sheet holds {_SHEET_ROWS - 1:,} rows of data. Use .csv or .parquet.")
    columns = [[str(name), *cells.tolist()] for name, cells in frame.items()]
    for column in columns:
        for text in (value for value in column if isinstance(value, str)):
            if len(text) > _CELL_CHARACTERS or ILLEGAL_CHARACTERS_RE.search(text):
                raise ValueError(
                    f"xlsx cannot hold {text[:40]!r}, in {column[0]!r}. Use .csv or .parquet."
                )
    book = Workbook(write_only=True)
    sheet = book.create_sheet("adaptrand")

    def written(value: object) -> object:
        # A sheet's times have no zone, and are read to the millisecond.
        if isinstance(value, pd.Timestamp) and not (value.tz or value.microsecond % 1000):
            return value.to_pydatetime()
        if (value := _cell(value)) is None or isinstance(value, bool):
            return value
        # Left to itself, openpyxl makes =1+1 a formula and rounds numbers to 16 digits.
        # In a sheet _x0041_ means A, unless its first underscore is itself escaped.
        cell = WriteOnlyCell(sheet, re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", str(value)))
        is_number = isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15)
        cell.data_type = "n" if is_number else "s"
        return cell

    try:
        for row in zip(*columns, strict=True):
            sheet.append(list(map(written, row)))
        book.save(out := io.BytesIO())
    except Exception as error:
        # openpyxl drafts the sheet in a temporary file, through lxml if that is installed.
        if not isinstance(error, OSError) and type(error).__name__ != "SerialisationError":
            raise
        with suppress(Exception):  # or it would fail again, aloud, when it is collected
            sheet.close()
        raise OSError(
            f"{path}: its sheet could not be drafted in {tempfile.gettempdir()} ({error}). Make "
            "room there, or use .csv."
        ) from error
    return out.getvalue()


def _cell(value: object) -> object:
    if value is pd.NaT or value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value.isoformat() if isinstance(value, pd.Timestamp) else value


def _shown(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.10g}" if isinstance(value, float) else printable(str(value))


def render(frame: pd.DataFrame, form: str) -> str:
    header = [str(label) for label in frame.columns]
    columns = [map(_cell, series.tolist()) for _, series in frame.items()]
    rows = list(zip(*columns, strict=True))
    if form == "json":
        records = [dict(zip(header, row, strict=True)) for row in rows]
        return json.dumps(records, indent=2, ensure_ascii=False, allow_nan=False)
    if form == "csv":
        return safe_csv([header, *rows])
    cells = [[_shown(value) for value in row] for row in [header, *rows]]
    if form == "latex":
        return "\n".join(latex_tabular(cells, has_header=True))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
