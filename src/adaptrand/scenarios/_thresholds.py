r"""Yes/no outcomes, as a latent value that passes a threshold.

The latent value is :math:`\sqrt a \, s + \sqrt b \, c + \sqrt{1 - a - b} \, e`, for the covariates'
score :math:`s`, and a standard normal for the cluster and another for the unit. A share of the
latent variance is a smaller share of the outcome's, so :math:`a` and :math:`b` are solved for.
"""

from collections.abc import Callable

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._validation import called
from adaptrand.exceptions import InputError
from adaptrand.scenarios._baseline import Law, normal_law

_MOST_SHARE = 0.98
_THRESHOLDS = np.linspace(-7, 7, 561)


def thresholds(rates: FloatArray, score: Law, a: float) -> FloatArray:
    """Those below which the latent value falls at these rates."""
    from scipy import special

    # On the normal scale, a rate is nearly linear in its threshold.
    on_grid = special.ndtri(_rates_given(score.values, _THRESHOLDS[:, None], a) @ score.chances)
    usable = np.isfinite(on_grid)
    wanted = special.ndtri(rates)
    found = np.interp(wanted, on_grid[usable], _THRESHOLDS[usable])
    return np.asarray(np.where(np.isfinite(wanted), found, wanted))


def latent_shares(rate: float, score: Law, explained: float, icc: float) -> tuple[float, float]:
    """The a and b that give these shares of the outcome's variance, at this rate."""
    if not 0 < rate < 1:
        return explained, icc

    def share(rates: FloatArray, chances: FloatArray) -> float:
        return float((rates - rate) ** 2 @ chances / (rate * (1 - rate)))

    def of_covariates(a: float) -> float:
        threshold = thresholds(np.array(rate), score, a)
        return share(_rates_given(score.values, threshold, a), score.chances)

    a = _solve(of_covariates, explained, _MOST_SHARE, "explained")
    threshold = thresholds(np.array(rate), score, a)
    cluster = normal_law()

    def of_clusters(b: float) -> float:
        shifted = threshold - np.sqrt(b) * cluster.values[:, None]
        return share(_rates_given(score.values, shifted, a, b) @ score.chances, cluster.chances)

    return a, _solve(of_clusters, icc, _MOST_SHARE - a, "icc")


def _rates_given(score: FloatArray, threshold: FloatArray, a: float, b: float = 0) -> FloatArray:
    from scipy import special

    own_sd = np.sqrt(1 - a - b)
    return np.asarray(special.ndtr((threshold - np.sqrt(a) * score) / own_sd))


def _solve(share: Callable[[float], float], wanted: float, most: float, name: str) -> float:
    from scipy import optimize

    if wanted == 0:
        return 0.0
    if (reachable := share(most)) < wanted:
        raise InputError(
            f"{called(name)} is {wanted:g}, but for this yes/no outcome it can be at most "
            f"{reachable:.2f}. Lower it.",
            name,
        )
    return float(optimize.brentq(lambda latent: share(latent) - wanted, 0, most))
