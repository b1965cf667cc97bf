"""A covariance for arms that a design has starved."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adaptrand._validation import spell
from adaptrand.inference.core.covariances import RESIDUAL, Covariance, Refusal, Shape, Tally
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.scores import Scores, Sums, over_probabilities

# The effective count at which half of the correction is left.
_HALF_LIFE = 30


class Pooled(Covariance):
    """The default covariance, with cov_zz += 30 / (30 + h_z) max(0, D_z - cov_zz).

    D_z = sum_i r_i^2 / e_i(z) / N^2 lets every unit's residual r_i = Y_i - m_i(Z_i) stand in for
    arm z, and h_z = N^2 / sum_i 1 / e_i(z) is the arm's effective count.
    """

    name = "pooled"
    description = "the default, raised where all units' residuals imply more for a thinly drawn arm"
    across_groups = pools_arms = True

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        tally = RESIDUAL.tally(panels, shape)
        for p, scores in enumerate(panels):
            log, needs = scores.log, f"{spell('cov_type', self.name)} needs"
            if log.n_groups < log.n_units:
                raise Refusal(
                    f"{needs} units that were drawn independently. If the groups are only batches "
                    f"of such draws, leave out {spell('groups')}."
                )
            if np.isnan(scores.sums.inverse).any():
                raise Refusal(
                    f"{needs} every arm's probability for every unit, and only the received arm's "
                    f"is known. Give {spell('propensity')} a column for each arm, or the design."
                )
            tally["implied", p] = over_probabilities(log, (scores.residual * log.propensity) ** 2)
        return tally

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        plain = RESIDUAL.estimate(
            sums, {k: v for k, v in tally.items() if k[0] != "implied"}, shape
        )
        implied = [tally["implied", p] / each.weight**2 for p, each in enumerate(sums)]
        fades = [_HALF_LIFE / (_HALF_LIFE + each.effective_counts) for each in sums]
        d, cov = implied[0].shape[-1] + 1, plain.parts_cov.copy()
        z = np.flatnonzero(np.arange(cov.shape[-1]) % d < d - 1)
        shortfall = np.maximum(np.concatenate(implied, axis=-1) - cov[..., z, z], 0)
        cov[..., z, z] += np.concatenate(fades, axis=-1) * shortfall
        return replace(plain, parts_cov=cov)


POOLED = Pooled()
