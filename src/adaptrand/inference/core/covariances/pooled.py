"""A covariance for arms that a design has starved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._validation import spell
from adaptrand.inference.core import parts
from adaptrand.inference.core.covariances.across_groups import RESIDUAL
from adaptrand.inference.core.covariances.base import Covariance, Refusal, Shape
from adaptrand.inference.core.covariances.pairs import ByPair, Moments, Pair, overlapping
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.points import Pieces
from adaptrand.inference.core.scores import Scores, over_probabilities
from adaptrand.inference.core.stacks import matvec, transposed, vecmat
from adaptrand.inference.core.sums import Sums
from adaptrand.inference.data import remedy_for_empty_arms

# The effective count at which half of the correction is left.
_HALFWAY = 30


def pooling_weight(scarcity: FloatArray) -> FloatArray:
    """30 / (30 + h), for an arm whose effective count h is 1 / ``scarcity``."""
    return _HALFWAY * scarcity / (_HALFWAY * scarcity + 1)


@dataclass(frozen=True, eq=False)
class PooledTally:
    """The last two have a sum for each arm z, over the units of all arms.

    Under a policy, each w is multiplied by the policy's chance of z.
    """

    residual: ByPair[Moments]  # the tally of the default covariance
    implied: ByPair[FloatArray]  # of the two panels' w r, multiplied together, over e(z)
    inverse: ByPair[FloatArray]  # of w^2 / e(z), for each panel with itself

    def __add__(self, other: "PooledTally") -> "PooledTally":
        return PooledTally(
            residual=self.residual + other.residual,
            implied=self.implied + other.implied,
            inverse=self.inverse + other.inverse,
        )

    def moved(self, places: Sequence[int]) -> "PooledTally":
        return PooledTally(
            residual=self.residual.moved(places),
            implied=self.implied.moved(places),
            inverse=self.inverse.moved(places),
        )


class Pooled(Covariance[PooledTally]):
    r"""``"pooled"``: the default covariance, with more variance for an arm that was seldom drawn.

    Every unit's residual :math:`r_i = Y_i - m_i(Z_i)` stands in for arm :math:`z`. That implies the
    variance :math:`D_z`, and :math:`h_z` is the arm's effective count:

    .. math::

        \text{cov}_{zz} \mathrel{+}= \frac{30}{30 + h_z} \max(0, D_z - \text{cov}_{zz}), \qquad
        D_z = \frac{1}{W^2} \sum_i \frac{w_i^2 r_i^2}{e_i(z)}, \qquad
        \frac{1}{h_z} = \frac{1}{W^2} \sum_i \frac{w_i^2}{e_i(z)}.

    For a policy or a quotient the same is done to its own mean. Between panels, what is added keeps
    the correlations of :math:`D`.
    """

    name = "pooled"
    description = (
        "an arm that was seldom drawn is taken to be no less variable than all units together"
    )
    across_groups = True
    pools_arms = True

    def tally(self, panels: Sequence[Scores], shape: Shape) -> PooledTally:
        residual = RESIDUAL.tally(panels, shape)
        for scores in panels:
            _require_independent_draws(scores)
        implied = ByPair[FloatArray]()
        for pair in overlapping(panels):
            implied[pair] = _implied(panels[pair.left], panels[pair.right])
        inverse = ByPair({Pair(p, p): _inverse(scores) for p, scores in enumerate(panels)})
        return PooledTally(residual, implied, inverse)

    def estimate(self, sums: Sequence[Sums], tally: PooledTally, shape: Shape) -> Estimate:
        return RESIDUAL.estimate(sums, tally.residual, shape)

    def amend(self, estimate: Estimate, sums: Sequence[Sums], tally: PooledTally) -> Estimate:
        implied = _implied_covariance(sums, tally)
        by_panel = [tally.inverse[Pair(p, p)] / panel.divisor**2 for p, panel in enumerate(sums)]
        scarcity = np.concatenate(by_panel, axis=-1)
        if estimate.origin is not None:
            jacobian = estimate.origin.jacobian
            implied = jacobian @ implied @ transposed(jacobian)
            scarcity = matvec(estimate.origin.sources, scarcity)

        # Residuals have no level, so an arm's part is its mean.
        arms = parts.places_of_arms(estimate.n_panels, estimate.n_means // estimate.n_panels)
        cov = estimate.parts_cov.copy()
        implied_variances = implied.diagonal(0, -2, -1)
        shortfall = np.maximum(implied_variances - cov[..., arms, arms], 0)
        added_variances = pooling_weight(scarcity) * shortfall
        scale = np.sqrt(added_variances / implied_variances.clip(1e-300))
        cov[..., arms[:, None], arms] += scale[..., :, None] * implied * scale[..., None, :]
        return replace(estimate, parts_cov=cov)

    def roots(
        self, panel: int, scores: Scores, tally: PooledTally, shape: Shape, loadings: FloatArray
    ) -> Pieces:
        """Those of the arms' own residuals."""
        return RESIDUAL.roots(panel, scores, tally.residual, shape, loadings)


def _require_independent_draws(scores: Scores) -> None:
    log = scores.log
    needs = f"{spell('cov_type', 'pooled')} needs"
    if log.n_groups < log.n_units:
        raise Refusal(
            f"{needs} units that were drawn independently. If the groups are only batches "
            f"of such draws, leave out {spell('groups')}."
        )
    if np.isinf(scores.sums.inverse).any():  # as with the shares of a subgroup that lacks an arm
        raise Refusal(f"{needs} every unit to have had a chance of every arm.")
    if np.isnan(scores.sums.inverse).any():
        unused = ""
        if log.subgroup is None:  # a subgroup may lack an arm that the experiment has
            unused = remedy_for_empty_arms(log.arms, scores.sums.counts)
        raise Refusal(
            f"{needs} every arm's probability for every unit, and only the assigned arm's "
            f"is known. Give {spell('propensity')} a column for each arm, or the design.{unused}"
        )


def _implied(left_panel: Scores, right_panel: Scores) -> FloatArray:
    """The entry of ``PooledTally.implied``, over the units that two panels share."""
    left = left_panel.given
    right = right_panel.given
    if left_panel is right_panel and left.policies is None:  # the usual case, in C
        weighted_residuals = left_panel.corrections * left.propensity
        return over_probabilities(left, weighted_residuals**2)
    here, there = left.shared_rows(right)
    loads = 1 / left.known_probabilities()[..., here, :]
    if left.policies is not None and right.policies is not None:
        loads *= left.policies[here] * right.policies[there]
    left_residuals = left.weighted(left.residuals())[..., here]
    right_residuals = right.weighted(right.residuals())[..., there]
    return vecmat(left_residuals * right_residuals, loads)


def _inverse(scores: Scores) -> FloatArray:
    """The entry of ``PooledTally.inverse``."""
    log = scores.given
    if log.policies is None:
        return scores.sums.inverse
    return log.unit_weights() ** 2 @ (log.policies**2 / log.known_probabilities())


def _implied_covariance(sums: Sequence[Sums], tally: PooledTally) -> FloatArray:
    """D, for all panels' means. Only the means of one arm have any covariance."""
    *runs, n_arms = sums[0].counts.shape
    implied = np.zeros((*runs, len(sums) * n_arms, len(sums) * n_arms))
    places = np.arange(len(sums) * n_arms).reshape(len(sums), n_arms)
    for (p, q), total in tally.implied.items():
        values = total / sums[p].divisor / sums[q].divisor
        implied[..., places[p], places[q]] = values
        implied[..., places[q], places[p]] = values
    return implied


POOLED = Pooled()
