"""The covariance for the mean of a population that the units were sampled from."""

from collections.abc import Sequence

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.inference.core.covariances.base import Covariance, Shape, mean_scores
from adaptrand.inference.core.covariances.pairs import Pair, from_blocks, overlapping
from adaptrand.inference.core.covariances.within import neyman_roots
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.points import Pieces
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.stacks import Members, diagonal_matrix, sum_by, transposed
from adaptrand.inference.core.sums import Sums
from adaptrand.inference.data import Log

Blocks = dict[Pair, FloatArray]


class Superpopulation(Covariance[Blocks]):
    r"""``"superpopulation"``, of Ye, Shao, Yi and Zhao (2023).

    .. math::

        \text{cov} = \operatorname{diag}_z \frac{v_z + S_{zz} - 2 C_{zz}}{n_z}
            + \frac{C + C^\top - S}{N}

    :math:`S` is the covariance of the :math:`K` predictions over all units. Among the :math:`n_z`
    units of arm :math:`z`, :math:`v_z` is the variance of :math:`Y`, and :math:`C_{kz}` is its
    covariance with the prediction for arm :math:`k`.
    """

    name = "superpopulation"
    description = "for the mean of a population that the units were sampled from"

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Blocks:
        return {pair: _block(panels[pair.left], panels[pair.right]) for pair in overlapping(panels)}

    def estimate(self, sums: Sequence[Sums], tally: Blocks, shape: Shape) -> Estimate:
        df = [max(panel.n_rows - panel.n_arms, 0) for panel in sums]
        return mean_scores(sums, from_blocks(tally, sums), df)

    def roots(
        self, panel: int, scores: Scores, tally: Blocks, shape: Shape, loadings: FloatArray
    ) -> Pieces:
        """Those of the residuals alone."""
        return neyman_roots(scores, loadings)


def _block(left_panel: Scores, right_panel: Scores) -> FloatArray:
    """The formula between two panels, over the units that they share.

    Each 1 / n becomes the number of shared units, over the product of the two panels' numbers.
    """
    left = left_panel.log
    right = right_panel.log
    n_arms = left.n_arms
    here, there = left.shared_rows(right)
    arm = left.arm[..., here]
    left_table = _predictions_and_outcome(left)[..., here]
    right_table = _predictions_and_outcome(right)[..., there]
    predictions = slice(n_arms)
    y = n_arms

    everyone = Members(np.ones(len(here), dtype=bool))
    s = _cov(left_table, right_table, everyone)[..., predictions, predictions]
    residual_variances = np.zeros(s.shape[:-1])  # v + S - 2 C
    between_units = -s  # C + C' - S
    for z in range(n_arms):
        c = _cov(left_table, right_table, Members(arm == z))
        residual_variances[..., z] = c[..., y, y] + s[..., z, z] - c[..., z, y] - c[..., y, z]
        between_units[..., :, z] += c[..., predictions, y]
        between_units[..., z, :] += c[..., y, predictions]

    both_counts = (left_panel.sums.counts * right_panel.sums.counts).clip(1)
    per_arm = sum_by(arm, np.ones(len(here)), n_arms) / both_counts
    per_unit = len(here) / max(left.n_units * right.n_units, 1)
    of_means = diagonal_matrix(residual_variances * per_arm) + between_units * per_unit
    block = np.zeros((*left.runs, n_arms + 1, n_arms + 1))
    block[..., :n_arms, :n_arms] = of_means  # the whole covariance goes to the arms' own parts
    return block


def _predictions_and_outcome(log: Log) -> FloatArray:
    """A row for each arm's prediction, and then one for the outcome."""
    return transposed(np.concatenate((np.asarray(log.predictions), log.y[..., None]), axis=-1))


def _cov(left: FloatArray, right: FloatArray, members: Members) -> FloatArray:
    """Between the rows of two tables, over these units. Fewer than two have none."""
    count = np.asarray(members.count)[..., None, None]

    def centred(table: FloatArray) -> FloatArray:
        own = members.take_table(table)
        return members.cleared(own - own.sum(axis=-1, keepdims=True) / count.clip(1))

    products = centred(left) @ transposed(centred(right))
    return np.asarray(products / (count - 1).clip(1))
