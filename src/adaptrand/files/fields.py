"""Finds where the rows and fields of UTF-8 text lie, a block of bytes at a time.

pandas splits text too, but does not say on which line a row stands, nor how many fields it had.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from adaptrand._typing import BoolArray, IntArray
from adaptrand._validation import first_true
from adaptrand.files.decoding import BLOCK_BYTES, Source

ByteArray: TypeAlias = NDArray[np.uint8]
Positions: TypeAlias = NDArray[np.signedinteger]

MAX_COLUMNS = 16_384
_KEPT_FIELDS = 2**23  # beyond these, a block is scanned again whenever its edges are needed
_LF, _CR, _SPACE, _QUOTE = b'\n\r "'
_MAY_OPEN_A_BLANK = b"\xc2\xe1\xe2\xe3\xef"
_MOST_SKIPPED = 64


class IrregularTextError(Exception):
    """A quotation mark or a space stands where only :func:`regularize` can make sense of it."""


@dataclass
class Block:
    """Whole rows. Field ``k`` lies between the bytes ``edges[k]`` and ``edges[k + 1]``."""

    span: slice
    rows: slice
    edges: Positions | None
    # The number of fields in every row, if they all have as many and end with a line feed.
    width: int | None


class _Rows(NamedTuple):
    """What a scan finds, with an entry for each row."""

    lines: IntArray
    lengths: IntArray
    spanning: BoolArray
    blank: BoolArray
    initials: ByteArray
    seconds: ByteArray


class Fields:
    """The rows of a text, and the bytes of any of its columns on request.

    Each row has its ``lines``, the ``lengths`` in fields, and whether it is ``spanning`` several
    lines. Its ``initials`` and ``seconds`` are the two bytes past spaces, delimiters and an
    opening quote. The first may prove it ``blank`` or ``filled``, or neither.
    """

    def __init__(self, data: Source, start: int, delimiter: str) -> None:
        self.delimiter = delimiter
        self._data = data
        self._delimiter = ord(delimiter)
        self._blocks: list[Block] = []
        found = _Rows(*map(np.concatenate, zip(*self._scan(start), strict=True)))
        self.lines, self.lengths, self.spanning, self.blank, self.initials, self.seconds = found
        is_solid = np.arange(256) > _SPACE
        is_solid[[_QUOTE, self._delimiter, *_MAY_OPEN_A_BLANK]] = False
        self.filled = is_solid.take(self.initials)

    def _scan(self, start: int) -> Iterator[_Rows]:
        size = BLOCK_BYTES
        line = 1
        row = fields = 0
        while start <= len(self._data):
            text = self._read(slice(start, start + size))
            edges, is_break = self._find_edges(text, final=start + size > len(self._data))
            last_edges = np.flatnonzero(is_break.take(edges[1:])) + 1
            lengths = np.diff(last_edges, prepend=0)
            starts = np.append(0, edges[last_edges] + 1)  # with that of the unfinished row
            lines = line + _breaks_before(starts, is_break)
            _refuse_long_rows(np.append(lengths, len(edges) - 1 - lengths.sum()), lines)
            if not len(lengths):
                size *= 2
                continue
            fields += len(edges)
            is_even = lengths.min() == lengths.max() and (text.take(starts[1:] - 1) == _LF).all()
            edges = edges[: last_edges[-1] + 1]
            block = Block(
                span=slice(start, start + int(starts[-1])),
                rows=slice(row, row + len(lengths)),
                edges=edges.astype(np.int32) if fields < _KEPT_FIELDS else None,
                width=int(lengths[0]) if is_even else None,
            )
            self._blocks.append(block)
            yield _Rows(lines[:-1], lengths, np.diff(lines) > 1, *self._opening(text, starts[:-1]))
            size = BLOCK_BYTES
            start = block.span.stop
            row = block.rows.stop
            line = lines[-1]

    def _bytes(self, span: slice) -> bytes:
        """These bytes, of a text to which a last line feed is added."""
        return self._data[span] + (b"\n" if span.stop > len(self._data) else b"")

    def _read(self, span: slice) -> ByteArray:
        return np.frombuffer(self._bytes(span), np.uint8)

    def _find_edges(self, text: ByteArray, final: bool) -> tuple[IntArray, BoolArray]:
        """The edges of the fields, and which bytes are line breaks, quoted or not."""
        is_break = text == _LF
        is_return = text == _CR
        if is_return.any():
            is_break[:-1] |= is_return[:-1] & ~is_break[1:]
            is_break[-1] |= final and is_return[-1]
        is_edge = is_break | (text == self._delimiter)
        is_quote = text == _QUOTE
        if is_quote.any():
            is_edge &= ~_inside_quotes(is_quote, is_edge | is_return, final)
        edges = np.append(-1, np.flatnonzero(is_edge))
        if self._delimiter == _SPACE and (text[edges[:-1] + 1] == _SPACE).any():
            raise IrregularTextError
        return edges, is_break

    def _opening(self, text: ByteArray, starts: IntArray) -> tuple[BoolArray, ByteArray, ByteArray]:
        """The rows whose first bytes prove them blank, and each row's first two that count."""
        at = starts.copy()
        for _ in range(_MOST_SKIPPED):
            first = text.take(at)
            skipped = (first == _SPACE) | (first == self._delimiter)
            if not skipped.any():
                break
            at += skipped
        first = text.take(at)
        is_blank = (first == _LF) | (first == _CR)
        at += first == _QUOTE
        return is_blank, text.take(at), text.take(at + 1, mode="clip")

    def _by_block(self, rows: IntArray) -> Iterator[tuple[Block, IntArray]]:
        cuts = np.searchsorted(rows, [block.rows.start for block in self._blocks[1:]])
        for block, part in zip(self._blocks, np.split(rows, cuts), strict=True):
            if len(part):
                yield block, part

    def _locate(self, block: Block, rows: IntArray) -> tuple[ByteArray, Positions, IntArray]:
        """The block's bytes and edges, and the number of the edge that opens each of ``rows``."""
        text = self._read(block.span)
        edges = self._find_edges(text, final=True)[0] if block.edges is None else block.edges
        within = rows - block.rows.start
        if block.width:
            return text, edges, within * block.width
        lengths = self.lengths[block.rows]
        return text, edges, (np.cumsum(lengths) - lengths)[within]

    def rows(self, rows: IntArray) -> Iterator[bytes]:
        """Each of ascending ``rows`` as it is written."""
        for block, part in self._by_block(rows):
            text, edges, first = self._locate(block, part)
            for before, after in zip(edges[first], edges[first + self.lengths[part]], strict=True):
                yield text[before + 1 : after].tobytes()

    def column(self, rows: IntArray, j: int) -> Iterator[bytes]:
        """Field ``j`` of ascending ``rows`` as it is written, one to a line, in pieces."""
        for block, part in self._by_block(rows):
            text, edges, first = self._locate(block, part)
            lengths = self.lengths[part]
            k = first + np.minimum(j, lengths - 1)
            before = edges.take(k)
            sizes = np.where(j < lengths, _sizes(text, before, edges.take(k + 1)), 0)
            yield _as_lines(text, before + 1, sizes)

    def rectangle(self, rows: IntArray, width: int) -> Iterator[bytes]:
        """The first ``width`` fields of ascending ``rows``, which all have as many, in pieces."""
        for block, part in self._by_block(rows):
            if block.width == width and len(part) == block.rows.stop - block.rows.start:
                yield self._bytes(block.span)
                continue
            text, edges, first = self._locate(block, part)
            before = edges[first]
            yield _as_lines(text, before + 1, _sizes(text, before, edges[first + width]))

    def occupied(self, rows: IntArray) -> IntArray:
        """The columns in which any of ``rows`` has more than empty quotes."""
        found = np.zeros(MAX_COLUMNS, dtype=bool)
        for block, part in self._by_block(rows):
            text, edges, first = self._locate(block, part)
            quotes = 2 * (text[edges[:-1] + 1] == _QUOTE)
            k = np.flatnonzero(_sizes(text, edges[:-1], edges[1:]) > quotes)
            row = np.searchsorted(first, k, side="right") - 1
            j = k - first[row]
            found[j[(row >= 0) & (j < self.lengths[part][row])]] = True
        return np.flatnonzero(found)


def _inside_quotes(is_quote: BoolArray, is_separator: BoolArray, final: bool) -> BoolArray:
    """If each odd mark opens a field and each even one closes it, counting them is enough."""
    inside = np.logical_xor.accumulate(is_quote)
    is_ordinary = ~(is_separator | is_quote)
    opens_late = is_ordinary[:-1] & is_quote[1:] & inside[1:]
    closes_early = is_quote[:-1] & ~inside[:-1] & is_ordinary[1:]
    if opens_late.any() or closes_early.any() or (final and inside[-1]):
        raise IrregularTextError
    return inside


def _breaks_before(starts: IntArray, is_break: BoolArray) -> IntArray:
    if np.count_nonzero(is_break) == len(starts) - 1:  # none is quoted
        return np.arange(len(starts))
    return np.searchsorted(np.flatnonzero(is_break), starts)


def _refuse_long_rows(lengths: IntArray, lines: IntArray) -> None:
    if lengths.max() > MAX_COLUMNS:
        raise ValueError(
            f"Line {lines[first_true(lengths > MAX_COLUMNS)]} has more than {MAX_COLUMNS:,} "
            "columns, which is the limit. Delete the empty or unused ones."
        )


def _sizes(text: ByteArray, before: Positions, after: Positions) -> Positions:
    """The numbers of bytes between edges, without the CR of a CRLF."""
    sizes = after - before - 1
    return sizes - ((sizes > 0) & (text.take(after - 1) == _CR))


def _as_lines(text: ByteArray, starts: Positions, sizes: Positions) -> bytes:
    """These spans of the text, each with a line feed in place of the byte that follows it."""
    if sizes.min() == sizes.max():
        lines = sliding_window_view(text, sizes[0] + 1)[starts]
        lines[:, -1] = _LF
        return lines.tobytes()
    ends = np.cumsum(sizes + 1, dtype=starts.dtype)
    sources = np.repeat(starts + sizes + 1 - ends, sizes + 1)
    sources += np.arange(ends[-1], dtype=starts.dtype)
    lines = text.take(sources)
    lines[ends - 1] = _LF
    return lines.tobytes()


def regularize(text: str, delimiter: str) -> tuple[bytes, str]:
    """The same fields, with quotes only around whole ones and a delimiter of one byte."""
    ends = rf"{re.escape(delimiter)}\r\n"
    lead, trail = ("", r"\xa0*") if delimiter == " " else (" *", r"[ \xa0]*")
    quoted = rf'("[^"]*(?:""[^"]*)*"){trail}(?![^{ends}])'

    def requote(match: re.Match[str]) -> str:
        if match[2]:
            line = len(re.findall(r"\r\n?|\n", text[: match.start()])) + 1
            raise ValueError(
                f"Line {line} has a badly quoted value. Close the quotation mark, and double any "
                "that is part of the value."
            )
        return match[1] or '"' + match[3].replace('"', '""') + '"'

    text = re.sub(rf'(?<![^{ends}]){lead}(?:{quoted}|(")|([^{ends}"]*"[^{ends}]*))', requote, text)
    if delimiter == " ":
        text = re.sub(rf'("[^"]*")|(?<![^{ends}]) +', r"\1", text)
    elif not delimiter.isascii():
        text = re.sub(rf'("[^"]*")|{delimiter}', lambda match: match[1] or "\x1f", text)
        delimiter = "\x1f"
    return text.encode(), delimiter
