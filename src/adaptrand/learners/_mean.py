"""The running mean of each arm."""

from dataclasses import dataclass

import numpy as np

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
        # Summing about the first outcome keeps precision when outcomes are far from 0.
        origin = y[0]
        centred = y - origin
        grouped = len(group_starts) <= len(y)
        sizes = np.diff(group_starts) if grouped else None
        predictions = np.empty((len(y), n_arms))
        for z in range(n_arms):
            rows = (arm == z).nonzero()[0]
            # means[j] is the mean of the arm's first j outcomes. It holds from edges[j] onward.
            means = np.zeros(len(rows) + 1)
            np.divide(centred[rows].cumsum(), np.arange(1.0, len(means)), out=means[1:])
            edges = np.concatenate(([0], rows + 1, [len(y)]))
            before = means.repeat(edges[1:] - edges[:-1])
            unseen = int(edges[1])
            before[1:unseen] = centred[: unseen - 1].cumsum() / np.arange(1.0, unseen)
            if sizes is not None:
                before = before[group_starts[:-1]].repeat(sizes)
            np.add(before, origin, out=predictions[:, z])
        return predictions
