"""Reads inputs that have a value for each arm: propensities and logged predictions."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._input import as_floats, as_series, first_true, name_row, plain, suggest
from adaptrand._typing import BoolArray, FloatArray, IntArray

# A probability logged to three digits is off by at most this.
_ROUNDING = 5e-4 + 1e-12


@dataclass(frozen=True)
class NamedColumns:
    """A list of K columns: matched to the arms by label if they are so named, else in order."""

    frame: pd.DataFrame


def is_number(value: Any) -> bool:
    return isinstance(value, Real) or (isinstance(value, np.ndarray) and value.ndim == 0)


def row_inputs(value: Any, name: str) -> dict[str, Any]:
    """The pieces of an argument that have one entry a row, by the name to use in errors."""
    if isinstance(value, NamedColumns):
        return {name: value.frame}
    if isinstance(value, Mapping):
        return {f"{name}[{plain(k)!r}]": v for k, v in value.items() if not is_number(v)}
    return {} if is_number(value) else {name: value}


def match_columns(columns: Sequence[Any], arms: Sequence[Hashable], prefix: str) -> list[Any]:
    """For each arm ``b``, the position of the column ``p_b`` or ``b``, or ``None``."""
    position: dict[Any, int] = {str(label): j for j, label in enumerate(columns)}
    position |= {label: j for j, label in enumerate(columns)}

    def find(arm: Any) -> int | None:
        names = [f"{prefix}_{arm}", arm, str(arm)]
        if isinstance(arm, bool | float) and float(arm).is_integer():
            names += [f"{prefix}_{int(arm)}", str(int(arm))]
        return next((position[name] for name in names if name in position), None)

    return [find(arm) for arm in arms]


def _check_listed_order(columns: list[Any], name: str, arms: Sequence[Hashable]) -> None:
    """Refuse columns, about to be taken in order, whose names hold the arms in another order."""
    words = [re.findall(r"[^\W\d_]+|\d+", str(label).lower()) for label in columns]
    named = [[z for z, arm in enumerate(arms) if str(arm).lower() in found] for found in words]
    in_order = [[z] for z in range(len(arms))]
    if named != in_order and sorted(named) == in_order:
        raise ValueError(
            f"{name} lists {columns[:12]}, but the arms come in the order {list(arms)[:12]}. "
            "Reorder the list, or pass a mapping from arm to column."
        )


def read_table(
    value: Any, name: str, arms: Sequence[Hashable], index: pd.Index, *, remainder: bool = False
) -> FloatArray:
    """A new N x K array. With ``remainder``, one arm left out of a mapping makes rows sum to 1."""
    prefix = "p" if remainder else "m"
    if isinstance(value, NamedColumns):
        value = value.frame
        found = match_columns(list(value.columns), arms, prefix)
        if all(j in (None, z) for z, j in enumerate(found)) and None in found:
            _check_listed_order(list(value.columns), name, arms)
            value = value.to_numpy()
    if isinstance(value, Mapping):
        for key in value:
            if key not in arms:
                raise ValueError(
                    f"{name} has the key {plain(key)!r}, which is not an arm. "
                    f"{suggest(key, arms)} Declare an arm that nobody received in arms=."
                )
        columns = [value.get(arm) for arm in arms]
    elif isinstance(value, pd.DataFrame):
        found = match_columns(list(value.columns), arms, prefix)
        if None in found:
            arm = arms[found.index(None)]
            raise ValueError(
                f"{name} has no column for arm {arm!r} among {list(value.columns)[:12]}. Name it "
                f"{arm!r} or '{prefix}_{arm}', or pass a mapping from arm to "
                "column."
            )
        columns = [value.iloc[:, j] for j in found]
    else:
        array = np.asarray(value)
        if array.shape != (len(index), len(arms)):
            raise ValueError(
                f"{name} has shape {array.shape}, not {(len(index), len(arms))}. Pass one column "
                f"for each of the arms {list(arms)[:12]}, or list every arm in arms=."
            )
        columns = list(array.T)

    absent = [z for z, values in enumerate(columns) if values is None]
    if len(absent) > remainder:
        raise ValueError(
            f"{name} leaves out the arms {[arms[z] for z in absent]}. "
            + ("At most one arm may take the remainder." if remainder else "Give every arm.")
        )
    table = np.zeros((len(index), len(arms)))
    for z, values in enumerate(columns):
        label = f"{name} of arm {arms[z]!r}"
        if is_number(values):
            table[:, z] = values
        elif values is not None:
            table[:, z] = as_floats(as_series(values, label), label, index)
    if absent:
        table[:, absent[0]] = 1 - table @ np.ones(len(arms))
    return table


def read_propensity(
    value: Any, arm: IntArray, arms: Sequence[Hashable], index: pd.Index, kept: BoolArray
) -> tuple[FloatArray, FloatArray | None]:
    """The received arm's probability, and every arm's where given. Only kept rows are checked."""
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
            raise ValueError(
                f"propensity has the one column {label!r}, which is named for an arm. For one "
                "arm's probability pass {arm: column}; for the received arm's pass the column."
            )
    received = as_floats(as_series(value, "propensity"), "propensity", index).copy()
    bad = ~((received > 0) & (received < 1)) & kept
    if bad.any():
        row = first_true(bad)
        raise _out_of_range("propensity", received[row], name_row(index, row))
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
            name = f"propensity of arm {arms[z]!r}{'' if given[z] else ' (the remainder)'}"
            raise _out_of_range(name, round(table[row, z], 15), name_row(index, row))
    totals = table @ np.ones(len(arms))
    bad = (np.abs(totals - 1) > _ROUNDING * len(arms)) & kept
    if bad.any():
        row = first_true(bad)
        raise ValueError(
            f"propensity sums to {totals[row]:.6g} at {name_row(index, row)}, not to 1. "
            "Correct the row, and list in arms= every arm that could have been drawn."
        )
    return table.take(np.arange(0, table.size, len(arms)) + arm)


def _out_of_range(name: str, value: float, where: str) -> ValueError:
    if np.isnan(value):
        return ValueError(f"{name} is missing at {where}. Every unit needs its known probability.")
    if value in (0, 1):
        remedy = (
            "Every unit needs a positive chance of every arm: "
            "leave out the units whose arm was forced, or log more digits."
        )
    else:
        remedy = "A probability lies above 0 and below 1."
    return ValueError(f"{name} is {value:.6g} at {where}. {remedy}")


def _check_constant(value: float, n_received: int, arms: Sequence[Hashable]) -> None:
    if not 0 < value < 1:
        raise _out_of_range("propensity", value, "row 0 and every other row")
    if n_received * (value - _ROUNDING) > 1 or len(arms) * (value + _ROUNDING) < 1:
        raise ValueError(
            f"propensity={value:g} gives each of {len(arms)} arms that probability, and they do "
            "not sum to 1. One number is the probability of the arm received; for one arm's "
            f"probability pass a mapping such as {{{arms[-1]!r}: {value:g}}}."
        )
