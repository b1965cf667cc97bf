"""A policy, as each unit's chance of each arm."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand._validation.arguments import (
    as_series,
    first_true,
    input_error,
    plain,
    require_finite,
    row_error,
    suggest,
)
from adaptrand._validation.foreign import is_foreign_table
from adaptrand._validation.labels import label_codes
from adaptrand._validation.per_arm import NamedColumns, read_table, row_inputs
from adaptrand._validation.sizes import require_room

# Chances written to six digits sum to 1 within this much for each arm.
_ROUNDING = 1e-6


def policy_inputs(policies: Any) -> dict[str, Any]:
    """The parts of the policies that have one entry a row, by the name to use in errors."""
    if policies is None:
        return {}
    if not isinstance(policies, Mapping) or not policies:
        raise TypeError(
            "policies must map each policy's name to its arms or chances, as in "
            "{'rule': column}, and hold at least one."
        )
    named = ((f"policies[{plain(label)!r}]", rule) for label, rule in policies.items())
    return {k: v for n, r in named if not np.isscalar(r) for k, v in row_inputs(r, n).items()}


def read_policy(rule: Any, name: str, arms: Sequence[Hashable], index: pd.Index) -> FloatArray:
    """From one arm, an arm for each unit, a table, or a mapping from arm to its chance."""
    require_room(4 * len(index) * len(arms), name, "Evaluate it on a stream.")
    if isinstance(rule, Mapping):
        for key in (key for key in rule if key not in arms):
            raise input_error(
                name, f"names {plain(key)!r}, which is not an arm. {suggest(key, arms)}"
            )
        rule = dict.fromkeys(arms, 0.0) | dict(rule)
    elif not (isinstance(rule, NamedColumns) or is_foreign_table(rule) or np.ndim(rule) == 2):
        return _chosen(
            as_series([rule] * len(index) if np.isscalar(rule) else rule, name), name, arms, index
        )
    table = read_table(rule, name, arms, index)
    require_finite(table, name, index, "Give every unit a chance of every arm, even if it is 0.")
    sums = table.sum(axis=1)
    if (bad := (table < 0).any(axis=1) | (np.abs(sums - 1) > _ROUNDING * len(arms))).any():
        row = first_true(bad)
        what = (
            "has a negative chance"
            if table[row].min() < 0
            else f"has chances that sum to {sums[row]:.7g}"
        )
        raise row_error(name, what, index, row, ". Each unit's must be 0 or more, and sum to 1.")
    return table / sums[:, None]


def _chosen(series: pd.Series, name: str, arms: Sequence[Hashable], index: pd.Index) -> FloatArray:
    remedy = "Give every unit the arm that the policy would choose."
    codes, seen = label_codes(series, name, index, remedy, arms)
    if (unknown := np.array([plain(label) not in arms for label in seen])[codes]).any():
        label = plain(series.iloc[row := first_true(unknown)])
        rest = f", which is not an arm. {suggest(label, arms)} Chances need a column for each arm."
        raise row_error(name, f"is {label!r}", index, row, rest)
    chosen = np.array([list(arms).index(plain(label)) for label in seen])[codes]
    return (chosen[:, None] == np.arange(len(arms))).astype(float)
