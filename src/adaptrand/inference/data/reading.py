"""The door: checks what users pass, once, and puts it in time order as a Log."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray, IntArray, Seed
from adaptrand._validation import (
    Named,
    arm_codes,
    as_frame,
    as_series,
    called,
    check_table,
    either,
    fill_from_past,
    first_true,
    group_codes,
    input_error,
    is_number,
    name_row,
    policy_inputs,
    read_arms,
    read_exog,
    read_propensity,
    read_table,
    read_times,
    read_weights,
    require_finite,
    row_error,
    row_inputs,
    shared_index,
    spell,
    tied_times,
    time_order,
)
from adaptrand.designs import Design, Runner
from adaptrand.exceptions import ImpossibleAssignmentError, InputError
from adaptrand.inference.data.attrition import Attrition
from adaptrand.inference.data.layout import (
    read_columns,
    read_policies,
    read_subgroups,
    split_outcomes,
)
from adaptrand.inference.data.leaks import check_roles
from adaptrand.inference.data.log import Log
from adaptrand.inference.data.shares import is_shares, with_shares
from adaptrand.inference.data.unused_levels import explaining_unused_levels

_REPEATS = 20


@explaining_unused_levels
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
    clusters: Any = None,
    by: Any = None,
    per: Any = None,
    normalize: bool = False,
    policies: Any = None,
    partial: bool = False,
    fixed: bool = False,
) -> Log:
    """Check the arguments of a model and gather them.

    Without a ``propensity``, each arm's share stands for it, and an arm may be empty.
    A ``partial`` log is one chunk of many: it may lack any outcome or weight, and its weights
    keep their scale. A ``fixed`` one is for an estimator that ignores time: its groups are the
    user's whatever the design, and its missing covariates are left for that estimator to fill.
    """
    for name, value, other in ("missing", missing, "drop"), ("missing_exog", missing_exog, "fill"):
        if value not in ("raise", other):
            raise input_error(name, f"must be 'raise' or {other!r}, not {value!r}.")
    for name, value in (("endog", endog), ("arm", arm)):
        if value is None:
            raise TypeError(f"{name} is required, but it is None.")
    design = propensity if isinstance(propensity, Design) else None
    shares = is_shares(propensity)
    if shares and partial:
        problem = "needs all the rows at once. Put them in a column."
        raise InputError(f"{spell('propensity', 'shares')} {problem}", "propensity")
    source = "shares" if shares else "design" if design else "none" if propensity is None else ""
    propensity = None if shares else propensity
    shuffle = isinstance(order, str) and order == "random"
    if design is not None and shuffle:
        raise InputError(
            f"A design is replayed in the order of assignment, so {spell('order', 'random')} "
            "cannot go with it. If the design is not adaptive, pass "
            + either(
                "design.propensities(...) as propensity.", "its probabilities as --propensity."
            ),
            "order",
        )
    exog = as_frame(exog, "exog") if isinstance(exog, Mapping) else exog
    endog = as_frame(endog, "endog") if isinstance(endog, Mapping) else endog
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
            "clusters": clusters,
            "by": by,
            "per": per,
            **policy_inputs(policies),
        }
    )
    if len(index) == 0:
        raise input_error("endog", "has no rows.")

    outcomes, layout = read_columns(split_outcomes(endog), per, normalize, index, missing)
    y, gaps = outcomes[:, 0], np.isnan(outcomes)
    kept: BoolArray = np.asarray(~gaps.all(axis=1))
    if not partial and (absent := np.asarray(gaps.all(axis=0))).any():
        label = layout.outcomes[first_true(absent) // layout.shape[1]]
        name = "endog" if len(layout.outcomes) == 1 else Named.of(label, f"The outcome {label!r}")
        raise input_error(name, "is missing in every row, so there is nothing to analyse.")
    if not (type(arm) is np.ndarray and arm.ndim == 1 and arm.dtype.kind in "biuf"):
        arm = as_series(arm, "arm")
    own = None if design is None else design.arms
    labels = read_arms(arm, own if arms is None else arms, own)
    codes = arm_codes(arm, labels, index)
    subgroup, layout = read_subgroups(by, layout, index, kept)
    rules, layout = read_policies(policies, layout, labels, index)
    layout.require_small(len(labels))
    order = None if shuffle else read_times(order, index)
    rows = np.random.default_rng(rng).permutation(len(y)) if shuffle else time_order(order)
    tied = None if shuffle or order is None else tied_times(order, rows)
    by_arm = tied is not None and _ties_follow_arms(codes, rows, tied)
    replay_needs_ties = True

    grouping = None if groups is None else group_codes(groups, index)
    grouped = groups is not None
    table: FloatArray | None
    if source in ("shares", "none"):  # they are counted below, once the groups are gathered
        received, table = np.ones(len(y)), None
    elif design is None:
        received, table = read_propensity(propensity, codes, labels, index, kept)
        source = "number" if is_number(propensity) else "column" if table is None else "table"
    else:
        batches = (
            None if fixed and not (design.traits.joint or design.traits.reads_outcomes) else groups
        )
        replay = functools.partial(_replay, design, arm, design_exog, batches, y, index)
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
        if not (fixed and grouped):
            grouped = dependent is not None
            grouping = group_codes(dependent, index) if grouped else grouping

    if is_number(predictions):
        predictions = dict.fromkeys(labels, predictions)
    elif predictions is not None and layout.n_columns > 1:
        remedy = "Leave it out, so that a learner predicts each, or fit one outcome at a time."
        raise input_error("predictions", f"serves one outcome, with no denominator. {remedy}")
    if predictions is not None:
        predictions = read_table(predictions, "predictions", labels, index)
        predictions[~kept] = 0
        require_finite(predictions, "predictions", index, "Give every unit and arm a prediction.")
    covariates, exog_names = read_exog(exog, index, kept, missing_exog == "fill")

    cluster_codes = None if clusters is None else group_codes(clusters, index, "clusters")[0]
    attrition = None
    if missing == "drop":
        blocks = None if grouping is None or not grouped else grouping[0]
        chances = _shares_of_blocks(codes, blocks) if source in ("shares", "none") else received
        drawn = _whole_groups(codes, blocks) if cluster_codes is None else cluster_codes
        attrition = Attrition.of(gaps[:, :: layout.shape[1]], codes, len(labels), chances, drawn)

    rows, starts, group_labels = _arrange(rows, kept, grouping)
    if not grouped:
        starts, group_labels = np.arange(starts[-1] + 1), None

    def take(values: Any) -> Any:
        if values is None:
            return None
        return np.ascontiguousarray(values if rows is None else values.take(rows, axis=0))

    covariates = take(covariates)
    if covariates is not None and missing_exog == "fill" and not fixed:
        covariates, exog_names = fill_from_past(covariates, exog_names)
    log = Log(
        take(y),
        take(codes),
        take(received),
        starts,
        labels,
        grouped,
        weights=take(read_weights(weights, index, kept, partial)),
        exog=covariates,
        probabilities=take(table),
        predictions=take(predictions),
        clusters=take(cluster_codes),
        stated=take(received) if fixed and source not in ("shares", "none") else None,
        layout=layout,
        outcomes=take(outcomes) if layout.n_columns > 1 else None,
        subgroup=take(subgroup),
        policies=take(rules),
        order="random" if shuffle else "rows" if order is None else "column",
        ties_by_arm=by_arm and not grouped,
        source=source,
        replay_needs_ties=replay_needs_ties,
        rows=rows,
        index=index,
        group_labels=group_labels,
        exog_names=exog_names,
        dropped=None if kept.all() else np.bincount(codes[~kept], minlength=len(labels)),
        attrition=attrition,
    )
    check_roles(
        {"by": by, **policy_inputs(policies)},
        arm,
        split_outcomes(endog) if by is not None or policies else {},
    )
    return with_shares(log) if shares else log.with_shares() if source == "none" else log


def _shares_of_blocks(arm: IntArray, blocks: IntArray | None) -> FloatArray:
    """Each unit's arm's share of its block, before any unit is dropped."""
    if blocks is None:
        return np.bincount(arm)[arm] / len(arm)
    cell = pd.factorize(blocks * (arm.max() + 1) + arm)[0]
    return np.bincount(cell)[cell] / np.bincount(blocks)[blocks]


def _whole_groups(arm: IntArray, groups: IntArray | None) -> IntArray | None:
    """The groups, if each lies wholly in one arm and so is a cluster."""
    if groups is None:
        return None
    first = np.unique(groups, return_index=True)[1]
    return groups if np.array_equal(arm[first][groups], arm) else None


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
    rest = (
        f" and {name_row(index, rows[first + 1])}, but this design is replayed in the exact order "
        f"of assignment. Pass a sequence number as {called('order')}, or the logged probabilities. "
        f"If rows of one time were a batch, pass the times as {spell('groups')} too."
    )
    return row_error("order", "is the same", index, rows[first], rest)


def _replay(
    design: Any,
    arm: Any,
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
        in_time(as_series(arm, "arm")),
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
