"""The time and memory that a block's candidates take, with a list and without.

The times are fitted to one core's, and hold to a factor of about three. No result depends on them.
"""

import math
from typing import NamedTuple

from adaptrand.designs._rerandomization.cycles import TILE_CELLS, slab_width, transform_length

# A list has at most this many numbers: candidates times units.
MAX_CANDIDATE_CELLS = 200_000_000
_NANOSECOND = 1e-9


class Workload(NamedTuple):
    """The sizes that costs depend on."""

    size: int  # candidates
    units: int
    n_arms: int
    dim: int  # covariates times contrasts between the arms

    @property
    def fits_in_a_list(self) -> bool:
        """Whether the list, and its table of sums, are small enough to hold."""
        return self.size * max(self.units, self.dim) <= MAX_CANDIDATE_CELLS

    def _empty_cells(self, best: int) -> float:
        """The pairs (unit, arm) that so many candidates leave out. All, for a threshold's 0."""
        return self.units * self.n_arms * (1 - 1 / self.n_arms) ** best

    def listed_seconds(self, n_paths: int, best: int) -> float:
        summing = self.size * self.units * self.n_arms * (0.75 + 0.04 * self.dim)
        scoring = self.size * (1.6 + 0.2 * self.dim)
        # For many paths and a threshold or a small `best`, the kernel visits every cell.
        visited = 0.4 * self.size if n_paths >= 16 and best <= 32 else best
        counting = 0.25 * visited * self.units
        widening = 0.2 * self.size * self._empty_cells(best)
        return (summing + n_paths * (scoring + counting + widening)) * _NANOSECOND

    def transform_seconds(self, n_laws: int, best: int) -> float:
        length = transform_length(self.units)
        n_cycles = self.size // self.units
        # Long transforms leave the cache.
        per_number = 2.5 * max(1, math.log2(length / 1024) / 2)
        per_dimension = per_number + 1.2 * (self.n_arms - 1)
        drawing = 20 * self.size
        preparing = 4 * per_number * length * self.dim * (self.n_arms - 1)
        summing = n_cycles * length * self.dim * per_dimension
        cutting = 60_000 + 6 * self.size
        rounds = math.log1p(self._empty_cells(best))
        widening = rounds * (40_000 + 2 * self.size + 30 * self.units * self.n_arms)
        counting = (20_000 + 3 * per_number * n_cycles * length) * (self.n_arms - 1)
        once = 200_000 + drawing + preparing + summing
        return (once + n_laws * (cutting + counting + widening)) * _NANOSECOND

    def transform_bytes(self) -> int:
        """At the peak, for one path."""
        # A score and its copy for sorting, two turns of the cycles, and masks.
        for_candidates = 21 * self.size
        # The terms, and the copies of the covariates that lead to them.
        for_terms = 8 * self.units * (self.n_arms + 4) * self.dim
        slab = slab_width(self.units, self.dim) * transform_length(self.units)
        for_transforms = 8 * max(slab, TILE_CELLS) * (6 * self.n_arms + 2)
        return for_candidates + for_terms + for_transforms
