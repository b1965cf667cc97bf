"""Flags that give a value for each arm: probabilities, predictions and policies."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import pandas as pd

from adaptrand._typing import PerArm
from adaptrand._validation import NamedColumns
from adaptrand.cli._arms import find_arm
from adaptrand.cli._values import number, pairs, spelling, split

#: Gives the column of a name, for the flag that asks.
Lookup: TypeAlias = Callable[[str, str], pd.Series]


def read_policies(
    items: Sequence[str],
    arms: Sequence[Hashable],
    names: Sequence[str],
    get_arms: Lookup,
    get_chances: Lookup,
) -> dict[str, Any]:
    """The model's ``policies``, if there are any: each an arm, a column of arms, or chances."""
    by_text = {str(arm): arm for arm in arms}

    def one(text: str) -> str | PerArm | NamedColumns:
        is_column = spelling(text, names) in names
        if text in by_text:
            if is_column:
                raise ValueError(
                    f"--policy: {text!r} is both an arm and a column. For the arm write "
                    f"NAME={text}=1, or rename the column."
                )
            return {by_text[text]: 1}
        if is_column or not {",", "="} & set(text):
            labels = get_arms(text, "--policy").astype(object)
            return labels.map(lambda label: by_text.get(str(label), label))
        return read_per_arm(text, "--policy", arms, names, get_chances)

    policies = {name: one(text) for name, text in pairs(items, "--policy").items()}
    return {"policies": policies} if policies else {}


def read_per_arm(
    text: str,
    flag: str,
    arms: Sequence[Hashable],
    names: Sequence[str],
    get: Lookup,
) -> str | PerArm | NamedColumns:
    """A column or a number; a list of them; or ARM=VALUE pairs."""

    def is_column(item: str) -> bool:
        return spelling(item, names) in names

    def one(item: str) -> pd.Series | float:
        value = number(item)
        return get(item, flag) if is_column(item) or value is None else value

    if flag == "--propensity" and text == "shares" and not is_column(text):
        return text
    items = [text] if is_column(text) else split(text, flag)
    if any("=" in item and not is_column(item) for item in items):
        given = pairs(items, flag, at_last=True)
        return {find_arm(label, arms, flag): one(item) for label, item in given.items()}
    values = [one(item) for item in items]
    if len(values) == 1:
        return values[0]
    if len(values) != len(arms):
        raise ValueError(
            f"{flag} lists {len(values)} items for the arms {list(arms)}. Give one for each arm, "
            "and list in --arms any that nobody was assigned."
        )
    given_columns = [value for value in values if isinstance(value, pd.Series)]
    if len(given_columns) < len(values):
        return dict(zip(arms, values, strict=True))
    # The model matches p_b to arm b by exact spelling, and would otherwise go by position.
    exact = [f"{prefix}{arm}" for prefix in ("p_", "m_", "p", "m", "") for arm in arms]
    keys = [spelling(str(value.name), exact) for value in given_columns]
    return NamedColumns(pd.concat(given_columns, axis=1, keys=keys))
