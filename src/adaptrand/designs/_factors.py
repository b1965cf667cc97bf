"""Covariates as factors: each unit's levels and its stratum."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from adaptrand._typing import IntArray
from adaptrand._validation import (
    either,
    first_true,
    holds_exact_numbers,
    name_column,
    name_row,
    plain,
)
from adaptrand.designs._covariates import _IDENTIFIER_ROWS, factorize, plain_level
from adaptrand.designs._protocol import State, widen
from adaptrand.exceptions import InputError


def margin_numbers(state: State, frame: pd.DataFrame) -> IntArray:
    """Units x columns: the number, in the vocabulary, of each level that a unit has."""
    numbers = np.empty(frame.shape, dtype=np.intp)
    for j, label in enumerate(frame.columns):
        codes, levels = factorize(frame[label])
        _require_discrete(frame[label], codes, levels)
        words = [("level", plain_level(label), level) for level in levels]
        numbers[:, j] = np.array([state.number(word) for word in words])[codes]
    return numbers


def stratum_numbers(state: State, margins: IntArray) -> IntArray:
    """The number of each unit's combination of levels. With no columns there is one stratum."""
    codes = np.zeros(len(margins), dtype=np.intp)
    for column in margins.T:
        codes = pd.factorize(codes * len(state.vocabulary) + column)[0]
    # Sorted, so that a later call may give the columns in another order.
    strata = np.sort(margins[np.unique(codes, return_index=True)[1]], axis=1).tolist()
    return np.array([state.number(("stratum", *row)) for row in strata], dtype=np.intp)[codes]


def make_room(state: State, *names: str) -> None:
    """Give the named arrays (paths x words x ...) an entry for each word of the vocabulary."""
    for name in names:
        if state.paths[name].shape[1] < len(state.vocabulary):
            state.paths[name] = widen(state.paths[name], len(state.vocabulary), 1)


def _require_discrete(series: pd.Series, codes: IntArray, levels: list[Hashable]) -> None:
    if isinstance(series.dtype, pd.CategoricalDtype) or holds_exact_numbers(series):
        return
    fractional = np.array([isinstance(level, float) and not level.is_integer() for level in levels])
    if fractional.any():
        row = first_true(fractional[codes])
        found = f"is {levels[codes[row]]!r} at {name_row(series.index, row)}"
        label = plain(series.index[row])
    elif len(levels) == len(series) >= _IDENTIFIER_ROWS:
        found, label = "differs in every row", None
    else:
        return
    convert = either("astype('category')", "--text")
    raise InputError(
        f"{name_column(series.name)} {found}, so it does not look like a factor. Cut it into "
        f"bands{either(' with pandas.cut', '')}, leave it out of covariates, or, if these are its "
        f"levels, convert it with {convert}.",
        str(series.name),
        label,
    )
