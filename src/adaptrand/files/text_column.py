"""A column of a text file, which pandas' C parser reads only if a command uses it."""

import io
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib import NumpyVersion

from adaptrand._typing import BoolArray, IntArray
from adaptrand.files.cells import Column

_PROBED = 1000
_FIELD = re.compile(rb'((?:"[^"]*")+|[^\n]*)\n')
_CODE = re.compile(rb"\n0\d")
# A mark that cannot be one for thousands, as it could in 1.234.
_DECIMAL = re.compile(rb"\n(?![-+]?[1-9]\d{0,2}\.\d{3}\n)[^\n.]*\.")
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_ISO_SHAPE = re.compile(rb"0000-00-00(?:[T ]00:00(?::00(?:\.0+)?)?(Z|[-+]00:?00)?)?")
# Before 3.1, pandas' default parser of floats can be wrong in the last digit.
_EXACT = {"float_precision": "round_trip"} if NumpyVersion(pd.__version__) < "3.1.0" else {}


def _parse(written: bytes, **options: Any) -> pd.Series:
    source = io.BytesIO(b"cells\n" + written)
    return pd.read_csv(source, sep="\0", engine="c", skip_blank_lines=False, **options)["cells"]


def _is_short(numbers: bytes) -> bool:
    """Whether each has at most 15 digits and no exponent, so that any parser reads it exactly."""
    ends = np.flatnonzero(np.frombuffer(numbers, np.uint8) == ord("\n"))
    return np.diff(ends, prepend=-1).max() <= 16 and b"e" not in numbers and b"E" not in numbers


class TextColumn(Column):
    """``pieces`` gives the fields of some ``rows`` as they are written, one to a line."""

    def __init__(
        self,
        name: str,
        pieces: Callable[[IntArray], Iterator[bytes]],
        rows: IntArray,
        index: pd.Index,
    ) -> None:
        self.name, self.value_labels = name, {}
        self._pieces, self._rows, self._index = pieces, rows, index

    def __len__(self) -> int:
        return len(self._rows)

    def _written(self, rows: int | None = None) -> bytes:
        return b"".join(self._pieces(self._rows[:rows]))

    def head(self, rows: int) -> pd.Series:
        cells = _parse(self._written(rows), dtype=object, na_filter=False)
        return cells.set_axis(self._index[:rows])

    @cached_property
    def cells(self) -> pd.Series:
        if len(self) < 10 * _PROBED or self.head(_PROBED).nunique() > _PROBED // 10:
            return self.head(len(self))
        # Few labels are made into strings once each.
        coded = _parse(self._written(), dtype="category", na_filter=False).array
        codes, seen = pd.factorize(coded.codes)
        self._factorized = codes, coded.categories.to_numpy(dtype=object)[seen]
        return pd.Series(self._factorized[1][codes], self._index, dtype=object, name="cells")

    @property
    def quoted(self) -> BoolArray:
        written = self._written()
        if b'"' not in written:
            return np.zeros(len(self), dtype=bool)
        return np.array([field.startswith(b'"') for field in _FIELD.findall(written)])

    @cached_property
    def bare_missing(self) -> BoolArray:
        if "NA" not in self.distinct:
            return super().bare_missing
        quoted, cells = self.quoted, self.cells.to_numpy()
        bare = ~quoted & (cells == "NA")
        return bare & (quoted.any() and (quoted | bare | (cells == "")).all())

    def plain_numbers(self, decimal: str | None) -> pd.Series | None:
        parts, marks, proven = [], set(), decimal is not None
        for piece in self._pieces(self._rows):
            if not (piece := _unquoted(piece)):
                return None
            strange = piece.replace(b"NA\n", b"").translate(None, b"0123456789+-.,eE\n")
            if strange or _CODE.search(b"\n" + piece):
                return None
            marks |= {mark for mark in ".," if mark.encode() in piece}
            piece = piece.replace(b",", b".")
            proven = proven or bool(_DECIMAL.search(b"\n" + piece))
            try:
                parts.append(_parse(piece, dtype=np.float64, **{} if _is_short(piece) else _EXACT))
            except ValueError:
                return None
        values = self._joined(parts)
        if len(marks | set(decimal or "")) > 1 or (marks and not proven):
            return None
        return values if values.abs().max() < 2**53 else None  # larger counters would tie

    def plain_times(self) -> pd.Series | None:
        parts, zoned = [], set()
        for piece in map(_unquoted, self._pieces(self._rows)):
            shapes, width = piece.translate(_DIGITS_TO_ZERO), piece.find(b"\n") + 1
            alike = width > 3 and shapes == shapes[:width] * (len(piece) // width)
            for shape in set(shapes[: width if alike else None].split(b"\n")) - {b"", b"NA"}:
                if not (match := _ISO_SHAPE.fullmatch(shape)):
                    return None
                zoned.add(bool(match[1]))
            if not piece or len(zoned) > 1:
                return None
            try:
                if alike and zoned == {False} and width <= len("2026-01-01 00:00:00.000000\n"):
                    stamps = piece.decode().split("\n")[:-1]
                    # From a list: NumPy's cast of a byte array can crash on an impossible date.
                    parts.append(pd.Series(np.array(stamps, dtype="datetime64[us]")))
                else:
                    moments = pd.to_datetime(
                        _parse(piece, dtype=object), format="ISO8601", utc=True
                    )
                    parts.append(moments.dt.tz_localize(None))
            except ValueError:
                return None
        return self._joined(parts) if zoned else None

    def _joined(self, parts: list[pd.Series]) -> pd.Series:
        return pd.concat(parts, ignore_index=True).set_axis(self._index).rename(self.name)


def _unquoted(piece: bytes) -> bytes:
    """Fields without their quotes; nothing if any holds a quote or a line break of its own."""
    if b'"' not in piece:
        return piece
    parts = piece.split(b'"')
    return b"" if b"\n" in b"".join(parts[1::2]) or b"" in parts[2:-1:2] else b"".join(parts)
