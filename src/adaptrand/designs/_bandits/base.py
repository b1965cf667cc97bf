"""What bandits share: a burn-in, a floor, a uniform share, batches and a window."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation import called, number_in, spell, whole_number
from adaptrand.designs._allocation import require_countable
from adaptrand.designs._bandits.memory import Memory, WindowMemory
from adaptrand.designs._independent import IndependentDesign
from adaptrand.designs._protocol import Draw, Schedule, State, Step, Units, widen
from adaptrand.exceptions import InputError

#: No rule decays below this, so that no probability rounds to 0 or to 1.
LEAST_PROBABILITY = 1e-12
#: Sums of squares of outcomes and covariates up to this size cannot overflow.
LARGEST_VALUE = 1e100
#: Where a rule has a floor by default, the arms' floors add up to this.
DEFAULT_FLOORS = 0.1
_CELLS_AT_ONCE = 4_000_000


def raise_to_floor(probabilities: FloatArray, floor: FloatArray) -> FloatArray:
    """``max(floor, c * probabilities)``, with the c that makes the last axis sum to 1."""
    if (probabilities >= floor).all():
        return probabilities
    largest = np.sort(probabilities, axis=-1)[..., ::-1].cumsum(axis=-1)
    n_others = np.arange(probabilities.shape[-1])[::-1]
    scale = ((1 - n_others * floor) / largest).min(axis=-1, keepdims=True)
    # A row is left to the last bit, whatever the rows beside it need.
    is_above = (probabilities >= floor).all(axis=-1, keepdims=True)
    return np.where(is_above, probabilities, np.maximum(floor, scale * probabilities))


@dataclass(frozen=True, kw_only=True)
class Bandit(IndependentDesign):
    """Adapts to outcomes, by a rule that reads each arm's totals."""

    burn_in: int = 0
    floor: float | None = None
    floor_decay: float = 0.0
    batch: int = 1
    window: int | None = None
    mix: float = field(default=0.0, metadata={"quiet": True})

    _learns: ClassVar[bool] = True
    _needs_outcomes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        floor = self._default_floor() if self.floor is None else self.floor
        self._set(
            burn_in=whole_number(self.burn_in, "burn_in", least=0),
            floor=None if floor is None else number_in(floor, "floor", "[0, inf)"),
            floor_decay=number_in(self.floor_decay, "floor_decay", "[0, inf)"),
            batch=whole_number(self.batch, "batch"),
            window=None if self.window is None else whole_number(self.window, "window"),
            mix=number_in(self.mix, "mix", "[0, 1]", "It is the share assigned uniformly."),
        )
        for name in ("batch", "window"):
            require_countable(getattr(self, name) or 0, name)
        if self.floor_decay and not self.floor:
            raise InputError(
                "floor_decay has no floor to act on. Pass a positive floor too.", "floor_decay"
            )
        first = (self.floor or 0.0) * (self.burn_in + 1) ** -self.floor_decay
        if first * len(self.arms) > 1 + 1e-15:
            raise InputError(
                f"floor is {first:.6g} at unit {self.burn_in + 1}, but {len(self.arms)} arms "
                f"cannot each have more than 1/{len(self.arms)}. Lower floor.",
                "floor",
            )

    def _default_floor(self) -> float | None:
        return None

    @abstractmethod
    def _rule(self, totals: FloatArray, features: FloatArray, t: FloatArray) -> FloatArray:
        """Probabilities before the floor: paths x (units or 1) x arms. ``t`` is units x 1."""

    @abstractmethod
    def _summarise(self, features: FloatArray, member: FloatArray, y: FloatArray) -> FloatArray:
        """Sums over units, paths x arms x ...; ``member`` is 1 where an arm has an outcome."""

    def _check_outcomes(self, times: IntArray, y: FloatArray) -> None:
        remedy = f"Outcomes must be within {LARGEST_VALUE:g} of 0. Correct it."
        refuse_outcomes(np.abs(y) > LARGEST_VALUE, times, y, remedy)

    def _refuse_covariates(self) -> None:
        if self.covariates is not None:
            raise InputError(
                f"{type(self).__name__} uses no covariates. Leave them out, or use LinearThompson.",
                "covariates",
            )

    def _memory(self, state: State) -> Memory:
        if self.window is None:
            return Memory(state, self._summarise, len(self.arms))
        return WindowMemory(state, self._summarise, len(self.arms), self.window)

    def _begin(self, n_paths: int) -> State:
        state, nobody = State(n_paths), np.zeros((n_paths, 0, len(self.arms)))
        empty = self._summarise(np.zeros((0, 0)), nobody, nobody[..., 0])
        self._memory(state).begin(empty)
        if self.batch > 1:
            state.paths["totals_at_batch"] = empty
        return state

    def _partition(self, state: State, units: Units) -> tuple[IntArray, pd.Index]:
        n = len(units.covariates)
        # The group column that assign returns, with each unit alone, may be passed back.
        if units.labels is not None and len(units.labels) < n:
            if self.batch > 1:
                raise InputError(
                    f"{called('groups')} and {spell('batch', self.batch)} both say where batches "
                    "end. Leave one out.",
                    "groups",
                )
            return super()._partition(state, units)
        codes = (state.n_units % self.batch + np.arange(n)) // self.batch
        return codes, pd.RangeIndex(state.n_steps, state.n_steps + int(codes[-1]) + 1)

    def _require_outcomes(self, steps: Schedule, table: Any, wanted: str) -> None:
        if table is None and len(steps.rows) > self.burn_in:
            super()._require_outcomes(steps, table, wanted)

    def _paths_at_once(self, steps: Schedule) -> int:
        n_units = len(steps.rows)
        rows = max(min(self.window or 0, n_units), int(steps.sizes.max()))
        width = steps[0].features.shape[1] + 2
        cells = len(self.arms) * width * (rows + width)
        return min(super()._paths_at_once(steps), max(1, _CELLS_AT_ONCE // cells))

    def _totals(self, state: State) -> FloatArray:
        within_batch = state.n_units % self.batch > 0
        return state.paths["totals_at_batch"] if within_batch else self._memory(state).totals()

    def _probabilities(self, state: State, step: Step) -> FloatArray:
        equal = np.full(len(self.arms), 1 / len(self.arms))
        if state.n_units + len(step.rows) <= self.burn_in:
            return equal
        t = state.n_units + 1.0 + np.arange(len(step.rows))[:, None]
        adaptive_t = np.maximum(t, self.burn_in + 1)
        floor = np.maximum((self.floor or 0.0) * adaptive_t**-self.floor_decay, LEAST_PROBABILITY)
        law = self._rule(self._totals(state), step.features, adaptive_t)
        if self.mix:
            law = self.mix * equal + (1 - self.mix) * law
        law = raise_to_floor(law, floor)
        return law if state.n_units >= self.burn_in else np.where(t > self.burn_in, law, equal)

    def _advance(self, state: State, step: Step, draw: Draw) -> None:
        memory = self._memory(state)
        if self.batch > 1 and state.n_units % self.batch == 0:
            state.paths["totals_at_batch"] = memory.totals()
        memory.push(step.features, draw.arm)

    def _learn(
        self,
        state: State,
        times: IntArray,
        features: FloatArray,
        arm: IntArray,
        y: FloatArray,
        previous: FloatArray | None = None,
    ) -> None:
        self._check_outcomes(times, y)
        if features.shape[1] < len(state.vocabulary):  # Levels met since these were assigned.
            features = widen(features, len(state.vocabulary), 1)
        self._memory(state).learn(times, features, arm, y, previous)


def refuse_outcomes(bad: BoolArray, times: IntArray, y: FloatArray, remedy: str) -> None:
    if bad.any():
        unit, path = np.argwhere(bad.T)[0]
        raise InputError(
            f"The outcome of unit {times[unit] + 1} (counted from 1, in order of assignment) is "
            f"{float(y[path, unit])!r}. {remedy}",
            "outcomes",
        )


def arm_sums(member: FloatArray, *terms: FloatArray) -> FloatArray:
    """Paths x arms x terms: each term (paths x units) summed within each arm."""
    return np.stack([np.einsum("puk,pu->pk", member, term) for term in terms], axis=-1)
