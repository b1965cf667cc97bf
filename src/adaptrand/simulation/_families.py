"""The trials among which ``sample_size`` searches: of every size, or with every effect."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from adaptrand._validation import called, input_error
from adaptrand.designs import Design, Runner
from adaptrand.exceptions import InputError
from adaptrand.monitoring import InterimPlan
from adaptrand.scenarios import Sampler, Scenario
from adaptrand.simulation._search import Axis, Root
from adaptrand.simulation._simulate import EstimatorLike
from adaptrand.simulation._sources import read_source
from adaptrand.simulation._study import Study

# Units or clusters in each arm: at the least, since a variance needs two; and for a first try.
_FEWEST = 2
_FIRST = 25
# The most by which the scenario's effect is multiplied, or divided.
_MOST_SCALE = 1e9


@dataclass(frozen=True, eq=False)
class Setting:
    """What all the trials have in common."""

    design: Design
    sampler: Sampler
    target: int  # the arm whose effect is to be found
    own_effect: float  # the scenario's, for that arm
    estimator: EstimatorLike
    plan: InterimPlan | None
    delay: int
    block_size: int | None
    effect: str
    alpha: float

    @property
    def cluster_size(self) -> int | None:
        return None if self.design.traits.cluster is None else self.sampler.cluster_size

    @property
    def step(self) -> int:
        """A size that fills the blocks and clusters is a multiple of it."""
        draws = self.block_size or Runner(self.design).multiple()
        return draws * (self.cluster_size or 1)

    def units_for(self, draws_per_arm: int) -> int:
        units = draws_per_arm * len(self.design.arms) * (self.cluster_size or 1)
        return self.step * math.ceil(units / self.step)

    def require_enough(self, size: int, name: str) -> None:
        if size < (fewest := self.units_for(_FEWEST)):
            raise input_error(name, f"is {size:,}, and the design needs {fewest:,}. Raise it.")

    def plan_for(self, size: int) -> InterimPlan | None:
        """Its looks keep their proportions. One that would have too few units is left out."""
        if self.plan is None:
            return None
        shares = np.divide(self.plan.looks[:-1], self.plan.looks[-1])
        moved = {self.step * round(share * size / self.step) for share in shares.tolist()}
        interim = sorted(look for look in moved if self.units_for(_FEWEST) <= look < size)
        return replace(self.plan, looks=[*interim, size])


class Family(ABC):
    """A trial for each *value* of the search."""

    solves: ClassVar[Literal["n", "effect"]]
    setting: Setting
    axis: Axis

    @abstractmethod
    def size_at(self, value: float) -> int: ...

    @abstractmethod
    def effect_at(self, value: float) -> float: ...

    @abstractmethod
    def scenario_at(self, value: float) -> Scenario: ...

    @abstractmethod
    def uncertainty(self, root: Root) -> tuple[float, float, float]:
        """The answer's Monte Carlo error, and its lower and upper limits."""

    @abstractmethod
    def falls_short(self, shortfall: str) -> InputError:
        """At the highest value."""

    def study_at(self, value: float) -> Study:
        setting = self.setting
        size = self.size_at(value)
        scenario = self.scenario_at(value)
        source = read_source(setting.design, scenario, n=size, block_size=setting.block_size)
        asked = {"effect": setting.effect}
        plan = setting.plan_for(size)
        return Study.read(source, setting.estimator, asked, setting.alpha, plan, setting.delay)


class EverySize(Family):
    """A value is a number of units."""

    solves = "n"

    def __init__(self, setting: Setting, max_n: int) -> None:
        setting.require_enough(max_n, "max_n")
        self.setting = setting
        self.axis = Axis(
            exponent=2,
            first=setting.units_for(_FIRST),
            lowest=setting.units_for(_FEWEST),
            highest=max_n - max_n % setting.step,
            step=setting.step,
        )

    def size_at(self, value: float) -> int:
        return int(value)

    def effect_at(self, value: float) -> float:
        return self.setting.own_effect

    def scenario_at(self, value: float) -> Scenario:
        return self.setting.sampler.scenario

    def uncertainty(self, root: Root) -> tuple[float, float, float]:
        low, high = map(self.axis.snap, root.limits)
        return root.mcse, low, high

    def falls_short(self, shortfall: str) -> InputError:
        remedy = f"Raise {called('max_n')}, or plan for a larger effect."
        return InputError(f"With {self.axis.highest:,} units {shortfall}. {remedy}", "max_n")


class EveryEffect(Family):
    """A value multiplies the scenario's effects."""

    solves = "effect"

    def __init__(self, setting: Setting, n: int) -> None:
        setting.require_enough(n, "n")
        self.setting = setting
        self._n = n
        highest = min(setting.sampler.largest_scale(), _MOST_SCALE)
        self.axis = Axis(exponent=1, first=1, lowest=1 / _MOST_SCALE, highest=highest)

    def size_at(self, value: float) -> int:
        return self._n

    def effect_at(self, value: float) -> float:
        return self.setting.own_effect * value

    def scenario_at(self, value: float) -> Scenario:
        return self.setting.sampler.scaled(value)

    def uncertainty(self, root: Root) -> tuple[float, float, float]:
        low, high = sorted(self.effect_at(self.axis.snap(limit)) for limit in root.limits)
        return abs(self.effect_at(root.mcse)), low, high

    def falls_short(self, shortfall: str) -> InputError:
        largest = self.effect_at(self.axis.highest)
        remedy = f"Raise {called('n')}."
        return InputError(f"Even for an effect of {largest:.3g}, {shortfall}. {remedy}", "n")
