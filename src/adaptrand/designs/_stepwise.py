"""Designs that go through their units a step at a time, and the hooks of a step."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import column_names, either, is_sequence, number_in
from adaptrand.designs._base import Design
from adaptrand.designs._protocol import (
    Branches,
    Draw,
    Histories,
    Schedule,
    State,
    Step,
    Uniforms,
    Units,
)
from adaptrand.designs._walk import walk, walk_all
from adaptrand.exceptions import InputError


@dataclass(frozen=True, kw_only=True)
class StepwiseDesign(Design):
    """A state may be stored between any two steps, and continued with new units."""

    def _assign(
        self,
        state: State,
        units: Units,
        uniforms: Uniforms,
        outcomes: FloatArray | None,
        *,
        recorded: Sequence[list[float]] = (),
        progress: bool | None = None,
        wanted: str = "",
    ) -> Histories:
        steps = self._steps(state, units)
        if wanted:
            self._require_outcomes(steps, outcomes, wanted)
        if not recorded:
            return self._run(state, steps, uniforms, outcomes, progress)

        def redraw(state: State, step: Step) -> Draw:
            return self._redraw(state, step, uniforms, [recorded[row] for row in step.rows])

        return walk(self, state, steps, redraw, outcomes, progress)

    def _run(
        self,
        state: State,
        steps: Schedule,
        source: Uniforms | IntArray,
        outcomes: FloatArray | None,
        progress: bool | None = None,
    ) -> Histories:
        """Draw the steps from uniform numbers, or follow one path's arms."""

        def decide(state: State, step: Step) -> Draw:
            if isinstance(source, Uniforms):
                return self._draw(state, step, source)
            return self._replay(state, step, source[step.rows])

        return walk(self, state, steps, decide, outcomes, progress)

    def _replay_units(
        self, units: Units, arm: IntArray, y: FloatArray | None
    ) -> tuple[FloatArray, NDArray[Any] | None]:
        table = None if y is None else np.broadcast_to(y[:, None], (len(y), len(self.arms)))
        state = self._begin(1)
        steps = self._steps(state, units)
        self._require_outcomes(
            steps, table, either("the observed outcomes as endog=", "the observed outcomes")
        )
        run = self._run(state, steps, arm, table)
        return run.marginals[0], None if run.group is None else self._group_labels(units, run)

    def _enumerate(
        self, units: Units, outcomes: FloatArray | None, max_paths: int
    ) -> tuple[Histories, FloatArray]:
        state = self._begin(1)
        return walk_all(self, state, self._steps(state, units), outcomes, max_paths)

    def _record(
        self,
        state: State,
        units: Units,
        times: IntArray,
        arm: IntArray,
        y: FloatArray,
        previous: FloatArray,
    ) -> None:
        self._learn(state, times, self._encode(state, units.covariates), arm, y, previous)

    def _step_numbers(self, units: Units) -> IntArray:
        return self._partition(self._begin(1), units)[0]

    def _batch_size(self, units: Units) -> int:
        return self._paths_at_once(self._steps(self._begin(1), units))

    def _check_weights(self, name: str) -> tuple[float, ...] | None:
        """Store one weight for each covariate as a tuple. A mapping's keys name the covariates."""
        weights = getattr(self, name)
        if weights is None:
            return None
        if isinstance(weights, Mapping | pd.Series):
            columns = self.covariates or column_names(list(weights.keys()), name) or ()
            if set(columns) != set(weights.keys()):
                raise InputError(
                    f"{name} has the keys {list(weights.keys())}, but covariates is "
                    f"{list(columns)}. Give one weight for each covariate.",
                    name,
                )
            self._set(covariates=columns)
            weights = [weights[label] for label in columns]
        if not is_sequence(weights):
            raise InputError(
                f"{name} must give one weight for each covariate, not {weights!r}.", name
            )
        checked = tuple(number_in(w, f"Each entry of {name}", "[0, inf)") for w in weights)
        self._set(**{name: checked})
        if self.covariates is not None:
            self._require_weight_for_each(name, self.covariates)
        return checked

    def _require_weight_for_each(self, name: str, columns: Sequence[Hashable]) -> None:
        weights = getattr(self, name)
        if weights is not None and len(weights) != len(columns):
            raise InputError(
                f"{name} has {len(weights)} entries, but the covariates are {list(columns)}. "
                "Give one weight for each, or choose them with "
                f"{either('covariates=', '--set covariates=A,B')}.",
                name,
            )

    def _require_outcomes(self, steps: Schedule, table: Any, wanted: str) -> None:
        if self._needs_outcomes and table is None and len(steps) > 1:
            raise ValueError(
                f"{type(self).__name__} adapts to outcomes after its first batch. Pass {wanted}."
            )

    def _steps(self, state: State, units: Units) -> Schedule:
        """The steps that continue ``state`` through these units."""
        features = self._encode(state, units.covariates)
        codes, labels = self._partition(state, units)
        rows, starts = np.argsort(codes, kind="stable"), np.append(0, np.bincount(codes).cumsum())
        steps = Schedule(
            state.n_steps, labels, starts, rows, features[rows], units.covariates.index
        )
        self._check_steps(steps)
        return steps

    def _encode(self, state: State, covariates: pd.DataFrame) -> NDArray[Any]:
        """Each unit's features. Makes room in ``state`` for levels that are new to it."""
        return np.empty((len(covariates), 0))

    def _partition(self, state: State, units: Units) -> tuple[IntArray, pd.Index]:
        """Each unit's step, counted from 0, and the steps' labels: by default its group, or one."""
        if units.group is None or units.labels is None:
            return np.zeros(len(units.covariates), dtype=np.intp), pd.Index([state.n_steps])
        return units.group, units.labels

    def _check_steps(self, steps: Schedule) -> None:
        """Refuse, before anything is drawn, steps that the design cannot take."""

    def _paths_at_once(self, steps: Schedule) -> int:
        """How many paths to run together: few where each costs much time or memory."""
        return 10_000

    @abstractmethod
    def _draw(self, state: State, step: Step, uniforms: Uniforms) -> Draw:
        """Draw the step on every path."""

    def _redraw(
        self, state: State, step: Step, uniforms: Uniforms, recorded: Sequence[list[float]]
    ) -> Draw:
        """Draw a stored step again, on a processor that may round its probabilities otherwise."""
        return self._draw(state, step, uniforms)

    @abstractmethod
    def _replay(self, state: State, step: Step, arm: IntArray) -> Draw:
        """The draw that gave ``arm`` on the state's one path."""

    @abstractmethod
    def _branches(self, state: State, step: Step, max_paths: int) -> Branches:
        """Every draw on every path. Raises TooManyPathsError rather than list too many."""

    @abstractmethod
    def _fewest_branches(self, step: Step) -> int:
        """A lower bound on the step's number of draws, whatever the history."""

    def _advance(self, state: State, step: Step, draw: Draw) -> None:
        """Add the draw to the state, whose counts of units and steps do not include it yet."""

    def _learn(
        self,
        state: State,
        times: IntArray,
        features: NDArray[Any],
        arm: IntArray,
        y: FloatArray,
        previous: FloatArray | None = None,
    ) -> None:
        """Add outcomes (paths x units; NaN for none) of the units assigned at ``times``.

        They may come late and in any order. They replace ``previous``, where that is not NaN.
        """
