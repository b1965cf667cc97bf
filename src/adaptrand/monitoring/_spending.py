"""How much of a one-sided alpha has been spent, once a share t of the units are in."""

import math
from statistics import NormalDist

FAMILIES = ("obrien-fleming", "pocock")
#: No t quantile is reliable for a smaller tail, and no trial could stop there.
LEAST_TAIL = 1e-100


def upper_tail(z: float) -> float:
    """1 - Phi(z), with all its digits however small it is."""
    return math.erfc(z / math.sqrt(2)) / 2


def spent(spending: str | float, alpha: float, t: float) -> float:
    r"""Lan and DeMets's two functions, or Hwang, Shih and DeCani's for a number :math:`\gamma`.

    .. math::

        2 - 2 \Phi(z_{\alpha / 2} / \sqrt t), \qquad \alpha \log(1 + (e - 1) t), \qquad
        \alpha \frac{1 - e^{-\gamma t}}{1 - e^{-\gamma}}
    """
    if t >= 1:
        return alpha
    if spending == "obrien-fleming":
        return 2 * upper_tail(-NormalDist().inv_cdf(alpha / 2) / math.sqrt(t))
    if spending == "pocock":
        return alpha * math.log1p((math.e - 1) * t)
    gamma = float(spending)
    if abs(gamma) < 1e-12:  # the formula's limit
        return alpha * t
    return alpha * math.expm1(-gamma * t) / math.expm1(-gamma)
