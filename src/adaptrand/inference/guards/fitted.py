"""What the guards of a fit are given. In a simulation, each sees many replications at once."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.inference.core import Covariance, Fit, Profile, Totals


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fit, with what it was made from. A *cell* is one panel's arm."""

    totals: Totals
    covariance: Covariance
    fit: Fit
    arms: tuple[object, ...]
    use_t: bool = False
    offered: Collection[str] = ()  # the names of the model's covariances

    @cached_property
    def profile(self) -> Profile:
        """Of every cell."""
        return Profile.side_by_side(self.totals.profiles)

    @cached_property
    def outcome_slopes(self) -> FloatArray:
        """Terms x cells: each term's derivative in the cell's total score. Denominators get 0."""
        layout = self.totals.layout
        scales = np.array([1 / (sums.weight or 1) for sums in self.totals.sums])
        scales.reshape(layout.shape)[:, 1:] = 0
        return self.fit.slopes * scales.repeat(len(self.arms))

    def name_cell(self, cell: int) -> str:
        """As the start of a sentence."""
        layout = self.totals.layout
        outcome, _, level, policy, arm = np.unravel_index(cell, (*layout.shape, len(self.arms)))
        name = f"Arm {self.arms[arm]!r}"
        places = []
        if len(layout.outcomes) > 1:
            places.append(f"for {layout.outcomes[outcome]}")
        if layout.by is not None:
            places.append(f"in {layout.by}={layout.levels[level]}")
        if layout.policies:
            places.append(f"where the policy {layout.policies[policy]!r} chooses it")
        return f"{name} ({', '.join(places)})" if places else name
