"""What bandits share: a burn-in, a floor, a uniform share, batches and a window."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from adaptrand._kernels.bandit import Memory, totals_shape
from adaptrand._kernels.moments import received
from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation import called, number_in, spell, whole_number
from adaptrand.designs._allocation import require_countable
from adaptrand.designs._independent import IndependentDesign
from adaptrand.designs._loop import LoopDesign
from adaptrand.designs._protocol import Draw, Schedule, State, Step, Traits, Units, take_arms, widen
from adaptrand.exceptions import InputError

#: No rule decays below this, so that no probability rounds to 0 or to 1.
LEAST_PROBABILITY = 1e-12
#: Sums of squares of outcomes and covariates up to this size cannot overflow.
LARGEST_VALUE = 1e100
#: Where a rule has a floor by default, the arms' floors add up to this.
DEFAULT_FLOORS = 0.1
_CELLS_AT_ONCE = 4_000_000
# Roughly the arithmetic between two chances for Ctrl-C, and that of one arm's quadrature.
_WORK_AT_ONCE = 100_000_000
_QUADRATURE_WORK = 2000


@dataclass(frozen=True, kw_only=True)
class Bandit(LoopDesign, IndependentDesign):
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

    @property
    def traits(self) -> Traits:
        """What an analysis needs to know of the design."""
        return super().traits._replace(maximises=self._rule != "neyman")

    def _default_floor(self) -> float | None:
        return None

    @property
    @abstractmethod
    def _rule(self) -> str:
        """The rule's name in the kernel."""

    def _rule_settings(self) -> dict[str, Any]:
        return {}

    def _epsilon(self, t: FloatArray) -> FloatArray:
        """The rule's own chance of a uniform arm, at these units."""
        return np.zeros(len(t))

    def _check_outcomes(self, times: IntArray, y: FloatArray) -> None:
        remedy = f"Outcomes must be within {LARGEST_VALUE:g} of 0. Correct it."
        refuse_outcomes(np.abs(y) > LARGEST_VALUE, times, y, remedy)

    def _refuse_covariates(self) -> None:
        if self.covariates is not None:
            raise InputError(
                f"{type(self).__name__} uses no covariates. Leave them out, or use LinearThompson.",
                "covariates",
            )

    def _begin(self, n_paths: int) -> State:
        state, shape = State(n_paths), (n_paths, len(self.arms), *totals_shape(self._rule, 0))
        if self.window is not None:
            for name, kind in ("ring_arm", np.intp), ("ring_y", float), ("ring_seen", np.intp):
                state.paths[name] = np.zeros((n_paths, 1), dtype=kind)
        else:
            state.paths["totals"] = np.zeros(shape)
            if self._rule != "neyman":  # whose totals are moments, not sums
                state.paths["totals_rounding"] = np.zeros(shape)
        if self.batch > 1:
            state.paths["totals_at_batch"] = np.zeros(shape)
        return state

    def _per_arm_settings(self, like: Sequence[int]) -> dict[str, Any]:
        return {}

    def _carry_over(self, state: State, places: Sequence[int | None]) -> None:
        paths = state.paths
        for name in [name for name in paths if name.startswith("totals")]:
            paths[name] = take_arms(paths[name], places, axis=1)
        if self.window is not None:  # a closed arm's units stay in it, as if without outcomes
            is_arm = np.equal.outer(paths["ring_arm"], [-1 if z is None else z for z in places])
            paths["ring_arm"] = is_arm.argmax(axis=-1)
            paths["ring_seen"] = paths["ring_seen"] * is_arm.any(axis=-1)

    def _memory(self, state: State, n_more: int = 0) -> Memory:
        """The kernel's view of the state, with room for new units and new levels."""
        width, length = len(state.vocabulary), min(state.n_units + n_more, self.window or 0)
        # Copies, since a stored or branched state's arrays are not its own to change.
        state.paths = {
            name: widen(array, max(length, 1), 1) if name.startswith("ring_") else array.copy()
            for name, array in state.paths.items()
        }
        if self.window is not None and width:
            ring = state.shared.get("ring_features", np.zeros((0, 0)))
            ring = widen(widen(ring, max(length, 1), 0), width, 1)
            state.shared = {**state.shared, "ring_features": ring}
        sizes = state.n_paths, len(self.arms), width, state.n_units, self.window or 0
        return Memory(self._rule, *sizes, state.paths | state.shared)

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

    def _steps_at_once(self, state: State, steps: Schedule) -> int:
        n_arms, width, size = len(self.arms), steps.features.shape[1] + 2, int(steps.sizes.max())
        remembered = min(self.window or 0, state.n_units + len(steps.rows))
        work = n_arms * (size * _QUADRATURE_WORK + width**3) + (size + remembered) * width**2
        return max(1, _WORK_AT_ONCE // (state.n_paths * work))

    def _loop(
        self,
        state: State,
        steps: Schedule,
        arm: IntArray,
        uniforms: FloatArray | None,
        outcomes: FloatArray | None,
    ) -> tuple[FloatArray, None]:
        laws = np.empty((*arm.shape, len(self.arms)))
        self._take(state, steps.starts, steps.features, arm, uniforms, outcomes, laws)
        return laws, None

    def _take(
        self,
        state: State,
        starts: IntArray,
        features: FloatArray,
        arm: IntArray,
        uniforms: FloatArray | None = None,
        outcomes: FloatArray | None = None,
        laws: FloatArray | None = None,
    ) -> None:
        times = state.n_units + np.arange(len(features))
        t = np.maximum(times + 1.0, self.burn_in + 1.0)
        settings: dict[str, Any] = {
            "floor": np.maximum((self.floor or 0.0) * t**-self.floor_decay, LEAST_PROBABILITY),
            "epsilon": self._epsilon(t),
            "burn_in": min(self.burn_in, state.n_units + len(t)),
            "bounds": (0, 1) if self._rule == "beta" else (-LARGEST_VALUE, LARGEST_VALUE),
        }
        arrays = _floats(features), arm, _floats(uniforms), _floats(outcomes), laws
        taken = self._memory(state, len(t)).run(
            starts, *arrays, batch=self.batch, mix=self.mix, **settings, **self._rule_settings()
        )
        if outcomes is not None:
            self._check_outcomes(times, received(arm[:, :taken], outcomes[..., :taken, :]))

    def _probabilities(self, state: State, step: Step) -> FloatArray:
        return self._look(state, step)

    def _advance(self, state: State, step: Step, draw: Draw) -> None:
        # Without the laws, which are known by now and are most of the cost.
        starts = np.array([0, len(step.rows)], dtype=np.intp)
        self._take(state, starts, step.features, np.array(draw.arm, np.intp, order="C"))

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
        times, arm = np.ascontiguousarray(times, np.intp), np.ascontiguousarray(arm, np.intp)
        self._memory(state).learn(times, arm, _floats(features), _floats(y), _floats(previous))


def _floats(array: FloatArray | None) -> Any:
    return None if array is None else np.ascontiguousarray(array, np.float64)


def refuse_outcomes(bad: BoolArray, times: IntArray, y: FloatArray, remedy: str) -> None:
    if bad.any():
        unit, path = np.argwhere(bad.T)[0]
        raise InputError(
            f"The outcome of unit {times[unit] + 1} (counted from 1, in order of assignment) is "
            f"{float(y[path, unit])!r}. {remedy}",
            "outcomes",
        )
