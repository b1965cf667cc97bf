"""Unpacks gzip, bzip2, xz and zip, up to a limit."""

import importlib
import io
import re
import zipfile
from pathlib import PurePosixPath
from typing import Any

from adaptrand.cli._files.decoding import Source
from adaptrand.cli._files.libraries import reading

MAX_UNPACKED_BYTES = 2**29
_PIECE = 2**22
_STREAMS = {
    ("gzip", "gzip"): re.compile(rb"\x1f\x8b"),
    ("bzip2", "bz2"): re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    ("xz", "lzma"): re.compile(rb"\xfd7zXZ\0"),
}
_WORKBOOKS = {"xl/workbook.bin": "xlsb", "content.xml": "ods", "[Content_Types].xml": "xlsx"}


def unpack(data: Source, notes: list[str]) -> Source:
    """The file inside, or ``data`` itself if it is not compressed or is a workbook."""
    for _ in range(3):  # an rds file in a zip has two layers
        if (inner := _inside(data, notes)) is None:
            return data
        data = inner
    raise ValueError("The file is compressed over and over. Unpack it first.")


def zipped_form(data: bytes) -> str | None:
    """Which office format a zip is, if any. One that is too large is refused unopened."""
    with reading("xlsx or another zip"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    _check_size(sum(member.file_size for member in archive.infolist()))
    names = archive.namelist()
    if "word/document.xml" in names:
        raise ValueError("The file is a Word document. Save its data as CSV or xlsx.")
    if "Index/Document.iwa" in names:
        raise ValueError("The file is from Apple Numbers. Export it as CSV or xlsx.")
    return next((form for name, form in _WORKBOOKS.items() if name in names), None)


def _inside(data: Source, notes: list[str]) -> bytes | None:
    start = data[:16]
    for (form, module), signature in _STREAMS.items():
        if signature.match(start):
            return _drain(importlib.import_module(module).open(io.BytesIO(data[:])), form)
    if not start.startswith(b"PK\x03\x04") or zipped_form(data := data[:]):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    # macOS adds hidden files of its own.
    names = [n for n in archive.namelist() if n[-1:] != "/" and PurePosixPath(n).name[:1] != "."]
    if len(names) != 1:
        listed = "".join(f", {name!r}" for name in names[:5])
        raise ValueError(f"The zip holds {len(names)} files{listed}. Unpack the one with the data.")
    notes.append(f"Read {names[0]!r} from the zip.")
    with reading("zip"):
        member = archive.open(names[0])
    return _drain(member, "zip")


def _drain(stream: Any, form: str) -> bytes:
    out = io.BytesIO()
    with reading(form), stream:
        while out.tell() <= MAX_UNPACKED_BYTES and (piece := stream.read(_PIECE)):
            out.write(piece)
    _check_size(out.tell())
    return out.getvalue()


def _check_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"The file unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB. "
            "Save its data as plain CSV or as Parquet."
        )
