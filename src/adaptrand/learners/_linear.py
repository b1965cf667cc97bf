"""The default learner when there are covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from adaptrand._kernels.running_linear import LinearState, run_paths
from adaptrand._kernels.running_mean import check_rows
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import either, spell
from adaptrand.exceptions import InputError
from adaptrand.learners._base import LearnerState, ResumableLearner, needs_covariates
from adaptrand.learners._window import (
    Window,
    check_window,
    describe_window,
    oldest_visible,
    renewal_gap,
)

MAX_COVARIATES = 2000
# Paths are fitted side by side only if they are several, and the call is too short to need Ctrl-C.
_FEWEST_PATHS, _MOST_IN_LANES = 4, 30


@dataclass(frozen=True)
class Linear(ResumableLearner):
    """A running ridge regression in each arm; ``learner="linear"``, the default with covariates.

    The slopes are scaled by a factor in [0, 1] that reflects how well they have predicted so far,
    so useless covariates cost little. Covariates need no centring or scaling, and may be constant,
    collinear or more numerous than the units, up to 2,000 of them.

    Parameters
    ----------
    window : int or Window, optional
        Use only units among this many of the latest, counted over all arms. Each prediction
        comes from a regression begun in the oldest quarter of its window.

    Examples
    --------
    >>> import adaptrand as ar
    >>> print(ar.learners.Linear(window=500))
    running ridge regression for each arm within the last 500 units
    """

    window: int | Window | None = None

    def __post_init__(self) -> None:
        check_window(self.window)

    def __str__(self) -> str:
        return f"running ridge regression for each arm{describe_window(self.window)}"

    def begin(self, n_arms: int, n_covariates: int) -> LearnerState:
        if n_covariates == 0:
            raise needs_covariates(spell("learner", "linear"))
        require_few_covariates("linear", n_covariates)
        if self.window is None:
            return LinearState(n_arms, n_covariates)
        return _Staggered(n_arms, n_covariates, self.window)

    def predict_paths(
        self,
        exog: FloatArray | None,
        arm: IntArray,
        y: FloatArray,
        group_starts: IntArray,
        n_arms: int,
        frame: pd.DataFrame | None = None,
    ) -> FloatArray:
        together = self.window is None and len(y) >= _FEWEST_PATHS
        if together and exog is not None and 0 < exog.shape[1] <= _MOST_IN_LANES:
            arm, y = np.ascontiguousarray(arm), np.ascontiguousarray(y)
            made, fragile = run_paths(exog, arm, y, group_starts, n_arms)
            for path in fragile:
                made[path] = self.predict(exog, arm[path], y[path], group_starts, n_arms)
            return made
        return super().predict_paths(exog, arm, y, group_starts, n_arms, frame)


def require_few_covariates(learner: str, n_covariates: int) -> None:
    """Refuse more than the running regressions take, on behalf of the learner of this name."""
    if n_covariates > MAX_COVARIATES:
        raise InputError(
            f"{spell('learner', learner)} takes at most {MAX_COVARIATES} covariates, not "
            f"{n_covariates}. Each level of a text column counts as one: leave out any "
            f"identifier{either(', or pass a scikit-learn estimator as learner', '')}.",
            "learner",
        )


class _Staggered:
    """Regressions begun at intervals; a group is served by the oldest begun within its window.

    Subtracting old units from one regression would leave their trace in its shrinkage factor.
    """

    def __init__(self, n_arms: int, n_covariates: int, window: int | Window) -> None:
        self._n_arms, self._n_covariates, self._window = n_arms, n_covariates, window
        self._n_past = self._next_origin = 0
        self._live: dict[int, LearnerState] = {}

    def run(
        self, exog: FloatArray | None, arm: IntArray, y: FloatArray, group_starts: IntArray
    ) -> FloatArray:
        check_rows(arm, y, group_starts, self._n_arms)
        if exog is None:
            raise ValueError("exog must have a row for each unit.")
        oldest = oldest_visible(self._window, group_starts + self._n_past)
        origins = list(self._live)
        while self._next_origin < self._n_past + len(y):
            origins.append(self._next_origin)
            self._next_origin += renewal_gap(self._window, self._next_origin)

        predictions, served = np.empty((len(y), self._n_arms)), 0
        for origin in origins:
            state = self._live.pop(origin, None) or LinearState(self._n_arms, self._n_covariates)
            expiry = int(np.searchsorted(oldest, origin, side="right"))
            outlives_chunk = expiry == len(group_starts)
            first, end = (
                max(origin - self._n_past, 0),
                group_starts[-1 if outlives_chunk else expiry],
            )
            if end <= served and not outlives_chunk:
                continue
            inner = group_starts[np.searchsorted(group_starts, first, side="right") : expiry + 1]
            rows = slice(first, end)
            own = state.run(exog[rows], arm[rows], y[rows], np.append(first, inner) - first)
            predictions[served:end] = own[served - first :]
            served = end
            if outlives_chunk:
                self._live[origin] = state
        self._n_past += len(y)
        return predictions
