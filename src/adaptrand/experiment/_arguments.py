"""The forms in which users pass units and outcomes: one or many, in columns or in one table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._validation import (
    as_floats,
    as_frame,
    as_series,
    either,
    require_finite,
    shared_index,
    suggest,
)
from adaptrand.designs import Design, Runner
from adaptrand.exceptions import InputError
from adaptrand.experiment._units import Types, read_covariates, read_ids


def is_single(ids: Any) -> bool:
    return isinstance(ids, str) or not hasattr(ids, "__len__")


def read_units(ids: Any, exog: Any) -> tuple[list[str | int], pd.DataFrame]:
    if getattr(ids, "columns", None) is not None:
        table = as_frame(ids, "ids")
        if "id" not in table.columns or exog is not None:
            raise InputError("Pass ids and exog, or one table with a column 'id'.", "ids")
        ids, exog = table["id"], table.drop(columns="id")
    elif is_single(ids):
        ids = [ids]
        if isinstance(exog, Mapping | pd.Series) and all(is_single(v) for _, v in exog.items()):
            exog = {name: [value] for name, value in exog.items()}
    exog = as_frame(exog, "exog") if isinstance(exog, Mapping) else exog
    index = shared_index({"ids": ids, "exog": exog})
    if index.empty:
        raise InputError("ids is empty. Pass at least one unit.", "ids")
    frame = pd.DataFrame(index=index) if exog is None else as_frame(exog, "exog").set_axis(index)
    return read_ids(ids, index), frame


def read_next_unit(
    design: Design, frame: pd.DataFrame, stored: Types
) -> tuple[list[dict[str, Any]], Types]:
    """Unlike a unit that is assigned, it needs only the covariates that the design uses."""
    given = [str(label) for label in frame.columns]
    used = stored if design.covariates is None else map(str, design.covariates)
    if absent := [name for name in used if name not in given and design.traits.takes_exog]:
        remedy = either(
            f"Pass it in exog, as {{{absent[0]!r}: ...}}", f"Add --set {absent[0]}=VALUE"
        )
        raise InputError(f"The probabilities depend on the unit's {absent[0]!r}. {remedy}.", "exog")
    if unknown := [name for name in given if stored and name not in stored]:
        problem = f"The units have no covariate {unknown[0]!r}."
        raise InputError(f"{problem} {suggest(unknown[0], list(stored))}", "exog")
    types = {name: stored.get(name) for name in given}
    return read_covariates(frame, types, Runner(design).label_columns(given))


def read_outcomes(ids: Any, outcomes: Any) -> tuple[list[str | int], list[float], pd.Index]:
    """The ids, their outcomes, and the index that names their rows in errors."""
    if outcomes is None:
        if not isinstance(ids, Mapping | pd.Series):
            raise TypeError("Pass ids and outcomes, or a mapping from id to outcome.")
        if isinstance(ids, pd.Series) and ids.index.name is None and ids.index.dtype.kind in "iu":
            raise InputError(
                "The Series may be indexed by row, not by id. Pass ids and outcomes, or name "
                "its index.",
                "ids",
            )
        outcomes = [value for _, value in ids.items()]
        ids = list(ids.keys())
    if is_single(ids):
        ids, outcomes = [ids], np.ravel(outcomes)
    index = shared_index({"ids": ids, "outcomes": outcomes})
    y = as_floats(as_series(outcomes, "outcomes"), "outcomes", index)
    require_finite(y, "outcomes", index, "Leave out the units that have no outcome yet.")
    return read_ids(ids, index), y.tolist(), index
