"""Reads the values of flags: numbers, lists, pairs and designs."""

import csv
import json
import math
import re
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, cast

from adaptrand._validation import worded_by
from adaptrand.cli._wording import ClusterWording, ShellWording
from adaptrand.designs import Clustered, Design
from adaptrand.experiment import BUILT_IN, build_design

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_WEIGHTS = ("weights", "margins", "metric")


def number(text: str) -> float | None:
    """A finite decimal or a fraction such as 1/3; ``None`` for anything else."""
    try:
        value = float(Fraction(text) if "/" in text else text)
    except (ValueError, ZeroDivisionError, OverflowError):
        return None
    return value if math.isfinite(value) and "_" not in text else None


def require_number(text: str, flag: str) -> float:
    if (value := number(text)) is None:
        raise ValueError(f"{flag}: {text!r} is not a number. Write one such as 0.25 or 1/4.")
    return value


def split(text: str, flag: str) -> list[str]:
    """A list with commas between its items, which may be in double quotes."""
    items = [item.strip() for item in next(csv.reader([text], skipinitialspace=True), [])]
    if not items or "" in items:
        raise ValueError(f"{flag}: {text!r} has an empty item. Write a list such as a,b.")
    return items


def column_names(text: str, flag: str, find: Callable[[str, str], str]) -> list[str]:
    """One column, even if its name has a comma, or a list. ``find`` spells each, or refuses."""
    try:
        return [find(text, flag)]
    except ValueError:
        if "," not in text:
            raise
    names = [find(item, flag) for item in split(text, flag)]
    if len(set(names)) < len(names):
        raise ValueError(f"{flag}: {text!r} names a column twice. Give each once.")
    return names


def pairs(items: Iterable[str], flag: str, *, at_last: bool = False) -> dict[str, str]:
    """NAME=VALUE items. ``at_last`` lets the name, and not the value, hold an equals sign."""
    found: dict[str, str] = {}
    for item in items:
        name, _, value = map(str.strip, item.rpartition("=") if at_last else item.partition("="))
        if not name or "=" not in item:
            raise ValueError(f"{flag}: {item!r} is not of the form NAME=VALUE.")
        if name in found:
            raise ValueError(f"{flag} gives {name!r} twice. Give it once.")
        found[name] = value
    return found


def spelling(name: str, known: Sequence[str]) -> str:
    """The known name that differs only in letter case, else ``name``."""
    close = [other for other in known if other.casefold() == name.casefold()]
    return close[0] if len(close) == 1 else name


def whole_or_text(text: str) -> int | str:
    """7 for "7", but "007" as it is."""
    return int(text) if re.fullmatch(r"0|-?[1-9][0-9]*", text) else text


def _scalar(text: str) -> bool | float | str | None:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if isinstance(whole := whole_or_text(text), int):
        return whole
    return text if (value := number(text)) is None else value


def _json(text: str, flag: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"{flag} is not valid JSON: {error}.") from None


def _setting(key: str, text: str) -> object:
    flag = f"--set {key}"
    if text.startswith(("[", "{")):
        return _json(text, flag)
    items = split(text, flag)
    if key == "arms":
        labels = [whole_or_text(item) for item in items]
        return labels if all(isinstance(label, int) for label in labels) else items
    if key == "covariates":
        return items
    if key in _WEIGHTS and re.search("[:=]", text):
        named = pairs((re.sub(":(?=[^:=]*$)", "=", item) for item in items), flag, at_last=True)
        return {name: require_number(weight, flag) for name, weight in named.items()}
    values = list(map(_scalar, items))
    return values if len(values) > 1 else values[0]


def read_design(
    text: str,
    settings: Sequence[str],
    clusters: str | None = None,
    size: bool = False,
    usual_arms: Sequence[object] | None = None,
) -> Design:
    """From ``--design`` and ``--set``, for whole clusters if ``--clusters`` names them."""
    design: Any = _named_design(text, settings, usual_arms)
    if not clusters:
        if size:
            raise ValueError("--cluster-size needs --clusters, the column that names them.")
        return cast(Design, design)
    if isinstance(design, Clustered):
        raise ValueError(f"--design names its clusters, {design.by!r}. Leave out --clusters.")
    by = spelling(clusters, [str(name) for name in design.covariates or ()])
    with worded_by(ClusterWording()):
        return Clustered(design, by, size=size)


def _named_design(
    text: str, settings: Sequence[str], usual_arms: Sequence[object] | None
) -> Design:
    """From a name, JSON or a JSON file, with ``--set`` items on top."""
    name = text
    given = {}
    inline = text.lstrip().startswith("{")
    if inline or text.lower().endswith(".json"):
        stored = _json(text if inline else Path(text).read_text("utf-8-sig"), "--design")
        if not (
            isinstance(stored, dict)
            and isinstance(stored.get("name"), str)
            and isinstance(stored.get("settings", {}), dict)
            and set(stored) <= {"name", "settings"}
        ):
            raise ValueError('--design: JSON must look like {"name": "Efron", "settings": {...}}.')
        name = stored["name"]
        given = stored.get("settings", {})
    for key, value in pairs(settings, "--set").items():
        given[key.replace("-", "_")] = _setting(key, value)
    name = spelling(re.sub("[-_]", "", name), list(BUILT_IN))
    if name == "Clustered" and not isinstance(given.get("design"), dict):
        raise ValueError(
            "Give --design the design that assigns the clusters, and name their column with "
            "--clusters, as in: --design CompleteRandomization --clusters school."
        )
    if usual_arms is not None and name != "Clustered":
        given.setdefault("arms", usual_arms)
    # Here arms and weights are the design's settings, and not analyze's flags.
    with worded_by(ShellWording()):
        return build_design(name, given)
