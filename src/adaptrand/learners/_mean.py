"""The running mean of each arm."""

from dataclasses import dataclass

from adaptrand._kernels.running_mean import running_mean
from adaptrand._typing import FloatArray, IntArray
from adaptrand.learners._base import Learner


@dataclass(frozen=True)
class RunningMean(Learner):
    """Predict each arm's outcome by its mean in earlier groups; ``learner="mean"``.

    An arm not yet seen gets the mean of all earlier outcomes. Covariates are not used.
    """

    def __str__(self) -> str:
        return "running mean"

    def _predict(
        self,
        exog: FloatArray | None,
        arm: IntArray,
        y: FloatArray,
        group_starts: IntArray,
        n_arms: int,
    ) -> FloatArray:
        return running_mean(arm, y, group_starts, n_arms)
