"""What one panel's units add up to. Those of a stream's chunks merge with ``+``."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core import parts


@dataclass(frozen=True, eq=False)
class ArmTotals:
    """A value for each arm, over the units of positive weight that were assigned to it."""

    count: IntArray
    residual: FloatArray  # the sum of w (Y - m) / e, in long doubles
    squares: FloatArray  # the sum of (w Y / e)^2, which sets the scale of rounding errors
    #: Outcomes, among the units that any policy counts. With no such unit, -inf and inf.
    highest: FloatArray
    lowest: FloatArray
    largest_residual: FloatArray  # of |w (Y - m) / e|
    least_propensity: FloatArray

    def __add__(self, other: "ArmTotals") -> "ArmTotals":
        return ArmTotals(
            count=self.count + other.count,
            residual=self.residual + other.residual,
            squares=self.squares + other.squares,
            highest=np.maximum(self.highest, other.highest),
            lowest=np.minimum(self.lowest, other.lowest),
            largest_residual=np.maximum(self.largest_residual, other.largest_residual),
            least_propensity=np.minimum(self.least_propensity, other.least_propensity),
        )


class Rarest(NamedTuple):
    """The least propensity of any unit."""

    propensity: float
    row: str | None  # named only if the propensity is small enough for a warning


@dataclass(frozen=True, eq=False)
class Sums:
    """The totals of any number of whole groups. Only ``n_rows`` counts units of weight 0."""

    arms: ArmTotals
    predicted: FloatArray  # the sum of w m over all units, in parts and in long doubles
    inverse: FloatArray  # by arm, the sum of w^2 / e(arm) over all units; NaN if e is unknown
    n_rows: int
    n_groups: int
    weight: float  # W
    squared_weight: float  # the sum of w^2
    largest_group: float  # its weight
    least_offered: float  # of any arm's probability; infinite if only the assigned arm's is known
    rarest: Rarest

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            arms=self.arms + other.arms,
            predicted=self.predicted + other.predicted,
            inverse=self.inverse + other.inverse,
            n_rows=self.n_rows + other.n_rows,
            n_groups=self.n_groups + other.n_groups,
            weight=self.weight + other.weight,
            squared_weight=self.squared_weight + other.squared_weight,
            largest_group=max(self.largest_group, other.largest_group),
            least_offered=min(self.least_offered, other.least_offered),
            rarest=min(self.rarest, other.rarest, key=lambda rarest: rarest.propensity),
        )

    @property
    def counts(self) -> IntArray:
        return self.arms.count

    @property
    def n_arms(self) -> int:
        return self.arms.count.shape[-1]

    @property
    def divisor(self) -> float:
        """W or, for a panel that has no units, 1: its means are then 0."""
        return self.weight or 1

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.predicted).all() and np.isfinite(self.arms.residual).all())

    def mean(self, with_predictions: bool = True) -> FloatArray:
        r"""The IPW or AIPW estimate of the arms' means, in parts.

        .. math::

            \hat\mu(z) = \sum_t \pi_t S_t(z) = \frac{1}{W} \sum_i w_i m_i(z)
                + \frac{1}{W} \sum_{i : Z_i = z} w_i \frac{Y_i - m_i(z)}{e_i}

        IPW has :math:`m = 0`. Without the predictions it is the second term alone.
        """
        total = parts.from_means(self.arms.residual)
        if with_predictions:
            total = total + self.predicted
        return (total / self.divisor).astype(float)

    @cached_property
    def harmonic_chances(self) -> FloatArray:
        """Each arm's harmonic mean probability or, where that is unknown, its share."""
        chances = self.squared_weight / np.maximum(self.inverse, 1e-300)
        unknown = np.isnan(chances)
        if not unknown.any():
            return chances
        n_units = self.counts.sum(axis=-1, keepdims=True)
        return np.where(unknown, self.counts / np.maximum(n_units, 1), chances)

    @property
    def effective_counts(self) -> FloatArray:
        r"""Each arm's information, in units: :math:`h_z = W^2 / \sum_i w_i^2 / e_i(z)`."""
        return self.harmonic_chances * self.weight**2 / max(self.squared_weight, 1e-300)
