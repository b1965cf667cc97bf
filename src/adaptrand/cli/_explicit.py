"""What ``--estimator auto`` chose, as the flags that give the same numbers without it."""

import shlex
from argparse import Namespace
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from adaptrand.cli._estimators import MODELS, SETTINGS
from adaptrand.cli._wording import NEGATABLE, as_flag, as_typed
from adaptrand.inference import Choice

# The summary breaks a line of more than 78 characters, and a shell could not join it again.
_WIDTH = 74
_NO_PART_OF_THE_ANALYSIS = ("file", "format", "output", "run", "default_of")


@dataclass(frozen=True, eq=False, kw_only=True)
class ChoiceInFlags(Choice):
    flags: Mapping[str, object]  # by the parser's names

    @classmethod
    def of(cls, choice: Choice, arguments: Namespace, is_experiment: bool) -> Self:
        """The user's own flags, but for those that the choice set or left out."""
        given = {
            name: value
            for name, value in vars(arguments).items()
            if name not in _NO_PART_OF_THE_ANALYSIS and value != arguments.default_of(name)
        }
        flags = given | _chosen(choice)
        if not is_experiment:
            flags |= _of_assignment(choice, arguments)
        elif "clusters" not in choice.options:
            flags["clusters"] = None
        return cls(**vars(choice), flags=flags)

    def notes(self, **fit_options: object) -> list[str]:
        interval = {name: fit_options[name] for name in ("cov_type", "use_t")}
        phrases = _phrases({**self.flags, **interval})
        return [self.reason, "\n".join(["The explicit flags are:", *_lines(phrases)])]


def _chosen(choice: Choice) -> dict[str, object]:
    """Flags that serve data files and experiment files alike."""
    options = choice.options
    names = [name for name, kind in MODELS.items() if kind.__name__ == choice.estimator]
    strata = _names(options.get("strata"))
    return {
        "formula": choice.formula,
        "estimator": names[0],
        "strata": as_typed(strata) if strata else None,
        **{name: options.get(name) for name in (*SETTINGS, "start")},
        "seed": options.get("rng"),
    }


def _of_assignment(choice: Choice, arguments: Namespace) -> dict[str, object]:
    """Flags for what an experiment file knows itself. A column may have changed its role."""
    options = choice.options
    flags: dict[str, object] = {}
    roles = ["groups"] if arguments.design else ["groups", "clusters"]  # a design keeps its own
    for role in roles:
        flags[role] = next(iter(_names(options.get(role))), None)
    if "propensity" not in options:
        flags["propensity"] = None
    elif not (arguments.propensity or arguments.design):
        flags["propensity"] = options["propensity"]
    if "order" in options and not arguments.order:
        flags["order"] = options["order"]
    return flags


def _names(columns: Any) -> list[str]:
    """Of the columns that an option holds, or names."""
    if columns is None:
        return []
    if isinstance(columns, pd.Series):
        return [str(columns.name)]
    if isinstance(columns, str):
        return [columns]
    return [str(name) for name in columns]


def _phrases(flags: Mapping[str, object]) -> Iterator[tuple[str, str | None]]:
    """Each use of a flag, with its value as text if it takes one."""
    for name, value in flags.items():
        if value is None or (value is False and name not in NEGATABLE):
            continue
        if isinstance(value, bool):
            yield as_flag(name, negated=not value), None
            continue
        for item in value if isinstance(value, list) else [value]:
            yield as_flag(name), str(item)


def _lines(phrases: Iterator[tuple[str, str | None]]) -> list[str]:
    """As a POSIX shell reads them, with as many flags to a line as fit."""
    lines = [" "]
    for flag, value in phrases:
        first, *rest = _typed(flag, value)
        if len(lines[-1]) + len(first) >= _WIDTH:
            lines[-1] += " \\"
            lines.append(" ")
        lines[-1] += f" {first}"
        for piece in rest:  # with no space on either side of the break, it is still one word
            lines[-1] += "\\"
            lines.append(piece)
    return lines


def _typed(flag: str, value: str | None) -> list[str]:
    """A flag and its quoted value, in pieces if they would not fit on a line."""
    if value is None:
        return [flag]
    lead = f"{flag}=" if value.startswith("-") else f"{flag} "  # or it would be read as a flag
    room = _WIDTH - len(f"  {lead}")
    pieces = [""]
    for character in value:
        if len(shlex.quote(pieces[-1] + character)) > room:
            pieces.append("")
        pieces[-1] += character
    first, *rest = map(shlex.quote, pieces)
    return [lead + first, *rest]
