"""An experiment's report on its plan of interim looks."""

import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd

from adaptrand._validation import spell
from adaptrand._warn import diverting_warnings
from adaptrand.exceptions import InputError
from adaptrand.inference import InterimReport, Model
from adaptrand.monitoring import InterimPlan, describe_shortfall

_OF_MONITOR = [*inspect.signature(Model.monitor).parameters][2:]


def report_on(
    plan: InterimPlan, log: pd.DataFrame, make_model: Callable[..., Model], options: dict[str, Any]
) -> InterimReport:
    """``options`` are the user's, for the model and for its ``monitor``."""
    of_monitor = {name: options.pop(name) for name in _OF_MONITOR if name in options}
    if of_monitor.get("at") is None and not of_monitor.get("final"):
        _require_first_look(log, plan.looks[0], drops=of_monitor.get("pending") == "drop")
    # Only the looks are reported, and each gives its own warnings.
    with diverting_warnings(lambda *_: None):
        model = make_model(**(options | {"missing": "drop"}))
    return model.monitor(plan, **of_monitor)


def _require_first_look(log: pd.DataFrame, size: int, drops: bool) -> None:
    """With too few outcomes the model itself would refuse, and not say how many are needed."""
    if len(log) < size:
        raise InputError(describe_shortfall("first", size, len(log)), "looks")
    recorded = log["y"].notna()
    if recorded.sum() < size and not drops:
        shortfall = describe_shortfall("first", size, recorded.sum(), "outcomes")
        raise InputError(
            f"{shortfall} The first that is pending is of the unit {recorded.idxmin()!r}. If some "
            f"are lost for good, pass {spell('pending', 'drop')}.",
            "pending",
            recorded.idxmin(),
        )
