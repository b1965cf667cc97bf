"""Designs and their states as JSON. Nothing here can run code from a file."""

import json
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptrand import designs
from adaptrand._validation import suggest
from adaptrand.designs import Design, State
from adaptrand.exceptions import InputError

#: Raise this when any design's State changes shape. Older states are then rebuilt by replay.
STATE_LAYOUT = 1
#: The designs that can be stored as data, by name.
BUILT_IN: dict[str, type[Design]] = {
    name: getattr(designs, name)
    for name in designs.__all__
    if name not in ("BlockCheck", "Custom", "Design", "History")
}


def build_design(name: Any, settings: dict[str, Any]) -> Design:
    """The built-in design of this name, with these settings."""
    if name not in BUILT_IN:
        raise InputError(
            f"The design {name!r} is unknown. {suggest(name, list(BUILT_IN))}", "design"
        )
    known = [field.name for field in fields(BUILT_IN[name]) if field.init]
    for key in settings:
        if key not in known:
            raise InputError(f"{name} has no setting {key!r}. {suggest(key, known)}", key)
    if isinstance(inner := settings.get("design"), dict):
        settings = settings | {"design": build_design(inner["name"], inner["settings"])}
    return BUILT_IN[name](**settings)


def dump_design(design: Any) -> dict[str, Any]:
    if type(design) not in BUILT_IN.values():
        raise TypeError(
            f"design must be one of the built-in designs, not {design!r}. An experiment stores "
            "its design as data, so it cannot hold a Custom rule or a subclass."
        )
    name = type(design).__name__
    settings = design.settings()
    for key, value in settings.items():
        if isinstance(value, Design):
            settings[key] = dump_design(value)
        elif callable(value):
            raise TypeError(
                f"{key} is a function, and an experiment stores its design as data. Use a weight "
                "for each covariate, or assign with the design itself and keep its plan."
            )
    try:
        settings = json.loads(json.dumps(settings))
        survives = build_design(name, settings) == design
    except TypeError:
        survives = False
    if not survives:
        raise ValueError(f"{design!r} cannot be stored. Label arms and columns by text or numbers.")
    return {"name": name, "settings": settings}


def _dump_arrays(arrays: dict[str, NDArray[Any]]) -> dict[str, Any]:
    return {name: [a.dtype.kind, a.shape, a.ravel().tolist()] for name, a in arrays.items()}


def _load_arrays(stored: dict[str, Any]) -> dict[str, NDArray[Any]]:
    types = {"f": np.float64, "i": np.intp, "b": np.bool_}
    return {
        name: np.array(values, dtype=types[kind]).reshape(shape)
        for name, (kind, shape, values) in stored.items()
    }


def dump_state(state: State) -> dict[str, Any]:
    return {
        "layout": STATE_LAYOUT,
        "paths": _dump_arrays(state.paths),
        "shared": _dump_arrays(state.shared),
        "vocabulary": list(state.vocabulary),
        "n_units": state.n_units,
        "n_steps": state.n_steps,
    } | ({} if state.inner is None else {"inner": dump_state(state.inner)})


def load_state(stored: dict[str, Any]) -> State | None:
    """``None`` if another release laid the state out in another way."""
    if stored["layout"] != STATE_LAYOUT:
        return None
    vocabulary: Any = {tuple(word): number for number, word in enumerate(stored["vocabulary"])}
    paths, shared = _load_arrays(stored["paths"]), _load_arrays(stored["shared"])
    inner = load_state(stored["inner"]) if "inner" in stored else None
    return State(1, paths, shared, vocabulary, stored["n_units"], stored["n_steps"], inner)
