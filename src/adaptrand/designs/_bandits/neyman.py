"""Neyman allocation: more units to the arms whose outcomes vary more."""

from dataclasses import dataclass

from adaptrand._docstrings import borrows
from adaptrand.designs._bandits.base import DEFAULT_FLOORS, Bandit
from adaptrand.designs._bandits.greedy import EpsilonGreedy


@borrows(EpsilonGreedy)
@dataclass(frozen=True, kw_only=True)
class NeymanAllocation(Bandit):
    r"""Give more units to the arms whose outcomes have varied more so far.

    It aims at the shortest interval, not the best outcome. Each arm's variance is shrunk towards
    the pooled variance, by the weight of four outcomes. Until some arm's outcomes differ, the
    arms are equally likely. The outcome's origin and scale do not matter.

    Parameters
    ----------
    floor
        As in :class:`EpsilonGreedy`. Here t counts units from 1. By default ``0.1 / len(arms)``.
    arms, burn_in, floor_decay, batch, window, mix, covariates
        As in :class:`EpsilonGreedy`.

    Notes
    -----
    Arm :math:`z` has :math:`n_z` outcomes so far, with sample variance :math:`s_z^2`, and
    :math:`s^2` is the pooled variance. The arm's probability is

    .. math::

        e_t(z) \propto \sqrt{\frac{d_z s_z^2 + 4 s^2}{d_z + 4}}, \qquad d_z = \max(n_z - 1, 0).

    ``mix`` and then the floor are applied to these probabilities.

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
