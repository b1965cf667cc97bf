"""The NumPy twin of the kernel's probability that each of several variables is the largest.

It is the integral of one variable's density times the others' distribution functions. Panels are
laid from the right, each narrow enough for every density that has mass in it. Distribution
functions come from integrating those same densities, so large samples cost no more than small.
"""

from collections.abc import Callable
from functools import cache
from typing import Protocol

import numpy as np

from adaptrand._typing import FloatArray, IntArray

_N_NODES = 32
# Tails are cut where the density is e^-36 of its peak, which leaves out less than 1e-15.
_TAIL_DROP = 36.0
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


class _Densities(Protocol):
    """Rows x arms densities, each with all its mass between ``lower`` and ``upper``."""

    lower: FloatArray
    upper: FloatArray

    def scale(self, rows: IntArray, right: FloatArray, reach: float) -> FloatArray:
        """The widest panel ending at ``right``, given that ``reach`` deviations may be spanned."""

    def density(self, rows: IntArray, right: FloatArray, back: FloatArray) -> FloatArray:
        """Rows x arms x nodes, at the distances ``back`` to the left of ``right``."""


def gaussian_best(mean: FloatArray, sd: FloatArray) -> FloatArray:
    """For normal variables along the last axis."""
    if mean.shape[-1] == 2:
        from scipy.special import ndtr

        spread = np.hypot(sd[..., :1], sd[..., 1:])
        return np.asarray(ndtr((mean - mean[..., ::-1]) / spread))
    return _by_rows(_Normal, mean, sd)


def beta_best(a: FloatArray, b: FloatArray) -> FloatArray:
    """For Beta variables along the last axis."""
    return _by_rows(_LogitBeta, a, b)


def _by_rows(
    family: Callable[[FloatArray, FloatArray], _Densities], first: FloatArray, second: FloatArray
) -> FloatArray:
    shape = first.shape
    first, second = first.reshape(-1, shape[-1]), second.reshape(-1, shape[-1])
    return _integrate(family(first, second)).reshape(shape)


@cache
def _panel_rule() -> tuple[FloatArray, FloatArray, FloatArray]:
    """Gauss-Legendre nodes and weights on [0, 1], and the matrix that integrates up to each."""
    from numpy.polynomial import legendre

    nodes, weights = legendre.leggauss(_N_NODES)
    to_series = legendre.legvander(nodes, _N_NODES - 1).T * weights
    to_series *= np.arange(_N_NODES)[:, None] + 0.5
    running = legendre.legval(nodes, legendre.legint(to_series, lbnd=-1))
    return (nodes + 1) / 2, weights / 2, running / 2


def _integrate(arms: _Densities) -> FloatArray:
    nodes, weights, running = _panel_rule()
    # The largest of many variables is more concentrated than any one of them.
    reach = 10 / np.sqrt(3 + np.log(arms.upper.shape[1]))
    best, below = np.zeros(arms.upper.shape), np.ones(arms.upper.shape)
    end, right = arms.lower.max(axis=1), arms.upper.max(axis=1, keepdims=True)
    rows = np.arange(len(best))
    while len(rows):
        left = np.minimum(arms.upper[rows], right - arms.scale(rows, right, reach)).max(axis=1)
        left = np.maximum(left, end[rows])
        width = (right - left[:, None])[..., None]
        mass = arms.density(rows, right, width * nodes) * width
        cdf = np.maximum(below[rows, :, None] - mass @ running, 1e-30)
        best[rows] += (mass * (cdf.prod(axis=1, keepdims=True) / cdf)) @ weights
        below[rows] -= mass @ weights
        unfinished = (left > end[rows]) & (below[rows].prod(axis=1) > 1e-15)
        rows, right = rows[unfinished], left[unfinished, None]
    return np.asarray(best / best.sum(axis=1, keepdims=True))


class _Normal:
    def __init__(self, mean: FloatArray, sd: FloatArray) -> None:
        tail = np.sqrt(2 * _TAIL_DROP) * sd
        # Any narrow density that matters is near this origin, where floats are finest.
        origin = np.take_along_axis(mean, (mean - tail).argmax(axis=1)[:, None], axis=1)
        self.mean, self.sd = mean - origin, sd
        self.lower, self.upper = self.mean - tail, self.mean + tail

    def scale(self, rows: IntArray, right: FloatArray, reach: float) -> FloatArray:
        return reach * self.sd[rows]

    def density(self, rows: IntArray, right: FloatArray, back: FloatArray) -> FloatArray:
        sd = self.sd[rows, :, None]
        z = ((right - self.mean[rows])[..., None] - back) / sd
        return np.asarray(np.exp(-0.5 * z * z) / (_ROOT_TWO_PI * sd))


class _LogitBeta:
    """The log odds of Beta variables, whose densities are smooth and log-concave for any a, b."""

    def __init__(self, a: FloatArray, b: FloatArray) -> None:
        self.n, self.mode = a + b, np.log(a / b)
        # Mirrored so that p <= 1/2, which keeps _drop accurate.
        self.p, self.sign = np.minimum(a, b) / self.n, np.where(a <= b, 1.0, -1.0)
        self.curvature = a * b / self.n
        correction = _stirling_error(self.n) - _stirling_error(a) - _stirling_error(b)
        self.peak = np.sqrt(self.curvature) / _ROOT_TWO_PI * np.exp(correction)
        ends = self.mode + self.sign * self._tails()
        self.lower, self.upper = ends.min(axis=0), ends.max(axis=0)

    def _tails(self) -> FloatArray:
        """Both distances from the mode at which the density is cut, by Newton's method."""
        from scipy.special import expit, logit

        d = np.sqrt(2 * _TAIL_DROP / self.curvature) * np.array([-1.0, 1.0])[:, None, None]
        while True:
            excess = _drop(self.n, self.p, d) - _TAIL_DROP
            far = np.abs(excess) > 1
            if not far.any():
                return np.asarray(d)
            slope = self.n * (expit(logit(self.p) + d) - self.p)
            d = np.where(far, d - excess / slope, d)

    def scale(self, rows: IntArray, right: FloatArray, reach: float) -> FloatArray:
        n = self.n[rows]
        # Beyond log n the tails are plain exponentials, so panels can grow geometrically.
        widest = np.maximum(reach / 2, (np.abs(right) - np.log1p(n)) / 2)
        odds = np.exp(-np.minimum(np.abs(np.clip(0, right - widest, right)), 600))
        return np.asarray(np.minimum(widest, reach * (1 + odds) / np.sqrt(n * odds)))

    def density(self, rows: IntArray, right: FloatArray, back: FloatArray) -> FloatArray:
        d = self.sign[rows, :, None] * ((right - self.mode[rows])[..., None] - back)
        drop = _drop(self.n[rows, :, None], self.p[rows, :, None], d)
        return np.asarray(self.peak[rows, :, None] * np.exp(-drop))


def _drop(n: FloatArray, p: FloatArray, d: FloatArray) -> FloatArray:
    """How far the log density is below its peak, at log odds ``logit(p) + d``."""
    capped = np.minimum(d, 600)  # The logarithm is linear in d long before exp overflows.
    return np.asarray(n * (np.log1p(p * np.expm1(capped)) + (d - capped) - p * d))


def _stirling_error(x: FloatArray) -> FloatArray:
    """log Gamma(x) less Stirling's formula, without the cancellation at large x."""
    from scipy.special import gammaln

    direct = gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(_ROOT_TWO_PI)
    r = 1 / (x * x)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x
    return np.where(x < 15, direct, series)
