"""Reads inputs that have a value for each arm: propensities, predictions, potential outcomes."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand._validation.arguments import as_floats, as_series, input_error, plain, suggest
from adaptrand._validation.columns import unmask
from adaptrand._validation.foreign import to_pandas
from adaptrand._validation.wording import Named, called, either, spell

# The letter before an arm's label in a column's name.
_PREFIXES = {"propensity": "p", "predictions": "m", "outcomes": "y", "policies": "p"}


@dataclass(frozen=True)
class NamedColumns:
    """A list of K columns: matched to the arms by label if they are so named, else in order."""

    frame: pd.DataFrame


def is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal) or (isinstance(value, np.ndarray) and value.ndim == 0)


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
        names = [f"{prefix}_{arm}", arm, str(arm), f"{prefix}{arm}"]
        if isinstance(arm, bool | float) and float(arm).is_integer():
            names += [f"{prefix}_{int(arm)}", str(int(arm))]
        return next((position[name] for name in names if name in position), None)

    return [find(arm) for arm in arms]


def _by_arm() -> str:
    return either("a mapping from arm to column", "ARM=COLUMN pairs")


def _check_listed_order(columns: list[Any], name: str, arms: Sequence[Hashable]) -> None:
    """Refuse columns, about to be taken in order, whose names hold the arms in another order."""
    words = [re.findall(r"[^\W\d_]+|\d+", str(label).lower()) for label in columns]
    named = [[z for z, arm in enumerate(arms) if str(arm).lower() in found] for found in words]
    in_order = [[z] for z in range(len(arms))]
    if named != in_order and sorted(named) == in_order:
        raise input_error(
            name,
            f"lists {columns[:12]}, but the arms come in the order {list(arms)[:12]}. "
            f"Reorder the list, or pass {_by_arm()}.",
        )


def _has_masked_rows(value: object) -> bool:
    return isinstance(value, list | tuple) and np.ma.MaskedArray in set(map(type, value))


def _columns_by_arm(value: Any, name: str, arms: Sequence[Hashable], n_rows: int) -> list[Any]:
    """Each arm's column or number, or None for an arm that a mapping leaves out."""
    prefix = _PREFIXES[called(name).argument]
    value = to_pandas(value, name)
    if isinstance(value, NamedColumns):
        value = value.frame
        found = match_columns(list(value.columns), arms, prefix)
        if all(j in (None, z) for z, j in enumerate(found)) and None in found:
            _check_listed_order(list(value.columns), name, arms)
            value = value.to_numpy()
    if isinstance(value, Mapping):
        for key in value:
            if key not in arms:
                raise input_error(
                    name,
                    f"has the key {plain(key)!r}, which is not an arm. {suggest(key, arms)} "
                    f"Declare an arm that nobody was assigned in {spell('arms')}.",
                )
        return [value.get(arm) for arm in arms]
    if isinstance(value, pd.DataFrame):
        found = match_columns(list(value.columns), arms, prefix)
        if None in found:
            arm = arms[found.index(None)]
            raise input_error(
                name,
                f"has no column for arm {arm!r} among {list(value.columns)[:12]}. Name it "
                f"{arm!r} or '{prefix}_{arm}', or pass {_by_arm()}.",
            )
        return [value.iloc[:, j] for j in found]
    array = np.asarray(unmask(np.ma.asarray(value) if _has_masked_rows(value) else value))
    if array.shape != (n_rows, len(arms)):
        raise input_error(
            name,
            f"has shape {array.shape}, not {(n_rows, len(arms))}. Pass one column "
            f"for each of the arms {list(arms)[:12]}, or list every arm in {spell('arms')}.",
        )
    return list(array.T)


def read_table(
    value: Any, name: str, arms: Sequence[Hashable], index: pd.Index, *, remainder: bool = False
) -> FloatArray:
    """A new N x K array. With ``remainder``, one arm left out of a mapping makes rows sum to 1."""
    columns = _columns_by_arm(value, name, arms, len(index))
    absent = [z for z, values in enumerate(columns) if values is None]
    if len(absent) > remainder:
        raise input_error(
            name,
            f"leaves out the arms {[arms[z] for z in absent]}. "
            + ("At most one arm may take the remainder." if remainder else "Give every arm."),
        )
    table = np.zeros((len(index), len(arms)))
    for z, values in enumerate(columns):
        label = Named.of(name, f"{called(name)} of arm {arms[z]!r}")
        if is_number(values):
            table[:, z] = unmask(values)
        elif values is not None:
            table[:, z] = as_floats(as_series(values, label), label, index)
    if absent:
        table[:, absent[0]] = 1 - table @ np.ones(len(arms))
    return table
