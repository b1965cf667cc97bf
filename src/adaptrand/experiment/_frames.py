"""The columns of the tables that an experiment returns."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from adaptrand._typing import Label
from adaptrand._validation import either
from adaptrand.exceptions import InputError
from adaptrand.experiment._history import Record
from adaptrand.experiment._store import Unit


def assignments(units: Sequence[Unit], arms: Sequence[Label]) -> pd.DataFrame:
    arm = np.array([unit.arm for unit in units], dtype=np.intp)
    # A unit has no probability of an arm that was opened after it.
    padded = [unit.probabilities + [0.0] * (len(arms) - len(unit.probabilities)) for unit in units]
    table = np.array(padded).reshape(len(units), len(arms))
    return pd.DataFrame(
        {
            "id": pd.Series([unit.id for unit in units], dtype=object).infer_objects(),
            "group": np.array([unit.group for unit in units], dtype=np.intp),
            # Categorical, so that an analysis of the log keeps the design's reference arm.
            "arm": pd.Categorical.from_codes(arm, list(arms)),
            "propensity": table[np.arange(len(arm)), arm],
            **{f"p_{label}": table[:, z] for z, label in enumerate(arms)},
        }
    )


def require_free_names(covariates: Iterable[Label], arms: Sequence[Label]) -> None:
    taken = {"id", "group", "arm", "propensity", "y", "assigned_at", *(f"p_{arm}" for arm in arms)}
    for label in covariates:
        if str(label) in taken:
            raise InputError(
                f"{either('exog', 'the input')} has a column {label!r}, which the log needs. "
                "Rename it.",
                "exog",
            )


def event_times(record: Record, events: Iterable[int]) -> pd.DatetimeIndex:
    at = {event.event: event.at for event in record.events}
    return pd.to_datetime([at.get(event) for event in events], format="ISO8601", utc=True)
