"""Users' own learners."""

from copy import deepcopy
from dataclasses import KW_ONLY, dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from adaptrand._docstrings import borrows
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import first_true
from adaptrand.learners._base import Learner
from adaptrand.learners._schedule import check_schedule, describe_schedule, stages, with_progress
from adaptrand.learners._sklearn import Sklearn
from adaptrand.learners._window import Window, check_window, describe_window


@runtime_checkable
class Predictor(Protocol):
    """The one method that an object needs in order to be passed as ``learner=``.

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> from types import SimpleNamespace
    >>> zero = SimpleNamespace(predict_arms=lambda x, arm, y, new, k: np.zeros((len(new), k)))
    >>> model = ar.AIPW([1.0, 4.0, 2.0, 5.0], [0, 1, 0, 1], 0.5, learner=zero, start=0)
    >>> model.fit(use_t=True).params.round(6).tolist()
    [3.0]
    """

    def predict_arms(
        self, exog: FloatArray, arm: IntArray, endog: FloatArray, new_exog: FloatArray, n_arms: int
    ) -> ArrayLike:
        """Predict every arm's outcome for new units.

        Parameters
        ----------
        exog, arm, endog : ndarray
            Copies of the covariates, arms and outcomes of one or more earlier units, in time
            order. An arm is its position in the model's ``arms``; some may not have occurred.
        new_exog : ndarray
            The covariates of the units to predict. Without covariates it has no columns.
        n_arms : int
            The number of arms.

        Returns
        -------
        array_like
            Finite numbers, a row for each row of ``new_exog`` and a column for each arm.
        """


@borrows(Sklearn)
@dataclass(frozen=True)
class Custom(Learner):
    """Run your own :class:`Predictor`, showing it only the past.

    A predictor passed directly as ``learner=`` is wrapped in this class with its defaults.

    Parameters
    ----------
    predictor : Predictor
        Each call goes to a fresh deep copy, so nothing is remembered from one to the next.
    window, growth, every, progress
        As in :class:`Sklearn`.

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> class Median:
    ...     def predict_arms(self, exog, arm, endog, new_exog, n_arms):
    ...         return np.full((len(new_exog), n_arms), np.median(endog))
    >>> model = ar.AIPW([1.0, 4.0, 2.0, 5.0], [0, 1, 0, 1], 0.5, learner=Median(), start=0)
    >>> model.fit(use_t=True).predictions[1].tolist()
    [0.0, 1.0, 2.5, 2.0]
    """

    predictor: Predictor
    _: KW_ONLY
    window: int | Window | None = None
    growth: float = 1.2
    every: int = 1
    progress: bool | None = None

    def __post_init__(self) -> None:
        if isinstance(self.predictor, type) or not isinstance(self.predictor, Predictor):
            raise TypeError(
                f"predictor must be an instance with a predict_arms method, not {self.predictor!r}."
            )
        check_window(self.window)
        check_schedule(self.growth, self.every)

    def __str__(self) -> str:
        return (
            f"{type(self.predictor).__name__}{describe_window(self.window)}, "
            f"refitted {describe_schedule(self.growth, self.every)}"
        )

    def predict(
        self,
        exog: FloatArray | None,
        arm: IntArray,
        y: FloatArray,
        group_starts: IntArray,
        n_arms: int,
        frame: pd.DataFrame | None = None,
    ) -> FloatArray:
        x = np.empty((len(y), 0)) if exog is None else exog
        predictions = np.zeros((len(y), n_arms))
        planned = stages(group_starts, self.growth, self.every, self.window)
        for past, new in with_progress(planned, len(planned), self.progress):
            # Copies, because a view would lead to the future through its base.
            answer = deepcopy(self.predictor).predict_arms(
                x[past].copy(), arm[past].copy(), y[past].copy(), x[new].copy(), n_arms
            )
            predictions[new] = self._checked(answer, new, n_arms)
        return predictions

    def _checked(self, answer: ArrayLike, new: slice, n_arms: int) -> FloatArray:
        method = f"{type(self.predictor).__name__}.predict_arms"
        values, shape = np.asarray(answer), (new.stop - new.start, n_arms)
        if values.shape != shape or values.dtype.kind not in "fiub":
            raise ValueError(
                f"{method} must return real numbers of shape {shape}, a row for each new unit and "
                f"a column for each arm, not {values.dtype} of shape {values.shape}."
            )
        if not np.isfinite(values).all():
            unit = new.start + first_true(~np.isfinite(values))
            raise ValueError(
                f"{method} returned a missing or infinite value for unit {unit} in time order. "
                "Return a number for every arm, such as the pooled mean for one not yet seen."
            )
        return values
