"""How many outcomes each arm lost."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Attrition:
    """Outcomes x arms: sums over the independent draws, lost ones too. Two merge with ``+``.

    A draw is a unit or a cluster. B is its total of 1 / propensity, and L that of its lost units.
    The weights matter: a bandit's late units are both more often pending and in the leading arm.
    """

    lost: FloatArray  # the sum of L
    assigned: FloatArray  # of B
    lost_squared: FloatArray  # of L^2
    products: FloatArray  # of L B
    assigned_squared: FloatArray  # of B^2

    @classmethod
    def of(
        cls,
        gaps: BoolArray,
        arm: IntArray,
        n_arms: int,
        propensity: FloatArray,
        clusters: IntArray | None,
    ) -> "Attrition":
        """``gaps`` has a column for each outcome. Lost units need not have a propensity."""
        assigned: FloatArray = np.ones(len(arm))
        if ((propensity > 0) & (propensity <= 1)).all():
            assigned = 1 / propensity.clip(1e-100)
        lost = assigned * gaps.T
        if clusters is not None:
            _, first, draw = np.unique(
                clusters * n_arms + arm, return_index=True, return_inverse=True
            )
            arm = arm[first]
            assigned = np.bincount(draw, assigned).astype(float)
            lost = np.array([np.bincount(draw, outcome) for outcome in lost])

        def by_arm(table: FloatArray) -> FloatArray:
            rows = np.broadcast_to(table, lost.shape)
            return np.array([np.bincount(arm, row, n_arms) for row in rows], dtype=float)

        return cls(
            lost=by_arm(lost),
            assigned=by_arm(assigned),
            lost_squared=by_arm(lost**2),
            products=by_arm(lost * assigned),
            assigned_squared=by_arm(assigned**2),
        )

    @classmethod
    def stacked(cls, parts: Sequence["Attrition"]) -> "Attrition":
        """Of sets of units that are examined apart. Each set has a row for each outcome."""
        names = (field.name for field in fields(cls))
        return cls(**{name: np.vstack([getattr(part, name) for part in parts]) for name in names})

    def __add__(self, other: "Attrition") -> "Attrition":
        names = (field.name for field in fields(self))
        return Attrition(**{name: getattr(self, name) + getattr(other, name) for name in names})

    def rates(self) -> FloatArray:
        return self.lost / self.assigned.clip(1e-300)

    def statistics(self) -> FloatArray:
        """Each arm's rate less that of the others, in standard errors under one rate p for all.

        A rate's variance is sum (L - p B)^2 / (sum B)^2, or what all arms' draws imply if more.
        """
        total = self.assigned.sum(axis=1, keepdims=True).clip(1e-300)
        common = self.lost.sum(axis=1, keepdims=True) / total
        observed = self.lost_squared - 2 * common * self.products
        observed += common**2 * self.assigned_squared
        # Losses that are rare, or that some arm lacks, make the observed spread too small.
        pooled = observed.sum(axis=1, keepdims=True) / self.assigned_squared.sum(1, keepdims=True)
        spread = np.maximum(observed, pooled * self.assigned_squared)
        share = self.assigned / total
        others = spread.sum(axis=1, keepdims=True) - spread
        variance = (1 - share) ** 2 * spread + share**2 * others
        return (self.lost - common * self.assigned) / np.sqrt(variance.clip(1e-300))
