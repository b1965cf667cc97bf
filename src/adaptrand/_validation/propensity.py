"""Reads and checks the forms of ``propensity``."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation.arguments import (
    as_floats,
    first_true,
    input_error,
    name_row,
    row_error,
)
from adaptrand._validation.foreign import to_pandas
from adaptrand._validation.per_arm import NamedColumns, is_number, read_table
from adaptrand._validation.wording import Placeholder, either, spell
from adaptrand.exceptions import InputError

# A probability logged to three digits is off by at most this.
_ROUNDING = 5e-4 + 1e-12


def read_propensity(
    value: Any,
    arm: IntArray,
    arms: Sequence[Hashable],
    index: pd.Index,
    kept: BoolArray,
    concurrent: bool = False,
) -> tuple[FloatArray, FloatArray | None]:
    """The assigned arm's probability, and every arm's where given. Only kept rows are checked.

    If ``concurrent``, a table may give an arm no chance.
    """
    value = to_pandas(value, "propensity")
    if is_number(value):
        _check_constant(float(value), int(np.count_nonzero(np.bincount(arm))), arms)
        return np.full(len(arm), float(value)), None
    if isinstance(value, Mapping | NamedColumns) or (
        np.ndim(value) == 2 and np.shape(value)[1] != 1
    ):
        table = read_table(value, "propensity", arms, index, remainder=True)
        given = [a in value for a in arms] if isinstance(value, Mapping) else [True] * len(arms)
        return check_table(table, arm, arms, index, kept, np.array(given), concurrent), table
    if isinstance(value, pd.DataFrame):
        label = str(value.columns[0])
        if any(label in (str(a), f"p_{a}") for a in arms) and label != "0":
            pair = either("{arm: column}", "--propensity ARM=COLUMN")
            raise input_error(
                "propensity",
                f"has the one column {label!r}, which is named for an arm. For one "
                f"arm's probability pass {pair}; for the assigned arm's pass the column.",
            )
    received = as_floats(value, "propensity", index).copy()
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
    concurrent: bool = False,
) -> FloatArray:
    """Check every arm's probabilities, and return those of the arms assigned."""
    # A remainder such as 1 - 0.7 - 0.3 is 0 but for rounding.
    given = np.ones(len(arms), dtype=bool) if given is None else given
    least = np.where(given, 0, 2 * np.finfo(float).eps)
    if not (table.min() > least.max() and table.max() <= 1):
        is_closed = np.abs(table) <= least
        table[is_closed] = 0
        bad = ~((table > 0) & (table <= 1) | is_closed & concurrent) & kept[:, None]
        if bad.any():
            row = first_true(bad)
            # Blame what the user passed before the remainder that follows from it.
            z = int(np.argmax(bad[row] * (1 + given)))
            whose = f"of arm {arms[z]!r} {'' if given[z] else '(the remainder) '}"
            raise _out_of_range(whose, round(table[row, z], 15), name_row(index, row), index[row])
        _require_open(is_closed[np.arange(len(arm)), arm] & concurrent, arm, arms, index)
    totals = table @ np.ones(len(arms))
    bad = (np.abs(totals - 1) > _ROUNDING * len(arms)) & kept
    if bad.any():
        row = first_true(bad)
        fix = f"Correct the row, and list in {spell('arms')} every arm that could have been drawn."
        what = f"sums to {totals[row]:.6g}"
        raise row_error("propensity", what, index, row, f", not to 1. {fix}")
    return table.take(np.arange(0, table.size, len(arms)) + arm)


def _require_open(
    was_closed: BoolArray, arm: IntArray, arms: Sequence[Hashable], index: pd.Index
) -> None:
    if was_closed.any():
        row = first_true(was_closed)
        rest = ", but that arm was closed to the unit: its probability is 0. Correct one of them."
        raise row_error("arm", f"is {arms[arm[row]]!r}", index, row, rest)


def _out_of_range(whose: str, value: float, where: str, row: Hashable = None) -> InputError:
    what, remedy = f"{value:.6g}", "A probability lies above 0 and below 1."
    if np.isnan(value):
        what, remedy = "missing", "Every unit needs its known probability."
    elif value in (0, 1):
        remedy = (
            "Every unit needs a positive chance of every arm: "
            "leave out the units whose arm was forced, or log more digits. If the arm was closed "
            f"or the unit ineligible, pass {spell('concurrent', True)} and every arm's "
            "probability, to AIPW or IPW."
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
            "they do not sum to 1. One number is the probability of the arm assigned; for one "
            "arm's probability pass "
            + either(f"a mapping such as {pair}.", f"{spell('propensity', pair)}."),
            "propensity",
        )
