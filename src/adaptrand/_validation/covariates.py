"""Covariates for a learner, as numbers."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation.ambiguous import warn_of_exact_codes
from adaptrand._validation.arguments import (
    as_floats,
    as_frame,
    input_error,
    require_few_levels,
    require_finite,
    require_levels,
)
from adaptrand._validation.columns import holds_levels, standardise_frame
from adaptrand._validation.wording import name_column, spell

# The matrix, the same in time order, and a learner's training rows.
_COPIES = 3


class _Factor(NamedTuple):
    """Each row's indicator (-1 for the level that has none), and the indicators' levels."""

    codes: IntArray
    levels: pd.Index
    n_seen: int  # levels, with any that has no indicator


class _Covariate(NamedTuple):
    label: object
    values: FloatArray  # for a factor, 0 where it is present and NaN where it is missing
    factor: _Factor | None = None

    @property
    def width(self) -> int:
        return 1 if self.factor is None else len(self.factor.levels)


def missing_remedy() -> str:
    fill = spell("missing_exog", "fill")
    return f"Correct it, or pass {fill} to fill missing values from the past."


def read_exog(
    exog: Any, index: pd.Index, kept: BoolArray, allow_missing: bool = False
) -> tuple[FloatArray | None, tuple[str, ...]]:
    """Covariates as numbers, with an indicator for each level of a factor but the first."""
    if exog is None:
        return None, ()
    is_plain = type(exog) is np.ndarray and exog.ndim == 2 and exog.dtype == float and exog.size
    if is_plain and np.isfinite(exog).all():  # building a frame would cost more than a small fit
        return exog, tuple(f"x{j}" for j in range(exog.shape[1]))
    given = as_frame(exog, "exog")
    for label, dtype in given.dtypes.items():
        if dtype == "object":
            warn_of_exact_codes(given[label], name_column(label))
    frame = standardise_frame(given)
    if frame.shape[1] == 0:
        return None, ()
    if all(dtype.kind in "fib" for dtype in frame.dtypes):
        matrix = frame.to_numpy(dtype=np.float64)
        if np.isfinite(matrix).all():
            return matrix, tuple(map(str, frame.columns))
    covariates = []
    for label, series in frame.items():
        covariate = _read_covariate(label, series, index, kept)
        checked = kept & ~np.isnan(covariate.values) if allow_missing else kept
        values = np.where(checked, covariate.values, 0)
        require_finite(values, name_column(label), index, missing_remedy())
        covariates.append(covariate)
    matrix, names = _encode(covariates, len(frame))
    return (matrix, names) if names else (None, ())


def _read_covariate(label: Any, series: pd.Series, index: pd.Index, kept: BoolArray) -> _Covariate:
    name = name_column(label)
    if not holds_levels(series):
        return _Covariate(label, as_floats(series, name, index))
    require_levels(series.set_axis(index), name)
    codes, seen = pd.factorize(series)
    # A factor with one level can still be informative by being missing.
    first = 0 if len(seen) == 1 and (codes[kept] < 0).any() else 1
    factor = _Factor(codes - first, seen[first:], len(seen))
    return _Covariate(label, np.where(codes < 0, np.nan, 0), factor)


def _encode(covariates: list[_Covariate], n_rows: int) -> tuple[FloatArray, tuple[str, ...]]:
    """A named column for each number and each indicator."""
    width = sum(each.width for each in covariates)
    n_levels: dict[str, int] = {
        name_column(each.label): each.factor.n_seen for each in covariates if each.factor
    }
    require_few_levels(n_levels, _COPIES * n_rows * width)
    matrix = np.zeros((n_rows, width))
    names: list[str] = []
    for label, values, factor in covariates:
        if factor is None:
            matrix[:, len(names)] = values
            names.append(str(label))
            continue
        indicators = matrix[:, len(names) : len(names) + len(factor.levels)]
        rows = np.flatnonzero(factor.codes >= 0)
        indicators[rows, factor.codes[rows]] = 1
        indicators[np.isnan(values)] = np.nan
        names += [f"{label}[{level}]" for level in factor.levels]
    return matrix, tuple(names)


def widest(names: tuple[str, ...]) -> tuple[str, int]:
    """The covariate that makes the most columns, and their number."""
    return Counter(name.partition("[")[0] for name in names).most_common(1)[0]


def fill_from_past(exog: FloatArray, names: tuple[str, ...]) -> tuple[FloatArray, tuple[str, ...]]:
    """Fill each gap with the mean of the values above it, and add indicators of the gaps."""
    filled = exog.copy()
    indicators: dict[bytes, tuple[str, BoolArray]] = {}
    for j in np.flatnonzero(np.isnan(exog).any(axis=0)):
        gaps = np.isnan(exog[:, j])
        if gaps.all():
            raise input_error(name_column(names[j]), "is missing in every row. Leave it out.")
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
