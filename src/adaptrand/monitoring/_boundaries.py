r"""Group-sequential boundaries, by the recursion of Armitage, McPherson and Rowe (1969).

With no effect, each look's statistic :math:`Z_k` is standard normal. With :math:`n_k` units, and
:math:`\rho^2 = n_{k-1} / n_k`, either of :math:`Z_{k-1}` and :math:`Z_k` is :math:`\rho` times the
other, plus independent normal noise of variance :math:`\sigma^2 = 1 - \rho^2`.
"""

import math
from functools import lru_cache
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from adaptrand._typing import FloatArray

# In standard deviations: a normal law has no mass to speak of past the first, and no density that
# a float can hold past the second.
_NEGLIGIBLE = 9.0
_UNDERFLOW = 38.0
_LEAST_SPEND = 1e-300
# Gauss-Legendre's rule, for panels that are two standard deviations of the noise wide.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES_AT_ONCE = 256


class _Step(NamedTuple):
    """From one look to the next."""

    rho: float
    sigma: float

    @classmethod
    def between(cls, earlier: float, later: float) -> "_Step":
        rho = math.sqrt(earlier / later)
        sigma = math.sqrt((later - earlier) / later)
        return cls(rho, sigma)


class _Running(NamedTuple):
    """The trials that have not stopped by some look, on a grid of that look's z."""

    z: FloatArray
    weights: FloatArray  # of the quadrature, times the chance of no earlier stop given that z


@lru_cache(maxsize=4096)
def find_boundaries(
    sizes: tuple[float, ...], spends: tuple[float, ...], two_sided: bool
) -> tuple[float, ...]:
    """For each look, the z that a trial with no effect first exceeds there with chance ``spends``.

    A two-sided trial also stops below minus that z. A look that spends nothing gets infinity.
    """
    steps = [_Step.between(earlier, later) for earlier, later in pairwise(sizes)]
    boundaries = [_lone_boundary(spends[0])]
    running = None
    for k, step in enumerate(steps):
        # The grid must resolve the noise on both sides of the look.
        finest = min(each.sigma for each in steps[max(k - 1, 0) : k + 1])
        z, weights = _grid(boundaries[-1], two_sided, finest)
        if running is not None:
            weights *= _chance_of_no_stop(z, running, steps[k - 1])
        running = _Running(z, weights)
        boundaries.append(_next_boundary(running, step, spends[k + 1]))
    return tuple(boundaries)


def _lone_boundary(spend: float) -> float:
    return math.inf if spend < _LEAST_SPEND else -NormalDist().inv_cdf(spend)


def _density(z: FloatArray) -> FloatArray:
    return np.asarray(np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))


def _grid(boundary: float, two_sided: bool, sigma: float) -> tuple[FloatArray, FloatArray]:
    """Nodes and weights, over the values of z at which the trial goes on."""
    high = min(boundary, _UNDERFLOW)
    low = max(-high, -_NEGLIGIBLE) if two_sided else -_NEGLIGIBLE
    n_panels = math.ceil((high - low) / (2 * sigma))
    half_width = (high - low) / n_panels / 2
    middles = low + half_width * (2 * np.arange(n_panels) + 1)
    nodes = middles[:, None] + half_width * _NODES
    return nodes.ravel(), np.tile(half_width * _WEIGHTS, n_panels)


def _chance_of_no_stop(z: FloatArray, before: _Running, step: _Step) -> FloatArray:
    r"""Given each z at this look, from the same chance :math:`g` at the look before.

    .. math:: \int g(x) \, \frac{1}{\sigma} \phi\left(\frac{x - \rho z}{\sigma}\right) dx
    """
    chances = []
    reach = _NEGLIGIBLE * step.sigma
    for first in range(0, len(z), _NODES_AT_ONCE):
        centres = step.rho * z[first : first + _NODES_AT_ONCE]
        lowest = before.z.searchsorted(centres[0] - reach)
        highest = before.z.searchsorted(centres[-1] + reach)
        near = slice(lowest, highest)
        kernel = _density((before.z[near] - centres[:, None]) / step.sigma) / step.sigma
        chances.append(kernel @ before.weights[near])
    return np.concatenate(chances)


def _next_boundary(running: _Running, step: _Step, spend: float) -> float:
    r"""The :math:`c` at which the chance of first stopping at the next look is ``spend``.

    .. math:: \int \phi(x) \, g(x) \, \Phi\left(\frac{\rho x - c}{\sigma}\right) dx
    """
    from scipy import optimize, special

    if spend < _LEAST_SPEND:
        return math.inf
    masses = running.weights * _density(running.z)

    def excess(boundary: float) -> float:
        crossing = special.ndtr((step.rho * running.z - boundary) / step.sigma)
        return float(masses @ crossing / spend - 1)

    # Earlier stops only lower the boundary.
    return float(optimize.brentq(excess, -1, _lone_boundary(spend) + 1, xtol=1e-11))
