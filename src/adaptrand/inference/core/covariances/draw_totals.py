"""A covariance within strata, for weights that are not rescaled in each stratum's arm."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core.covariances.base import AnyCovariance, Covariance, Noise, Shape
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.points import Pieces
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.stacks import listed, sum_by
from adaptrand.inference.core.sums import Sums
from adaptrand.inference.data import Log


class Collapsed(NamedTuple):
    scores: Scores  # of a log with a row for each draw
    first_rows: IntArray  # of each draw, in the panel's own log
    effective_share: FloatArray  # of the draws


class TotalsTally(NamedTuple):
    of_totals: Any  # the other covariance's own
    panels: Sequence[Collapsed]


class OfDrawTotals(Covariance[TotalsTally]):
    r"""Another covariance, of one number for each of the :math:`G` units or clusters.

    .. math:: u_g = \frac{G}{W} \sum_{i \in g} w_i (Y_i - m_i(Z_i))

    With arms' shares of the draws as propensities, a mean's error is that of the plain blocked mean
    of :math:`u`. Under a policy, :math:`w_i` includes its chance of the unit's arm.

    Heavy draws vary more, so the degrees of freedom are multiplied by Kish's effective share.
    """

    def __init__(self, of_totals: AnyCovariance) -> None:
        self._of_totals = of_totals
        self.name = of_totals.name
        self.description = of_totals.description

    def tally(self, panels: Sequence[Scores], shape: Shape) -> TotalsTally:
        collapsed = [_collapse(scores) for scores in panels]
        of_totals = self._of_totals.tally([each.scores for each in collapsed], shape)
        return TotalsTally(of_totals, collapsed)

    def estimate(self, sums: Sequence[Sums], tally: TotalsTally, shape: Shape) -> Estimate:
        estimate = self._of_totals.estimate(sums, tally.of_totals, shape)
        return estimate.with_fewer_degrees(listed([each.effective_share for each in tally.panels]))

    def roots(
        self, panel: int, scores: Scores, tally: TotalsTally, shape: Shape, loadings: FloatArray
    ) -> Pieces:
        own = tally.panels[panel]
        pieces = self._of_totals.roots(panel, own.scores, tally.of_totals, shape, loadings)
        return pieces._replace(rows=own.first_rows[pieces.rows])

    def noise(self, tally: TotalsTally, n_arms: int) -> Noise | None:
        return self._of_totals.noise(tally.of_totals, n_arms)


def effective_share(weights: FloatArray) -> FloatArray:
    r"""Kish's effective number of these draws, over their number.

    .. math:: \frac{(\sum_g w_g)^2}{G \sum_g w_g^2}
    """
    total = np.asarray(weights.sum(axis=-1))
    squares = weights.shape[-1] * (weights**2).sum(axis=-1)
    return np.divide(total**2, squares, out=np.ones_like(total), where=squares > 0)


def _collapse(scores: Scores) -> Collapsed:
    log = scores.log
    first_rows, draw = log.draw_of_each_unit()
    totals = sum_by(draw, log.weighted(log.residuals()))
    keys = np.asarray(log.unit_keys()) if log.clusters is None else log.clusters
    one_row_each = Log(
        y=totals * len(first_rows) / scores.sums.divisor,
        arm=log.arm[..., first_rows],
        propensity=log.propensity[..., first_rows],
        group_starts=first_rows.searchsorted(log.group_starts),
        arms=log.arms,
        grouped=True,
        group_labels=log.group_labels,
        rows=keys[first_rows],  # which matches a draw with itself in other panels
    )
    draw_weights = sum_by(draw, log.own_arm_weights())
    return Collapsed(Scores(one_row_each), first_rows, effective_share(draw_weights))
