"""The epsilon-greedy rule."""

from dataclasses import dataclass

from adaptrand._typing import FloatArray
from adaptrand._validation import number_in, spell
from adaptrand.designs._bandits.base import Bandit
from adaptrand.exceptions import InputError


@dataclass(frozen=True, kw_only=True)
class EpsilonGreedy(Bandit):
    r"""A bandit that mostly gives the arm with the largest sample mean, and otherwise any arm.

    Parameters
    ----------
    epsilon : float, default 0.1
        The chance of a uniform arm. With ``decay`` it may exceed 1, as long as every arm's
        probability at the first adaptive unit is strictly between 0 and 1.
    decay : float, default 0
        The power of t by which exploration falls.
    burn_in : int, default 0
        The number of first units that get equal probabilities.
    floor : float, optional
        The least probability is ``floor * t**-floor_decay``. Arms below it are raised to it, and
        the others are scaled down by a common factor.
    floor_decay : float, default 0
        The power of t by which the floor falls.
    batch : int, default 1
        Outcomes are read once in this many units. Or pass ``groups`` as the batches.
    window : int, optional
        Use the outcomes of only this many latest units.
    mix : float, default 0
        The share assigned uniformly: the rule's p becomes ``mix / K + (1 - mix) * p``, before
        the floor.
    arms : sequence, default (0, 1)
        The arms' labels.
    covariates : None
        Refused: this design uses no covariates.

    Notes
    -----
    At unit :math:`t`, counted from 1, let :math:`B` be the best of the :math:`K` arms. Arms with no
    outcome yet count as the best. Arm :math:`z` has probability

    .. math::

        e_t(z) = \frac{\epsilon_t}{K} + (1 - \epsilon_t) \frac{1\{z \in B\}}{|B|}, \qquad
        \epsilon_t = \text{epsilon} \cdot t^{-\text{decay}}.

    ``mix`` and then the floor are applied to these probabilities.

    Examples
    --------
    >>> from adaptrand.designs import EpsilonGreedy
    >>> design = EpsilonGreedy(epsilon=0.2, burn_in=2)
    >>> design.propensities([0, 1, 1], endog=[3.0, 5.0, 4.0])
       p_0  p_1
    0  0.5  0.5
    1  0.5  0.5
    2  0.1  0.9
    """

    epsilon: float = 0.1
    decay: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._refuse_covariates()
        self._set(decay=number_in(self.decay, "decay", "[0, inf)"))
        interval = "[0, inf)" if self.decay else "[0, 1]"
        self._set(epsilon=number_in(self.epsilon, "epsilon", interval, "It is a probability."))
        if self.epsilon == 0 and not (self.floor or self.mix):
            raise InputError(
                f"{spell('epsilon', 0)} gives every arm but the best probability 0, so their means "
                "cannot be estimated. Pass a positive epsilon or floor.",
                "epsilon",
            )
        n_arms, first = len(self.arms), self.burn_in + 1
        best = 1 - self.epsilon * first**-self.decay * (n_arms - 1) / n_arms
        if best < 1e-15:
            raise InputError(
                f"epsilon={self.epsilon:g} with decay={self.decay:g} gives the best arm "
                f"probability {best:.3g} at unit {first}, the first adaptive one, but every arm "
                "needs a positive probability. Lower epsilon or lengthen burn_in.",
                "epsilon",
            )

    @property
    def _rule(self) -> str:
        return "greedy"

    def _epsilon(self, t: FloatArray) -> FloatArray:
        return self.epsilon * t**-self.decay
