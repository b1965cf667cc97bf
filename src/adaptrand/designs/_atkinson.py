"""Atkinson's D_A-optimal biased coin."""

from dataclasses import dataclass

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._validation import number_in
from adaptrand.designs import _balance
from adaptrand.designs._independent import SequentialDesign
from adaptrand.designs._protocol import State, Step
from adaptrand.exceptions import InputError

# A leverage this close to 1 means that the unit lies outside the span of the earlier ones.
_OUTSIDE_SPAN = 1e-8


@dataclass(frozen=True, kw_only=True)
class Atkinson(_balance.BalancingDesign, SequentialDesign):
    """Favour the arm that most reduces the variance of the effect in a linear model.

    Code the two arms as -1 and 1, regress the earlier units' codes on their covariates with an
    intercept, and let h be the prediction for the new unit. The second arm has probability
    ``(1 - h)**2 / ((1 - h)**2 + (1 + h)**2)``. Where the earlier units do not determine h (the
    first few units, or a new level), the coin is fair. Shifting or rescaling a covariate changes
    nothing.

    Parameters
    ----------
    floor : float, default 0.05
        The least probability of either arm. The formula alone gives 0 where h is -1 or 1.
    arms : sequence, default (0, 1)
        The two arms' labels.
    covariates : sequence of str, optional
        The columns of ``exog`` to use, all by default. Text and categorical columns enter
        level by level.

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

    def _predicted_code(self, state: State, step: Step) -> FloatArray:
        """h on each path, by leaving the new unit out of a fit that includes it with code 0."""
        seen = state.n_units
        if not seen:
            return np.zeros(state.n_paths)
        (unit,), carried = _balance.whiten(state, step.features)
        leverage = 1 / (seen + 1) + unit @ unit / seen
        if leverage > 1 - _OUTSIDE_SPAN:
            return np.zeros(state.n_paths)
        by_arm = state.paths["counts"] / (seen + 1) + (carried * unit).sum(axis=2) / seen
        return np.asarray((by_arm[:, 1] - by_arm[:, 0]) / (1 - leverage))

    def _probabilities(self, state: State, step: Step) -> FloatArray:
        h = self._predicted_code(state, step)[:, None, None]
        return np.clip(0.5 + h / (1 + h * h) * np.array([1, -1]), self.floor, 1 - self.floor)

    def _rounding_error(self, state: State, step: Step) -> float:
        if not (seen := state.n_units):
            return 0.0
        (unit,), _ = _balance.whiten(state, step.features)
        slack = 1 - 1 / (seen + 1) - unit @ unit / seen  # one less the unit's leverage
        if slack < _OUTSIDE_SPAN:
            return 0.0
        # The probability is 1/2 + h / (1 + h^2), and h is a ratio with the slack below.
        h = abs(self._predicted_code(state, step)[0])
        error = _balance.whitening_error(state, step.features) * (np.sqrt(seen) + h) / slack
        return float(error / (1 + h * h))
