"""Neyman allocation: more units to the arms whose outcomes vary more."""

from dataclasses import dataclass

from adaptrand.designs._bandits.base import DEFAULT_FLOORS, Bandit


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

    @property
    def _rule(self) -> str:
        return "neyman"
