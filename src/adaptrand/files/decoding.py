"""Turns a text file's bytes into text."""

import codecs
import os
import re
from pathlib import Path

from adaptrand._validation import spell

BLOCK_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark is a prefix of this one
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Western text has lone accented letters, and none of cp1252's five unassigned bytes.
_NOT_WESTERN = re.compile(rb"[\xc0-\xff][\x80-\xff]{3}|[\x81-\x9f]\S[\x81-\x9f]\S[\x81-\x9f]")
_UNASSIGNED = re.compile(rb"[\x81\x8d\x8f\x90\x9d]")


class FileBytes:
    """A file that is sliced like bytes, so that a large one is never in memory all at once."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path)
        self._stat = self._path.stat()

    def __len__(self) -> int:
        return self._stat.st_size

    def __getitem__(self, span: slice) -> bytes:
        start, stop, _ = span.indices(len(self))
        with self._path.open("rb") as file:
            file.seek(start)
            data, now = file.read(stop - start), os.fstat(file.fileno())
        if (now.st_size, now.st_mtime_ns) != (len(self), self._stat.st_mtime_ns):
            raise ValueError(f"{self._path} changed while it was being read. Try again.")
        return data


Source = bytes | FileBytes


def open_bytes(path: str | os.PathLike[str]) -> Source:
    with Path(path).open("rb") as file:  # a pipe has no size, and is read at once
        return FileBytes(path) if os.fstat(file.fileno()).st_size > BLOCK_BYTES else file.read()


def as_utf8(data: Source, encoding: str | None, notes: list[str]) -> tuple[Source, int]:
    """The text in UTF-8, and where it starts. Most files are that already and are not copied."""
    start = len(codecs.BOM_UTF8) if data[:3] == codecs.BOM_UTF8 else 0
    has_stray_marks = data[start : start + 3] == codecs.BOM_UTF8 or data[-1:] == b"\x1a"
    may_be_utf8 = (encoding or "utf-8").lower() in ("utf-8", "utf8")
    if may_be_utf8 and not has_stray_marks and _is_utf8_text(data):
        return data, start
    return decode(data[:], encoding, notes).encode(), 0


def _is_utf8_text(data: Source) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), BLOCK_BYTES):
            if "\0" in decoder.decode(data[start : start + BLOCK_BYTES]):
                return False
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _marked_encoding(data)
    if encoding is None and b"\0" not in data:
        encoding = "utf-8" if _is_utf8(data) else _legacy_encoding(data, notes)
    try:
        text = data.decode(encoding or "latin-1")
    except LookupError:
        raise ValueError(
            f"{spell('encoding', encoding)} is unknown. Try utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise ValueError(
            f"Line {line} is not valid {encoding}. "
            f"Name the file's encoding with {spell('encoding')}."
        ) from None
    if "\0" in text:
        raise ValueError(
            "The file is in no format that is read, or it is damaged: it holds zero bytes. "
            f"Save it as CSV or xlsx, or name its {spell('encoding')}."
        )
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > min(len(data), 2000) / 8 + 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def _legacy_encoding(data: bytes, notes: list[str]) -> str:
    lines = {n: line for n, line in enumerate(data.splitlines(), 1) if not line.isascii()}
    valid = [n for n, line in lines.items() if _is_utf8(line)]
    first, example = next((n, line) for n, line in lines.items() if not _is_utf8(line))
    sample = b"\n".join(list(lines.values())[:2000])
    western = not _NOT_WESTERN.search(sample)
    # Reading a mixed file in one encoding would split an accented label in two.
    if valid and (western or 2 * len(valid) >= len(lines)):
        raise ValueError(
            f"The file mixes encodings: line {valid[0]} is UTF-8 and line {first} is not. "
            f"Save it all as UTF-8, or name one with {spell('encoding')}."
        )
    if western and not _UNASSIGNED.search(data):
        encoding = "cp1252"  # statistical detection is unreliable on a few accents
    else:
        from charset_normalizer import from_bytes

        best = from_bytes(sample).best()
        if best is None:
            raise ValueError(
                f"Line {first} is not UTF-8. Name the encoding with {spell('encoding')}."
            )
        encoding = best.encoding
    notes.append(
        f"The file is not UTF-8 and was read as {encoding}, which makes line {first} "
        f"{example.decode(encoding, 'replace')[:80]!r}. "
        f"If that is wrong, pass {spell('encoding')}."
    )
    return encoding
