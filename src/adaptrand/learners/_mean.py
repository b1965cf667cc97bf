"""The running mean of each arm."""

from dataclasses import dataclass

import numpy as np

from adaptrand._kernels.running_mean import MeanState, check_rows
from adaptrand._typing import FloatArray, IntArray
from adaptrand.learners._base import LearnerState, ResumableLearner
from adaptrand.learners._window import Window, check_window, describe_window, oldest_visible


@dataclass(frozen=True)
class RunningMean(ResumableLearner):
    r"""Predict each arm's outcome by its mean in earlier groups; ``learner="mean"``.

    An arm not yet seen gets the mean of all earlier outcomes. Covariates are not used.

    Parameters
    ----------
    window : int or Window, optional
        Use only this many of the latest units, counted over all arms.

    Notes
    -----
    Over the :math:`n_z` earlier units of arm :math:`z` that are in the window,

    .. math::

        m(z) = \frac{1}{n_z} \sum_{j : Z_j = z} Y_j.

    Examples
    --------
    >>> import adaptrand as ar
    >>> learner = ar.learners.RunningMean()
    >>> model = ar.AIPW([1.0, 4.0, 2.0, 5.0], list("abab"), 0.5, learner=learner, start=0)
    >>> model.fit(use_t=True).predictions["a"].tolist()
    [0.0, 1.0, 1.0, 1.5]
    """

    window: int | Window | None = None

    def __post_init__(self) -> None:
        check_window(self.window)

    def __str__(self) -> str:
        return f"running mean{describe_window(self.window, 'of')}"

    def begin(self, n_arms: int, n_covariates: int) -> LearnerState:
        return MeanState(n_arms) if self.window is None else _MovingMean(n_arms, self.window)


class _MovingMean:
    """Keeps the units in the window, and no others."""

    def __init__(self, n_arms: int, window: int | Window) -> None:
        self._n_arms, self._window, self._n_past = n_arms, window, 0
        self._arm: IntArray = np.empty(0, dtype=np.intp)
        self._y: FloatArray = np.empty(0)

    def run(
        self, exog: FloatArray | None, arm: IntArray, y: FloatArray, group_starts: IntArray
    ) -> FloatArray:
        check_rows(arm, y, group_starts, self._n_arms)
        forgotten = self._n_past - len(self._y)
        ends = group_starts + self._n_past
        firsts = oldest_visible(self._window, ends) - forgotten
        lengths = (ends - forgotten - firsts)[:-1]
        arm, y = np.concatenate([self._arm, arm]), np.concatenate([self._y, y])
        self._arm, self._y = arm[firsts[-1] :].copy(), y[firsts[-1] :].copy()
        self._n_past = int(ends[-1])

        received = arm[:, None] == np.arange(self._n_arms)
        running_counts = np.cumsum(np.vstack([np.zeros_like(received[0]), received]), axis=0)
        counts = running_counts[firsts[:-1] + lengths] - running_counts[firsts[:-1]]
        sums = _range_sums(received * y[:, None], firsts[:-1], lengths)
        pooled = sums.sum(axis=1) / np.maximum(lengths, 1)
        means = np.where(counts > 0, sums / np.maximum(counts, 1), pooled[:, None])
        return np.repeat(means, np.diff(group_starts), axis=0)


def _range_sums(rows: FloatArray, firsts: IntArray, lengths: IntArray) -> FloatArray:
    """Sums of runs of rows, each built from runs whose lengths are powers of 2.

    A difference of cumulative sums would carry rounding error from outside the run.
    """
    sums = np.zeros((len(firsts), rows.shape[1]))
    for bit in range(int(lengths.max()).bit_length()):
        span = 1 << bit
        used = np.flatnonzero(lengths & span)
        sums[used] += rows[firsts[used] + (lengths[used] & (span - 1))]
        rows = rows[:-span] + rows[span:]
    return sums
