"""The one way for other packages to draw from a scenario."""

from dataclasses import dataclass

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.scenarios._base import Arms, Sample, Scenario


@dataclass(frozen=True, eq=False)
class Sampler:
    """A scenario, for a design's arms. The methods are described in :class:`Scenario`."""

    scenario: Scenario
    arms: Arms

    def sample(self, n: int, count: int, generator: np.random.Generator) -> Sample:
        return self.scenario._sample(self.arms, n, count, generator)

    def effects(self) -> FloatArray:
        return self.scenario._effects(self.arms)

    def scaled(self, scale: float) -> Scenario:
        return self.scenario._scaled(self.arms, scale)

    def largest_scale(self) -> float:
        return self.scenario._largest_scale(self.arms)

    def is_drawn_alone(self, example: Sample) -> bool:
        return self.scenario._is_drawn_alone(example)

    @property
    def cluster_size(self) -> int | None:
        return self.scenario._cluster_size
