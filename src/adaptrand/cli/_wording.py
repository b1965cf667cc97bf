"""The library's messages in terms of flags, which can be typed as they are printed."""

import csv
import inspect
import io
import shlex
from collections.abc import Collection, Hashable, Iterable, Mapping

from adaptrand._validation import Placeholder, Wording
from adaptrand.experiment import BUILT_IN

_RENAMED = {"rng": "seed", "design_exog": "covariates", "policies": "policy", "monitor": "looks"}
# "--arm is missing at line 5" would blame the flag for a cell.
_CELLS = {
    "endog": "the outcome",
    "exog": "the input",
    "design_exog": "the input",
    "ids": "the id",
    "arm": "arm",
    "groups": "groups",
    "clusters": "clusters",
    "predictions": "predictions",
    "propensity": "propensity",
    "weights": "weights",
}
_EXAMPLES = {"covariates": "A,B", "arms": "A,B", "candidates": "N"}
#: Flags of analyze that have a form with --no-.
NEGATABLE = ("interact", "use_t")


class ShellWording(Wording):
    """``flags`` are those of the running command. ``one_unit`` is for a unit given by ``--id``."""

    def __init__(self, flags: Collection[str] = (), one_unit: bool = False) -> None:
        # assign's --covariates chooses columns to store, and is not the design's setting.
        self._flags, self.one_unit = set(flags) - {"covariates"}, one_unit

    def setting(self, name: str, value: object) -> str:
        name = _RENAMED.get(name, name)
        if name not in self._flags and _is_design_setting(name):
            text = _EXAMPLES.get(name, "VALUE") if value is ... else as_typed(value)
            return f"--set {shlex.quote(f'{name}={text}')}"
        if value is ... or value is True:
            return as_flag(name)
        if value is False and name in NEGATABLE:
            return as_flag(name, negated=True)
        if name == "arm" and isinstance(value, Placeholder) and value.startswith("["):
            return "--arm FIRST,SECOND"
        if value is False or value is None:
            return f"no {as_flag(name)}"
        return f"{as_flag(name)} {shlex.quote(as_typed(value))}"

    def subject(self, name: str) -> str:
        if name in _CELLS:
            return _CELLS[name]
        flag = _RENAMED.get(name, name)
        if flag in ("by", "per") and flag in self._flags:
            return f"the {as_flag(flag)} column"
        return as_flag(flag) if flag in self._flags else name

    def choose(self, python_text: str, shell_text: str) -> str:
        return shell_text

    def row(self, position: int, label: Hashable | None) -> str:
        if label is not None:
            return f"unit {label!r}"
        return "the command line" if self.one_unit else f"unit number {position + 1}"


class ClusterWording(ShellWording):
    """For the arguments of ``Clustered``, which have flags of their own."""

    def subject(self, name: str) -> str:
        return {"by": "--clusters", "size": "--cluster-size"}.get(name) or super().subject(name)


class PilotWording(ShellWording):
    """For the arguments of ``FromPilot``, whose effect is not the scale of a test."""

    def subject(self, name: str) -> str:
        own = {"effect": "--add", "outcome": "the outcome", "covariates": "--covariates"}
        return own.get(name) or super().subject(name)


def as_flag(name: str, negated: bool = False) -> str:
    return ("--no-" if negated else "--") + name.replace("_", "-")


def _is_design_setting(name: str) -> bool:
    return any(name in inspect.signature(design).parameters for design in BUILT_IN.values())


def as_typed(value: object) -> str:
    """A value as the flags' readers take it, before the shell's quoting."""
    if isinstance(value, Placeholder):
        # A placeholder may also be a number, already formatted.
        return value if value[:1].isdigit() else value.upper()
    if isinstance(value, Mapping):
        return _listed(f"{key}={as_typed(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return _listed(map(as_typed, value)) or "[]"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _listed(items: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(items)
    return line.getvalue()
