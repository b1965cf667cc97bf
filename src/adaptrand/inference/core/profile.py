"""What each arm saw, as far as that bears on whether a normal or t interval can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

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
        target: FloatArray | float = log.n_units if weights is None else weights.sum()
        if log.policies is not None:
            target = log.unit_weights() @ log.policies
            weights = log.own_arm_weights()
        found = moments.profile(
            log.arm, log.y, log.propensity, weights, log.predictions, log.n_arms
        )
        return cls(**found, target=np.full(found["count"].shape, target, dtype=float))

    @classmethod
    def side_by_side(cls, panels: Sequence["Profile"]) -> "Profile":
        """One profile with a value for each panel's arm."""
        if len(panels) == 1:
            return panels[0]
        joined = {
            field.name: np.concatenate([getattr(panel, field.name) for panel in panels], axis=-1)
            for field in fields(cls)
        }
        return cls(**joined)

    def of_run(self, run: int) -> "Profile":
        """One replication's, if there are several."""
        if self.count.ndim == 1:
            return self
        return Profile(**{field.name: getattr(self, field.name)[run] for field in fields(self)})

    @property
    def events(self) -> FloatArray:
        """The units that differ from the rest, if the rest share the highest or lowest outcome."""
        return self.count - np.maximum(self.at_highest, self.at_lowest)

    def _restated(self, mean: FloatArray, highest: FloatArray, lowest: FloatArray) -> "Profile":
        """The same units, with their moments about another mean and counted at other extremes."""
        shift = self.mean - mean
        return replace(
            self,
            at_highest=self.at_highest * (self.highest == highest),
            at_lowest=self.at_lowest * (self.lowest == lowest),
            squares=self.squares + self.count * shift**2,
            cubes=self.cubes + 3 * shift * self.squares + self.count * shift**3,
        )

    @np.errstate(over="ignore", invalid="ignore")  # a moment that overflows raises no warning
    def __add__(self, other: "Profile") -> "Profile":
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * other.count / np.maximum(count, 1)
        highest = np.maximum(self.highest, other.highest)
        lowest = np.minimum(self.lowest, other.lowest)
        ours = self._restated(mean, highest, lowest)
        theirs = other._restated(mean, highest, lowest)
        return Profile(
            count=count,
            highest=highest,
            lowest=lowest,
            at_highest=ours.at_highest + theirs.at_highest,
            at_lowest=ours.at_lowest + theirs.at_lowest,
            mean=mean,
            squares=ours.squares + theirs.squares,
            cubes=ours.cubes + theirs.cubes,
            v2=self.v2 + other.v2,
            v3=self.v3 + other.v3,
            v4=self.v4 + other.v4,
            target=self.target + other.target,
        )
