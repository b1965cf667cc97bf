"""The saved form of a result: built-ins and NumPy arrays, keyed by name.

Every later release must read it. A field may be added, with a default for files that lack it;
readers skip fields that they do not know. Renaming a field or changing its meaning needs a new
VERSION, and code here that upgrades the older ones.
"""

from contextlib import suppress
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from adaptrand._validation import plain

VERSION = 1

Record = TypeVar("Record")


def check_version(state: dict[str, Any]) -> None:
    if state["version"] > VERSION:
        raise ValueError(
            f"These results were saved by adaptrand {state.get('written_by')} in format "
            f"{state['version']}, and this release reads formats up to {VERSION}. "
            "Upgrade adaptrand."
        )


def pack_record(record: Any) -> dict[str, Any]:
    return {field.name: _pack(getattr(record, field.name)) for field in fields(record)}


def unpack_record(kind: type[Record], state: dict[str, Any], **ready: Any) -> Record:
    names = {field.name for field in fields(kind)}  # type: ignore[arg-type]
    return kind(**{k: _unpack(state[k]) for k in names & state.keys() - ready.keys()}, **ready)


def _pack(value: Any) -> Any:
    """Labels are hashable, so a dict in the result always stands for something else."""
    if isinstance(value, pd.Index):
        return _pack_index(value)
    if isinstance(value, tuple | list):
        return (tuple if isinstance(value, tuple) else list)(map(_pack, value))
    if hasattr(value, "parts_cov"):  # one fold's estimate
        return pack_record(value)
    if value is pd.NA or value is pd.NaT:
        return {"kind": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return {"kind": "time", "of": _pack_index(pd.Index([value]))}
    if isinstance(value, pd.Period):
        return {"kind": "period", "ordinal": value.ordinal, "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return {"kind": "interval", "of": _pack((value.left, value.right, value.closed))}
    return value if isinstance(value, np.datetime64 | np.timedelta64) else plain(value)


def _pack_index(index: pd.Index) -> dict[str, Any]:
    state: dict[str, Any]
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(j) for j in range(index.nlevels)]
        return {"kind": "multi", "of": _pack(levels)}
    if isinstance(index, pd.RangeIndex):
        state = {"kind": "range", "of": (index.start, index.stop, index.step)}
    elif isinstance(index, pd.CategoricalIndex):
        state = {"kind": "coded", "of": _pack((index.codes, index.categories, index.ordered))}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None) or index.tz
        state = {"kind": "zoned", "of": index.tz_convert(None).to_numpy(), "zone": zone}
    elif isinstance(index.dtype, np.dtype) and index.dtype != object:
        state = {"kind": "array", "of": index.to_numpy()}
    else:
        labels = [v if type(v) is str else _pack(v) for v in index.tolist()]
        state = {"kind": "labels", "of": labels, "dtype": str(index.dtype)}
    return state | {"name": _pack(index.name)}


def _unpack(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return type(value)(v if type(v) is str else _unpack(v) for v in value)
    if not isinstance(value, dict):
        return value
    content = _unpack(value.get("of"))
    match value["kind"]:
        case "NA" | "NaT" as missing:
            return getattr(pd, missing)
        case "time":
            return content[0]
        case "period":
            return pd.Period(ordinal=value["ordinal"], freq=value["freq"])
        case "interval":
            return pd.Interval(*content)
        case "multi":
            return pd.MultiIndex.from_arrays(content)
        case "range":
            index = pd.RangeIndex(*content)
        case "coded":
            index = pd.CategoricalIndex(pd.Categorical.from_codes(*content))
        case "zoned":
            index = pd.DatetimeIndex(content, tz="UTC").tz_convert(value["zone"])
        case "array":
            index = pd.Index(content)
        case _:
            index = _typed(pd.Index(content, dtype=object, tupleize_cols=False), value["dtype"])
    index.name = _unpack(value["name"])
    return index


def _typed(labels: pd.Index, dtype: str) -> pd.Index:
    """The labels in their old type if this pandas has it; they are the same either way."""
    if dtype == "str":  # before pandas 3, astype would turn NaN into "nan"
        return labels.infer_objects()
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        return labels.astype(dtype)
    return labels
