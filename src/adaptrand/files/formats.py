"""Opens a file and picks its reader by its first bytes, since extensions are often wrong."""

import re
import sys
from collections.abc import Sequence

from adaptrand._typing import FilePath
from adaptrand._validation import called
from adaptrand.files.cells import Contents
from adaptrand.files.decoding import Source, open_bytes
from adaptrand.files.delimited import read_delimited
from adaptrand.files.json_lines import read_json_lines
from adaptrand.files.options import ReadOptions
from adaptrand.files.packed import unpack, zipped_form
from adaptrand.files.r_data import read_r
from adaptrand.files.statistical import read_spss_or_sas, read_stata
from adaptrand.files.table import Table
from adaptrand.files.typed import read_feather, read_parquet
from adaptrand.files.workbook import read_workbook

_BOM = rb"(\xef\xbb\xbf)?\s*"
_SIGNATURES = {
    "zip": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Feather": rb"ARROW1\0|FEA1\0|\xff{4}..\0\0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{40}ASCII SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0"
    rb"|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    "JSON Lines": _BOM + rb'\{\s*"[^"\n]*"\s*:|\xff\xfe\{\0"\0',
}
_NOT_READ = {
    "a PDF": rb"%PDF",
    "an SQLite database": rb"SQLite format 3",
    "a DuckDB database": rb".{8}DUCK.\0",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "a JSON array, not JSON Lines": _BOM + rb'\[\s*\{\s*"',
    "HTML or XML": _BOM + rb"(?i:<\?xml|<!doctype html|<html[\s>]|<table[\s>])",
    "an RTF document": rb"\{\\rtf",
    "a SAS catalog of formats": rb"\0{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "an encrypted SPSS file": rb".{8}ENCRYPTEDSAV",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "an HDF5 file": rb"\x89HDF",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an Avro file": rb"Obj\x01",
    "an ORC file": rb"ORC[\0-\x08\x11]",
    "an image": rb"\x89PNG|\xff\xd8\xff",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "a tar archive": rb".{257}ustar(\0|  \0)",
    "an empty zip": rb"PK\x05\x06",
}


def read_file(
    path: FilePath, options: ReadOptions | None = None, expected: Sequence[str] = ()
) -> Table:
    """Read a data file, or standard input if ``path`` is "-".

    ``expected`` names columns that the caller needs, as a hint for finding the header.
    """
    options = options or ReadOptions()
    data = sys.stdin.buffer.read() if path == "-" else open_bytes(path)
    contents = _read(data, options, expected)
    if not contents.columns or not len(contents.columns[0]):
        raise ValueError("The file has no rows of data.")
    return Table(contents, options)


def _recognise(data: Source, signatures: dict[str, bytes]) -> str | None:
    start = data[:1024]
    return next((name for name, s in signatures.items() if re.match(s, start, re.DOTALL)), None)


def _read(data: Source, options: ReadOptions, expected: Sequence[str]) -> Contents:
    notes: list[str] = []
    data = unpack(data, notes)
    form = _recognise(data, _SIGNATURES)
    if form == "zip":
        form = zipped_form(data[:])
    if what := _recognise(data, _NOT_READ) or (form == "xlsb" and "a binary (xlsb) workbook"):
        raise ValueError(f"The file is {what}, which is not read. Save its data as CSV or xlsx.")
    if options.sheet is not None and form not in ("xlsx", "xls", "ods", "R"):
        raise ValueError(f"{called('sheet')} was given, but the file is not a workbook.")
    if form is None:
        contents = read_delimited(data, options, expected)
    else:
        contents = _read_form(form, data[:], options, expected)
    contents.notes[:0] = notes
    return contents


def _read_form(form: str, data: bytes, options: ReadOptions, expected: Sequence[str]) -> Contents:
    match form:
        case "xlsx" | "xls" | "ods":
            return read_workbook(data, form, options, expected)
        case "Parquet":
            return read_parquet(data)
        case "Feather":
            return read_feather(data)
        case "Stata":
            return read_stata(data)
        case "R":
            return read_r(data, options.sheet, expected)
        case "JSON Lines":
            return read_json_lines(data, options.encoding)
    return read_spss_or_sas(data, form, options.encoding, expected)
