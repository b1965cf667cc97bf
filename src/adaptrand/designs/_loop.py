"""Designs whose steps are taken by one loop in C: to draw, to replay and to list every path."""

import copy
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from adaptrand._progress import ProgressBar
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import require_room
from adaptrand.designs._protocol import Draw, Histories, Schedule, State, Step, Uniforms
from adaptrand.designs._stepwise import StepwiseDesign

# Paths x units x arms in one call of a kernel, between which Ctrl-C and the progress bar act.
_CELLS_AT_ONCE = 2**17


@dataclass(frozen=True, kw_only=True)
class LoopDesign(StepwiseDesign):
    """A step's hooks, which listing and verification use, are one-step calls of the same loop."""

    # Whether a stored draw is verified by simply drawing it again, with no allowance for rounding.
    _redraws_exactly: ClassVar[bool] = False

    def _assign(self, *args: Any, recorded: Any = (), **options: Any) -> Histories:
        return super()._assign(*args, recorded=() if self._redraws_exactly else recorded, **options)

    @abstractmethod
    def _loop(
        self,
        state: State,
        steps: Schedule,
        arm: IntArray,
        uniforms: FloatArray | None,
        outcomes: FloatArray | None,
    ) -> tuple[FloatArray, IntArray | None]:
        """Take the steps, and return the marginals and any groups that span steps.

        Arrays are in time order. ``arm`` (paths x units) is drawn from ``uniforms`` or, without
        them, followed. ``outcomes`` are learnt after each step. The arrays of ``state`` advance
        in place; its counts of units and steps are left to the caller.
        """

    def _uniforms_wanted(self, steps: Schedule) -> IntArray:
        """How many numbers each step takes."""
        return steps.sizes

    def _steps_at_once(self, state: State, steps: Schedule) -> int:
        cells = state.n_paths * len(self.arms) * len(steps.rows)
        return max(1, _CELLS_AT_ONCE * len(steps) // cells)

    def _run(
        self,
        state: State,
        steps: Schedule,
        source: Uniforms | IntArray,
        outcomes: FloatArray | None,
        progress: bool | None = None,
    ) -> Histories:
        shape = state.n_paths, len(steps.rows)
        what = f"The probabilities of {len(self.arms):,} arms for {shape[1]:,} units"
        require_room(2 * shape[0] * shape[1] * len(self.arms), what, "Use fewer arms or units.")
        arm, marginals = np.empty(shape, dtype=np.intp), np.empty((*shape, len(self.arms)))
        group = np.empty_like(arm) if self._groups_span_steps else None
        stride, in_order = self._steps_at_once(state, steps), (np.diff(steps.rows) == 1).all()
        with ProgressBar(len(steps), type(self).__name__, "step", progress) as bar:
            for first in range(0, len(steps), stride):
                part, uniforms = steps[first : first + stride], None
                if isinstance(source, Uniforms):
                    uniforms = source.for_steps(self._uniforms_wanted(part), part.sizes)
                    own = np.empty((state.n_paths, len(part.rows)), dtype=np.intp)
                else:
                    own = source[None, part.rows].astype(np.intp)
                seen = None if outcomes is None or not self._learns else outcomes[..., part.rows, :]
                laws, groups = self._loop(state, part, own, uniforms, seen)
                rows = slice(part.rows[0], part.rows[-1] + 1) if in_order else part.rows
                arm[:, rows], marginals[:, rows] = own, laws
                if group is not None and groups is not None:
                    group[:, rows] = groups
                state.n_units += len(part.rows)
                state.n_steps += len(part)
                bar.update(len(part))
        if self._joint:
            numbers = np.repeat(steps.first + np.arange(len(steps)), steps.sizes)
            group = np.broadcast_to(numbers[np.argsort(steps.rows)], shape)
        return Histories(arm, marginals, group, steps.rows)

    def _look(self, state: State, step: Step) -> FloatArray:
        """The step's marginals, with the state left as it is."""
        scratch, arm = rehearsal(state, step)
        return self._loop(scratch, Schedule.of(step), arm, None, None)[0]

    def _advance(self, state: State, step: Step, draw: Draw) -> None:
        self._loop(state, Schedule.of(step), np.array(draw.arm, np.intp, order="C"), None, None)


def rehearsal(state: State, step: Step) -> tuple[State, IntArray]:
    """A copy of the state for a loop to spoil, and arms for it to follow through the step.

    Any arms will do, since a step's law does not depend on its own draw.
    """
    scratch = copy.copy(state)
    scratch.paths, scratch.shared = copy.deepcopy((state.paths, state.shared))
    return scratch, np.zeros((state.n_paths, len(step.rows)), dtype=np.intp)
