"""Neyman allocation: more units to the arms whose outcomes vary more."""

from dataclasses import dataclass

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.designs._bandits.base import DEFAULT_FLOORS, Bandit
from adaptrand.designs._bandits.memory import Memory, MomentMemory, moments
from adaptrand.designs._protocol import State

# Each arm's variance starts from this many outcomes' worth of the pooled variance, so that a few
# outcomes that happen to be alike cannot starve it.
_POOLED_WEIGHT = 4


@dataclass(frozen=True, kw_only=True)
class NeymanAllocation(Bandit):
    """Each arm in proportion to the standard deviation of its outcomes so far.

    It aims at the shortest interval, not the best outcome. Each arm's variance is shrunk towards
    the pooled variance, by the weight of four outcomes. Until some arm's outcomes differ, the
    arms are equally likely. The outcome's origin and scale do not matter.

    Parameters
    ----------
    floor : float, optional
        The least probability is ``floor * t**-floor_decay``. By default ``0.1 / len(arms)``.
    arms, burn_in, floor_decay, batch, window, mix
        As in :class:`EpsilonGreedy`.

    Examples
    --------
    >>> from adaptrand.designs import NeymanAllocation
    >>> design = NeymanAllocation(burn_in=4)
    >>> design.propensities([0, 1, 0, 1, 1], endog=[1, 0, 2, 9, 4]).round(3).tail(2)
         p_0    p_1
    3  0.500  0.500
    4  0.451  0.549
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._refuse_covariates()

    def _default_floor(self) -> float:
        return DEFAULT_FLOORS / len(self.arms)

    def _memory(self, state: State) -> Memory:
        if self.window is None:
            return MomentMemory(state, self._summarise, len(self.arms))
        return super()._memory(state)

    def _summarise(self, features: FloatArray, member: FloatArray, y: FloatArray) -> FloatArray:
        return moments(member, y)

    def _rule(self, totals: FloatArray, features: FloatArray, t: FloatArray) -> FloatArray:
        freedom, squares = np.maximum(totals[..., 0] - 1, 0), totals[..., 2]
        all_freedom = np.maximum(freedom.sum(axis=1, keepdims=True), 1)
        pooled = squares.sum(axis=1, keepdims=True) / all_freedom
        relative = squares / np.where(pooled > 0, pooled, 1)
        sd = np.sqrt((relative + _POOLED_WEIGHT) / (freedom + _POOLED_WEIGHT))
        sd = np.where(pooled > 0, sd, 1)
        return np.asarray(sd / sd.sum(axis=1, keepdims=True))[:, None]
