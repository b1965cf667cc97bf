"""What a column means, whatever container holds it."""

from collections.abc import Callable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

STANDARD = (np.dtype(np.float64), np.dtype(np.int64), np.dtype(np.bool_))
_INT64 = np.iinfo(np.int64)
# What pandas itself gives text: object before version 3, and str since.
_TEXT = pd.Series([""]).dtype


def standardise(series: pd.Series) -> pd.Series:
    """The column in the one container of its kind, under the same index and name.

    Numbers become int64, or float64 if they are floats, have gaps or do not fit. Booleans become
    bool, or float64 with gaps. Text takes pandas' default type, and times NumPy's. Categoricals
    stay, and so do mixtures and other objects (``datetime.date`` among them), which are labels.
    """
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        if dtype in STANDARD or dtype.kind in "mMc":
            return series
    elif dtype == _TEXT or isinstance(dtype, pd.CategoricalDtype | pd.DatetimeTZDtype):
        return series
    elif isinstance(dtype, pd.SparseDtype):
        return standardise(_like(series, np.asarray(series)))
    elif isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(series)
    if dtype.kind in "fiub":
        return _from_numeric(series)
    return _from_objects(series)


def standardise_labels(series: pd.Series) -> pd.Series:
    """The same, except where that would round a long code or change how bytes print."""
    standard = standardise(series)
    if standard is series:
        return series
    if standard.dtype.kind == "f" and series.dtype.kind != "f":
        return series if (standard.abs() >= 2**53).any() else standard
    return series if pd.api.types.infer_dtype(series) == "bytes" else standard


def standardise_frame(
    frame: pd.DataFrame, convert: Callable[[pd.Series], pd.Series] = standardise
) -> pd.DataFrame:
    """Every column standardised. The frame given is never changed."""
    result = frame
    for j, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and dtype in STANDARD:
            continue
        given = frame.iloc[:, j]
        if (standard := convert(given)) is not given:
            result = frame.copy(deep=False) if result is frame else result
            result.isetitem(j, standard)
    return result


def holds_levels(standard: pd.Series) -> bool:
    """Whether a standardised column is a factor: text, a categorical or other labels."""
    return standard.dtype.kind == "O"


def unmask(values: Any) -> Any:
    """A masked array as a plain one with missing values; anything else as it is."""
    if not isinstance(values, np.ma.MaskedArray) or values.dtype.names:
        return values
    if not np.ma.is_masked(values):
        return values.data
    if values.dtype.kind in "mM":
        return values.filled(values.dtype.type("NaT"))
    exact = values.dtype.kind in "fb" or (
        values.dtype.kind in "iu" and (np.abs(values.compressed().astype(float)) < 2**53).all()
    )
    return np.where(values.mask, np.nan, values.data.astype(float if exact else object))


def _like(series: pd.Series, values: Any) -> pd.Series:
    return pd.Series(values, series.index, values.dtype, series.name, copy=False)


def _from_numeric(series: pd.Series) -> pd.Series:
    kind = series.dtype.kind
    if kind == "f" or series.hasnans or (kind == "u" and len(series) and series.max() > _INT64.max):
        return _like(series, series.to_numpy(dtype=np.float64, na_value=np.nan))
    return _like(series, series.to_numpy(dtype=np.bool_ if kind == "b" else np.int64))


def _from_arrow(series: pd.Series) -> pd.Series:
    import pyarrow as pa

    if series.dtype.kind in "fiub":
        return _from_numeric(series)
    converted = _like(series, pa.array(series.array).to_pandas(date_as_object=False).array)
    if isinstance(dtype := converted.dtype, pd.CategoricalDtype) and not dtype.ordered:
        # A dictionary's order is that of appearance, which must not choose the reference.
        if dtype.categories.inferred_type == "string":
            return _from_objects(converted)
        return converted.cat.reorder_categories(dtype.categories.sort_values())
    return standardise(converted)


def _from_objects(series: pd.Series) -> pd.Series:
    values = series.to_numpy(dtype=object)
    present = ~pd.isna(values)
    kinds = set(map(type, values[present]))
    if type(np.ma.masked) in kinds:
        kinds.remove(type(np.ma.masked))
        present &= [value is not np.ma.masked for value in values]
    values = np.where(present, values, np.nan)
    if not kinds and (series.empty or series.dtype != object):
        return series.astype(_TEXT) if isinstance(series.dtype, pd.StringDtype) else series
    if _all_are(kinds, Real, Decimal, np.bool_) and np.timedelta64 not in kinds:
        if present.all() and _all_are(kinds, bool, np.bool_):
            return _like(series, values.astype(np.bool_))
        return _like(series, _as_numbers(values, kinds))
    if _all_are(kinds, str, bytes):
        if kinds != {str}:
            values[present] = [_as_text(value) for value in values[present]]
        return _like(series, values).astype(_TEXT)
    return _like(series, values).infer_objects()


def _all_are(kinds: set[type], *classes: type) -> bool:
    return all(issubclass(kind, classes) for kind in kinds)


def _as_numbers(values: NDArray[Any], kinds: set[type]) -> NDArray[Any]:
    """Objects as int64 if none is a float and all are whole and fit, or else as float64."""
    floats = values.astype(np.float64)
    if any(issubclass(kind, float | np.floating) for kind in kinds):
        return floats
    if not ((np.abs(floats) <= 2**63).all() and (floats % 1 == 0).all()):
        return floats
    # A float can hide a fraction or an overflow, so the objects themselves decide.
    whole = [int(value) for value in values]
    fits = _INT64.min <= min(whole) and max(whole) <= _INT64.max
    if fits and (_all_are(kinds, Integral) or whole == values.tolist()):
        return np.array(whole, dtype=np.int64)
    return floats


def _as_text(value: str | bytes) -> str:
    return (
        value.decode(errors="backslashreplace") if isinstance(value, bytes) else str.__str__(value)
    )
