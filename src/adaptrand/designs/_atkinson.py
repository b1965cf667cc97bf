"""Atkinson's D_A-optimal biased coin."""

from dataclasses import dataclass

import numpy as np

from adaptrand._kernels.sequential import atkinson
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import number_in
from adaptrand.designs import _balance
from adaptrand.designs._independent import SequentialDesign
from adaptrand.designs._loop import rehearsal
from adaptrand.designs._protocol import Schedule, State, Step
from adaptrand.exceptions import InputError


@dataclass(frozen=True, kw_only=True)
class Atkinson(SequentialDesign, _balance.BalancingLoop):
    r"""Balance continuous covariates as units arrive one by one, with Atkinson's biased coin.

    It favours the arm that most reduces the variance of the effect in a linear model.

    Parameters
    ----------
    floor : float, default 0.05
        The least probability of either arm. The formula alone gives 0 where h is -1 or 1.
    arms : sequence, default (0, 1)
        The two arms' labels.
    covariates : sequence of str, optional
        The columns of ``exog`` to use, all by default. Text and categorical columns enter
        level by level.

    Notes
    -----
    Code the two arms as -1 and 1, regress the earlier units' codes on their covariates with an
    intercept, and let :math:`h` be the prediction for the new unit. Before the floor, the second
    arm has probability

    .. math::

        e = \frac{(1 - h)^2}{(1 - h)^2 + (1 + h)^2}.

    Where the earlier units do not determine :math:`h` (the first few units, or a new level), the
    coin is fair. Shifting or rescaling a covariate changes nothing.

    Examples
    --------
    >>> import adaptrand as ar
    >>> ar.designs.Atkinson().propensities([0, 1, 0], [20, 60, 30])["p_1"].round(2).tolist()
    [0.5, 0.5, 0.9]
    """

    floor: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.arms) != 2:
            raise InputError(
                f"Atkinson takes two arms, not {len(self.arms)}. For more, use PocockSimon or "
                "SequentialRerandomization.",
                "arms",
            )
        why = "Without a floor an arm can have probability 0, which breaks positivity."
        self._set(floor=number_in(self.floor, "floor", "(0, 0.5]", why))

    def _loop(
        self,
        state: State,
        steps: Schedule,
        arm: IntArray,
        uniforms: FloatArray | None,
        outcomes: FloatArray | None,
    ) -> tuple[FloatArray, None]:
        law, _, _ = self._toss(state, steps.features, arm, uniforms)
        return law, None

    def _toss(
        self, state: State, features: FloatArray, arm: IntArray, uniforms: FloatArray | None
    ) -> tuple[FloatArray, float, float]:
        """The marginals; and the last unit's h and its slack, which is 1 less its leverage."""
        past = state.n_units, state.shared, state.paths
        return atkinson(arm, uniforms, features, *past, self.floor)

    def _rounding_error(self, state: State, step: Step) -> float:
        scratch, arm = rehearsal(state, step)
        _, h, slack = self._toss(scratch, step.features, arm, None)
        if not slack:
            return 0.0
        # The probability is 1/2 + h / (1 + h^2), and h is a ratio with the slack below.
        error = _balance.whitening_error(state, step.features) * (np.sqrt(state.n_units) + abs(h))
        return float(error / slack / (1 + h * h))
