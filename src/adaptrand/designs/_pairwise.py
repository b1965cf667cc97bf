"""Pairwise sequential randomization."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from adaptrand._kernels.listed import with_ties
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import called, either, number_in, plain
from adaptrand.designs import _balance
from adaptrand.designs._protocol import (
    Branches,
    Draw,
    Schedule,
    State,
    Step,
    Uniforms,
    Units,
    choose,
)
from adaptrand.designs._walk import require_few_paths
from adaptrand.exceptions import ImpossibleAssignmentError, InputError

# Row z holds a pair's arms when its first unit gets arm z.
_ORDERINGS = np.array([[0, 1], [1, 0]], dtype=np.intp)


@dataclass(frozen=True, kw_only=True)
class PairwiseSequential(_balance.BalancingDesign):
    """Split each pair between two arms, favouring the ordering that balances better.

    Balance is the Mahalanobis distance between the arms' covariate means over all units so far,
    the pair included. Consecutive rows are paired, unless ``groups`` gives the pairs. A tie, or
    a unit with no partner, gets a fair coin.

    Parameters
    ----------
    q : float, default 0.75
        The probability of the ordering with the smaller distance.
    arms : sequence, default (0, 1)
        The two arms' labels.
    covariates : sequence of str, optional
        The columns of ``exog`` to balance, all by default. Text and categorical columns are
        balanced level by level.

    Examples
    --------
    >>> import adaptrand as ar
    >>> design = ar.designs.PairwiseSequential()
    >>> design.propensities([0, 1, 1, 0, 1], [30, 50, 35, 60, 44])["p_1"].tolist()
    [0.5, 0.5, 0.75, 0.25, 0.5]
    """

    q: float = 0.75

    _joint = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.arms) != 2:
            raise InputError(
                f"PairwiseSequential takes two arms, not {len(self.arms)}. For more, use "
                "SequentialRerandomization.",
                "arms",
            )
        why = (
            "At 1 the other ordering would have probability 0, which breaks positivity, and "
            "below 0.5 the coin would favour imbalance."
        )
        self._set(q=number_in(self.q, "q", "[0.5, 1)", why))

    def _partition(self, state: State, units: Units) -> tuple[IntArray, pd.Index]:
        if units.group is not None:
            return super()._partition(state, units)
        pair = np.arange(len(units.covariates)) // 2
        return pair, pd.RangeIndex(state.n_steps, state.n_steps + int(pair[-1]) + 1)

    def _check_steps(self, steps: Schedule) -> None:
        for step in steps:
            if len(step.rows) > 2:
                raise InputError(
                    f"Group {plain(step.label)!r} has {len(step.rows)} units, but "
                    f"PairwiseSequential takes pairs. Leave {called('groups')} out to pair "
                    "consecutive rows, or use SequentialRerandomization.",
                    "groups",
                    step.first_label,
                )

    def _marginals(self, state: State, step: Step) -> FloatArray:
        """Paths x units x arms. The first unit's law is that of the orderings."""
        if len(step.rows) == 1:
            return np.full((state.n_paths, 1, 2), 0.5)
        pair, carried = _balance.whiten(state, step.features)
        # Whitened covariates sum to 0 over both arms, so the first arm's sum gives the distance.
        sums = carried[:, :1] + pair
        scale = (1 / (state.paths["counts"] + 1)).sum(axis=1, keepdims=True)
        distance = (sums * sums).sum(axis=2) * scale
        cut = np.array([with_ties(least) for least in distance.min(axis=1).tolist()])
        best = distance <= cut[:, None]
        law = np.where(best.all(axis=1, keepdims=True), 0.5, np.where(best, self.q, 1 - self.q))
        return law[:, _ORDERINGS]

    def _draw(self, state: State, step: Step, uniforms: Uniforms) -> Draw:
        marginals = self._marginals(state, step)
        first = choose(marginals[:, 0], uniforms(1)[:, 0])
        return Draw(_ORDERINGS[first, : len(step.rows)], marginals)

    def _replay(self, state: State, step: Step, arm: IntArray) -> Draw:
        if len(arm) == 2 and arm[0] == arm[1]:
            pair = either(
                f"Rows {step.rows[0]} and {step.rows[1]}",
                f"The units at {step.name_row(0)} and {step.name_row(1)}",
            )
            raise ImpossibleAssignmentError(
                f"{pair} are a pair, but both have arm {self.arms[arm[0]]!r}. Check "
                f"{called('groups')} and the rows' order, and that no unit was left out.",
                "arm",
                step.first_label,
            )
        return Draw(arm[None], self._marginals(state, step))

    def _fewest_branches(self, step: Step) -> int:
        return 2

    def _branches(self, state: State, step: Step, max_paths: int) -> Branches:
        require_few_paths(2 * state.n_paths, max_paths)
        marginals, parent = self._marginals(state, step), np.arange(state.n_paths).repeat(2)
        arm = np.tile(_ORDERINGS[:, : len(step.rows)], (state.n_paths, 1))
        return Branches(parent, Draw(arm, marginals[parent]), marginals[:, 0].ravel())
