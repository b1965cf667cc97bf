"""The stored form of a result: built-ins and NumPy arrays, under the keys spelled out here.

Every later release must read it. A key may be added, with a default for files that lack it; readers
skip keys that they do not know. Changing a key's meaning needs a new VERSION, and code here that
reads the older ones.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand._validation import Contrasts, plain
from adaptrand._version import __version__
from adaptrand.inference.core import EFFECTS, Apart, Estimate, Fit, Working
from adaptrand.inference.data import Layout, Log
from adaptrand.inference.results.description import Description

VERSION = 3
# Version 3 splits the panels by concurrent population. Any other result is still written as 2.
_WITHOUT_POPULATIONS = 2
# Each stored key, with the field that holds it today. Rename only the right-hand sides.
_CONTRASTS = {"matrix": "matrix", "names": "names", "estimand": "estimand", "stems": "stems"}
_FACTS = {
    "estimator": "estimator", "outcome": "outcome", "arms": "arms", "arm_counts": "arm_counts",
    "ngroups": "ngroups", "cov_type": "cov_type", "min_propensity": "min_propensity",
    "population": "population", "notes": "notes", "backfilled": "backfilled", "scored": "scored",
    "grouping": "grouping", "reported": "reported",
}  # fmt: skip
_LOG = {
    "y": "y", "arm": "arm", "propensity": "propensity", "group_starts": "group_starts",
    "arms": "arms", "grouped": "grouped", "weights": "weights", "exog": "exog",
    "probabilities": "probabilities", "order": "order", "ties_by_arm": "ties_by_arm",
    "source": "source", "rows": "rows", "index": "index", "group_labels": "group_labels",
    "exog_names": "exog_names", "dropped": "dropped", "clusters": "clusters",
    "outcomes": "outcomes", "policies": "policies", "opens": "opens", "stated": "stated",
    "concurrent": "concurrent",
}  # fmt: skip
_LAYOUT = {
    "outcomes": "outcomes", "by": "by", "levels": "levels", "policies": "policies",
    "populations": "populations",
}  # fmt: skip
_MASKS = {"empty": "empty", "constant": "constant", "thin": "thin", "undefined": "undefined"}
# The format has this as the denominator's name where it is 1 for every unit.
_NORMALIZED = ""


def dump(
    fit: Fit, description: Description, log: Log | None, parts: Sequence[Log]
) -> dict[str, Any]:
    return {
        "version": VERSION if description.layout.populations else _WITHOUT_POPULATIONS,
        "written_by": __version__,
        "estimate": _dump_estimate(fit.estimate),
        "contrasts": _dump(fit.contrasts, _CONTRASTS),
        "masks": _dump(fit, _MASKS),
        "effect": fit.effect.name,
        "layout": _dump_layout(description.layout),
        "facts": _dump(description, _FACTS),
        "log": None if log is None else _dump(log, _LOG),
        "predictions": None if log is None else log.predictions,
        "parts": [_dump(part, _LOG | {"predictions": "predictions"}) for part in parts],
    }


def load(state: dict[str, Any]) -> tuple[Fit, Description, Log | None, list[Log]]:
    if state["version"] > VERSION:
        raise ValueError(
            f"These results were saved by adaptrand {state.get('written_by')} in format "
            f"{state['version']}, and this release reads formats up to {VERSION}. "
            "Upgrade adaptrand."
        )
    if state["version"] == 1:
        state = _from_version_1(state)
    fit = Fit(
        _load_estimate(state["estimate"]),
        Contrasts(**_load(state["contrasts"], _CONTRASTS)),
        effect=EFFECTS[state["effect"]],
        **_load(state["masks"], _MASKS),
    )
    description = Description(**_load(state["facts"], _FACTS), layout=_load_layout(state["layout"]))
    log = None
    if state["log"] is not None:
        log = Log(**_load(state["log"], _LOG), predictions=state["predictions"])
    parts = [Log(**_load(each, _LOG), predictions=each["predictions"]) for each in state["parts"]]
    return fit, description, log, parts


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """That format held one outcome's differences."""
    facts = state["facts"]
    empty = np.array(facts["arm_counts"]) == 0
    constant = np.isin(np.arange(len(empty)), facts.get("constant_arms", ()))
    none = np.zeros_like(empty)
    return state | {
        "facts": {"scored": facts["estimator"] in ("IPW", "AIPW")} | facts,
        "layout": {"outcomes": (facts["outcome"],), "per": None},
        "masks": {"empty": empty, "constant": constant, "thin": none, "undefined": none},
        "effect": "difference",
        "parts": [],
    }


def _dump_layout(layout: Layout) -> dict[str, Any]:
    per = _NORMALIZED if layout.normalize else layout.per
    return _dump(layout, _LAYOUT) | {"per": per}


def _load_layout(state: dict[str, Any]) -> Layout:
    if state["per"] == _NORMALIZED:
        return Layout(**_load(state, _LAYOUT), normalize=True)
    return Layout(**_load(state, _LAYOUT), per=state["per"])


def _dump(record: object, keys: dict[str, str]) -> dict[str, Any]:
    return {key: _pack(getattr(record, field)) for key, field in keys.items()}


def _load(state: dict[str, Any], keys: dict[str, str]) -> dict[str, Any]:
    return {field: _unpack(state[key]) for key, field in keys.items() if key in state}


def _dump_estimate(estimate: Estimate) -> dict[str, Any]:
    state = {
        "parts": estimate.parts,
        "parts_cov": estimate.parts_cov,
        "df": estimate.df,
        "has_level": True,
        "magnitude": estimate.magnitude,
        "arm_df": estimate.arm_df,
        # One table: the expectations, and under them the spreads.
        "working": None if estimate.working is None else np.vstack(estimate.working),
        "apart": None if estimate.apart is None else tuple(estimate.apart),
    }
    if estimate.folds:
        state["folds"] = tuple(map(_dump_estimate, estimate.folds))
        state["shares"] = np.ones(len(estimate.folds))
    return state


def _load_estimate(state: dict[str, Any], weight: float = 1) -> Estimate:
    """``weight`` is a fold's share of the whole."""

    def with_level(values: FloatArray) -> FloatArray:
        return values if state["has_level"] else np.pad(values, (0, 1))

    magnitude = state["magnitude"]
    if magnitude is None:
        magnitude = np.zeros_like(state["parts"])
    working = state.get("working")
    return Estimate(
        parts=with_level(state["parts"]) * weight,
        parts_cov=with_level(state["parts_cov"]) * weight**2,
        df=np.array(state["df"], dtype=float, ndmin=1),
        magnitude=with_level(magnitude) * weight,
        arm_df=state["arm_df"],
        working=None if working is None else Working(expected=working[0], spread=working[1:]),
        apart=Apart(*state["apart"]) if state.get("apart") else None,
        folds=tuple(map(_load_estimate, state.get("folds", ()), state.get("shares", ()))),
    )


def _pack(value: Any) -> Any:
    """Labels are hashable, so a dict in the result always stands for something else."""
    if isinstance(value, pd.Index):
        return _pack_index(value)
    if isinstance(value, tuple | list):
        return (tuple if isinstance(value, tuple) else list)(map(_pack, value))
    if value is pd.NA or value is pd.NaT:
        return {"kind": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return {"kind": "time", "of": _pack_index(pd.Index([value]))}
    if isinstance(value, pd.Period):
        return {"kind": "period", "ordinal": value.ordinal, "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return {"kind": "interval", "of": _pack((value.left, value.right, value.closed))}
    return value if isinstance(value, np.datetime64 | np.timedelta64) else plain(value)


def _pack_index(index: pd.Index) -> dict[str, Any]:
    state: dict[str, Any]
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(j) for j in range(index.nlevels)]
        return {"kind": "multi", "of": _pack(levels)}
    if isinstance(index, pd.RangeIndex):
        state = {"kind": "range", "of": (index.start, index.stop, index.step)}
    elif isinstance(index, pd.CategoricalIndex):
        state = {"kind": "coded", "of": _pack((index.codes, index.categories, index.ordered))}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None) or index.tz
        state = {"kind": "zoned", "of": index.tz_convert(None).to_numpy(), "zone": zone}
    elif isinstance(index.dtype, np.dtype) and index.dtype != object:
        state = {"kind": "array", "of": index.to_numpy()}
    else:
        labels = [v if type(v) is str else _pack(v) for v in index.tolist()]
        state = {"kind": "labels", "of": labels, "dtype": str(index.dtype)}
    return state | {"name": _pack(index.name)}


def _unpack(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return type(value)(v if type(v) is str else _unpack(v) for v in value)
    if not isinstance(value, dict):
        return value
    content = _unpack(value.get("of"))
    match value["kind"]:
        case "NA" | "NaT" as missing:
            return getattr(pd, missing)
        case "time":
            return content[0]
        case "period":
            return pd.Period(ordinal=value["ordinal"], freq=value["freq"])
        case "interval":
            return pd.Interval(*content)
        case "multi":
            return pd.MultiIndex.from_arrays(content)
        case "range":
            index = pd.RangeIndex(*content)
        case "coded":
            index = pd.CategoricalIndex(pd.Categorical.from_codes(*content))
        case "zoned":
            index = pd.DatetimeIndex(content, tz="UTC").tz_convert(value["zone"])
        case "array":
            index = pd.Index(content)
        case _:
            index = _typed(pd.Index(content, dtype=object, tupleize_cols=False), value["dtype"])
    index.name = _unpack(value["name"])
    return index


def _typed(labels: pd.Index, dtype: str) -> pd.Index:
    """The labels in their old type if this pandas has it; they are the same either way."""
    if dtype == "str":  # before pandas 3, astype would turn NaN into "nan"
        return labels.infer_objects()
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        return labels.astype(dtype)
    return labels
