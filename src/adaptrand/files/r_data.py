"""Reads a data frame from R's rds and rda files."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand.files import r_altrep
from adaptrand.files.cells import Column, Contents, as_text
from adaptrand.files.libraries import reading, require
from adaptrand.files.stored_dates import DAY, moments
from adaptrand.files.typed import NESTED, LazyColumn, factor_labels, typed_column
from adaptrand.files.workbook import choose_sheet


class _Classed(NamedTuple):
    value: Any
    attributes: Mapping[str, Any]


class _KeepClasses(dict[Any, Any]):
    """Constructors for rdata, whose own would leave a date or an integer64 as a bare number."""

    def get(self, *_: Any) -> Any:
        return _Classed


def read_r(data: bytes, wanted: str | None, expected: Sequence[str]) -> Contents:
    rdata = require("rdata", "Reading R's files")
    with reading("R data"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        parsed = rdata.parser.parse_data(
            data, altrep_constructor_dict=r_altrep.constructors(rdata.parser)
        )
        encoding = parsed.extra.encoding
        # Older files name no encoding, and the C locale's name says nothing of other bytes.
        encoding = "utf-8" if encoding in (None, "", "ANSI_X3.4-1968") else encoding
        convert = partial(
            rdata.conversion.convert, constructor_dict=_KeepClasses(), default_encoding=encoding
        )
        objects, link = {"": parsed.object}, parsed.object
        while link.info.type.name == "LIST":  # an rda file is a chain of named objects
            objects[convert(link.tag)] = link.value[0]
            link = link.value[1]
        # A workspace also holds functions and models, not all of which rdata can convert.
        saved = {
            str(name or "data"): item
            for name, item in objects.items()
            if item.info.type.name == "VEC" and "data.frame" in _attribute(item, ["class"], convert)
        }
        frames = {name: convert(item) for name, item in saved.items()}
        # rdata drops the names of a vector of text, and haven's value labels are such names.
        labels = {
            name: [_attribute(vector, ["labels", "names"], convert) for vector in item.value]
            for name, item in saved.items()
        }
    if not frames:
        raise ValueError("The R file holds no data frame. Save one with saveRDS(data, file).")
    tops = {name: [list(map(str, f.attributes.get("names", [])))] for name, f in frames.items()}
    notes: list[str] = []
    name = choose_sheet(tops, list(tops), wanted, expected, notes, "data frame")
    vectors = frames[name].value
    if not isinstance(vectors, dict) or len(vectors) != len(tops[name][0]):
        raise ValueError("The data frame's columns need names that all differ. Rename them in R.")
    # Automatic row names are stored as NA and a count.
    names = frames[name].attributes["row.names"]
    are_automatic = np.ma.is_masked(names)
    rows = abs(int(names[1])) if are_automatic else len(names)
    columns = [
        LazyColumn(str(heading), partial(_column, heading, vector, rows, own_labels))
        for (heading, vector), own_labels in zip(vectors.items(), labels[name], strict=True)
    ]
    return Contents([*columns], notes)


def _attribute(item: Any, path: Sequence[str], convert: Any) -> list[Any]:
    """An attribute of an unconverted object, or an attribute of that attribute, and so on."""
    if not path:
        return list(convert(item))
    link = item.attributes
    while link is not None and link.info.type.name == "LIST":
        if convert(link.tag) == path[0]:
            return _attribute(link.value[0], path[1:], convert)
        link = link.value[1]
    return []


def _column(name: str, vector: Any, rows: int, labels: list[Any]) -> Column:
    values, attributes = vector if isinstance(vector, _Classed) else (vector, {})
    classes = set(attributes.get("class", ()))
    if not hasattr(values, "shape") or values.shape not in ((rows,), (rows, 1)):
        return typed_column(name, [NESTED] * rows)
    with reading("R data"):
        cells = _cells(values)
        if "factor" in classes:
            levels = _cells(attributes["levels"]).tolist()
            cells = cells.map(dict(enumerate(levels, 1)))
            return typed_column(name, cells, factor_labels(filter(pd.notna, levels)))
        if "integer64" in classes:  # integers in the bits of doubles
            bits = np.ma.getdata(values).astype(np.float64).view(np.int64)
            cells = _cells(np.ma.masked_equal(bits, np.iinfo(np.int64).min))
        elif "Date" in classes:
            cells = moments(cells.astype(float) * DAY, cells)
        elif "POSIXct" in classes:
            cells = moments(cells.astype(float), cells, "UTC")
        return _labelled(typed_column(name, cells), attributes, labels)


def _cells(vector: Any) -> pd.Series:
    values = np.ma.ravel(vector if isinstance(vector, np.ndarray) else np.asarray(vector))
    if values.dtype.kind in "USO":
        texts = [text.decode() if isinstance(text, bytes) else text for text in values.tolist()]
        return pd.Series(texts, dtype=object)
    if values.dtype.kind == "f":
        return pd.Series(values.filled(np.nan))
    if values.mask.any():
        return pd.Series(values.tolist(), dtype=object)
    return pd.Series(values.data)


def _labelled(column: Column, attributes: Mapping[str, Any], labels: list[Any]) -> Column:
    """With the labels and missing codes that haven keeps from Stata and SPSS."""
    if labels and "labels" in attributes:
        named = zip(_cells(attributes["labels"]), _cells(labels).fillna(""), strict=True)
        column.value_labels = {code: label for code, label in named if pd.notna(code)}
    missing = list(attributes.get("na_values", []))
    if (span := attributes.get("na_range")) is not None:
        missing += list(column.cells[column.cells.astype(float).between(*span)].unique())
    column.missing_codes = [as_text(code) for code in missing]
    return column
