"""A scenario from the user's own function."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, Table
from adaptrand._validation import (
    as_frame,
    input_error,
    match_columns,
    read_table,
    require_finite,
    whole_number,
)
from adaptrand.scenarios._base import Arms, Sample, Scenario

_UNITS_FOR_EFFECTS = 500_000
_CLEAR = 3  # standard errors


class Custom(Scenario):
    """Units that your own function draws, once for each replication.

    Parameters
    ----------
    function : callable
        From the number of units and a NumPy ``Generator``, to a row for each unit in order of
        arrival. That is an array with a column for each arm, or a frame or mapping with the outcome
        under arm ``b`` in the column ``b`` or ``y_b``. Its other columns are covariates, or the
        clusters that the design names.
    cluster_size : int, optional
        The number of units in each cluster, so that :func:`adaptrand.sample_size` asks for whole
        ones.

    Notes
    -----
    :func:`adaptrand.sample_size` estimates the effects from one draw of half a million units. One
    that is within three standard errors of 0 counts as no effect.

    Examples
    --------
    >>> import adaptrand as ar
    >>> def visits(n, rng):
    ...     return {"usual": rng.poisson(2, n), "new": rng.poisson(2.5, n)}
    >>> ar.scenarios.Custom(visits).draw(2, rng=1, arms=["usual", "new"])
       y_usual  y_new
    0      2.0    3.0
    1      2.0    4.0
    """

    def __init__(
        self,
        function: Callable[[int, np.random.Generator], Table],
        *,
        cluster_size: int | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must take n and a generator, but it is {function!r}.")
        self._function = function
        if cluster_size is not None:
            self._cluster_size = whole_number(cluster_size, "cluster_size")

    def __repr__(self) -> str:
        return f"<Custom scenario from {getattr(self._function, '__name__', 'a function')}>"

    def _one(
        self, arms: Arms, n: int, generator: np.random.Generator
    ) -> tuple[FloatArray, pd.DataFrame]:
        index = pd.RangeIndex(n)
        returned: Any = self._function(n, generator)
        if not hasattr(returned, "__len__"):
            raise TypeError(f"The scenario's function must return a table, not {returned!r}.")
        covariates = pd.DataFrame(index=index)
        if isinstance(returned, Mapping) or hasattr(returned, "columns"):
            frame = as_frame(returned, "outcomes").reset_index(drop=True)
            places = match_columns(list(frame.columns), arms, "y")
            covariates = frame.iloc[:, [j for j in range(frame.shape[1]) if j not in places]]
            returned = frame
        if len(returned) != n:
            raise input_error("function", f"returned {len(returned):,} rows for n={n:,}.")
        outcomes = read_table(returned, "outcomes", arms, index)
        require_finite(outcomes, "outcomes", index, "Give every unit an outcome under every arm.")
        return outcomes, covariates

    def _sample(self, arms: Arms, n: int, count: int, generator: np.random.Generator) -> Sample:
        drawn = [self._one(arms, n, generator) for _ in range(count)]
        _, covariates = drawn[0]
        return Sample(np.stack([outcomes for outcomes, _ in drawn]), covariates)

    def _effects(self, arms: Arms) -> FloatArray:
        size = self._cluster_size or 1
        n = size * math.ceil(_UNITS_FOR_EFFECTS / size)
        outcomes, _ = self._one(arms, n, np.random.default_rng(0))
        differences = outcomes - outcomes[:, :1]
        effects = differences.mean(axis=0)
        errors = differences.std(axis=0) / np.sqrt(n)
        return np.where(np.abs(effects) > _CLEAR * errors, effects, 0.0)

    def _scaled(self, arms: Arms, scale: float) -> Scenario:
        raise input_error(
            "n",
            "asks for the smallest detectable effect, and a Custom scenario's effect cannot be "
            "changed. Use another scenario, or simulate some effects of your own.",
        )

    def _is_drawn_alone(self, example: Sample) -> bool:
        return not example.covariates.columns.empty
