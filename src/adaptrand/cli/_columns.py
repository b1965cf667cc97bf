"""A data file's columns, as the commands need them."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields

import pandas as pd

from adaptrand._escape import from_spreadsheet
from adaptrand.cli._messages import say
from adaptrand.cli._values import split
from adaptrand.designs import Bernoulli, Clustered, Design
from adaptrand.files import ReadOptions, canonical, is_surely_date, read_file, refuse_summaries


class Columns:
    """A file's table, with ``--text`` applied."""

    def __init__(self, path: str, arguments: Namespace, expected: Sequence[str]) -> None:
        given = {field.name: getattr(arguments, field.name) for field in fields(ReadOptions)}
        try:
            self.table = read_file(path, ReadOptions(**given), expected)
        except OSError as error:
            raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
        self.notes: list[str] = []
        self._date_order = arguments.date_order
        self._text = {self.table.find(name, "--text") for name in text_columns(arguments)}

    def has(self, name: str) -> bool:
        return name.casefold() in (label.casefold() for label in self.table.columns)

    def labels(self, name: str, flag: str, *, ids: bool = False) -> pd.Series:
        labels = self.table.labels(self.table.find(name, flag), ids=ids)
        if ids:
            refuse_summaries(labels)
        return labels

    def in_label_order(self, name: str, labels: Sequence[str]) -> list[str]:
        """As a factor's levels or a column's value labels stand. Others follow, as given."""
        listed = self.table.label_order(name)
        places = {canonical(from_spreadsheet(label)): i for i, label in enumerate(listed)}
        return sorted(labels, key=lambda label: places.get(canonical(label), len(listed)))

    def holds_dates(self, name: str, flag: str) -> bool:
        found = self.table.find(name, flag)
        texts = set(self.table.labels(found, ids=True).dropna()) - {"NA", "N/A", "."}
        are_dates = all(is_surely_date(text, self._date_order) for text in texts)
        return found not in self._text and bool(texts) and are_dates

    def covariate(
        self,
        name: str,
        flag: str,
        kind: str | None = None,
        design: Design | None = None,
        coded: bool = False,
    ) -> pd.Series:
        found = self.table.find(name, flag)
        inner = design.design if isinstance(design, Clustered) else design
        if isinstance(inner, Bernoulli) and inner.p == name:
            return self.table.probabilities(found)
        if kind is None and (found in self._text or has_text_levels(design, name)):
            kind = "text"
        return self.table.covariate(found, kind, coded)


@contextmanager
def reading(path: str, arguments: Namespace, expected: Sequence[str]) -> Iterator[Columns]:
    """The file's columns. Notes on how they were read follow, once they have all been read."""
    columns = Columns(path, arguments, expected)
    try:
        yield columns
        for note in dict.fromkeys([*columns.table.notes, *columns.notes]):
            say("note", note)
    finally:  # a warning may be what explains an error
        for warning in dict.fromkeys(columns.table.warnings):
            say("warning", warning)


def text_columns(arguments: Namespace) -> list[str]:
    return split(arguments.text, "--text") if arguments.text else []


def has_text_levels(design: Design | None, name: str) -> bool:
    """Whether the design looks this covariate's values up among levels that are text."""
    if isinstance(design, Clustered):
        # Clusters' labels are names, however they look: 7b may come after 7.
        return design.by == name or has_text_levels(design.design, name)
    if getattr(design, "by", None) != name:
        return False
    return all(isinstance(level, str) for level in dict(getattr(design, "p", {})))
