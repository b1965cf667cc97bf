"""Reads the files of Stata, SPSS and SAS, with their value labels."""

import io
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from adaptrand.cli._files.cells import Column, Contents, as_text, fold
from adaptrand.cli._files.libraries import reading, require
from adaptrand.cli._files.typed import LazyColumn, typed_column

_READERS = {"SPSS": "sav", "SPSS portable": "por", "SAS": "sas7bdat", "SAS transport": "xport"}
# Each column that is read later costs a pass over the file, so a small one is read whole.
_SMALL_BYTES = 2**22


def read_stata(data: bytes) -> Contents:
    # Always pandas: pyreadstat converts fewer kinds of date, and a result must not depend on
    # which extras are installed.
    with reading("Stata"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UnicodeWarning)
        with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
            frame = reader.read()
            label_sets = reader.value_labels()
            # pandas has no public record of which label set each variable uses.
            set_names = reader._lbllist
    columns = [
        typed_column(name, cells, label_sets.get(set_name))
        for (name, cells), set_name in zip(frame.items(), set_names, strict=True)
    ]
    latin = any(warning.category is UnicodeWarning for warning in caught)
    return Contents(columns, ["Text that is not UTF-8 was read as Latin-1."] if latin else [])


def read_spss_or_sas(
    data: bytes, form: str, encoding: str | None, expected: Sequence[str]
) -> Contents:
    reader = getattr(require("pyreadstat", f"Reading {form}"), f"read_{_READERS[form]}")
    if form == "SAS transport" and data.count(b"HEADER RECORD*******MEMB") > 1:
        raise ValueError("The SAS transport file holds several data sets. Export only one.")
    settings: dict[str, Any] = {"user_missing": True} if form == "SPSS" else {}
    if encoding and form != "SPSS portable":
        settings["encoding"] = encoding

    def read(**which: Any) -> Any:
        with reading(form):
            try:
                return reader(io.BytesIO(data), **settings, **which)
            except UnicodeDecodeError:
                raise ValueError("its text is not UTF-8; name its --encoding") from None

    names = read(metadataonly=True)[1].column_names
    wanted = set(map(fold, expected))
    first = [*names[:1], *(name for name in names[1:] if fold(name) in wanted)]
    at_once = read(usecols=names if len(data) < _SMALL_BYTES else first)

    def load(name: str) -> Column:
        frame, about = at_once if name in at_once[0] else read(usecols=[name])
        column = typed_column(name, frame[name], about.variable_value_labels.get(name))
        column.missing_codes = [
            as_text(cell)
            for span in about.missing_ranges.get(name, [])
            for cell in column.cells.dropna().unique()
            if isinstance(cell, type(span["lo"])) and span["lo"] <= cell <= span["hi"]
        ]
        return column

    return Contents([LazyColumn(name, partial(load, name)) for name in names])
