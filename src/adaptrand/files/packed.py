"""Unpacks gzip, bzip2, xz and zip, up to a limit."""

import importlib
import io
import re
import zipfile
from pathlib import PurePosixPath
from typing import IO

from adaptrand._validation import require_room
from adaptrand.files.decoding import Source
from adaptrand.files.libraries import reading

MAX_UNPACKED_BYTES = 2**29
# Real data never shrink this much, so a file that would fill the memory is found early.
_MAX_RATIO, _ANY_RATIO_BYTES = 200, 2**25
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
    """Which office format a zip is, if any. An ods that is too large is refused unopened."""
    with reading("xlsx or another zip"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    names = archive.namelist()
    if "word/document.xml" in names:
        raise ValueError("The file is a Word document. Save its data as CSV or xlsx.")
    if "Index/Document.iwa" in names:
        raise ValueError("The file is from Apple Numbers. Export it as CSV or xlsx.")
    form = next((form for name, form in _WORKBOOKS.items() if name in names), None)
    if form == "ods":  # all its sheets are in this one part
        _check_size(archive.getinfo("content.xml").file_size, len(data))
    return form


def check_part(part: zipfile.ZipInfo) -> None:
    """Refuse a part of an xlsx file that swells as real data do not. Size alone is no fault."""
    if not _swells(part.file_size, part.compress_size):
        return
    if "worksheets/" not in part.filename:
        raise ValueError(f"its part {part.filename} unpacks to over {_MAX_RATIO} times its size")
    # A sheet that repeats itself does swell, but it is read a row at a time.
    require_room(part.file_size // 8, f"its part {part.filename}", "Delete that sheet")


def _swells(size: int, packed_size: int) -> bool:
    return size > max(_ANY_RATIO_BYTES, _MAX_RATIO * packed_size)


def _inside(data: Source, notes: list[str]) -> bytes | None:
    start = data[:16]
    for (form, module), signature in _STREAMS.items():
        if signature.match(start):
            source = io.BytesIO(data[:])
            return _drain(importlib.import_module(module).open(source), source, form)
    if not start.startswith(b"PK\x03\x04") or zipped_form(whole := data[:]):
        return None
    archive = zipfile.ZipFile(source := io.BytesIO(whole))
    # macOS adds hidden files of its own.
    names = [n for n in archive.namelist() if n[-1:] != "/" and PurePosixPath(n).name[:1] != "."]
    if len(names) != 1:
        listed = "".join(f", {name!r}" for name in names[:5])
        raise ValueError(f"The zip holds {len(names)} files{listed}. Unpack the one with the data.")
    notes.append(f"Read {names[0]!r} from the zip.")
    with reading("zip"):
        member = archive.open(names[0])
    return _drain(member, source, "zip")


def _drain(stream: IO[bytes], source: io.BytesIO, form: str) -> bytes:
    out = io.BytesIO()
    with stream:
        while True:
            with reading(form):
                if not out.write(stream.read(_PIECE)):
                    return out.getvalue()
            _check_size(out.tell(), source.tell())


def _check_size(size: int, packed_size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        limit = f"{MAX_UNPACKED_BYTES >> 20} MiB"
    elif _swells(size, packed_size):
        limit = f"{_MAX_RATIO} times its size"
    else:
        return
    raise ValueError(
        f"The file unpacks to more than the limit of {limit}. "
        "Save its data as plain CSV or as Parquet."
    )
