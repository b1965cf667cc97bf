"""Balance criteria other than the Mahalanobis distance."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._typing import Column, FloatArray, IntArray
from adaptrand._validation import first_true, input_error, plain
from adaptrand.designs._balance import Whitened, whiten
from adaptrand.designs._covariates import plain_level
from adaptrand.designs._protocol import State, Step, Weights

_CELLS_AT_ONCE = 2**22

#: From rows of arms and their units' covariates to a score for each row.
Scorer: TypeAlias = Callable[[NDArray[Any], pd.DataFrame], Column]
#: A weight for each covariate, or a function.
Metric: TypeAlias = Weights | Scorer


def forget(state: State) -> State:
    """The state of a design that has met the same levels, but assigned nobody."""
    shared = {"origin": state.shared["origin"], "root": state.shared["root"][:0]}
    shared["mean"] = 0 * state.shared["mean"]
    paths = {name: np.zeros_like(array) for name, array in state.paths.items()}
    return replace(state, paths=paths, shared=shared, n_units=0)


class ColumnSet(NamedTuple):
    """Columns that are whitened together, and the weight of their distance."""

    columns: IntArray
    weight: float


def column_sets(state: State, weights: Mapping[Hashable, float]) -> list[ColumnSet]:
    """A set for each covariate or, without weights, one for all.

    A factor's levels are whitened together, so no level is a reference and none counts twice.
    """
    if not weights:
        return [ColumnSet(np.arange(len(state.vocabulary)), 1.0)]
    weights = {plain_level(label): weight for label, weight in weights.items()}
    owners = pd.Series([plain_level(word[0]) for word in state.vocabulary], dtype=object)  # type: ignore[index]
    sets = []
    for label, own in owners.groupby(owners, sort=False).indices.items():
        if label not in weights:
            raise input_error("metric", f"has no weight for the covariate {label!r}. Give it one.")
        sets.append(ColumnSet(own, weights[label]))
    return sets


def whiten_apart(state: State, block: FloatArray, weights: Mapping[Hashable, float]) -> Whitened:
    """Each covariate whitened alone, times the root of its weight."""
    blocks, carried = [], []
    for own, weight in column_sets(state, weights):
        shared = {name: state.shared[name][..., own] for name in ("origin", "mean", "root")}
        paths = state.paths | {"sums": state.paths["sums"][..., own]}
        alone = whiten(replace(state, shared=shared, paths=paths), block[:, own])
        blocks.append(alone.block * weight**0.5)
        carried.append(alone.carried * weight**0.5)
    return Whitened(np.hstack(blocks), np.concatenate(carried, axis=-1))


def score(
    metric: Scorer,
    listed: NDArray[np.int32],
    past: IntArray,
    covariates: pd.DataFrame,
    arms: Sequence[Hashable],
    step: Step,
) -> FloatArray:
    """The user's score of each listed assignment, after the units of ``past``."""
    labels, scores = pd.Index(arms, tupleize_cols=False).to_numpy(), []
    strip, where = max(1, _CELLS_AT_ONCE // len(covariates)), f"in block {plain(step.label)!r}"
    for start in range(0, len(listed), strip):
        own = listed[start : start + strip]
        batch = labels[np.hstack((np.broadcast_to(past, (len(own), len(past))), own))]
        returned = metric(batch, covariates.copy())
        try:
            values = np.asarray(returned, dtype=float)
        except (TypeError, ValueError):
            raise input_error("metric", f"returned no numbers {where}. Return an array.") from None
        if values.shape != (len(batch),):
            problem = f"returned shape {values.shape} for {len(batch):,} assignments {where}"
            raise input_error("metric", f"{problem}. Return one number for each row.")
        if not np.isfinite(values).all():
            row = first_true(~np.isfinite(values))
            problem = f"returned {values[row]} {where}, for the arms {labels[own[row]].tolist()}"
            raise input_error("metric", f"{problem}. Give a bad assignment a large, finite score.")
        scores.append(values)
    return np.concatenate(scores)
