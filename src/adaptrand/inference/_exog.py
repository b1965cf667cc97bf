"""Covariates for a learner, as numbers."""

from typing import Any

import numpy as np
import pandas as pd

from adaptrand._input import as_floats, as_frame, require_finite, require_levels
from adaptrand._typing import BoolArray, FloatArray

MISSING_REMEDY = "Correct it, or pass missing_exog='fill' to fill missing values from the past."


def read_exog(
    exog: Any, index: pd.Index, kept: BoolArray, allow_missing: bool = False
) -> tuple[FloatArray | None, tuple[str, ...]]:
    """Covariates as numbers, with an indicator for each level of a factor but the first."""
    if exog is None:
        return None, ()
    frame = as_frame(exog, "exog")
    if frame.shape[1] == 0:
        return None, ()
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in frame.dtypes):
        matrix = frame.to_numpy(dtype=np.float64)
        if np.isfinite(matrix).all():
            return matrix, tuple(map(str, frame.columns))
    columns: list[tuple[str, Any]] = []
    for label, series in frame.items():
        name = f"exog column {label!r}"
        if series.dtype.kind in "OSU":
            series = series.infer_objects()
        if series.dtype.kind in "OSU":
            require_levels(series.set_axis(index), name)
            levels, seen = pd.factorize(series)
            values = np.where(levels < 0, np.nan, 0)
            # A factor with one level can still be informative by being missing.
            first = 0 if len(seen) == 1 and (levels[kept] < 0).any() else 1
            columns += [
                (f"{label}[{seen[j]}]", values + (levels == j)) for j in range(first, len(seen))
            ]
        else:
            values = as_floats(series, name, index)
            columns.append((str(label), values))
        checked = kept & ~np.isnan(values) if allow_missing else kept
        require_finite(np.where(checked, values, 0), name, index, MISSING_REMEDY)
    if not columns:
        return None, ()
    names, arrays = zip(*columns, strict=True)
    return np.column_stack(arrays), names


def fill_from_past(exog: FloatArray, names: tuple[str, ...]) -> tuple[FloatArray, tuple[str, ...]]:
    """Fill each gap with the mean of the values above it, and add indicators of the gaps."""
    filled = exog.copy()
    indicators: dict[bytes, tuple[str, BoolArray]] = {}
    for j in np.flatnonzero(np.isnan(exog).any(axis=0)):
        gaps = np.isnan(exog[:, j])
        if gaps.all():
            raise ValueError(f"exog column {names[j]!r} is missing in every row. Leave it out.")
        # Gaps before the first value take that value, so the column stays constant until then.
        origin = exog[gaps.argmin(), j]
        sums = np.where(gaps, 0, exog[:, j] - origin).cumsum()
        filled[gaps, j] = (origin + sums / np.maximum((~gaps).cumsum(), 1))[gaps]
        indicators.setdefault(gaps.tobytes(), (f"missing({names[j]})", gaps))
    added = indicators.values()
    return (
        np.column_stack([filled, *(gaps for _, gaps in added)]),
        (*names, *(name for name, _ in added)),
    )
