"""Opens a file and picks its reader by its first bytes, since extensions are often wrong."""

import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from adaptrand.cli._files.cells import Contents
from adaptrand.cli._files.delimited import read_delimited
from adaptrand.cli._files.options import ReadOptions
from adaptrand.cli._files.table import Table
from adaptrand.cli._files.typed import read_parquet, read_stata
from adaptrand.cli._files.workbook import read_workbook

_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"$FL2": "an SPSS file",
    b"%PDF": "a PDF",
    b"SQLite format 3": "an SQLite database",
}


def read_file(
    path: str | os.PathLike[str], options: ReadOptions | None = None, expected: Sequence[str] = ()
) -> Table:
    """Read a CSV, TSV, xlsx, Parquet or Stata file, or standard input if ``path`` is "-".

    ``expected`` names columns that the caller needs, as a hint for finding the header.
    """
    options = options or ReadOptions()
    try:
        data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error.strerror}.") from None
    contents = _read(data, options, expected)
    if not contents.columns or contents.columns[0].cells.empty:
        raise ValueError("The file has no rows of data.")
    return Table(contents, options)


def _read(data: bytes, options: ReadOptions, expected: Sequence[str]) -> Contents:
    for signature, what in _UNSUPPORTED.items():
        if data.startswith(signature):
            raise ValueError(f"The file is {what}. Save its data as plain CSV or xlsx.")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, options, expected)
    if options.sheet is not None:
        raise ValueError("--sheet was given, but the file is not a workbook.")
    if data.startswith(b"PAR1\x15"):
        return read_parquet(data)
    if _STATA.match(data):
        return read_stata(data)
    return read_delimited(data, options, expected)
