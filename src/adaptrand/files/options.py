"""The choices that settle an ambiguous file."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple, NoReturn

from adaptrand._validation import called

DATE_ORDERS = ("dmy", "mdy", "ymd")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}


class MissingCode(NamedTuple):
    """A code or label that means missing, in one column or, without a name, in all."""

    column: str
    code: str


#: Says that labelled codes are values, whatever their labels suggest.
NO_CODES = MissingCode("", "none")


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. ``None`` leaves a choice to what the file itself shows."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    date_order: str | None = None
    missing_codes: Sequence[str | MissingCode] = ()

    def __post_init__(self) -> None:
        for name in ("delimiter", "decimal"):
            mark = getattr(self, name)
            object.__setattr__(self, name, _SPELLED.get(mark, mark))
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            self._refuse("delimiter", "must be one character or tab, not")
        if self.decimal not in (None, ".", ","):
            self._refuse("decimal", "must be point or comma, not")
        row = self.header_row
        if row is not None and (isinstance(row, bool) or not isinstance(row, Integral) or row < 1):
            self._refuse("header_row", "counts from 1, so it cannot be")
        if self.date_order not in (None, *DATE_ORDERS):
            self._refuse("date_order", "must be dmy, mdy or ymd, not")

    def _refuse(self, name: str, problem: str) -> NoReturn:
        raise ValueError(f"{called(name)} {problem} {getattr(self, name)!r}.")

    def listed_codes(self) -> list[MissingCode]:
        """The missing codes, with any text such as -99,y=Refused taken apart."""
        codes = []
        for given in self.missing_codes:
            if isinstance(given, MissingCode):
                codes.append(given)
                continue
            for item in next(csv.reader([given]), []):
                column, _, code = item.rpartition("=")
                codes.append(MissingCode(column, code))
        return codes
