"""Turns the names of columns, among a model's arguments, into the columns themselves."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from adaptrand._typing import Column, Label
from adaptrand._validation import NamedColumns, as_frame, column, either, spell
from adaptrand.designs import Design
from adaptrand.exceptions import InputError
from adaptrand.inference.data.arguments import is_random
from adaptrand.inference.data.shares import is_shares


class Logged(dict[Label, Column]):
    """Each arm's logged probabilities, with the design that gave them.

    An interim look also needs any ``groups`` that it drew, and the covariates that it was given.
    """

    def __init__(
        self,
        columns: Mapping[Label, Column],
        design: Design,
        groups: Column | None = None,
        exog: pd.DataFrame | None = None,
    ) -> None:
        super().__init__(columns)
        self.groups = groups
        self.exog = exog
        self.design = design
        self.traits = design.traits


def look_up(arguments: Mapping[str, Any], data: pd.DataFrame) -> dict[str, Any]:
    """The arguments, with each column's name replaced by that column."""
    return {
        name: _LOOK_UP[name](value, name, data) if name in _LOOK_UP else value
        for name, value in arguments.items()
    }


def _is_list_of_names(value: object) -> bool:
    return isinstance(value, list | tuple | pd.Index) and all(isinstance(v, str) for v in value)


def _column(value: object, name: str, data: pd.DataFrame) -> object:
    return column(data, value, name) if isinstance(value, str) else value


def _table(value: Any, name: str, data: pd.DataFrame) -> Any:
    if not _is_list_of_names(value):
        return _column(value, name, data)
    for label in value:
        column(data, label, name)  # refuses a name that is absent
    return as_frame(data[list(value)], name)


def _column_or_several(value: Any, name: str, data: pd.DataFrame) -> object:
    """A list of text that is as long as the data holds each unit's label, and no names."""
    if not (_is_list_of_names(value) and 0 < len(value) != len(data)):
        return _column(value, name, data)
    return _table(value if len(value) > 1 else value[0], name, data)


def _per_arm(value: object, name: str, data: pd.DataFrame) -> object:
    if isinstance(value, Mapping) and not isinstance(value, Logged):
        return {arm: _column(own, name, data) for arm, own in value.items()}
    if _is_list_of_names(value):
        return NamedColumns(_table(value, name, data))
    return _column(value, name, data)


def _propensity(value: object, name: str, data: pd.DataFrame) -> object:
    if is_shares(value) and value not in data.columns:
        return value
    return _per_arm(value, name, data)


def _order(value: object, name: str, data: pd.DataFrame) -> object:
    if not is_random(value):
        return _column(value, name, data)
    if "random" in data.columns:
        problem = "is ambiguous, because data has a column of that name"
        remedy = either("Rename it, or pass the column itself.", "Rename it.")
        raise InputError(f"{spell(name, value)} {problem}. {remedy}", name)
    return value


def _policies(value: object, name: str, data: pd.DataFrame) -> object:
    if not isinstance(value, Mapping):
        return value
    return {
        label: rule if _names_arms(rule, data) else _per_arm(rule, name, data)
        for label, rule in value.items()
    }


def _names_arms(rule: Any, data: pd.DataFrame) -> bool:
    """In a policy, text that names no column is an arm: one for all units, or one for each."""
    if isinstance(rule, str):
        return rule not in data.columns
    return _is_list_of_names(rule) and len(rule) == len(data) and rule[0] not in data.columns


_LOOK_UP: dict[str, Callable[[Any, str, pd.DataFrame], object]] = {
    "arm": _column_or_several,
    "groups": _column_or_several,
    "strata": _column_or_several,
    "clusters": _column,
    "weights": _column,
    "by": _column,
    "per": _column,
    "order": _order,
    "design_exog": _table,
    "propensity": _propensity,
    "predictions": _per_arm,
    "policies": _policies,
}
