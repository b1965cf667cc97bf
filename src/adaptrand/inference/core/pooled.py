"""A covariance for arms that a design has starved."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._validation import spell
from adaptrand.inference.core.covariances import (
    RESIDUAL,
    Covariance,
    Refusal,
    Shape,
    Tally,
    overlapping,
)
from adaptrand.inference.core.estimate import Estimate, Reduction
from adaptrand.inference.core.scores import Points, Scores, Sums, over_probabilities
from adaptrand.inference.data import Log, remedy_for_empty_arms

# The effective count at which half of the correction is left.
_HALF_LIFE = 30


def pooling_weight(scarcity: FloatArray) -> FloatArray:
    """30 / (30 + h), for an arm whose effective count h is 1 / ``scarcity``."""
    return _HALF_LIFE * scarcity / (_HALF_LIFE * scarcity + 1)


class Pooled(Covariance):
    """The default covariance, with cov_zz += 30 / (30 + h_z) max(0, D_z - cov_zz).

    D_z = sum_i r_i^2 / e_i(z) / N^2 lets every unit's residual r_i = Y_i - m_i(Z_i) stand in for
    arm z, and h_z = N^2 / sum_i 1 / e_i(z) is the arm's effective count. For a policy or a quotient
    the same is done to its own mean, and what is added keeps the correlations of D.
    """

    name = "pooled"
    description = (
        "an arm that was seldom drawn is taken to be no less variable than all units together"
    )
    across_groups = pools_arms = True

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        tally = RESIDUAL.tally(panels, shape)
        for scores in panels:
            log, needs = scores.log, f"{spell('cov_type', self.name)} needs"
            if log.n_groups < log.n_units:
                raise Refusal(
                    f"{needs} units that were drawn independently. If the groups are only batches "
                    f"of such draws, leave out {spell('groups')}."
                )
            if log.n_units and np.isnan(scores.sums.inverse).any():
                raise Refusal(
                    f"{needs} every arm's probability for every unit, and only the assigned arm's "
                    f"is known. Give {spell('propensity')} a column for each arm, or the design."
                    + remedy_for_empty_arms(log.arms, scores.sums.counts)
                    * (log.subgroup is None)
                )
        for p, q in overlapping(panels):
            left, right = panels[p].given, panels[q].given
            if p == q and left.policies is None:
                squares = (panels[p].residual * left.propensity) ** 2
                tally[p, p, "implied"] = over_probabilities(left, squares)
                continue
            i, j = left.shared_rows(right)
            loads = 1 / _every_probability(left)[i]
            if left.policies is not None and right.policies is not None:
                loads *= left.policies[i] * right.policies[j]
            products = left.weighted(left.residuals())[i] * right.weighted(right.residuals())[j]
            tally[p, q, "implied"] = products @ loads
            if p == q:
                tally[p, p, "inverse"] = left.weighted(np.ones(left.n_units)) ** 2 @ loads
        return tally

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        return RESIDUAL.estimate(sums, {k: v for k, v in tally.items() if len(k) != 3}, shape)

    def roots(
        self, panel: int, scores: Scores, tally: Tally, shape: Shape, loadings: FloatArray
    ) -> Points:
        """Those of the arms' own residuals."""
        return RESIDUAL.roots(panel, scores, tally, shape, loadings)

    def amend(
        self, estimate: Estimate, reduction: Reduction | None, sums: Sequence[Sums], tally: Tally
    ) -> Estimate:
        *leading, k = sums[0].inverse.shape
        weights, z = [each.weight or 1 for each in sums], np.arange(k)
        implied = np.zeros((*leading, len(sums) * k, len(sums) * k))
        for (p, q, *kind), value in tally.items():
            if kind == ["implied"]:
                implied[..., p * k + z, q * k + z] = value / weights[p] / weights[q]
                implied[..., q * k + z, p * k + z] = implied[..., p * k + z, q * k + z]
        inverses = (tally.get((p, p, "inverse"), each.inverse) for p, each in enumerate(sums))
        scarcity = np.concatenate(
            [np.nan_to_num(v) / w**2 for v, w in zip(inverses, weights, strict=True)], -1
        )
        if reduction is not None:
            implied = reduction.jacobian @ implied @ reduction.jacobian.T
            scarcity = reduction.sources @ scarcity
        cov, own = estimate.parts_cov.copy(), implied.diagonal(0, -2, -1)
        d = cov.shape[-1] // len(estimate.df)
        z = np.flatnonzero(np.arange(cov.shape[-1]) % d < d - 1)
        fade = pooling_weight(scarcity)
        scale = np.sqrt(fade * np.maximum(own - cov[..., z, z], 0) / own.clip(1e-300))
        cov[..., z[:, None], z] += scale[..., None] * implied * scale[..., None, :]
        return replace(estimate, parts_cov=cov)


def _every_probability(log: Log) -> FloatArray:
    table = log.every_probability()
    return np.repeat(log.propensity[:, None], log.n_arms, axis=1) if table is None else table


POOLED = Pooled()
