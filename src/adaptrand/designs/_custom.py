"""A design from the user's own rule."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import standardise_frame, standardise_labels
from adaptrand.designs._independent import SequentialDesign
from adaptrand.designs._protocol import Draw, State, Step
from adaptrand.exceptions import InputError


class History:
    """What the rule of a :class:`Custom` design knows when a unit arrives.

    Attributes
    ----------
    t : int
        The number of earlier units.
    arm : ndarray
        Their arms' labels.
    """

    def __init__(self, state: State, path: int) -> None:
        self._state, self._path = state, path
        self.t = state.n_units
        self.arm = self._past("arm")

    def _past(self, name: str) -> NDArray[Any]:
        past = self._state.paths[name][self._path, : self.t]
        past.flags.writeable = False
        return past

    @property
    def endog(self) -> FloatArray:
        """The earlier units' outcomes, with NaN where one is missing."""
        if self.t and "learnt" not in self._state.shared:
            raise ValueError(
                "The rule reads history.endog, but there are no outcomes. Pass outcomes= to "
                "assign, or endog= to propensities."
            )
        return self._past("y")

    @property
    def exog(self) -> pd.DataFrame:
        """The earlier units' covariates."""
        return self._covariates().iloc[: self.t]

    @property
    def x(self) -> pd.Series:
        """The arriving unit's covariates."""
        return self._covariates().iloc[self.t]

    def _covariates(self) -> pd.DataFrame:
        covariates: pd.DataFrame = self._state.shared["covariates"].item()["frame"]
        if covariates.columns.empty:
            raise ValueError(
                "The rule reads covariates, but there are none. Pass exog, or design_exog= to a "
                "model."
            )
        return covariates


@dataclass(frozen=True)
class Custom(SequentialDesign):
    """Assign each unit with the probabilities that your own function gives.

    Parameters
    ----------
    rule : callable
        Takes a :class:`History` and returns each arm's probability, as a sequence or a mapping;
        with two arms, one number is the second arm's. It must depend on the history alone.
    arms, covariates
        As in :class:`Design`.

    Examples
    --------
    >>> import adaptrand as ar
    >>> urn = ar.designs.Custom(lambda h: (1 + (h.arm == 0).sum()) / (2 + h.t))
    >>> urn.propensities([0, 0, 1])["p_1"].round(2).tolist()
    [0.5, 0.67, 0.75]
    """

    rule: Callable[[History], Any] = field()

    _learns = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.rule):
            raise TypeError(f"rule must be a function of the history, not {self.rule!r}.")

    @property
    def _takes_exog(self) -> bool:
        return True

    def _paths_at_once(self, steps: Sequence[Step]) -> int:
        return 25

    def _encode(self, state: State, covariates: pd.DataFrame) -> NDArray[Any]:
        # The rule may read all of the past, so this state is the history itself.
        shape = (state.n_paths, len(covariates))
        covariates = standardise_frame(covariates, standardise_labels)
        state.shared["covariates"] = np.array({"frame": covariates})
        state.shared["labels"] = pd.Index(self.arms, tupleize_cols=False).to_numpy()
        state.paths["arm"] = np.empty(shape, dtype=state.shared["labels"].dtype)
        state.paths["y"] = np.full(shape, np.nan)
        return super()._encode(state, covariates)

    def _probabilities(self, state: State, step: Step) -> FloatArray:
        laws = [self._read(self.rule(History(state, path)), step) for path in range(state.n_paths)]
        return np.array(laws)[:, None]

    def _read(self, given: Any, step: Step) -> FloatArray:
        values: Any = given
        if isinstance(given, Mapping | pd.Series):
            by_arm: dict[Hashable, Any] = dict(given)
            values = [by_arm[a] for a in self.arms] if set(by_arm) == set(self.arms) else []
        elif isinstance(given, Real):
            values = [1 - float(given), given]
        try:
            law = np.array(values, dtype=float)
        except (TypeError, ValueError):
            law = np.empty(0)
        if law.shape != (len(self.arms),):
            problem = f"Return a probability for each of the arms {list(self.arms)}."
        elif not ((law > 0) & (law < 1)).all():
            problem = "Every arm needs a probability above 0 and below 1, or IPW is biased."
        elif abs(law.sum() - 1) > 1e-9:
            problem = "The probabilities must sum to 1."
        else:
            return law
        raise InputError(
            f"rule returned {given!r} at {step.name_row()}. {problem}", "rule", step.first_label
        )

    def _advance(self, state: State, step: Step, draw: Draw) -> None:
        state.paths["arm"][:, state.n_units] = state.shared["labels"][draw.arm[:, 0]]

    def _learn(
        self,
        state: State,
        times: IntArray,
        features: NDArray[Any],
        arm: IntArray,
        y: FloatArray,
        previous: FloatArray | None = None,
    ) -> None:
        state.paths["y"][:, times] = y
        state.shared["learnt"] = np.array(True)
