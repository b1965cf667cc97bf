"""The door: checks what users pass, once, and puts it in time order as a Log."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray, IntArray, Seed
from adaptrand._validation import (
    MAX_ARMS,
    arm_codes,
    as_floats,
    as_frame,
    as_series,
    first_true,
    group_codes,
    is_number,
    name_row,
    plain,
    read_table,
    require_finite,
    require_present,
    row_inputs,
    shared_index,
    to_pandas,
)
from adaptrand.designs import Design, Runner
from adaptrand.exceptions import ImpossibleAssignmentError
from adaptrand.inference.data.covariates import fill_from_past, read_exog
from adaptrand.inference.data.log import Log
from adaptrand.inference.data.propensity import check_table, is_shares, read_propensity, with_shares

_REPEATS = 20


def read_log(
    endog: Any,
    arm: Any,
    propensity: Any,
    *,
    exog: Any = None,
    predictions: Any = None,
    groups: Any = None,
    order: Any = None,
    weights: Any = None,
    arms: Any = None,
    missing: str = "raise",
    rng: Seed = None,
    design_exog: Any = None,
    missing_exog: str = "raise",
    partial: bool = False,
) -> Log:
    """Check the arguments of a model and gather them.

    A ``partial`` log is one chunk of many: it may lack any outcome or weight, and its weights
    keep their scale.
    """
    if missing not in ("raise", "drop"):
        raise ValueError(f"missing must be 'raise' or 'drop', not {missing!r}.")
    if missing_exog not in ("raise", "fill"):
        raise ValueError(f"missing_exog must be 'raise' or 'fill', not {missing_exog!r}.")
    for name, value in (("endog", endog), ("arm", arm), ("propensity", propensity)):
        if value is None:
            raise TypeError(f"{name} is required, but it is None.")
    design = propensity if isinstance(propensity, Design) else None
    shares = is_shares(propensity)
    if shares and partial:
        raise ValueError("propensity='shares' needs all the rows at once. Put them in a column.")
    propensity = None if shares else propensity
    shuffle = isinstance(order, str) and order == "random"
    if design is not None and shuffle:
        raise ValueError(
            "A design is replayed in the order of assignment, so order='random' cannot go with "
            "it. If the design is not adaptive, pass design.propensities(...) as propensity."
        )
    exog = as_frame(exog, "exog") if isinstance(exog, Mapping) else exog
    if isinstance(design_exog, Mapping):
        design_exog = as_frame(design_exog, "design_exog")
    index = shared_index(
        {
            "endog": endog,
            "arm": arm,
            **(row_inputs(propensity, "propensity") if design is None else {}),
            **row_inputs(predictions, "predictions"),
            "exog": exog,
            "design_exog": design_exog,
            "groups": groups,
            "order": None if shuffle else order,
            "weights": weights,
        }
    )
    if len(index) == 0:
        raise ValueError("endog has no rows.")

    y, kept = _read_outcome(endog, index, missing)
    if not (partial or kept.any()):
        raise ValueError("endog is missing in every row, so there is nothing to analyse.")
    arm = as_series(arm, "arm")
    labels = read_arms(arm, design.arms if arms is None and design is not None else arms, design)
    codes = arm_codes(arm, labels, index)
    order = None if shuffle else _read_times(order, index)
    rows = np.random.default_rng(rng).permutation(len(y)) if shuffle else _time_order(order)
    tied = None if shuffle or order is None else _ties(order, rows)
    by_arm = tied is not None and _ties_follow_arms(codes, rows, tied)
    replay_needs_ties = True

    grouping = None if groups is None else group_codes(groups, index)
    grouped = groups is not None
    table: FloatArray | None
    if shares:  # they are counted below, once the groups are gathered
        received, table = np.ones(len(y)), None
    elif design is None:
        received, table = read_propensity(propensity, codes, labels, index, kept)
    else:
        replay = functools.partial(_replay, design, arm, design_exog, groups, y, index)
        if design.traits.reads_history and tied is not None and tied.any():
            in_time = np.arange(len(y)) if rows is None else rows
            open_ties = tied if grouping is None else tied & (np.diff(grouping[0][in_time]) != 0)
            replay_needs_ties = bool(open_ties.any()) and not _ties_are_harmless(
                replay, open_ties, in_time
            )
            if rows is not None and replay_needs_ties:
                raise _unknown_sequence(open_ties, rows, index)
        table, dependent = replay(rows)
        table = table[:, [list(design.arms).index(label) for label in labels]]
        received = check_table(table, codes, labels, index, kept)
        # Batches of independent draws still set the order, though they are not groups.
        grouped = dependent is not None
        grouping = group_codes(dependent, index) if grouped else grouping

    if is_number(predictions):
        predictions = dict.fromkeys(labels, predictions)
    if predictions is not None:
        predictions = read_table(predictions, "predictions", labels, index)
        predictions[~kept] = 0
        require_finite(predictions, "predictions", index, "Give every unit and arm a prediction.")
    covariates, exog_names = read_exog(exog, index, kept, missing_exog == "fill")

    rows, starts, group_labels = _arrange(rows, kept, grouping)
    if not grouped:
        starts, group_labels = np.arange(starts[-1] + 1), None

    def take(values: Any) -> Any:
        if values is None:
            return None
        return np.ascontiguousarray(values if rows is None else values.take(rows, axis=0))

    covariates = take(covariates)
    if covariates is not None and missing_exog == "fill":
        covariates, exog_names = fill_from_past(covariates, exog_names)
    log = Log(
        take(y),
        take(codes),
        take(received),
        starts,
        labels,
        grouped,
        weights=take(_read_weights(weights, index, kept, partial)),
        exog=covariates,
        probabilities=take(table),
        predictions=take(predictions),
        order="random" if shuffle else "rows" if order is None else "column",
        ties_by_arm=by_arm and not grouped,
        source="shares"
        if shares
        else "design"
        if design is not None
        else "table"
        if table is not None
        else "number"
        if is_number(propensity)
        else "column",
        replay_needs_ties=replay_needs_ties,
        rows=rows,
        index=index,
        group_labels=group_labels,
        exog_names=exog_names,
        dropped=None if kept.all() else np.bincount(codes[~kept], minlength=len(labels)),
    )
    return with_shares(log) if shares else log


def _read_outcome(endog: Any, index: pd.Index, missing: str) -> tuple[FloatArray, BoolArray]:
    y = as_floats(as_series(endog, "endog"), "endog", index).copy()
    kept = ~np.isnan(y) if missing == "drop" else np.ones(len(y), dtype=bool)
    remedy = "Correct it; missing='drop' leaves out units whose outcome is missing."
    if missing == "raise" and (count := np.count_nonzero(np.isnan(y))) > 1:
        remedy += f" There are {count:,}."
    require_finite(_blank_dropped(y, kept), "endog", index, remedy)
    return y, kept


def _blank_dropped(values: FloatArray, kept: BoolArray) -> FloatArray:
    """Zeros in the rows that are dropped, so that checks pass over them."""
    return values if kept.all() else np.where(kept, values, 0.0)


def read_arms(arm: pd.Series, declared: Any, design: Any) -> tuple[Hashable, ...]:
    if isinstance(declared, str | set | frozenset) or np.isscalar(declared):
        raise TypeError(f"arms must list the arms in order, not {declared!r}.")
    if declared is None and isinstance(arm.dtype, pd.CategoricalDtype):
        declared = arm.cat.categories
    labels = arm.unique() if declared is None else to_pandas(declared, "arms")
    if len(labels := labels if hasattr(labels, "__len__") else list(labels)) > MAX_ARMS:
        name = "arm" if arm.name is None else f"arm (the column {arm.name!r})"
        raise ValueError(
            f"{name} has {len(labels):,} different values, and the limit is {MAX_ARMS:,} arms. "
            "Check that it is the column of arms, and not an identifier."
        )
    if declared is None:
        try:
            labels = sorted(label for label in labels if pd.isna(label) is not True)
        except TypeError:
            raise ValueError(
                "arm mixes labels that cannot be sorted. Recode it, or give their order in arms=."
            ) from None
    labels = tuple(plain(label) for label in labels)
    if len(set(labels)) < len(labels) or len({str(label) for label in labels}) < len(labels):
        raise ValueError(f"The arms {list(labels)} repeat a label. Give each arm its own.")
    if len(labels) < 2:
        raise ValueError(
            f"arm has a single arm or none, {list(labels)}, and a comparison needs two. "
            "Check the column, or list every arm in arms=."
        )
    if design is not None and set(labels) != set(design.arms):
        raise ValueError(
            f"arms={list(labels)} differs from the design's arms {list(design.arms)}. "
            "It may only reorder them."
        )
    return labels


def _read_weights(
    weights: Any, index: pd.Index, kept: BoolArray, partial: bool
) -> FloatArray | None:
    if weights is None:
        return None
    values = _blank_dropped(as_floats(as_series(weights, "weights"), "weights", index), kept)
    require_finite(values, "weights", index, "Give a unit weight 0 to leave it out.")
    if (values < 0).any():
        row = first_true(values < 0)
        raise ValueError(
            f"weights is {values[row]:g} at {name_row(index, row)}. Weights cannot be negative."
        )
    if partial:
        return values
    if not values.any():
        raise ValueError("weights is 0 for every unit with an outcome. Some must be positive.")
    # Only ratios matter. Scaling by a power of two is exact and keeps squares in range.
    return np.ldexp(values, -np.frexp(values.max())[1])


def _read_times(order: Any, index: pd.Index) -> pd.Series | None:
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
    bad = (
        parsed.isna() | ~text.str.match(r"\d{4}-\d\d-\d\d") | (zoned != zoned.iloc[0])
    ).to_numpy()
    if bad.any():
        raise ValueError(
            f"order holds text, such as {times.iloc[first_true(bad)]!r} at "
            f"{name_row(index, first_true(bad))}, which need not sort by time. Write ISO 8601 "
            "times, all with a zone or all without, or convert it with pandas.to_datetime or "
            "pandas.to_numeric."
        )
    return parsed


def _time_order(times: pd.Series | None) -> IntArray | None:
    """The rows from first to last, ties in row order; ``None`` if they already are."""
    if times is None or times.is_monotonic_increasing:
        return None
    return times.argsort(kind="stable").to_numpy()


def _ties(times: pd.Series, rows: IntArray | None) -> BoolArray:
    """In time order, whether each row has the same time as the next."""
    ordered = times.array if rows is None else times.array.take(rows)
    return np.asarray(ordered[1:] == ordered[:-1], dtype=bool)


def _ties_follow_arms(arm: IntArray, rows: IntArray | None, tied: BoolArray) -> bool:
    """Whether, among rows of one time, each pair of arms comes again and again in one order."""
    arm = arm if rows is None else arm[rows]
    switch, size = tied & (arm[1:] != arm[:-1]), arm.max() + 1
    before, after = arm[:-1][switch], arm[1:][switch]
    pairs = np.unique(before * size + after)
    return len(before) - len(pairs) >= _REPEATS and not np.isin(after * size + before, pairs).any()


def _ties_are_harmless(
    replay: Callable[[IntArray], tuple[FloatArray, pd.Series | None]],
    tied: BoolArray,
    rows: IntArray,
) -> bool:
    """Whether tied rows replay alike forwards, backwards and shuffled, as those of a batch do."""
    run, place = np.append(0, np.cumsum(~tied)), np.arange(len(rows))
    keys = (place, -place, np.random.default_rng(0).random(len(rows)))
    replays = (replay(rows[np.lexsort((key, run))]) for key in keys)
    try:
        table, groups = next(replays)
        return all(
            np.allclose(other, table, rtol=1e-9, atol=0) and np.array_equal(regrouped, groups)  # type: ignore[arg-type]
            for other, regrouped in replays
        )
    except ImpossibleAssignmentError:
        return False


def _unknown_sequence(tied: BoolArray, rows: IntArray, index: pd.Index) -> ValueError:
    first = first_true(tied)
    return ValueError(
        f"order is the same at {name_row(index, rows[first])} and "
        f"{name_row(index, rows[first + 1])}, but this design is replayed in the exact order of "
        "assignment. Pass a sequence number as order, or the logged probabilities. If rows of one "
        "time were a batch, pass the times as groups= too."
    )


def _replay(
    design: Any,
    arm: pd.Series,
    exog: Any,
    groups: Any,
    y: FloatArray,
    index: pd.Index,
    rows: IntArray | None,
) -> tuple[FloatArray, pd.Series | None]:
    """The design's probabilities and groups of dependent draws, in the user's row order."""

    def in_time(values: Any) -> Any:
        values = values.set_axis(index)
        return values if rows is None else values.iloc[rows]

    table, dependent = Runner(design).replay(
        in_time(arm),
        None if exog is None else in_time(as_frame(exog, "design_exog")),
        None if groups is None else in_time(as_series(groups, "groups")),
        in_time(pd.Series(y)),
    )
    back = slice(None) if rows is None else np.argsort(rows)
    return table[back], None if dependent is None else as_series(dependent, "groups").iloc[back]


def _arrange(
    rows: IntArray | None, kept: BoolArray, grouping: tuple[IntArray, pd.Index] | None
) -> tuple[IntArray | None, IntArray, pd.Index | None]:
    """The kept rows in their final order, the groups' offsets and the groups' labels."""
    labels = None
    if grouping is not None:
        # Groups take their place before rows are dropped: a lost outcome must not move one.
        codes, labels = grouping
        if rows is not None:
            codes, first_seen = pd.factorize(codes[rows])
            labels = labels[first_seen]
        if (codes[1:] < codes[:-1]).any():
            together = np.argsort(codes, kind="stable")
            codes, rows = codes[together], together if rows is None else rows[together]
    if not kept.all():
        stays = kept if rows is None else kept[rows]
        rows = np.flatnonzero(stays) if rows is None else rows[stays]
        if labels is not None:
            codes = codes[stays]
    if labels is None:
        return rows, np.array([0, np.count_nonzero(kept)]), None
    starts = np.flatnonzero(np.diff(codes, prepend=-1, append=-1))
    return rows, starts, labels[codes[starts[:-1]]]
