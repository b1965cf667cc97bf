"""Pairwise sequential randomization."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from adaptrand._kernels.sequential import pairwise
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import called, either, first_true, number_in, plain
from adaptrand.designs import _balance
from adaptrand.designs._protocol import (
    Branches,
    Draw,
    Histories,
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
class PairwiseSequential(_balance.BalancingLoop):
    r"""Split each pair between two arms, favouring the ordering that balances better.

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

    Notes
    -----
    Let :math:`\Sigma` be the covariates' covariance, and :math:`\bar x_0` and :math:`\bar x_1` the
    arms' means under an ordering. Probability :math:`q` goes to the ordering with the smaller

    .. math::

        M = (\bar x_1 - \bar x_0)^\top \Sigma^+ (\bar x_1 - \bar x_0).

    Examples
    --------
    >>> import adaptrand as ar
    >>> design = ar.designs.PairwiseSequential()
    >>> design.propensities([0, 1, 1, 0, 1], [30, 50, 35, 60, 44])["p_1"].tolist()
    [0.5, 0.5, 0.75, 0.25, 0.5]
    """

    q: float = 0.75

    _joint = _redraws_exactly = True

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

    @property
    def _multiple(self) -> int:
        return 2

    def _partition(self, state: State, units: Units) -> tuple[IntArray, pd.Index]:
        if units.group is not None:
            return super()._partition(state, units)
        pair = np.arange(len(units.covariates)) // 2
        return pair, pd.RangeIndex(state.n_steps, state.n_steps + int(pair[-1]) + 1)

    def _check_steps(self, steps: Schedule) -> None:
        if (too_large := steps.sizes > 2).any():
            step = steps[first_true(too_large)]
            raise InputError(
                f"Group {plain(step.label)!r} has {len(step.rows)} units, but "
                f"PairwiseSequential takes pairs. Leave {called('groups')} out to pair "
                "consecutive rows, or use SequentialRerandomization.",
                "groups",
                step.first_label,
            )

    def _uniforms_wanted(self, steps: Schedule) -> IntArray:
        return np.ones(len(steps), dtype=np.intp)

    def _loop(
        self,
        state: State,
        steps: Schedule,
        arm: IntArray,
        uniforms: FloatArray | None,
        outcomes: FloatArray | None,
    ) -> tuple[FloatArray, None]:
        past = state.n_units, state.shared, state.paths
        return pairwise(arm, uniforms, steps.features, steps.starts, *past, self.q), None

    def _run(
        self,
        state: State,
        steps: Schedule,
        source: Uniforms | IntArray,
        outcomes: FloatArray | None,
        progress: bool | None = None,
    ) -> Histories:
        if not isinstance(source, Uniforms):
            self._require_split(steps, source[steps.rows])
        return super()._run(state, steps, source, outcomes, progress)

    def _draw(self, state: State, step: Step, uniforms: Uniforms) -> Draw:
        marginals = self._look(state, step)
        first = choose(marginals[:, 0], uniforms(1)[:, 0])
        return Draw(_ORDERINGS[first, : len(step.rows)], marginals)

    def _replay(self, state: State, step: Step, arm: IntArray) -> Draw:
        self._require_split(Schedule.of(step), arm)
        return Draw(arm[None], self._look(state, step))

    def _require_split(self, steps: Schedule, arm: IntArray) -> None:
        first, last = arm[steps.starts[:-1]], arm[steps.starts[1:] - 1]
        if (together := (first == last) & (steps.sizes == 2)).any():
            step = steps[at := first_true(together)]
            pair = either(
                f"Rows {step.rows[0]} and {step.rows[1]}",
                f"The units at {step.name_row(0)} and {step.name_row(1)}",
            )
            raise ImpossibleAssignmentError(
                f"{pair} are a pair, but both have arm {self.arms[first[at]]!r}. Check "
                f"{called('groups')} and the rows' order, and that no unit was left out.",
                "arm",
                step.first_label,
            )

    def _fewest_branches(self, step: Step) -> int:
        return 2

    def _branches(self, state: State, step: Step, max_paths: int) -> Branches:
        require_few_paths(2 * state.n_paths, max_paths)
        marginals, parent = self._look(state, step), np.arange(state.n_paths).repeat(2)
        arm = np.tile(_ORDERINGS[:, : len(step.rows)], (state.n_paths, 1))
        return Branches(parent, Draw(arm, marginals[parent]), marginals[:, 0].ravel())
