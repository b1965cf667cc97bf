"""The data behind each mean, as far as they decide whether it has an estimate and a variance."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand.inference.core.sums import Sums

# In a panel of this many rows, an arm that saw one outcome only has no variance estimate.
_SIZEABLE = 100


@dataclass(frozen=True, eq=False)
class Support:
    """Tables of panels x means. Each step of an estimand says what becomes of them."""

    count: IntArray  # of the units that were assigned the mean's arms
    highest: FloatArray  # no outcome behind the mean is above this
    lowest: FloatArray
    one_outcome: BoolArray  # all those outcomes are the same
    sizeable: BoolArray  # the panel has so many rows that one outcome is no mere chance
    undefined: BoolArray  # those outcomes rule out a value, whatever was estimated

    @classmethod
    def of(cls, sums: Sequence[Sums]) -> "Support":
        """That of the panels' own means."""
        count = np.stack([panel.arms.count for panel in sums], axis=-2)
        highest = np.stack([panel.arms.highest for panel in sums], axis=-2)
        lowest = np.stack([panel.arms.lowest for panel in sums], axis=-2)
        sizeable = np.empty(count.shape, dtype=bool)
        sizeable[:] = [[panel.n_rows >= _SIZEABLE] for panel in sums]
        return cls(
            count=count,
            highest=highest,
            lowest=lowest,
            one_outcome=highest == lowest,
            sizeable=sizeable,
            undefined=np.zeros(count.shape, dtype=bool),
        )

    def take(self, panels: IntArray) -> "Support":
        tables = {field.name: getattr(self, field.name) for field in fields(self)}
        return Support(**{name: table[..., panels, :] for name, table in tables.items()})

    def all_are(self, outcome: float) -> BoolArray:
        return np.asarray((self.highest == outcome) & (self.lowest == outcome))
