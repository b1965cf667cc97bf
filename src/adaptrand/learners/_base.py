"""What a model asks of a learner."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import spell
from adaptrand.exceptions import InputError


class Learner(ABC):
    """An immutable description of how to predict outcomes from the past.

    This is the type of every built-in learner. To write your own, see :class:`Predictor`.

    Examples
    --------
    >>> import adaptrand as ar
    >>> isinstance(ar.learners.Linear(), ar.learners.Learner)
    True
    """

    #: Whether ``predict`` should be given the covariates as the user's own table.
    wants_frame: bool = False

    @abstractmethod
    def predict(
        self,
        exog: FloatArray | None,
        arm: IntArray,
        y: FloatArray,
        group_starts: IntArray,
        n_arms: int,
        frame: pd.DataFrame | None = None,
    ) -> FloatArray:
        """A new C-ordered N x K array, each group's rows made from earlier groups' outcomes only.

        Rows are in time order, and ``group_starts`` has T + 1 offsets. The caller overwrites
        the rows of the first group, which has no past.
        """

    def predict_paths(
        self,
        exog: FloatArray | None,
        arm: IntArray,
        y: FloatArray,
        group_starts: IntArray,
        n_arms: int,
        frame: pd.DataFrame | None = None,
    ) -> FloatArray:
        """The same, where ``arm`` and ``y`` have a leading axis of replications."""
        made = np.empty((*y.shape, n_arms))
        for path in range(len(y)):
            made[path] = self.predict(exog, arm[path], y[path], group_starts, n_arms, frame=frame)
        return made


class LearnerState(Protocol):
    """What a learner remembers of the units so far. It can be pickled."""

    def run(
        self, exog: FloatArray | None, arm: IntArray, y: FloatArray, group_starts: IntArray
    ) -> FloatArray:
        """Predict and then learn these whole groups, whose offsets start again from 0."""


class ResumableLearner(Learner):
    """A learner that can be fed in chunks, with the same predictions however they are cut."""

    @abstractmethod
    def begin(self, n_arms: int, n_covariates: int) -> LearnerState:
        """The state before the first unit."""

    def predict(
        self,
        exog: FloatArray | None,
        arm: IntArray,
        y: FloatArray,
        group_starts: IntArray,
        n_arms: int,
        frame: pd.DataFrame | None = None,
    ) -> FloatArray:
        """The predictions of a new state that is given every unit as one chunk."""
        state = self.begin(n_arms, 0 if exog is None else exog.shape[1])
        return state.run(exog, arm, y, group_starts)


def needs_covariates(learner: str) -> InputError:
    remedy = f"Pass some, or use {spell('learner', 'mean')}."
    return InputError(f"{learner} needs covariates. {remedy}", "learner")
