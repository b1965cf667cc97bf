"""What a covariance within strata must add for slopes that were fitted to the same units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.inference.core.covariances.base import AnyCovariance, Covariance, Noise, Shape
from adaptrand.inference.core.estimate import Apart, Estimate
from adaptrand.inference.core.points import Pieces
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.sums import Sums
from adaptrand.inference.data import Spent

# Any two numbers that leave a covariance as it is.
_NOTHING = Spent(slopes=0, freedom=2)


class SlopesTally(NamedTuple):
    of_residuals: Any  # the other covariance's own
    spent: Sequence[Spent]  # by each panel


class ForSlopes(Covariance[SlopesTally]):
    r"""Another covariance, of residuals from :math:`p` slopes and :math:`f` degrees of freedom.

    .. math::

        \text{cov} \times \frac{f}{f - p} \left(1 + \frac{p}{f - p - 1}\right), \qquad
        \nu \times \frac{f - p}{f}

    The first factor undoes the shrinking of the residuals. The second adds the slopes' own error,
    as it is on average for normal covariates.
    """

    def __init__(self, of_residuals: AnyCovariance) -> None:
        self._of_residuals = of_residuals
        self.name = of_residuals.name
        self.description = of_residuals.description
        self.across_groups = of_residuals.across_groups

    def tally(self, panels: Sequence[Scores], shape: Shape) -> SlopesTally:
        spent = [scores.log.spent or _NOTHING for scores in panels]
        return SlopesTally(self._of_residuals.tally(panels, shape), spent)

    def estimate(self, sums: Sequence[Sums], tally: SlopesTally, shape: Shape) -> Estimate:
        estimate = self._of_residuals.estimate(sums, tally.of_residuals, shape)
        n_arms = sums[0].n_arms
        p, f = np.array(tally.spent).T
        inflation = f / (f - p) * (1 + p / (f - p - 1))
        by_part = np.sqrt(inflation).repeat(n_arms + 1)
        scale = np.outer(by_part, by_part)
        share_left = (f - p) / f

        estimate = replace(
            estimate, parts_cov=estimate.parts_cov * scale, df=_fewer(estimate.df, share_left)
        )
        if estimate.arm_df is not None:
            estimate = replace(estimate, arm_df=_fewer(estimate.arm_df, share_left.repeat(n_arms)))
        if estimate.apart is not None:
            apart = Apart(estimate.apart.parts_cov * scale, _fewer(estimate.apart.df, share_left))
            estimate = replace(estimate, apart=apart)
        return estimate

    def roots(
        self, panel: int, scores: Scores, tally: SlopesTally, shape: Shape, loadings: FloatArray
    ) -> Pieces:
        return self._of_residuals.roots(panel, scores, tally.of_residuals, shape, loadings)

    def noise(self, tally: SlopesTally, n_arms: int) -> Noise | None:
        return self._of_residuals.noise(tally.of_residuals, n_arms)


def _fewer(df: FloatArray, share_left: FloatArray) -> FloatArray:
    """A variance that had a degree of freedom keeps one."""
    return np.maximum(df * share_left, np.minimum(df, 1))
