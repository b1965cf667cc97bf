"""What every format is reduced to: named columns of cells, indexed by line."""

import datetime as dt
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray
from adaptrand._validation import BLANKS, first_true

MISSING = re.compile(r"|na|n/a|nan|\.[a-z]?", re.IGNORECASE)
PROBED_ROWS = 1000
#: Floats hold every whole number below this.
EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class Unreadable:
    """A cell with no usable value. It is an error only if its column is used."""

    shown: str
    problem: str


def trim(text: str) -> str:
    return text.strip() if text.isascii() else text.strip(BLANKS)


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """A name without its case and spaces."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def as_text(cell: object) -> str:
    """A cell as a person would write it; empty if it is missing."""
    if isinstance(cell, str):
        return trim(cell)
    if isinstance(cell, Unreadable):
        return cell.shown
    if pd.isna(cell):
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, dt.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell)


@dataclass
class Column:
    """One column. Cells are text, or values that the format itself has typed."""

    name: str
    cells: pd.Series
    place: str = "line"
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    # Cells, as text, that the file itself declares to mean missing.
    missing_codes: Sequence[str] = ()
    # What a reader has against the column, to be said only if it is used.
    refusal: str = ""
    warning: str = ""

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def head(self) -> pd.Series:
        return self.cells.iloc[:PROBED_ROWS]

    @property
    def bare_missing(self) -> BoolArray:
        """For each row, whether it is an unquoted NA among quoted labels, as R writes a gap."""
        return np.zeros(len(self), dtype=bool)

    def plain_numbers(self, decimal: str | None) -> pd.Series | None:
        """The rows of a text column as floats, if they need no interpreting."""
        return None

    def has_leading_zeros(self, values: pd.Series) -> bool:
        """Whether any of these plain numbers is written like 007."""
        return False

    def plain_times(self) -> pd.Series | None:
        """The rows of a text column as moments, if they are all in ISO form."""
        return None

    @cached_property
    def _factorized(self) -> tuple[np.ndarray, np.ndarray]:
        codes, distinct = pd.factorize(self.cells, use_na_sentinel=False)
        if self.cells.dtype == np.float32:  # widening would turn the label 0.1 into 0.100000001
            return codes, np.fromiter(distinct.to_numpy(), dtype=object)
        return codes, distinct.to_numpy(dtype=object)

    @property
    def distinct(self) -> np.ndarray:
        """Each different cell, by first appearance. Parsers work on these alone."""
        return self._factorized[1]

    @cached_property
    def texts(self) -> list[str]:
        return [as_text(cell) for cell in self.distinct]

    @cached_property
    def present(self) -> list[str]:
        """The texts that stand for a value."""
        return [text for text in self.texts if len(text) > 3 or not MISSING.fullmatch(text)]

    @property
    def is_factor(self) -> bool:
        """Whether each value label says no more than its code."""
        return all(label == as_text(code) for code, label in self.value_labels.items())

    @property
    def is_fully_labelled(self) -> bool:
        cells = (cell for cell, text in zip(self.distinct, self.texts, strict=True) if text)
        return bool(self.value_labels) and all(cell in self.value_labels for cell in cells)

    def spread(
        self, values: Sequence[object] | np.ndarray | pd.Series, dtype: str | type | None = None
    ) -> pd.Series:
        """One value for each distinct cell, laid out over the rows."""
        each = pd.Series(values, dtype=dtype)
        rows = each.array.take(self._factorized[0])
        return pd.Series(rows, self.cells.index, each.dtype, self.name, copy=False)

    def where(self, position: int) -> str:
        """The first line that holds distinct cell ``position``."""
        return f"{self.place} {self.cells.index[first_true(self._factorized[0] == position)]}"

    def refuse(self, position: int, problem: str) -> NoReturn:
        raise ValueError(
            f"Column {self.name!r}, {self.where(position)}: {self.texts[position]!r} {problem}"
        )

    def refuse_any(self, flags: BoolArray | list[bool], problem: str) -> None:
        if np.any(flags):
            self.refuse(first_true(np.asarray(flags)), problem)


@dataclass
class Contents:
    """All that a reader found in a file."""

    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    # Columns that are found by name, but are not among those that a command takes by default.
    on_request: list[Column] = field(default_factory=list)
    # The header had to be found among the rows, as in a text file or a sheet.
    has_layout: bool = False
