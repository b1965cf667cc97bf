"""Finds where the rows and fields of UTF-8 text lie, a block of bytes at a time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from adaptrand._typing import BoolArray, IntArray
from adaptrand.files.decoding import BLOCK_BYTES, Source

MAX_COLUMNS = 16_384
_KEPT_FIELDS = 2**23  # beyond these, a block is scanned again for each column that is used
_LF, _CR, _SPACE, _QUOTE = b'\n\r "'


class IrregularTextError(Exception):
    """A quotation mark or a space stands where only :func:`regularize` can make sense of it."""


@dataclass
class Block:
    """Whole rows. Field ``k`` lies between the bytes ``edges[k]`` and ``edges[k + 1]``."""

    span: slice
    rows: slice
    edges: np.ndarray | None


class Fields:
    """Each row's line and number of fields, and the bytes of any column on request."""

    def __init__(self, data: Source, start: int, delimiter: str) -> None:
        self._data, self._delimiter = data, ord(delimiter)
        self._blocks: list[Block] = []
        found, size, line, row, fields = [], BLOCK_BYTES, 1, 0, 0
        while start <= len(data):
            text = self._read(slice(start, start + size))
            final = start + size > len(data)
            edges, breaks = self._scan(text, final)
            last = np.flatnonzero(text[edges[1:]] != self._delimiter) + 1
            lengths = np.diff(last, prepend=0)
            ends = edges[last]
            lines = line + np.searchsorted(breaks, np.append(0, ends + 1))
            counts = np.append(lengths, len(edges) - 1 - lengths.sum())  # with the unfinished row
            if counts.max() > MAX_COLUMNS:
                raise ValueError(
                    f"Line {lines[np.argmax(counts > MAX_COLUMNS)]} has more than {MAX_COLUMNS:,} "
                    "columns, which is the limit. Delete the empty or unused ones."
                )
            if not len(last):
                size *= 2
                continue
            starts = np.append(0, ends[:-1] + 1)
            found.append((lines[:-1], lengths, np.diff(lines) > 1, *self._opening(text, starts)))
            span, fields = slice(start, start + int(ends[-1]) + 1), fields + len(edges)
            kept = edges[: last[-1] + 1].astype(np.int32) if fields < _KEPT_FIELDS else None
            self._blocks.append(Block(span, slice(row, row + len(last)), kept))
            start, size, line, row = span.stop, BLOCK_BYTES, lines[-1], row + len(last)
        self.lines, self.lengths, self.spanning, self.blank, self.filled = map(
            np.concatenate, zip(*found, strict=True)
        )

    def _read(self, span: slice) -> np.ndarray:
        return np.frombuffer(self._data[span] + b"\n" * (span.stop > len(self._data)), np.uint8)

    def _scan(self, text: np.ndarray, final: bool) -> tuple[IntArray, IntArray]:
        """The edges of the fields, and every line break, quoted or not."""
        is_break = text == _LF
        returns = np.flatnonzero(text[: None if final else -1] == _CR)
        is_break[returns] = text.take(returns + 1, mode="clip") != _LF
        is_edge = is_break | (text == self._delimiter)
        if len(quotes := np.flatnonzero(is_quote := text == _QUOTE)):
            # If each odd mark opens a field and each even one closes it, counting them is enough.
            beside = np.append(quotes[::2] - 1, quotes[1::2] + 1)
            allowed = [_LF, _CR, _QUOTE, self._delimiter]
            if not np.isin(text.take(beside, mode="clip"), allowed).all():
                raise IrregularTextError
            if final and len(quotes) % 2:
                raise IrregularTextError
            is_edge &= ~np.logical_xor.accumulate(is_quote)
        edges = np.append(-1, np.flatnonzero(is_edge))
        if self._delimiter == _SPACE and (text[edges[:-1] + 1] == _SPACE).any():
            raise IrregularTextError
        return edges, np.flatnonzero(is_break)

    def _opening(self, text: np.ndarray, starts: IntArray) -> tuple[BoolArray, BoolArray]:
        """The rows whose first bytes prove them blank, and those proved to hold something."""
        solid = np.arange(256) > _SPACE
        solid[[_QUOTE, self._delimiter, 0xC2, 0xE1, 0xE2, 0xE3, 0xEF]] = False  # may open a blank
        at, moving = starts.copy(), np.arange(len(starts))
        for _ in range(64):
            moving = moving[np.isin(text[at[moving]], [_SPACE, self._delimiter])]
            if not len(moving):
                break
            at[moving] += 1
        first = text[at]
        return (first == _LF) | (first == _CR), solid[text[at + (first == _QUOTE)]]

    def _visit(self, rows: IntArray) -> Iterator[tuple[np.ndarray, np.ndarray, IntArray, IntArray]]:
        """For each block with some of ``rows``: bytes, edges, and those rows' first and count."""
        cuts = np.searchsorted(rows, [block.rows.start for block in self._blocks[1:]])
        for block, part in zip(self._blocks, np.split(rows, cuts), strict=True):
            if len(part):
                text, lengths = self._read(block.span), self.lengths[block.rows]
                edges = self._scan(text, final=True)[0] if block.edges is None else block.edges
                first = (np.cumsum(lengths) - lengths)[part - block.rows.start]
                yield text, edges, first, self.lengths[part]

    def row(self, row: int) -> bytes:
        text, edges, first, count = next(self._visit(np.array([row])))
        return text[edges[first[0]] + 1 : edges[first[0] + count[0]]].tobytes()

    def column(self, rows: IntArray, j: int) -> Iterator[bytes]:
        """Field ``j`` of ascending ``rows`` as it is written, one to a line, in pieces."""
        for text, edges, first, count in self._visit(rows):
            k = first + np.minimum(j, count - 1)
            sizes = np.where(j < count, _sizes(text, edges[k], edges[k + 1]), 0) + 1
            ends = np.cumsum(sizes)
            shifts = np.repeat((edges[k] + 1 - ends + sizes).astype(edges.dtype), sizes)
            piece = text.take(np.add(shifts, np.arange(ends[-1], dtype=edges.dtype), out=shifts))
            piece[ends - 1] = _LF
            yield piece.tobytes()

    def occupied(self, rows: IntArray) -> IntArray:
        """The columns in which any of ``rows`` has more than empty quotes."""
        found = np.zeros(MAX_COLUMNS, dtype=bool)
        for text, edges, first, count in self._visit(rows):
            quotes = 2 * (text[edges[:-1] + 1] == _QUOTE)
            k = np.flatnonzero(_sizes(text, edges[:-1], edges[1:]) > quotes)
            row = np.searchsorted(first, k, side="right") - 1
            j = k - first[row]
            found[j[(row >= 0) & (j < count[row])]] = True
        return np.flatnonzero(found)


def _sizes(text: np.ndarray, before: IntArray, after: IntArray) -> IntArray:
    sizes = after - before - 1
    return sizes - ((sizes > 0) & (text[after - 1] == _CR))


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
