"""Outcomes, weights and times of assignment, as checked values."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation.arguments import (
    as_column,
    as_floats,
    as_series,
    first_true,
    input_error,
    plain,
    require_finite,
    require_present,
    row_error,
)
from adaptrand._validation.foreign import to_pandas
from adaptrand._validation.labels import is_blank, without_blanks
from adaptrand._validation.sizes import MAX_ARMS
from adaptrand._validation.wording import either, spell
from adaptrand.exceptions import InputError


def read_outcome(
    endog: Any, index: pd.Index, missing: str, name: str = "endog"
) -> tuple[FloatArray, BoolArray]:
    hint = f"With a formula, {spell('event')} names the level of an outcome that counts as 1."
    y = as_floats(without_blanks(as_column(endog, name)), name, index, hint).copy()
    if (kept := np.isfinite(y)).all():
        return y, kept
    kept = ~np.isnan(y) if missing == "drop" else np.ones(len(y), dtype=bool)
    remedy = f"Correct it; {spell('missing', 'drop')} leaves out units whose outcome is missing."
    if missing == "raise" and (count := np.count_nonzero(np.isnan(y))) > 1:
        remedy += f" There are {count:,}."
    require_finite(_blank_dropped(y, kept), name, index, remedy)
    return y, kept


def _blank_dropped(values: FloatArray, kept: BoolArray) -> FloatArray:
    """Zeros in the rows that are dropped, so that checks pass over them."""
    return values if kept.all() else np.where(kept, values, 0.0)


def read_weights(
    weights: Any, index: pd.Index, kept: BoolArray, partial: bool
) -> FloatArray | None:
    if weights is None:
        return None
    values = _blank_dropped(as_floats(weights, "weights", index), kept)
    require_finite(values, "weights", index, "Give a unit weight 0 to leave it out.")
    if (values < 0).any():
        row = first_true(values < 0)
        raise row_error(
            "weights", f"is {values[row]:g}", index, row, ". Weights cannot be negative."
        )
    if partial:
        return values
    if not values.any():
        raise input_error("weights", "is 0 for every unit with an outcome. Some must be positive.")
    # Only ratios matter. Scaling by a power of two is exact and keeps squares in range.
    return np.ldexp(values, -np.frexp(values.max())[1])


def read_times(order: Any, index: pd.Index) -> pd.Series | None:
    """The column as something that sorts by time."""
    if order is None:
        return None
    times = as_series(order, "order")
    require_present(times, "order", index, "Give every unit its time of assignment.")
    if isinstance(times.dtype, pd.CategoricalDtype):
        times = times.cat.codes if times.cat.ordered else times.astype(object)
    if pd.api.types.infer_dtype(times) not in ("string", "bytes", "mixed", "mixed-integer"):
        return times
    text = times.astype(str).str.strip()
    parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    zoned = text.str.contains(r"[T ].*(?:Z|[+-]\d\d:?\d*)$")
    bad = parsed.isna() | ~text.str.match(r"\d{4}-\d\d-\d\d") | (zoned != zoned.iloc[0])
    if bad.any():
        row = first_true(bad.to_numpy())
        convert = either(", or convert it with pandas.to_datetime or pandas.to_numeric", "")
        rest = (
            ", which need not sort by time. Write ISO 8601 times, all with a zone or all "
            f"without{convert}."
        )
        raise row_error("order", f"holds text, such as {times.iloc[row]!r}", index, row, rest)
    return parsed


def time_order(times: pd.Series | None) -> IntArray | None:
    """The rows from first to last, ties in row order; ``None`` if they already are."""
    if times is None or times.is_monotonic_increasing:
        return None
    if isinstance(times.dtype, np.dtype) and times.dtype.kind in "iufmM":
        # An unstable sort of plain numbers is thrice as quick, and the same if no two are equal.
        values = times.to_numpy()
        numbers = values.view(np.int64) if values.dtype.kind in "mM" else values
        rows = numbers.argsort()
        in_order = numbers[rows]
        if (in_order[1:] != in_order[:-1]).all():
            return rows
    return times.argsort(kind="stable").to_numpy()


def tied_times(times: pd.Series, rows: IntArray | None) -> BoolArray:
    """In time order, whether each row has the same time as the next."""
    ordered = times.array if rows is None else times.array.take(rows)
    return np.asarray(ordered[1:] == ordered[:-1], dtype=bool)


def _distinct(column: Any) -> Any:
    return pd.unique(column).tolist() if isinstance(column, np.ndarray) else column.unique()


def _sorted_arms(seen: Iterable[Any]) -> list[Any]:
    present = [label for label in seen if pd.isna(label) is not True and not is_blank(label)]
    try:
        return sorted(present)
    except TypeError:
        problem = f"mixes labels that cannot be sorted, {list(map(plain, present[:12]))}"
        remedy = f"Give them one type, or give their order in {spell('arms')}."
        raise input_error("arm", f"{problem}. {remedy}") from None


def read_arms(
    arm: Any, declared: Any, of_design: Sequence[Hashable] | None = None
) -> tuple[Hashable, ...]:
    if isinstance(declared, str | set | frozenset) or np.isscalar(declared):
        raise TypeError(f"arms must list the arms in order, not {declared!r}.")
    if declared is None and isinstance(arm.dtype, pd.CategoricalDtype):
        declared = without_blanks(arm).cat.categories
    labels = _distinct(arm) if declared is None else to_pandas(declared, "arms")
    if not hasattr(labels, "__len__"):
        labels = list(labels)
    if len(labels) > MAX_ARMS:
        source = "" if getattr(arm, "name", None) is None else f"(the column {arm.name!r}) "
        raise input_error(
            "arm",
            f"{source}has {len(labels):,} different values, and the limit is {MAX_ARMS:,} arms. "
            "Check that it is the column of arms, and not an identifier.",
        )
    if declared is None:
        labels = _sorted_arms(labels)
    labels = tuple(plain(label) for label in labels)
    if len(set(labels)) < len(labels) or len({str(label) for label in labels}) < len(labels):
        raise InputError(f"The arms {list(labels)} repeat a label. Give each arm its own.", "arms")
    if len(labels) < 2:
        problem = f"has a single arm or none, {list(labels)}, and a comparison needs two"
        remedy = f"Check the column, or list every arm in {spell('arms')}, even a blank one."
        raise input_error("arm", f"{problem}. {remedy}")
    if of_design is not None and set(labels) != set(of_design):
        problem = f"differs from the design's arms {list(of_design)}. It may only reorder them."
        raise InputError(f"{spell('arms', list(labels))} {problem}", "arms")
    return labels
