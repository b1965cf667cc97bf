"""Covariates as the numbers that designs work with."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import (
    FEWER_LEVELS,
    as_floats,
    called,
    holds_levels,
    name_column,
    plain,
    require_few_levels,
    require_finite,
    require_levels,
    require_present,
    standardise,
    standardise_labels,
)
from adaptrand.designs._protocol import State
from adaptrand.exceptions import InputError

#: The key in a table's ``attrs`` for its columns that are shares, each with its factor and level.
SHARES = "adaptrand.shares"
MISSING_REMEDY = "A design needs every covariate before it assigns: fill it in, or make it a level."
# With this many units, a text column that never repeats is an identifier, not a covariate.
_IDENTIFIER_ROWS = 50
# Copies of the features, of one step's features, and of a square of them, that are held at once.
_COPIES, _STEP_COPIES, _SQUARES = 3, 6, 20
# Steps x the operations of one matrix decomposition: an hour or more on one core.
_MOST_WORK = 1e13
# A factor with no more levels than this is never what makes a design slow.
_FEW_LEVELS = 100


def plain_level(level: Any) -> Hashable:
    """A level that JSON can hold: an interval or a date becomes its text."""
    value = plain(level)
    return value if isinstance(value, str | int | float) else str(value)


def factorize(series: pd.Series) -> tuple[IntArray, list[Hashable]]:
    """Each row's position among the levels, and the levels in order of appearance."""
    series = standardise_labels(series)
    codes, levels = pd.factorize(series)
    if (codes < 0).any():
        require_present(series, name_column(series.name), series.index, MISSING_REMEDY)
    return codes, [plain_level(level) for level in levels]


def level_numbers(state: State, series: pd.Series) -> IntArray:
    """Each row's level, as its number in the state's vocabulary."""
    codes, levels = factorize(series)
    numbers = [state.number((plain_level(series.name), level)) for level in levels]
    return np.array(numbers, dtype=np.intp)[codes]


def require_affordable(
    state: State, frame: pd.DataFrame, n_steps: int = 0, longest_step: int = 0
) -> None:
    """Refuse factors with too many levels for a design that decomposes a matrix at each step."""
    levels: dict[str, int] = {}
    for label, series in frame.items():
        if holds_levels(series) and holds_levels(standard := standardise(series)):
            levels[name_column(label)] = standard.nunique()
    if max(levels.values(), default=0) <= _FEW_LEVELS:
        return
    width = max(len(state.vocabulary), sum(levels.values()) + frame.shape[1] - len(levels))
    rank = min(width, state.n_units + len(frame))
    rows = _COPIES * len(frame) + _STEP_COPIES * longest_step + _SQUARES * rank
    require_few_levels(levels, rows * width)
    if n_steps * width * rank**2 > _MOST_WORK:
        widest = max(levels, key=levels.__getitem__)
        raise InputError(
            f"{widest} has {levels[widest]:,} levels, and weighing them all at each of "
            f"{n_steps:,} steps would take hours. {FEWER_LEVELS} PocockSimon takes any number.",
            called(widest).argument,
        )


def numeric_features(state: State, frame: pd.DataFrame) -> FloatArray:
    """A column for each word of the vocabulary: a numeric covariate, or a level's indicator."""
    require_affordable(state, frame)
    entries: list[tuple[int | IntArray, float | FloatArray]] = []
    words = frame.attrs.get(SHARES, {})
    for label in frame.columns:
        series, name = standardise(frame[label]), name_column(label)
        if is_categorical(series, name):
            entries.append((level_numbers(state, series), 1.0))
        else:
            values = as_floats(series, name, frame.index)
            require_finite(values, name, frame.index, MISSING_REMEDY)
            entries.append((state.number(words.get(label, (label,))), values))
    features = np.zeros((len(frame), len(state.vocabulary)))
    for columns, entry in entries:
        features[np.arange(len(frame)), columns] = entry
    return features


def is_categorical(series: pd.Series, name: str) -> bool:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return True
    if not holds_levels(series):
        return False
    require_present(series, name, series.index, MISSING_REMEDY)
    require_levels(series, name)
    is_text = isinstance(series.iloc[0], str)
    if is_text and len(series) >= _IDENTIFIER_ROWS and series.is_unique:
        raise InputError(
            f"{name} is text that differs in every row, so it cannot be balanced. Leave it out "
            "if it is an identifier, or convert it if it holds numbers.",
            called(name).argument,
        )
    return is_text
