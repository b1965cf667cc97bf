"""The door: checks what users pass, once, and puts it in time order as a Log."""

from dataclasses import replace

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import (
    as_frame,
    fill_from_past,
    group_codes,
    input_error,
    is_number,
    policy_inputs,
    read_exog,
    read_table,
    read_weights,
    require_finite,
    spell,
)
from adaptrand.exceptions import InputError
from adaptrand.inference.data.arguments import Arguments
from adaptrand.inference.data.attrition import Attrition
from adaptrand.inference.data.chances import Chances, read_chances
from adaptrand.inference.data.leaks import check_roles
from adaptrand.inference.data.log import Log
from adaptrand.inference.data.replications import Replications
from adaptrand.inference.data.shares import is_shares, with_checked_shares
from adaptrand.inference.data.timing import Arrangement, Grouping, Timing, arrange, read_timing
from adaptrand.inference.data.units import Units, read_units, split_outcomes
from adaptrand.inference.data.unused_levels import explaining_unused_levels


def read_log(given: Arguments, *, partial: bool = False, fixed: bool = False) -> Log:
    """Check the arguments of a model and gather them.

    The rows are put in time order, each group's are moved up to its first, and those that have no
    outcome are dropped. ``Log.rows`` leads back to the user's.

    A ``partial`` log is one chunk of many: it may lack any outcome or weight, and its weights
    keep their scale. A ``fixed`` one is for an estimator that ignores time: its groups are the
    user's whatever the design, and its missing covariates are left for that estimator to fill.
    """
    replications = given.arm if isinstance(given.arm, Replications) else None
    if replications is not None:
        given = replace(given, arm=replications.first_arms)
    given.check_settings()
    if partial and is_shares(given.propensity):
        problem = "needs all the rows at once. Put them in a column."
        raise InputError(f"{spell('propensity', 'shares')} {problem}", "propensity")
    with explaining_unused_levels(given):
        given = given.with_frames()
        units = read_units(given, partial)
        timing = read_timing(given, units)
        chances = read_chances(given, units, timing, fixed)
        if given.strata is not None:
            chances = chances._replace(grouping=Grouping.read(given.strata, units.index, "strata"))
        log = _gather(given, units, timing, chances, partial, fixed)
        _check_roles(given, units)
        if replications is not None:
            log = replications.widen(log)
        return _with_counted_shares(log)


def _gather(
    given: Arguments, units: Units, timing: Timing, chances: Chances, partial: bool, fixed: bool
) -> Log:
    """Read the remaining columns, and put all of them in their final order."""
    order = arrange(timing.rows, units.kept, chances.grouping)
    predictions = _read_predictions(given, units)
    exog, exog_names = _read_covariates(given, units, order, fixed)
    clusters = None
    if given.clusters is not None:
        clusters, _ = group_codes(given.clusters, units.index, "clusters")
    weights = read_weights(given.weights, units.index, units.kept, partial)
    # Shares are counted once the groups are gathered. Until then, 1 holds their place.
    propensity = np.ones(len(units.arm)) if chances.own is None else chances.own
    return Log(
        y=order.take(units.y),
        arm=order.take(units.arm),
        propensity=order.take(propensity),
        group_starts=order.group_starts,
        arms=units.arms,
        grouped=order.grouped,
        weights=order.take_any(weights),
        exog=exog,
        probabilities=order.take_any(chances.table),
        predictions=order.take_any(predictions),
        clusters=order.take_any(clusters),
        stated=order.take_any(chances.own) if fixed else None,
        order=timing.source,
        ties_by_arm=timing.ties_by_arm and not order.grouped,
        interleaved=order.grouped and timing.is_broken_by(order.rows),
        source=chances.source,
        concurrent=bool(given.concurrent),
        replay_needs_ties=chances.replay_needs_ties,
        layout=units.layout,
        outcomes=order.take(units.outcomes) if units.layout.n_columns > 1 else None,
        subgroup=order.take_any(units.subgroup),
        policies=order.take_any(units.policies),
        rows=order.rows,
        index=units.index,
        group_labels=order.group_labels,
        exog_names=exog_names,
        dropped=_count_dropped(units),
        attrition=_attrition(units, chances, clusters) if given.missing == "drop" else None,
    )


def _read_predictions(given: Arguments, units: Units) -> FloatArray | None:
    predictions: object = given.predictions
    if predictions is None:
        return None
    if is_number(predictions):
        predictions = dict.fromkeys(units.arms, predictions)
    elif units.layout.n_columns > 1:
        remedy = "Leave it out, so that a learner predicts each, or fit one outcome at a time."
        raise input_error("predictions", f"serves one outcome, with no denominator. {remedy}")
    table = read_table(predictions, "predictions", units.arms, units.index)
    table[~units.kept] = 0
    require_finite(table, "predictions", units.index, "Give every unit and arm a prediction.")
    return table


def _read_covariates(
    given: Arguments, units: Units, order: Arrangement, fixed: bool
) -> tuple[FloatArray | None, tuple[str, ...]]:
    """The covariates in their final order, which is what fills a gap, and their names."""
    fills = given.missing_exog == "fill"
    exog, names = read_exog(given.exog, units.index, units.kept, allow_missing=fills)
    if exog is None:
        return None, names
    if fills and not fixed:
        return fill_from_past(order.take(exog), names)
    return order.take(exog), names


def _count_dropped(units: Units) -> IntArray | None:
    if units.kept.all():
        return None
    return np.bincount(units.arm[~units.kept], minlength=len(units.arms))


def _attrition(units: Units, chances: Chances, clusters: IntArray | None) -> Attrition:
    grouping = chances.grouping
    blocks = grouping.codes if grouping is not None and grouping.joint else None
    propensity = _shares_of_blocks(units.arm, blocks) if chances.own is None else chances.own
    if clusters is None and blocks is not None and _are_clusters(blocks, units.arm):
        clusters = blocks
    gaps = np.isnan(units.outcomes[:, :: units.layout.depth])
    if chances.table is None or not (chances.table[units.kept] == 0).any():
        return Attrition.of(gaps, units.arm, len(units.arms), propensity, clusters)
    # A late arm has more outcomes pending, so arms are compared only while the same were open.
    _, era = np.unique(chances.table == 0, axis=0, return_inverse=True)
    eras = [era.ravel() == each for each in range(era.max() + 1)]
    return Attrition.stacked(
        [
            Attrition.of(
                gaps[rows],
                units.arm[rows],
                len(units.arms),
                propensity[rows],
                None if clusters is None else clusters[rows],
            )
            for rows in eras
        ]
    )


def _shares_of_blocks(arm: IntArray, blocks: IntArray | None) -> FloatArray:
    """Each unit's arm's share of its block, before any unit is dropped."""
    if blocks is None:
        return np.bincount(arm)[arm] / len(arm)
    cell, _ = pd.factorize(blocks * (arm.max() + 1) + arm)
    return np.bincount(cell)[cell] / np.bincount(blocks)[blocks]


def _are_clusters(groups: IntArray, arm: IntArray) -> bool:
    """Whether each group lies wholly in one arm."""
    _, first = np.unique(groups, return_index=True)
    return np.array_equal(arm[first][groups], arm)


def _check_roles(given: Arguments, units: Units) -> None:
    if given.by is not None or given.policies:
        settled = {"by": given.by, **policy_inputs(given.policies)}
        factors = as_frame(given.arm, "arm").items() if units.layout.factors else ()
        arms = [units.arm_column, *(levels for _, levels in factors)]
        check_roles(settled, arms, split_outcomes(given.endog))


def _with_counted_shares(log: Log) -> Log:
    if log.source == "shares":
        return with_checked_shares(log)
    if log.source == "none":  # an arm may be empty, and the model says so in its own words
        return log.with_shares()
    return log
