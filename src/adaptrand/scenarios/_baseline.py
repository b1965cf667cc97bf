"""Invented covariates, and the score through which they bear on the outcome."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, Label
from adaptrand._validation import Named, column_names, input_error, is_sequence, whole_number

#: Normal covariates' number or names; or names with "normal", a number of levels, or the levels.
Covariates: TypeAlias = int | Sequence[str] | Mapping[str, str | int | Sequence[Label]]

_MAX_COVARIATES = 200
_MAX_LEVELS = 1000
_RESERVED = ("y", "arm", "group", "propensity", "cluster")
_POINTS_TO_A_UNIT = 50  # of the score, where its law is held on a grid


class Law(NamedTuple):
    values: FloatArray
    chances: FloatArray


def normal_law() -> Law:
    """By Gauss and Hermite's rule."""
    values, weights = np.polynomial.hermite_e.hermegauss(41)
    return Law(values, weights / weights.sum())


class Baseline:
    """Independent covariates, each of which adds equally to a score of variance 1."""

    def __init__(self, covariates: Covariates) -> None:
        if not isinstance(covariates, Mapping):
            covariates = dict.fromkeys(_read_names(covariates), "normal")
        if len(covariates) > _MAX_COVARIATES:
            raise input_error("covariates", f"has more than {_MAX_COVARIATES}, the limit.")
        #: Each one's levels, or None if it is normal.
        self.levels = {name: _read_levels(name, kind) for name, kind in covariates.items()}

    def draw(self, n: int, generator: np.random.Generator) -> tuple[pd.DataFrame, FloatArray]:
        """The covariates, and the score."""
        columns: dict[str, Any] = {}
        score = np.zeros(n)
        for name, levels in self.levels.items():
            if levels is None:
                columns[name] = generator.standard_normal(n)
                score += columns[name]
            else:
                codes = generator.integers(len(levels), size=n)
                columns[name] = pd.Categorical.from_codes(codes, levels)
                score += _steps(len(levels))[codes]
        return pd.DataFrame(columns, index=range(n)), score / np.sqrt(max(len(columns), 1))

    @cached_property
    def law(self) -> Law:
        """Of the score."""
        factors = [levels for levels in self.levels.values() if levels is not None]
        if not factors:
            return normal_law()
        values, chances = normal_law()
        values = values * np.sqrt(1 - len(factors) / len(self.levels))
        for levels in factors:
            sums = np.add.outer(values, _steps(len(levels)) / np.sqrt(len(self.levels))).ravel()
            shares = chances.repeat(len(levels)) / len(levels)
            # Sums that nearly agree are merged at their mean, so that the points stay few.
            _, point = np.unique(np.round(sums * _POINTS_TO_A_UNIT), return_inverse=True)
            chances = np.bincount(point, shares).astype(float)
            values = np.bincount(point, shares * sums) / chances
        return Law(values, chances)


def _steps(n_levels: int) -> FloatArray:
    """What each level adds: evenly spaced, with mean 0 and variance 1."""
    places = np.arange(n_levels)
    return np.asarray((places - places.mean()) / places.std())


def _read_names(covariates: Any) -> Sequence[Any]:
    if isinstance(covariates, Real):
        count = min(whole_number(covariates, "covariates", 0), _MAX_COVARIATES + 1)
        return [f"x{j + 1}" for j in range(count)]
    return column_names(covariates, "covariates") or ()


def _read_levels(name: object, kind: Any) -> list[Hashable] | None:
    if not isinstance(name, str) or name in _RESERVED:
        raise input_error("covariates", f"cannot have the name {name!r}. Choose another, as text.")
    if isinstance(kind, str) and kind == "normal":
        return None
    subject = Named.of("covariates", f"The covariate {name!r}")
    if isinstance(kind, Integral) and not isinstance(kind, bool):
        kind = range(1, min(int(kind), _MAX_LEVELS + 1) + 1)
    levels = list(kind) if is_sequence(kind) else []
    if not 2 <= len(set(levels)) == len(levels) <= _MAX_LEVELS:
        forms = f"'normal', a number of levels from 2 to {_MAX_LEVELS:,}, or a list of levels"
        raise input_error(subject, f"must be {forms}.")
    return levels
