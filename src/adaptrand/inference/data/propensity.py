"""Reads and checks the forms of ``propensity``."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation import (
    NamedColumns,
    Placeholder,
    as_floats,
    as_series,
    either,
    first_true,
    input_error,
    is_number,
    name_row,
    read_table,
    require_room,
    row_error,
    spell,
    to_pandas,
)
from adaptrand.exceptions import InputError
from adaptrand.inference.data.log import Log

# A probability logged to three digits is off by at most this.
_ROUNDING = 5e-4 + 1e-12


def read_propensity(
    value: Any, arm: IntArray, arms: Sequence[Hashable], index: pd.Index, kept: BoolArray
) -> tuple[FloatArray, FloatArray | None]:
    """The received arm's probability, and every arm's where given. Only kept rows are checked."""
    value = to_pandas(value, "propensity")
    if is_number(value):
        _check_constant(float(value), int(np.count_nonzero(np.bincount(arm))), arms)
        return np.full(len(arm), float(value)), None
    if isinstance(value, Mapping | NamedColumns) or (
        np.ndim(value) == 2 and np.shape(value)[1] != 1
    ):
        table = read_table(value, "propensity", arms, index, remainder=True)
        given = [a in value for a in arms] if isinstance(value, Mapping) else [True] * len(arms)
        return check_table(table, arm, arms, index, kept, np.array(given)), table
    if isinstance(value, pd.DataFrame):
        label = str(value.columns[0])
        if any(label in (str(a), f"p_{a}") for a in arms) and label != "0":
            pair = either("{arm: column}", "--propensity ARM=COLUMN")
            raise input_error(
                "propensity",
                f"has the one column {label!r}, which is named for an arm. For one "
                f"arm's probability pass {pair}; for the received arm's pass the column.",
            )
    received = as_floats(as_series(value, "propensity"), "propensity", index).copy()
    bad = ~((received > 0) & (received < 1)) & kept
    if bad.any():
        row = first_true(bad)
        raise _out_of_range("", received[row], name_row(index, row), index[row])
    return received, None


def check_table(
    table: FloatArray,
    arm: IntArray,
    arms: Sequence[Hashable],
    index: pd.Index,
    kept: BoolArray,
    given: BoolArray | None = None,
) -> FloatArray:
    """Check every arm's probabilities, and return those of the arms received."""
    # A remainder such as 1 - 0.7 - 0.3 is 0 but for rounding.
    given = np.ones(len(arms), dtype=bool) if given is None else given
    least = np.where(given, 0, 2 * np.finfo(float).eps)
    if not (table.min() > least.max() and table.max() <= 1):
        bad = ~((table > least) & (table <= 1)) & kept[:, None]
        if bad.any():
            row = first_true(bad)
            # Blame what the user passed before the remainder that follows from it.
            z = int(np.argmax(bad[row] * (1 + given)))
            whose = f"of arm {arms[z]!r} {'' if given[z] else '(the remainder) '}"
            raise _out_of_range(whose, round(table[row, z], 15), name_row(index, row), index[row])
    totals = table @ np.ones(len(arms))
    bad = (np.abs(totals - 1) > _ROUNDING * len(arms)) & kept
    if bad.any():
        row = first_true(bad)
        fix = f"Correct the row, and list in {spell('arms')} every arm that could have been drawn."
        what = f"sums to {totals[row]:.6g}"
        raise row_error("propensity", what, index, row, f", not to 1. {fix}")
    return table.take(np.arange(0, table.size, len(arms)) + arm)


def _out_of_range(whose: str, value: float, where: str, row: Hashable = None) -> InputError:
    what, remedy = f"{value:.6g}", "A probability lies above 0 and below 1."
    if np.isnan(value):
        what, remedy = "missing", "Every unit needs its known probability."
    elif value in (0, 1):
        remedy = (
            "Every unit needs a positive chance of every arm: "
            "leave out the units whose arm was forced, or log more digits."
        )
    return input_error("propensity", f"{whose}is {what} at {where}. {remedy}", row)


def _check_constant(value: float, n_received: int, arms: Sequence[Hashable]) -> None:
    if not 0 < value < 1:
        raise _out_of_range("", value, either("row 0 and every other row", "every line"))
    if n_received * (value - _ROUNDING) > 1 or len(arms) * (value + _ROUNDING) < 1:
        shown = Placeholder(f"{value:g}")
        pair = {arms[-1]: shown}
        raise InputError(
            f"{spell('propensity', shown)} gives each of {len(arms)} arms that probability, and "
            "they do not sum to 1. One number is the probability of the arm received; for one "
            "arm's probability pass "
            + either(f"a mapping such as {pair}.", f"{spell('propensity', pair)}."),
            "propensity",
        )


_POOL = (
    "If its units had no chance of that arm, leave the group out; otherwise pool it with a like "
    "group, by giving both one label in"
)
NO_CHANCE_REMEDY = f"{_POOL} groups=."


def is_shares(propensity: Any) -> bool:
    return isinstance(propensity, str) and propensity == "shares"


def count_cells(log: Log) -> tuple[IntArray, IntArray]:
    """Each unit's cell, and the groups x arms counts. Without groups there is one group."""
    sizes = np.diff(log.group_starts) if log.grouped else np.array([len(log.y)])
    what = f"Counting {log.n_arms:,} arms in each of {len(sizes):,} groups"
    require_room(3 * len(sizes) * log.n_arms, what, "Check that neither column is an identifier.")
    cell = np.arange(len(sizes)).repeat(sizes) * log.n_arms + log.arm
    return cell, np.bincount(cell, minlength=len(sizes) * log.n_arms).reshape(-1, log.n_arms)


def with_shares(log: Log) -> Log:
    if log.is_clustered():
        share = np.mean(log.arm[log.group_starts[:-1]] == log.n_arms - 1)
        pair = {log.arms[-1]: Placeholder(f"{share:.6g}")}
        example = pair if log.n_arms == 2 else Placeholder(either("a column", "column"))
        raise InputError(
            "Each group lies wholly in one arm, so the groups are clusters, and 'shares' cannot "
            f"be counted within them. Keep {spell('groups')}, and pass the probability with which "
            f"a cluster got its arm, such as {spell('propensity', example)}.",
            "propensity",
        )
    cell, counts = count_cells(log)
    empty = counts == 0
    if log.grouped:
        empty &= log.group_weights()[:, None] > 0
    if empty.any():
        group, remedy = first_true(empty), either(NO_CHANCE_REMEDY, f"{_POOL} --groups.")
        raise InputError(
            f"{spell('propensity', 'shares')} needs every arm in every group, but "
            f"{log.name_group(group) if log.grouped else 'the sample'} has no unit with an outcome "
            f"in arm {log.arms[int(empty[group].argmax())]!r}. "
            + (remedy if log.grouped else f"Leave that arm out of {spell('arms')}."),
            "propensity",
        )
    return replace(log, propensity=(counts / counts.sum(axis=1, keepdims=True)).ravel()[cell])
