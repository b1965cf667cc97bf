"""AIPW's scores, averaged with weights that steady their variance (Hadad et al. 2021)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand.inference.core import parts
from adaptrand.inference.core.covariances.base import Covariance, Shape
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.points import Pieces
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.sums import Sums


class _Weighted(NamedTuple):
    """One panel's estimate."""

    means: FloatArray
    magnitude: FloatArray
    terms: FloatArray  # units x arms: h (s - mean)


class AdaptivelyWeighted(Covariance[Estimate]):
    r"""The estimate of ``AdaptiveWeights``. Alone among the covariances, it has its own means.

    With weights :math:`h_i(z)` that sum to 1 in each arm,

    .. math::

        \hat\mu(z) = \sum_i h_i(z) s_i(z), \qquad \text{cov} = \sum_i t_i t_i^\top, \qquad
        t_i(z) = h_i(z) (s_i(z) - \hat\mu(z)).

    The weights are in proportion to :math:`\sqrt{e_i(z)}` or, given a ``decay``, to ``two_point``.
    """

    name = "score"
    description = "weighted covariance of the scores, across arms as well as within them"
    across_groups = True

    def __init__(self, decay: float | None) -> None:
        self._decay = decay

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Estimate:
        keys = [scores.log.unit_keys() for scores in panels]
        units = pd.Index(np.concatenate(keys)).unique()
        means = np.zeros((len(panels), panels[0].log.n_arms))
        magnitudes = np.zeros_like(means)
        terms = np.zeros((len(units), *means.shape))
        for p, scores in enumerate(panels):
            if scores.log.n_units:
                weighted = self._weigh(scores)
                means[p] = weighted.means
                magnitudes[p] = weighted.magnitude
                terms[units.get_indexer(keys[p]), p] = weighted.terms
        by_unit = parts.from_means(terms).reshape(len(units), -1)
        return Estimate(
            parts=parts.from_means(means).ravel(),
            parts_cov=by_unit.T @ by_unit,
            df=np.array([max(scores.log.n_units - 1.0, 0) for scores in panels], dtype=float),
            magnitude=parts.from_means(magnitudes).ravel(),
        )

    def estimate(self, sums: Sequence[Sums], tally: Estimate, shape: Shape) -> Estimate:
        return tally

    def roots(
        self, panel: int, scores: Scores, tally: Estimate, shape: Shape, loadings: FloatArray
    ) -> Pieces:
        terms = parts.from_means(self._weigh(scores).terms)
        return Pieces(np.arange(len(terms)), terms @ loadings)

    def _weigh(self, scores: Scores) -> _Weighted:
        log = scores.log
        chances = log.known_probabilities()
        if log.source == "number":  # even if it is rounded, it is every arm's
            chances = np.full_like(chances, log.propensity[0])
        weights = np.sqrt(chances) if self._decay is None else two_point(chances, self._decay)
        weights = weights / weights.sum(axis=0)
        table = scores.table()
        means = (weights * table).sum(axis=0)
        return _Weighted(means, np.linalg.norm(weights * table, axis=0), weights * (table - means))


def two_point(chances: FloatArray, decay: float) -> FloatArray:
    r"""Each unit takes a share of the variance that earlier units left, and the last takes all.

    .. math::

        \frac{h_i^2}{e_i} = \lambda_i \prod_{j < i} (1 - \lambda_j), \qquad
        \lambda_i = \frac{e_i}{N - i + 1} + \frac{(1 - e_i)(1 - a)}{1 - a + N (i / N)^a - i}

    Here :math:`a` is the ``decay``.
    """
    n = len(chances)
    time = np.arange(1.0, n + 1)[:, None]
    if_likely = 1 / (n - time + 1)
    if_fading = (1 - decay) / (1 - decay + n * (time / n) ** decay - time)
    share = np.clip(chances * if_likely + (1 - chances) * if_fading, 0, 1)
    left = np.ones_like(share)
    left[1:] = np.cumprod(1 - share[:-1], axis=0)
    return np.sqrt(chances * share * left)
