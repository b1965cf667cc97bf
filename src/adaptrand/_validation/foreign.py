"""polars and pyarrow objects as pandas ones. Neither library, nor narwhals, loads until needed."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._validation.columns import standardise_labels

_LAZY_REMEDIES = {
    "LazyFrame": "Call .collect() first",
    "Expr": "Evaluate it with .select() first",
    "RecordBatchReader": "Call .read_all() first, or give each batch to a streaming model",
    "Dataset": "Call .to_table() first",
    "Scanner": "Call .to_table() first",
}


@lru_cache(maxsize=64)
def _kinds(kind: type) -> frozenset[str]:
    """The names of the polars and pyarrow classes that this one derives from."""
    foreign = (base for base in kind.__mro__ if base.__module__.startswith(("polars.", "pyarrow.")))
    return frozenset(base.__name__ for base in foreign)


def is_foreign_table(values: Any) -> bool:
    return bool(_kinds(values.__class__) & {"DataFrame", "Table", "RecordBatch"})


def refuse_lazy(values: Any, name: str) -> None:
    for kind in _kinds(values.__class__) & _LAZY_REMEDIES.keys():
        raise TypeError(f"{name} is a {kind}, which holds no rows yet. {_LAZY_REMEDIES[kind]}.")


def to_pandas(values: Any, name: str) -> Any:
    """A polars or pyarrow table or column under a RangeIndex; anything else as it is."""
    kinds = _kinds(values.__class__)
    if not kinds:
        return values
    refuse_lazy(values, name)
    import narwhals.stable.v2 as nw

    if kinds & {"Array", "RecordBatch"}:
        import pyarrow as pa

        values = pa.chunked_array([values]) if "Array" in kinds else pa.Table.from_batches([values])
    if is_foreign_table(values):
        frame = nw.from_native(values, eager_only=True)
        columns = {label: _column(frame.get_column(label)) for label in frame.columns}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)
    if not kinds & {"Series", "Array", "ChunkedArray"}:
        raise TypeError(f"{name} must be a table or a column, not a {type(values).__name__}.")
    series = nw.from_native(values, series_only=True)
    return _column(series).rename(series.name or None)


def _column(series: Any) -> pd.Series:
    """By way of NumPy, because polars' own conversion needs pyarrow."""
    import narwhals.stable.v2 as nw

    dtype = series.dtype
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_numpy(), dtype.categories, ordered=True))
    if dtype == nw.Categorical:
        # Arrow's conversion of a dictionary to NumPy turns nulls into levels.
        arrow = series.implementation.is_pyarrow()
        levels = series.to_native().to_pandas().array if arrow else series.to_numpy()
        if not (arrow and levels.ordered):
            # Their order is that of appearance, which must not choose the reference.
            levels = pd.Categorical(levels).remove_unused_categories()
            levels = levels.reorder_categories(levels.categories.sort_values())
        return pd.Series(levels)
    if len(series) and series.null_count() == len(series):
        return pd.Series(np.full(len(series), np.nan))
    if dtype == nw.Decimal:
        decimals = pd.Series(series.to_list(), dtype=object)
        floats = standardise_labels(decimals)
        # Long codes keep their digits.
        return floats if (floats.dropna().abs() >= 2**53).any() else floats.astype(float)
    if dtype.is_nested() or (dtype.is_integer() and _too_wide(series)):
        return pd.Series(series.to_list(), dtype=object)
    converted = pd.Series(series.to_numpy(), copy=False)
    if dtype == nw.Datetime and dtype.time_zone:
        return converted.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return converted


def _too_wide(integers: Any) -> bool:
    """Whether NumPy would refuse them, or round them in making room for NaN."""
    if str(integers.dtype).endswith("128"):
        return True
    return bool(integers.null_count()) and max(integers.max(), -integers.min()) > 2**53
