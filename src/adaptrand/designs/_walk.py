"""Takes a design through its steps: drawing, replaying, or following every branch."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from adaptrand._kernels.moments import received
from adaptrand._progress import ProgressBar
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import require_room
from adaptrand.designs._protocol import Draw, Histories, Schedule, State, Step
from adaptrand.exceptions import TooManyPathsError

if TYPE_CHECKING:
    from adaptrand.designs._stepwise import StepwiseDesign


def walk(
    design: "StepwiseDesign",
    state: State,
    steps: Schedule,
    decide: Callable[[State, Step], Draw],
    outcomes: FloatArray | None,
    progress: bool | None = None,
) -> Histories:
    """Take each step as ``decide`` says. The ``outcomes`` are seen after each step."""
    record = Record(design, steps, state.n_paths)
    with ProgressBar(len(steps), type(design).__name__, "step", progress) as bar:
        for step in steps:
            draw = decide(state, step)
            record.add(step, draw)
            take_step(design, state, step, draw, outcomes)
            bar.update()
    return record.histories()


def walk_all(
    design: "StepwiseDesign",
    state: State,
    steps: Schedule,
    outcomes: FloatArray | None,
    max_paths: int,
) -> tuple[Histories, FloatArray]:
    """Every path, with its probability."""
    digits = sum(math.log10(design._fewest_branches(step)) for step in steps)
    if digits > math.log10(max_paths) + 1e-9:
        raise _too_many_paths(max_paths, digits)
    n_units = sum(len(step.rows) for step in steps)
    _require_room_to_list(design, state, int(10 ** min(digits, 18)), n_units)
    probability, levels = np.ones(1), []
    for step in steps:
        parent, draw, chance = design._branches(state, step, max_paths)
        require_few_paths(len(parent), max_paths)
        _require_room_to_list(design, state, len(parent), state.n_units + len(step.rows))
        state, probability = state.branch(parent), probability[parent] * chance
        levels.append((step, parent, draw))
        take_step(design, state, step, draw, outcomes)
    record, ancestor = Record(design, steps, state.n_paths), np.arange(state.n_paths)
    for step, parent, draw in reversed(levels):
        group = None if draw.group is None else draw.group[ancestor]
        record.add(step, Draw(draw.arm[ancestor], draw.marginals[ancestor], group=group))
        ancestor = parent[ancestor]
    return record.histories(), probability


def require_few_paths(count: int, max_paths: int) -> None:
    if count > max_paths:
        raise _too_many_paths(max_paths, math.log10(count))


def _too_many_paths(max_paths: int, digits: float) -> TooManyPathsError:
    count = f"{10**digits:,.0f}" if digits < 12 else f"1e{int(digits)}"
    return TooManyPathsError(
        f"The experiment has at least {count} paths, and max_paths is {max_paths:,}. "
        "Use fewer units, raise max_paths, or sample the paths instead."
    )


def _require_room_to_list(
    design: "StepwiseDesign", state: State, n_paths: int, n_units: int
) -> None:
    remembered = sum(array[0].size for array in state.paths.values())
    try:
        require_room(
            2 * n_paths * (remembered + n_units * (len(design.arms) + 1)),
            f"Listing at least {n_paths:,} paths",
            "Use fewer units, or sample the paths instead.",
        )
    except ValueError as error:
        raise TooManyPathsError(*error.args) from None


def take_step(
    design: "StepwiseDesign", state: State, step: Step, draw: Draw, outcomes: FloatArray | None
) -> None:
    design._advance(state, step, draw)
    state.n_units += len(step.rows)
    state.n_steps += 1
    if outcomes is not None and design._learns:
        times = np.arange(state.n_units - len(step.rows), state.n_units)
        y = received(draw.arm, outcomes[..., step.rows, :])
        design._learn(state, times, step.features, draw.arm, y)


class Record:
    def __init__(self, design: "StepwiseDesign", steps: Schedule, n_paths: int) -> None:
        self.order = steps.rows
        n_units, n_arms = len(self.order), len(design.arms)
        require_room(
            2 * n_paths * n_units * n_arms,
            f"The probabilities of {n_arms:,} arms for {n_units:,} units",
            "Use fewer arms, or fewer units in one call.",
        )
        self.arm = np.empty((n_paths, len(self.order)), dtype=np.intp)
        self.marginals = np.empty((*self.arm.shape, len(design.arms)))
        self.group: IntArray | None = None
        if design._joint:
            numbers = np.empty_like(self.order)
            numbers[self.order] = np.repeat(steps.first + np.arange(len(steps)), steps.sizes)
            self.group = np.broadcast_to(numbers, self.arm.shape)

    def add(self, step: Step, draw: Draw) -> None:
        first, last = step.rows[0], step.rows[-1]
        # A slice is written much faster than a list of rows.
        rows = slice(first, last + 1) if last - first + 1 == len(step.rows) else step.rows
        self.arm[:, rows], self.marginals[:, rows] = draw.arm, draw.marginals
        if draw.group is not None:
            if self.group is None:
                self.group = np.empty_like(self.arm)
            self.group[:, rows] = draw.group[:, None]

    def histories(self) -> Histories:
        return Histories(self.arm, self.marginals, self.group, self.order)
