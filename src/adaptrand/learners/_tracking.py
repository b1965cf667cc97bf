"""Predictions that follow a drift."""

from dataclasses import dataclass

import pandas as pd

from adaptrand._kernels.tracking import Trackers
from adaptrand._typing import FloatArray, IntArray
from adaptrand.learners._base import LearnerState, ResumableLearner
from adaptrand.learners._linear import Linear, require_few_covariates


@dataclass(frozen=True)
class Tracking(ResumableLearner):
    r"""Follow a trend, a cycle or a jump that the arms share; ``learner="tracking"``.

    A running mean lags behind outcomes that drift, and the lag lengthens the interval. This
    learner finds from its own errors how fast to forget. Until forgetting has paid, it predicts
    as :class:`RunningMean` does or, with covariates, as :class:`Linear` does.

    Notes
    -----
    There is a tracker for each rate :math:`\rho` of 1/1024, 1/256, 1/64 and 1/16. It predicts

    .. math::

        m_i(z) = \ell + o_z + c_i(z),

    where :math:`c_i(z)` is :class:`Linear`'s prediction less the arm's running mean, or 0 without
    covariates. The level :math:`\ell` starts at the first outcome and each offset :math:`o_z` at
    0. If unit :math:`i` is the :math:`n`-th of its arm :math:`z`, they then move by

    .. math::

        d = Y_i - \ell - o_z - c_i(z), \qquad
        \ell \leftarrow \ell + \max(\rho, 1 / i) \, d, \qquad
        o_z \leftarrow o_z + d / (n + 4).

    A group with :math:`u` units before it is predicted by the tracker whose predictions for earlier
    groups had the least squared error, if that is below :math:`1 - 2 / u` times the error of the
    running mean or regression.

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> rng = np.random.default_rng(0)
    >>> arm = rng.integers(2, size=1000)
    >>> y = np.linspace(0, 10, 1000) + arm + rng.normal(size=1000)  # simulated, with a trend
    >>> for learner in ["mean", "tracking"]:
    ...     print(ar.AIPW(y, arm, 0.5, learner=learner).fit().bse.round(2).item())
    0.2
    0.06
    """

    def __str__(self) -> str:
        return "tracking of any drift"

    def begin(self, n_arms: int, n_covariates: int) -> LearnerState:
        require_few_covariates("tracking", n_covariates)
        return _TrackingState(n_arms, n_covariates)

    def predict_paths(
        self,
        exog: FloatArray | None,
        arm: IntArray,
        y: FloatArray,
        group_starts: IntArray,
        n_arms: int,
        frame: pd.DataFrame | None = None,
    ) -> FloatArray:
        if exog is None or exog.shape[1] == 0:
            return super().predict_paths(None, arm, y, group_starts, n_arms)
        require_few_covariates("tracking", exog.shape[1])
        # The regressions are the costly part, and Linear fits several paths side by side.
        made = Linear().predict_paths(exog, arm, y, group_starts, n_arms)
        for path in range(len(y)):
            made[path] = Trackers(n_arms).run(made[path], arm[path], y[path], group_starts)
        return made


class _TrackingState:
    """The trackers, and the running regressions if there are covariates."""

    def __init__(self, n_arms: int, n_covariates: int) -> None:
        self._trackers = Trackers(n_arms)
        self._linear = Linear().begin(n_arms, n_covariates) if n_covariates else None

    def run(
        self, exog: FloatArray | None, arm: IntArray, y: FloatArray, group_starts: IntArray
    ) -> FloatArray:
        regression = None
        if self._linear is not None:
            regression = self._linear.run(exog, arm, y, group_starts)
        return self._trackers.run(regression, arm, y, group_starts)
