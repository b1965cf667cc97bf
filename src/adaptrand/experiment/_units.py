"""Ids and covariates, between what users pass and what is stored."""

import math
from collections.abc import Collection, Hashable, Sequence
from datetime import date
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Any, SupportsInt, TypeAlias

import numpy as np
import pandas as pd

from adaptrand._validation import (
    as_series,
    either,
    holds_exact_numbers,
    name_column,
    name_row,
    plain,
    standardise_labels,
    warn_of_exact_codes,
)
from adaptrand.designs import plain_level
from adaptrand.exceptions import InputError

#: A unit's id: text or a whole number.
Id: TypeAlias = str | SupportsInt
#: Each covariate's type: "number", "coded" (a categorical of numbers), "text", "time", or None
#: while it has had no value.
Types = dict[str, str | None]


def read_ids(ids: Any, index: pd.Index) -> list[str | int]:
    values = ids if isinstance(ids, list | tuple) else as_series(ids, "ids").tolist()
    found: dict[str, str | int] = {}
    for row, value in enumerate(map(plain, values)):
        if (isinstance(value, float) and value.is_integer() and abs(value) < 2**53) or (
            isinstance(value, Decimal) and value.is_finite() and value == int(value)
        ):
            value = int(value)
        elif isinstance(value, bytes):
            value = value.decode(errors="backslashreplace")
        if isinstance(value, bool) or not isinstance(value, str | int):
            problem = "An id is text or a whole number."
        elif not str(value) or str(value) != str(value).strip():
            problem = "An id cannot be empty, or start or end with a space."
        elif str(value) in found:
            problem = "It is there twice; list each unit once."
        else:
            found[str(value)] = value
            continue
        raise InputError(
            f"{either('ids', 'the id')} is {value!r} at {name_row(index, row)}. {problem}",
            "ids",
            plain(index[row]),
        )
    return list(found.values())


def stored_value(value: Any, as_text: bool) -> tuple[Any, str | None]:
    if value is None or value is pd.NA or value is np.ma.masked or value != value:
        return None, None
    if isinstance(value, date):
        return pd.Timestamp(value).isoformat(), "time"
    if isinstance(value, Decimal | Fraction) and not as_text:
        return (int if math.isfinite(value) and value == int(value) else float)(value), "number"
    if isinstance(value, Real | np.bool_):
        return plain(value), "number"
    return plain_level(value), "text"


def read_covariates(
    frame: pd.DataFrame, types: Types | None, strata: Collection[Hashable]
) -> tuple[list[dict[str, Any]], Types]:
    """A record for each unit, and the covariates' types, which the first values fix for good."""
    names = [str(label) for label in frame.columns]
    if types is not None and set(names) != set(types):
        raise InputError(
            f"{either('exog', 'the input')} has the columns {names}, but earlier units had "
            f"{list(types)}. Give every unit the same covariates.",
            "exog",
        )
    types = dict(types or dict.fromkeys(names))
    columns: dict[str, list[Any]] = {}
    for name, (_, series) in zip(names, frame.items(), strict=True):
        if types[name] is None and name in strata and _holds_exact_fractions(series):
            types[name] = "coded"  # as floats they could not be strata
        elif types[name] is None:
            warn_of_exact_codes(series, name_column(name))
        columns[name], types[name] = _read_column(name, series, types[name])
    records = [{name: columns[name][row] for name in types} for row in range(len(frame))]
    return records, types


def _read_column(name: str, series: pd.Series, fixed: str | None) -> tuple[list[Any], str | None]:
    """The values to store, and the type: ``fixed`` or, if that is None, the first value's."""
    # A file that holds Decimals as text goes on doing so, or its strata would change.
    as_text = fixed == "text"
    values = series if as_text else standardise_labels(series)
    stored = []
    for row, given in enumerate(values.tolist()):
        value, kind = stored_value(given, as_text)
        if fixed is None:
            coded = kind == "number" and isinstance(series.dtype, pd.CategoricalDtype)
            fixed = "coded" if coded else kind
        expected = "number" if fixed == "coded" else fixed
        infinite = isinstance(value, float) and math.isinf(value)
        if kind not in (None, expected) or infinite:
            raise InputError(
                f"{name_column(name)} is {given!r} at {name_row(series.index, row)}, but "
                f"its type is {'finite ' * infinite}{expected}. Correct or convert it.",
                name,
                plain(series.index[row]),
            )
        stored.append(value)
    return stored, fixed


def _holds_exact_fractions(series: pd.Series) -> bool:
    if not holds_exact_numbers(series):
        return False
    numbers = standardise_labels(series)
    return numbers.dtype.kind == "f" and bool((numbers % 1 > 0).any())


def covariate_frame(records: Sequence[dict[str, Any]], types: Types, index: Any) -> pd.DataFrame:
    """The table that the design sees, when it assigns and when it is replayed."""
    columns = {}
    for name, kind in types.items():
        values = [record[name] for record in records]
        if kind == "time":
            zoned = any(value and pd.Timestamp(value).tzinfo for value in values)
            columns[name] = pd.to_datetime(values, format="ISO8601", utc=zoned)
        elif kind == "coded":
            columns[name] = pd.Categorical(values)
        elif kind == "text":
            columns[name] = np.array(values, dtype=object)
        else:
            columns[name] = np.array([math.nan if value is None else value for value in values])
    return pd.DataFrame(columns, index=index)
