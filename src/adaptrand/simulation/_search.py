r"""Finds where a power that can only be simulated reaches a target.

For a normal test, :math:`\Phi^{-1}(\text{power})` is a straight line in the effect, and in the root
of the size. Call either the *strength*. Any other test's is nearly straight over a short range, and
that is all that is assumed.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

_NORMAL = NormalDist()
Z_95 = _NORMAL.inv_cdf(0.975)
#: The replications at each point of the power curve.
FOR_THE_CURVE = 300
# Those points, as multiples of the answer's strength.
_CURVE = (0.4, 0.55, 0.7, 0.85, 1.12, 1.25)
# In strength: a step towards the target, the bracket that ends the rough search, the points that
# give the line its slope, and those that give it its height.
_STRIDE = 2.0
_BRACKET = 1.15
_FOR_SLOPE = 1.5
_FOR_HEIGHT = 1.05
_MOST_ROUNDS = 8
# At the limit, a power this near the target is taken for what it seems to be.
_MOST_AT_LIMIT = 1000


class Tally(NamedTuple):
    """Simulated trials at one value."""

    replications: int = 0
    successes: float = 0
    #: The number of independent trials that would say as much. Some may share their covariates.
    worth: float = 0

    def plus(self, other: "Tally") -> "Tally":
        return Tally(
            self.replications + other.replications,
            self.successes + other.successes,
            self.worth + other.worth,
        )

    @property
    def power(self) -> float:
        return self.successes / self.replications

    @property
    def _inside(self) -> float:
        """The power, kept off 0 and 1."""
        return (self.successes + 0.5) / (self.replications + 1)

    @property
    def mcse(self) -> float:
        return math.sqrt(self._inside * (1 - self._inside) / self.worth)

    @property
    def probit(self) -> float:
        return _NORMAL.inv_cdf(self._inside)

    @property
    def probit_variance(self) -> float:
        return (self.mcse / _NORMAL.pdf(self.probit)) ** 2


@dataclass(frozen=True)
class Axis:
    """What is searched: sizes or effects. A value is its strength to the ``exponent``."""

    exponent: int
    first: float
    lowest: float
    highest: float
    step: int = 0  # every value is a multiple of it, unless it is 0

    def snap(self, value: float) -> float:
        """The next value that can be tried."""
        value = min(max(value, self.lowest), self.highest)
        return self.step * math.ceil(value / self.step) if self.step else value

    def times(self, value: float, strength: float) -> float:
        return self.snap(value * strength**self.exponent)

    def ratio(self, value: float, other: float) -> float:
        """Of the greater strength to the lesser."""
        return float((max(value, other) / min(value, other)) ** (1 / self.exponent))


class Root(NamedTuple):
    value: float
    mcse: float

    @property
    def limits(self) -> tuple[float, float]:
        return self.value - Z_95 * self.mcse, self.value + Z_95 * self.mcse


class NotReached(Exception):
    """Not even the highest value has the power."""


def replications_for(target: float, alpha: float, precision: float, exponent: int) -> int:
    """Those that a normal test would need, for a 95% interval of ``precision`` times the root."""
    z = _NORMAL.inv_cdf(target)
    allowed = precision / Z_95 / exponent * (z - _NORMAL.inv_cdf(alpha / 2))
    return math.ceil(target * (1 - target) / (_NORMAL.pdf(z) * allowed) ** 2)


class Search:
    """``simulate`` takes a value and a number of replications. ``few`` suit a rough look at one."""

    def __init__(
        self,
        axis: Axis,
        target: float,
        simulate: Callable[[float, int], Tally],
        few: Callable[[float], int],
    ) -> None:
        self._axis = axis
        self._target = target
        self._simulate = simulate
        self._few = few
        self.tallies: dict[float, Tally] = defaultdict(Tally)

    def find(self, precision: float, expected: int) -> Root:
        """``expected`` is about the number of replications that ``precision`` will take."""
        axis = self._axis
        centre = self._locate()
        for value in sorted({axis.times(centre, strength) for strength in _CURVE} - {centre}):
            self._add(value, FOR_THE_CURVE)

        replications = max(FOR_THE_CURVE, expected // 4)
        for _ in range(_MOST_ROUNDS):
            tally = self._add(centre, replications)
            if centre == axis.lowest and tally.power - 3 * tally.mcse >= self._target:
                return Root(centre, 0.0)
            root = self._solve(centre)
            low, high = root.limits
            is_there = axis.ratio(axis.snap(root.value), centre) <= _FOR_HEIGHT
            shortfall = (Z_95 * root.mcse / (precision * root.value)) ** 2
            if is_there and (shortfall <= 1 or axis.snap(low) == axis.snap(high)):
                break
            so_far = sum(self.tallies[value].replications for value in self._near(centre))
            wanted = int(1.1 * so_far * (shortfall - 1))
            replications = max(min(wanted, 2 * expected), FOR_THE_CURVE)
            centre = axis.snap(root.value)
        if root.value > axis.highest:
            raise NotReached
        return root

    def _add(self, value: float, replications: int) -> Tally:
        self.tallies[value] = self.tallies[value].plus(self._simulate(value, replications))
        return self.tallies[value]

    def _is_enough(self, value: float) -> bool:
        tally = self._add(value, self._few(value))
        if value == self._axis.highest:  # the search ends if it is not, so make sure
            while tally.replications < _MOST_AT_LIMIT and self._is_in_doubt(tally):
                tally = self._add(value, tally.replications)
        return tally.power >= self._target

    def _is_in_doubt(self, tally: Tally) -> bool:
        return 0 < self._target - tally.power < 3 * tally.mcse

    def _locate(self) -> float:
        """Roughly: stride until the target is passed, and then bisect."""
        axis = self._axis
        low = high = axis.snap(axis.first)
        if self._is_enough(high):
            while high > axis.lowest and self._is_enough(low := axis.times(high, 1 / _STRIDE)):
                high = low
        else:
            while low < axis.highest and not self._is_enough(high := axis.times(low, _STRIDE)):
                low = high
            if low == axis.highest:
                raise NotReached
        while axis.ratio(low, high) > _BRACKET and (middle := self._between(low, high)) < high:
            if self._is_enough(middle):
                high = middle
            else:
                low = middle
        return self._between(low, high)

    def _between(self, low: float, high: float) -> float:
        return self._axis.snap(math.sqrt(low * high))

    def _near(self, centre: float, ratio: float = _FOR_HEIGHT) -> list[float]:
        """Where steps are coarse, the next value on either side is near."""
        axis = self._axis
        return [
            value
            for value in self.tallies
            if axis.ratio(value, centre) <= ratio or abs(value - centre) <= axis.step
        ]

    def _solve(self, centre: float) -> Root:
        r"""From the mean strength :math:`s` and probit :math:`z` nearby, and the slope :math:`b`.

        The root's strength is :math:`s + d`, where :math:`d = (z_\text{target} - z) / b`. Its
        variance is :math:`(\operatorname{var} z + d^2 \operatorname{var} b) / b^2`.
        """
        strengths, probits, weights = self._points(self._near(centre))
        strength = np.average(strengths, weights=weights)
        probit = np.average(probits, weights=weights)
        slope, slope_variance = self._slope(centre)

        distance = (_NORMAL.inv_cdf(self._target) - probit) / slope
        variance = (1 / weights.sum() + distance**2 * slope_variance) / slope**2
        root = np.clip(strength + distance, strength / _FOR_SLOPE, strength * _FOR_SLOPE)
        value = float(root**self._axis.exponent)
        return Root(value, value * self._axis.exponent * math.sqrt(variance) / float(root))

    def _slope(self, centre: float) -> tuple[float, float]:
        """By weighted least squares, with its variance."""
        strengths, probits, weights = self._points(self._near(centre, _FOR_SLOPE))
        deviations = strengths - np.average(strengths, weights=weights)
        spread = float(weights @ deviations**2)
        # No test gains so slowly. A flat or falling line would send the search astray.
        least = 0.3 / centre ** (1 / self._axis.exponent)
        if len(strengths) == 1:
            return least, least**2
        return max(float(weights @ (deviations * probits)) / spread, least), 1 / spread

    def _points(self, values: list[float]) -> np.ndarray:
        """Strengths, probits and the inverses of their variances."""
        tallies = [self.tallies[value] for value in values]
        return np.array(
            [
                [value ** (1 / self._axis.exponent) for value in values],
                [tally.probit for tally in tallies],
                [1 / tally.probit_variance for tally in tallies],
            ]
        )
