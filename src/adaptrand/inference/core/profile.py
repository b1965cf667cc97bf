"""What each arm saw, as far as that bears on whether a normal or t interval can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from adaptrand._kernels import moments
from adaptrand._typing import FloatArray
from adaptrand.inference.data import Log


@dataclass(frozen=True, eq=False)
class Profile:
    """A value for each arm, over the units that count in its mean. Two merge with ``+``.

    Unit i enters the mean as v_i r_i / W, where r is its outcome less its prediction, and v is its
    weight times a policy's chance of its arm, over its propensity.
    """

    # In the order of the kernel's record.
    count: FloatArray
    highest: FloatArray  # outcome
    lowest: FloatArray
    at_highest: FloatArray  # the number of units that have that outcome
    at_lowest: FloatArray
    mean: FloatArray  # of r
    squares: FloatArray  # the sum of (r - mean)^2
    cubes: FloatArray
    v2: FloatArray  # the sum of v^2
    v3: FloatArray
    v4: FloatArray
    target: FloatArray  # the weight of all the units that the arm's mean is for

    @classmethod
    def of(cls, log: Log) -> "Profile":
        weights = log.weights
        target = np.full(log.n_arms, float(log.n_units if weights is None else weights.sum()))
        if log.policies is not None:
            target = log.weighted(np.ones(log.n_units)) @ log.policies
            weights = log.weighted(log.policies[np.arange(log.n_units), log.arm])
        units = log.arm, log.y, log.propensity, weights, log.predictions
        record = moments.profile(*units, log.n_arms)
        return cls(*[*record, np.broadcast_to(target, record[0].shape)])

    @classmethod
    def side_by_side(cls, panels: Sequence["Profile"]) -> "Profile":
        """One profile with a value for each panel's arm."""
        if len(panels) == 1:
            return panels[0]
        columns = ([getattr(each, field.name) for each in panels] for field in fields(cls))
        return cls(*(np.concatenate(column, axis=-1) for column in columns))

    def of_run(self, run: int) -> "Profile":
        """One replication's, if there are several."""
        return Profile(*(np.atleast_2d(getattr(self, field.name))[run] for field in fields(self)))

    @property
    def events(self) -> FloatArray:
        """The units that differ from the rest, if the rest share the highest or lowest outcome."""
        return self.count - np.maximum(self.at_highest, self.at_lowest)

    def _about(self, centre: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The sums of (r - centre)^2 and of (r - centre)^3."""
        shift = self.mean - centre
        squares = self.squares + self.count * shift**2
        cubes = self.cubes + 3 * shift * self.squares + self.count * shift**3
        return squares, cubes

    @np.errstate(over="ignore", invalid="ignore")  # a moment that overflows raises no warning
    def __add__(self, other: "Profile") -> "Profile":
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * other.count / np.maximum(count, 1)
        highest = np.maximum(self.highest, other.highest)
        lowest = np.minimum(self.lowest, other.lowest)
        squares, cubes = np.add(self._about(mean), other._about(mean))
        return Profile(
            count,
            highest,
            lowest,
            np.add(*(each.at_highest * (each.highest == highest) for each in (self, other))),
            np.add(*(each.at_lowest * (each.lowest == lowest) for each in (self, other))),
            mean,
            squares,
            cubes,
            self.v2 + other.v2,
            self.v3 + other.v3,
            self.v4 + other.v4,
            self.target + other.target,
        )
