"""Reads the files of Stata, SPSS and SAS, with their value labels."""

import io
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from adaptrand._validation import spell
from adaptrand.files.cells import Column, Contents, as_text, fold
from adaptrand.files.libraries import reading, require
from adaptrand.files.stored_dates import from_spss_or_sas, from_stata
from adaptrand.files.typed import LazyColumn, typed_column

_READERS = {"SPSS": "sav", "SPSS portable": "por", "SAS": "sas7bdat", "SAS transport": "xport"}
# Each column that is read later costs a pass over the file, so a small one is read whole.
_SMALL_BYTES = 2**22


def read_stata(data: bytes) -> Contents:
    # Always pandas, since a result must not depend on which extras are installed. It would refuse
    # the whole file for one impossible date, so the dates are converted here.
    with reading("Stata"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UnicodeWarning)
        with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
            frame = reader.read(convert_dates=False)
            label_sets = reader.value_labels()
            # pandas has no public record of each variable's label set and format.
            described = zip(frame.items(), reader._lbllist, reader._fmtlist, strict=True)
    columns = [
        typed_column(name, from_stata(cells, display), label_sets.get(set_name))
        for (name, cells), set_name, display in described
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
    # pyreadstat would stop at an impossible date, and take 25 hours for one.
    settings["disable_datetime_conversion"] = True
    if encoding and form != "SPSS portable":
        settings["encoding"] = encoding

    def read(**which: Any) -> Any:
        with reading(form):
            try:
                return reader(io.BytesIO(data), **settings, **which)
            except UnicodeDecodeError:
                raise ValueError(f"its text is not UTF-8; name its {spell('encoding')}") from None

    names = read(metadataonly=True)[1].column_names
    wanted = set(map(fold, expected))
    needed = [name for name in names if name == names[0] or fold(name) in wanted]
    is_whole = len(data) < _SMALL_BYTES or not expected
    at_once = read(usecols=names if is_whole else needed)

    def load(name: str) -> Column:
        frame, about = at_once if name in at_once[0] else read(usecols=[name])
        stored = frame[name]
        display = about.original_variable_types.get(name) or ""
        cells = from_spss_or_sas(stored, display, is_spss=form.startswith("SPSS"))
        column = typed_column(name, cells, about.variable_value_labels.get(name))
        codes = [
            code
            for span in about.missing_ranges.get(name, [])
            for code in stored.dropna().unique()
            if isinstance(code, type(span["lo"])) and span["lo"] <= code <= span["hi"]
        ]
        column.missing_codes = [as_text(cell) for cell in cells[stored.isin(codes)].unique()]
        return column

    return Contents([LazyColumn(name, partial(load, name)) for name in names])
