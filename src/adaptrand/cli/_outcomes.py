"""Outcomes under ``--event``, from a file or from the command line."""

from argparse import Namespace
from collections.abc import Sequence

import pandas as pd

from adaptrand.cli._messages import say
from adaptrand.cli._values import require_number, spelling
from adaptrand.files import Table, answer


def read_outcomes(table: Table, names: Sequence[str], items: Sequence[str]) -> dict[str, pd.Series]:
    """Each outcome. An item of ``--event`` is COLUMN=LEVEL, or a level for all the others."""
    if items and not names:
        raise ValueError("--event needs an outcome that is a column as it stands, as in 'y ~ 1'.")
    events: dict[str | None, str] = {}
    for item in items:
        name, _, level = item.partition("=")
        name = spelling(name.strip(), names)
        key, level = (name, level) if level and name in names else (None, item)
        if events.setdefault(key, level) != level:
            raise ValueError(
                f"--event gives both {events[key]!r} and {level!r}. Name one level for each "
                f"outcome, as in --event {names[0]}=LEVEL."
            )
    return {name: table.outcome(name, events.get(name, events.get(None))) for name in names}


def typed_outcome(arguments: Namespace) -> float:
    """The value of ``record --y``."""
    if arguments.event is not None or arguments.missing_codes:
        raise ValueError(
            "--event and --missing-codes go with a file. Give --y a number, yes or no."
        )
    if (value := answer(arguments.y)) is None:
        return require_number(arguments.y, "--y")
    say("note", f"{arguments.y!r} counts as {value:g}.")
    return value
