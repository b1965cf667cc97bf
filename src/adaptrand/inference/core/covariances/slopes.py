"""What a covariance within strata must add for slopes that were fitted to the same units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.inference.core.covariances.base import AnyCovariance, Covariance, Noise, Shape
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.points import Pieces
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.stacks import listed, outer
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
        p = listed([spent.slopes for spent in tally.spent])
        f = listed([spent.freedom for spent in tally.spent])
        inflation = f / (f - p) * (1 + p / (f - p - 1))
        by_part = np.sqrt(inflation).repeat(sums[0].n_arms + 1, axis=-1)
        scale = outer(by_part, by_part)
        apart = estimate.apart
        if apart is not None:
            apart = apart._replace(parts_cov=apart.parts_cov * scale)
        widened = replace(estimate, parts_cov=estimate.parts_cov * scale, apart=apart)
        return widened.with_fewer_degrees((f - p) / f)

    def roots(
        self, panel: int, scores: Scores, tally: SlopesTally, shape: Shape, loadings: FloatArray
    ) -> Pieces:
        return self._of_residuals.roots(panel, scores, tally.of_residuals, shape, loadings)

    def noise(self, tally: SlopesTally, n_arms: int) -> Noise | None:
        return self._of_residuals.noise(tally.of_residuals, n_arms)
