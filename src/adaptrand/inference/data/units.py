"""Each unit's outcomes, arm, subgroup and policies, checked and still in the user's row order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._typing import BoolArray, Column, FloatArray, IntArray, Label, Policies
from adaptrand._validation import (
    Named,
    arm_codes,
    as_frame,
    as_series,
    first_true,
    input_error,
    is_foreign_table,
    label_codes,
    plain,
    read_arms,
    read_outcome,
    read_policy,
    spell,
    standardise_labels,
    without_blanks,
)
from adaptrand.inference.data.arguments import Arguments
from adaptrand.inference.data.factorial import Factor, cross_factors, is_several_columns
from adaptrand.inference.data.layout import Layout, in_order


@dataclass(frozen=True, eq=False)
class Units:
    index: pd.Index
    layout: Layout
    outcomes: FloatArray  # a column for each outcome, followed by its denominator; NaN for gaps
    kept: BoolArray  # the rows that have some outcome
    arm_column: Column  # the labels
    arms: tuple[Label, ...]
    arm: IntArray  # positions in ``arms``
    subgroup: NDArray[Any] | None
    policies: FloatArray | None

    @property
    def y(self) -> FloatArray:
        return self.outcomes[:, 0]


def read_units(given: Arguments, partial: bool) -> Units:
    """A ``partial`` set of units is one chunk of many, so it may lack an outcome altogether."""
    index = given.index()
    outcomes, layout = _read_outcomes(given, index)
    gaps = np.isnan(outcomes)
    kept = np.asarray(~gaps.all(axis=1))
    if not partial:
        _require_each_outcome(gaps, layout)

    arm_column, factors = _read_arm_column(given, index)
    if factors:
        layout = replace(layout, factors=factors)
    of_design = None if given.design is None else given.design.arms
    declared = given.arms if given.arms is not None or factors else of_design
    arms = read_arms(arm_column, declared, of_design)
    arm = arm_codes(arm_column, arms, index)

    subgroup = None
    if given.by is not None:
        subgroup, layout = _read_subgroups(given.by, layout, index, kept)
    policies = None
    if given.policies is not None:
        policies = _read_policies(given.policies, arms, index)
        layout = replace(layout, policies=tuple(map(plain, given.policies)))
    layout.require_small(len(arms))
    return Units(index, layout, outcomes, kept, arm_column, arms, arm, subgroup, policies)


def _read_arm_column(given: Arguments, index: pd.Index) -> tuple[Column, tuple[Factor, ...]]:
    """Each unit's arm and, if there are several columns, the factors that were crossed."""
    if _is_plain_array(given.arm):
        return given.arm, ()
    if not is_several_columns(given.arm):
        return as_series(given.arm, "arm"), ()
    if given.arms is not None:
        problem = "cannot go with several arm columns, whose combinations are the arms"
        remedy = "To order a factor's levels, make its column a categorical."
        raise input_error("arms", f"{problem}. {remedy}")
    return cross_factors(as_frame(given.arm, "arm"), index)


def _is_plain_array(column: object) -> TypeGuard[NDArray[Any]]:
    """Such labels need no Series, which is slow to make."""
    return type(column) is np.ndarray and column.ndim == 1 and column.dtype.kind in "biuf"


def _name(series: pd.Series, default: str) -> str:
    return default if series.name is None else str(series.name)


def _name_outcome(label: str, n_outcomes: int) -> str:
    return "endog" if n_outcomes == 1 else Named.of(label, f"The outcome {label!r}")


def split_outcomes(endog: Any) -> dict[str, Column]:
    """Each outcome under its name. Columns that have none are y0, y1, ..."""
    if isinstance(endog, Mapping | pd.DataFrame) or is_foreign_table(endog):
        frame = as_frame(endog, "endog")
        if frame.shape[1] == 0:
            raise input_error("endog", "has no columns.")
        return {str(label): series for label, series in frame.items()}
    is_list_of_rows = (
        isinstance(endog, list | tuple) and len(endog) > 0 and isinstance(endog[0], list | tuple)
    )
    if is_list_of_rows:
        endog = pd.DataFrame(endog).to_numpy()
    if getattr(endog, "ndim", 1) == 2 and endog.shape[1] > 1:
        return {f"y{j}": endog[:, j] for j in range(endog.shape[1])}
    if type(endog) is np.ndarray and endog.ndim == 1:
        return {"y": endog}
    series = as_series(endog, "endog")
    return {_name(series, "y"): series}


def _read_outcomes(given: Arguments, index: pd.Index) -> tuple[FloatArray, Layout]:
    """Each outcome, followed by its denominator. Where either is missing, both are NaN."""
    outcomes = split_outcomes(given.endog)
    if not isinstance(given.normalize, bool | np.bool_):
        raise TypeError(f"normalize must be True or False, not {given.normalize!r}.")
    if given.normalize and given.per is not None:
        problem = f"divides by the weights' sum, which {spell('per')} already cancels"
        raise input_error("normalize", f"{problem}. Leave it out.")

    def read(column: Column, name: str) -> FloatArray:
        values, _ = read_outcome(column, index, given.missing, name)
        return values

    columns = [read(y, _name_outcome(label, len(outcomes))) for label, y in outcomes.items()]
    layout = Layout(outcomes=tuple(outcomes), normalize=bool(given.normalize))
    if given.per is not None:
        denominator = read(given.per, "per")
        layout = replace(layout, per=_name(as_series(given.per, "per"), "denominator"))
    elif given.normalize:
        denominator = np.ones(len(index))
    else:
        return columns[0][:, None] if len(columns) == 1 else np.column_stack(columns), layout
    pairs = np.stack([np.column_stack((y, denominator)) for y in columns], axis=1)
    pairs[np.isnan(pairs).any(axis=2)] = np.nan
    return pairs.reshape(len(index), -1), layout


def _require_each_outcome(gaps: BoolArray, layout: Layout) -> None:
    absent = np.asarray(gaps.all(axis=0))
    if absent.any():
        label = layout.outcomes[first_true(absent) // layout.depth]
        name = _name_outcome(label, len(layout.outcomes))
        raise input_error(name, "is missing in every row, so there is nothing to analyse.")


def _read_subgroups(
    by: Column, layout: Layout, index: pd.Index, kept: BoolArray
) -> tuple[NDArray[Any], Layout]:
    """Each row's label, which later chunks can be compared with, and the levels in order."""
    series = standardise_labels(as_series(by, "by"))
    _, seen = label_codes(series[kept], "by", index[kept], "Give such units a level of their own.")
    series = without_blanks(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = list(series.cat.categories)
    else:
        levels = in_order(seen)
    labels = series.to_numpy(dtype=None if series.dtype.kind in "biuf" else object)
    return labels, replace(layout, by=_name(series, "by"), levels=tuple(map(plain, levels)))


def name_policy(label: Label) -> Named:
    return Named.of("policies", f"The policy {plain(label)!r}")


def _read_policies(policies: Policies, arms: Sequence[Label], index: pd.Index) -> FloatArray:
    """Each policy's table of units x arms, side by side."""
    return np.hstack(
        [read_policy(rule, name_policy(label), arms, index) for label, rule in policies.items()]
    )
