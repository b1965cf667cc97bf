"""What the guards of a fit are given. In a simulation, each sees many replications at once."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.inference.core import AnyCovariance, Fit, Profile, Totals, matvec


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fit, with what it was made from. A *cell* is one panel's arm."""

    totals: Totals
    covariance: AnyCovariance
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
        scales = np.array([1 / sums.divisor for sums in self.totals.sums])
        if layout.has_denominator:
            by_place = scales.reshape(layout.shape)
            by_place[:, 1] = 0
        return self.fit.slopes * scales.repeat(len(self.arms))

    def through_slopes(self, of_cells: FloatArray, power: int) -> FloatArray:
        """For each term, the sum of the cells' values, each times that power of its slope."""
        return matvec(self.outcome_slopes**power, of_cells)

    def for_each_cell(self, of_panels: Sequence[float]) -> FloatArray:
        return np.repeat(of_panels, len(self.arms))

    def name_cell(self, cell: int) -> str:
        """As the start of a sentence."""
        layout = self.totals.layout
        panel, arm = divmod(cell, len(self.arms))
        place = layout.place(panel)
        name = f"Arm {self.arms[arm]!r}"
        places = []
        if len(layout.outcomes) > 1:
            places.append(f"for {layout.outcomes[place.outcome]}")
        if layout.by is not None:
            places.append(f"in {layout.by}={layout.levels[place.level]}")
        if layout.policies:
            places.append(f"where the policy {layout.policies[place.policy]!r} chooses it")
        return f"{name} ({', '.join(places)})" if places else name
