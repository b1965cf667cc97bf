"""The checked record of an experiment, which everything behind the door trusts."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import name_row, plain, standardise_frame, standardise_labels


@dataclass(frozen=True, eq=False)
class Log:
    """Contiguous arrays in time order, with each group's rows adjacent."""

    y: FloatArray
    arm: IntArray  # positions in `arms`
    propensity: FloatArray  # of the arm received
    group_starts: IntArray  # T + 1 row offsets
    arms: tuple[Hashable, ...]
    grouped: bool = False
    weights: FloatArray | None = None
    exog: FloatArray | None = None
    probabilities: FloatArray | None = None  # N x K
    predictions: FloatArray | None = None  # N x K, as logged
    order: str = "rows"  # or "column" or "random": what set the time order
    ties_by_arm: bool = False  # rows that share a time come sorted by arm
    source: str = "table"  # or "column", "number", "shares" or "design": what gave the propensity
    replay_needs_ties: bool = True  # a design's replay could depend on the order of tied rows
    # The way back to what the user passed.
    rows: IntArray | None = None  # each row's position there; None if nothing moved
    index: pd.Index | None = None  # of all the rows there, dropped ones too
    group_labels: pd.Index | None = None
    exog_names: tuple[str, ...] = ()
    dropped: IntArray | None = None  # rows without an outcome, by arm

    @classmethod
    def from_arrays(
        cls,
        y: FloatArray,
        arm: IntArray,
        propensity: FloatArray,
        n_arms: int,
        group_starts: IntArray | None = None,
        **fields: Any,
    ) -> "Log":
        """A log of trusted arrays: nothing is checked or copied."""
        starts = np.arange(len(y) + 1) if group_starts is None else group_starts
        grouped = group_starts is not None
        return cls(y, arm, propensity, starts, tuple(range(n_arms)), grouped, **fields)

    @property
    def n_arms(self) -> int:
        return len(self.arms)

    def group_weights(self) -> FloatArray:
        """Each group's total weight: its size, if units have no weights."""
        if self.weights is None:
            return np.diff(self.group_starts).astype(np.float64)
        return np.add.reduceat(self.weights, self.group_starts[:-1])

    def every_probability(self) -> FloatArray | None:
        """N x K, as logged or, with two arms, from the received arm's. Otherwise ``None``."""
        if self.probabilities is not None or self.n_arms != 2:
            return self.probabilities
        received = self.propensity[:, None]
        return np.where(self.arm[:, None] == [0, 1], received, 1 - received)

    def weighted(self, values: FloatArray) -> FloatArray:
        return values if self.weights is None else values * self.weights

    def group_totals(self, values: FloatArray) -> FloatArray:
        """Sums over each group's rows; without groups, ``values`` itself."""
        return np.add.reduceat(values, self.group_starts[:-1]) if self.grouped else values

    def residuals(self, predictions: FloatArray | None) -> FloatArray:
        """Each outcome less its prediction for the arm received."""
        if predictions is None:
            return self.y
        return self.y - predictions.take(np.arange(0, predictions.size, self.n_arms) + self.arm)

    def weighted_residuals(self, predictions: FloatArray | None) -> FloatArray:
        return self.weighted(self.residuals(predictions) / self.propensity)

    def arm_counts(self) -> IntArray:
        """The number of units of positive weight in each arm."""
        arm = self.arm if self.weights is None else self.arm[self.weights > 0]
        return np.bincount(arm, minlength=self.n_arms)

    def is_clustered(self) -> bool:
        """Whether there are several groups, and each lies wholly in one arm."""
        firsts = self.arm[self.group_starts[:-1]]
        whole = np.array_equal(firsts.repeat(np.diff(self.group_starts)), self.arm)
        return self.grouped and len(firsts) > 1 and whole

    def name_row(self, row: int) -> str:
        position = row if self.rows is None else int(self.rows[row])
        return f"row {position}" if self.index is None else name_row(self.index, position)

    def name_group(self, group: int) -> str:
        first = self.name_row(int(self.group_starts[group]))
        if self.group_labels is None:
            return f"the group at {first}"
        return f"group {plain(self.group_labels[group])!r} (first at {first})"

    def scores(self, predictions: FloatArray | None) -> FloatArray:
        """Every unit's score for every arm, N x K."""
        shape = (len(self.y), self.n_arms)
        scores = np.zeros(shape) if predictions is None else predictions.copy()
        received = np.arange(len(self.y)), self.arm
        scores[received] += (self.y - scores[received]) / self.propensity
        return scores

    def exog_frame(self, given: pd.DataFrame | None) -> pd.DataFrame:
        """The user's table of covariates in time order or, without it, ``exog`` with its names."""
        if given is None:
            return pd.DataFrame(self.exog, columns=list(self.exog_names))
        given = standardise_frame(given, standardise_labels)
        return (given if self.rows is None else given.iloc[self.rows]).reset_index(drop=True)

    def frame(self, values: FloatArray) -> pd.DataFrame:
        """An N x K table in the user's row order, under the user's index."""
        index = self.index
        if self.rows is not None:
            back = np.argsort(self.rows)
            values = values[back]
            index = None if index is None else index[self.rows[back]]
        columns = pd.Index(self.arms, tupleize_cols=False)
        return pd.DataFrame(values, index=index, columns=columns, copy=True)
