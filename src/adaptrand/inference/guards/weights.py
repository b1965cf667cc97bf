"""How far the inverse-propensity weights are from averaging 1, in sums that a stream can keep."""

from dataclasses import dataclass

import numpy as np

from adaptrand._kernels.moments import weight_sums
from adaptrand._typing import BoolArray, FloatArray
from adaptrand.inference.core import over_probabilities
from adaptrand.inference.data import Log

# Probabilities that were rounded may miss a sum of 1 by this much for each arm.
_ROUNDING = 5e-3


@dataclass(frozen=True)
class WeightSums:
    """By arm, sums over independent groups of the excess X, the total of 1{arm} / e - 1."""

    n_units: int
    excess: FloatArray
    squares: FloatArray
    variance: FloatArray  # as the probabilities imply it; NaN where they do not
    most: FloatArray  # of the propensities of the arm's units; with none, -inf
    least: FloatArray  # with none, inf
    largest_group: int

    @classmethod
    def of(cls, log: Log) -> "WeightSums":
        found = weight_sums(log.arm, log.propensity, log.group_starts, log.n_arms)
        if log.grouped:
            sizes = log.group_sizes()
            squared_sizes = int(sizes @ sizes)
            largest_group = sizes.max()
            variance = np.full(log.n_arms, np.nan)
        else:
            squared_sizes = log.n_units
            largest_group = 1
            variance = over_probabilities(log, None) - log.n_units
        return cls(
            n_units=log.n_units,
            excess=found.total - log.n_units,
            squares=found.squares + squared_sizes,  # (W - n)^2 = W (W - 2 n) + n^2
            variance=variance,
            most=found.most,
            least=found.least,
            largest_group=largest_group,
        )

    def __add__(self, other: "WeightSums") -> "WeightSums":
        return WeightSums(
            n_units=self.n_units + other.n_units,
            excess=self.excess + other.excess,
            squares=self.squares + other.squares,
            variance=self.variance + other.variance,
            most=np.maximum(self.most, other.most),
            least=np.minimum(self.least, other.least),
            largest_group=max(self.largest_group, other.largest_group),
        )

    @property
    def has_units(self) -> BoolArray:
        return self.most > 0

    def known_variance(self) -> FloatArray:
        """Probabilities that never vary within an arm, and sum to 1, are every unit's."""
        never_vary = (self.most == self.least).all(axis=-1, keepdims=True)
        if self.largest_group > 1 or not never_vary.any():
            return self.variance
        total = self.most.sum(axis=-1, keepdims=True)
        sum_to_one = np.abs(total - 1) < _ROUNDING * self.most.shape[-1]
        return np.where(never_vary & sum_to_one, self.n_units * (1 / self.most - 1), self.variance)

    def statistics(self) -> FloatArray:
        """Each arm's excess in standard deviations. With two fixed arms, Pearson's statistic."""
        known = self.known_variance()
        variance = np.where(np.isnan(known), self.squares, known)
        return self.excess / np.sqrt(np.maximum(variance, 1e-9))
