"""Complete randomization, of all units or within groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptrand._typing import IntArray
from adaptrand._validation import allocation_ratio, either, spell
from adaptrand.designs import _allocation
from adaptrand.designs._protocol import Branches, Draw, Schedule, State, Step, Uniforms, Weights
from adaptrand.designs._stepwise import StepwiseDesign
from adaptrand.designs._walk import require_few_paths
from adaptrand.exceptions import InputError

# A ratio in larger numbers than this, such as 1 to 1.41, is not meant to be met exactly.
_MOST_PER_ARM = 5


@dataclass(frozen=True, kw_only=True)
class CompleteRandomization(StepwiseDesign):
    r"""Fix the number of units in each arm, and draw uniformly among such assignments.

    With ``groups``, each group is randomized on its own.

    Parameters
    ----------
    ratio : sequence or mapping, optional
        The allocation ratio, equal by default. Where it does not divide a group, the arm counts
        are rounded at random so that their expectations are exact.
    arms : sequence, default (0, 1)
        The arms' labels.
    covariates : None
        Refused: this design uses no covariates. Pass strata as ``groups``.

    Notes
    -----
    With :math:`n_z` of a group's :math:`n` units in arm :math:`z`, each assignment :math:`a` has

    .. math::

        P(a) = \frac{n_1! \cdots n_K!}{n!}.

    A unit's propensity is its arm's share of the ratio.

    Examples
    --------
    >>> import adaptrand as ar
    >>> plan = ar.designs.CompleteRandomization(ratio=(1, 2)).assign(n=9, rng=1)
    >>> int(plan["arm"].sum())
    6
    """

    ratio: Weights | None = None

    _joint = True
    _reads_history = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.covariates is not None:
            raise InputError(
                "CompleteRandomization uses no covariates. To randomize within strata, pass "
                f"them {either('to assign ', '')}as {spell('groups')}, or use PermutedBlocks.",
                "covariates",
            )
        self._set(ratio=allocation_ratio(self.ratio, tuple(self.arms)))

    @property
    def _multiple(self) -> int:
        least = sum(_allocation.lowest_terms(self._ratio))
        return least if least <= _MOST_PER_ARM * len(self.arms) else 1

    def _with_marginals(self, arm: IntArray) -> Draw:
        shares = np.divide(self._ratio, sum(self._ratio))
        return Draw(arm, np.broadcast_to(shares, (*arm.shape, len(shares))))

    def _check_steps(self, steps: Schedule) -> None:
        for size in set(steps.sizes.tolist()):
            _allocation.roundings(size, self._ratio)

    def _draw(self, state: State, step: Step, uniforms: Uniforms) -> Draw:
        size = len(step.rows)
        rounding = _allocation.choose_rounding(size, self._ratio, uniforms(1)[:, 0])
        arm = _allocation.shuffled_arms(self._ratio, rounding, uniforms(size))
        return self._with_marginals(arm)

    def _replay(self, state: State, step: Step, arm: IntArray) -> Draw:
        _allocation.replayed_counts(step, arm, self._ratio)
        return self._with_marginals(arm[None])

    def _fewest_branches(self, step: Step) -> int:
        return _allocation.n_complete(len(step.rows), self._ratio)

    def _branches(self, state: State, step: Step, max_paths: int) -> Branches:
        require_few_paths(state.n_paths * self._fewest_branches(step), max_paths)
        arm, chance = _allocation.complete_law(len(step.rows), self._ratio)
        parent = np.arange(state.n_paths).repeat(len(arm))
        draw = self._with_marginals(np.tile(arm, (state.n_paths, 1)))
        return Branches(parent, draw, np.tile(chance, state.n_paths))
