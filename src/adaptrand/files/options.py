"""The choices that settle an ambiguous file, and their command-line flags."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, fields

DATE_ORDERS = ("dmy", "mdy", "ymd")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. ``None`` leaves a choice to what the file itself shows."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    date_order: str | None = None
    missing_codes: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in ("delimiter", "decimal"):
            mark = getattr(self, name)
            object.__setattr__(self, name, _SPELLED.get(mark, mark))
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"--delimiter must be one character or tab, not {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be point or comma, not {self.decimal!r}.")
        if self.header_row is not None and self.header_row < 1:
            raise ValueError(f"--header-row counts from 1, so it cannot be {self.header_row}.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise ValueError(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}.")

    @classmethod
    def from_arguments(cls, namespace: argparse.Namespace) -> "ReadOptions":
        return cls(**{field.name: getattr(namespace, field.name) for field in fields(cls)})


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    """Add one flag for each field of :class:`ReadOptions`."""
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--encoding", metavar="NAME", help="text encoding, such as cp1250 or shift_jis")
    add("--delimiter", metavar="CHAR", help="what separates fields: a character, or tab")
    add("--decimal", metavar="MARK", help="the decimal mark: point or comma")
    add("--header-row", metavar="N", type=int, help="line of the column names, counted from 1")
    add("--sheet", metavar="NAME", help="sheet of a workbook, by name or number from 1")
    add("--date-order", choices=DATE_ORDERS, help="how to read a date such as 03/04/2026")
    add(
        "--missing-codes",
        action="append",
        default=[],
        metavar="CODES",
        help="outcomes and covariates that mean missing: -99,Refused or, for one column, y=-99",
    )
