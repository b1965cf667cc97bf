"""Checks on the settings of designs, learners and methods."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import islice
from numbers import Integral, Real
from typing import Any

import pandas as pd

from adaptrand._validation.arguments import input_error, plain
from adaptrand._validation.foreign import to_pandas
from adaptrand._validation.sizes import MAX_ARMS
from adaptrand._validation.wording import Named


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise input_error(name, f"must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def number_in(value: Any, name: str, interval: str, why: str = "") -> float:
    """``value`` as a float within ``interval``, written as ``"(0, 1]"``."""
    low, high = (float(end) for end in interval[1:-1].split(","))
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    above = number >= low if interval[0] == "[" else number > low
    below = number <= high if interval[-1] == "]" else number < high
    if not (above and below):
        raise input_error(name, f"must be a number in {interval}, not {value!r}. {why}".strip())
    return number


def is_sequence(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def arm_labels(arms: Any) -> tuple[Hashable, ...]:
    if not is_sequence(arms) or isinstance(arms, set | frozenset):
        raise input_error("arms", f"must list the arms' labels, such as (0, 1, 2), not {arms!r}.")
    labels = tuple(plain(label) for label in islice(to_pandas(arms, "arms"), MAX_ARMS + 1))
    if len(labels) > MAX_ARMS:
        raise input_error(
            "arms", f"lists more than {MAX_ARMS:,} arms, the limit. Pool some of them."
        )
    if len(labels) < 2:
        raise input_error("arms", f"must list at least two arms, not {list(labels)}.")
    if any(label is None or label != label for label in labels):
        raise input_error("arms", f"has a missing label: {list(labels)}. Give each arm a name.")
    if min(len(set(labels)), len({str(label) for label in labels})) < len(labels):
        raise input_error("arms", f"repeats a label: {list(labels)}. Give each arm its own.")
    return labels


def column_names(names: Any, name: str) -> tuple[Hashable, ...] | None:
    if names is None:
        return None
    labels = tuple(plain(label) for label in names) if is_sequence(names) else (names,)
    if len(set(labels)) < len(labels):
        raise input_error(name, f"must name different columns, not {names!r}.")
    return labels


def in_arm_order(by_arm: Mapping[Any, Any] | pd.Series, arms: Sequence[Hashable]) -> list[Any]:
    """A value for each arm, or none at all unless the keys are exactly the arms."""
    if set(by_arm.keys()) != set(arms):
        return []
    return [by_arm[arm] for arm in arms]


def allocation_ratio(ratio: Any, arms: tuple[Hashable, ...]) -> tuple[float, ...]:
    """One positive number for each arm, from a sequence, a mapping, or None for equal shares."""
    if ratio is None:
        return (1.0,) * len(arms)
    if isinstance(ratio, Mapping):
        values = in_arm_order(ratio, arms)
    else:
        values = list(ratio) if is_sequence(ratio) else []
    if len(values) != len(arms):
        raise input_error(
            "ratio", f"must give one number for each arm of {list(arms)}, not {ratio!r}."
        )
    why = "Every arm needs a positive probability; leave an unused arm out of arms."
    entry = Named.of("ratio", "Each entry of ratio")
    return tuple(number_in(value, entry, "(0, inf)", why) for value in values)
