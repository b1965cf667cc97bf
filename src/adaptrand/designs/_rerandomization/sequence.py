"""Sequences of small and middling blocks, taken by one loop in C.

The loop gives the draws and the propensities that single steps give. Any block that it does not
suit is left to a single step.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise, starmap
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from adaptrand._kernels.enumeration import INSTRUCTION_SETS
from adaptrand._kernels.rerandomize import Assignments, Rerandomization
from adaptrand._progress import ProgressBar
from adaptrand._typing import FloatArray, IntArray
from adaptrand.designs._allocation import n_assignments, replayed_counts, roundings
from adaptrand.designs._protocol import Histories, Schedule, State, Step, Uniforms
from adaptrand.designs._rerandomization import block, metrics, tables
from adaptrand.designs._rerandomization.acceptance import Rule, rejection
from adaptrand.designs._walk import Record, take_step

if TYPE_CHECKING:
    from adaptrand.designs._rerandomization.design import SequentialRerandomization

# Work is assignments x (dimensions + 5), as in block.py. This much in one call of the kernel takes
# a fraction of a second, after which Ctrl-C and the progress bar act.
WORK_AT_ONCE = 2**26
# What any rounding of any block costs.
_WORK_TO_START = 2000
# From this much work a single step is as quick, since it sweeps a block less often. Where nothing
# is carried into the block, it can also skip mirror images.
MOST_WORK, _MOST_WORK_IF_FRESH = 2**27, 2**24
# With more columns than this, LAPACK whitens nearly collinear ones faster than the kernel does.
MOST_COLUMNS = 64
# The (assignment, unit) cells that one size of block may hold.
_MOST_CELLS = 2**22
# The kernel trusts its squares to stay finite, which these bounds ensure.
_SMALLEST_VALUE, _LARGEST_VALUE, _LARGEST_WEIGHT = 1e-100, 1e100, 1e12
# The paths that share one build of a block's tables, and the work that they should stay within.
_FEWEST_PATHS, _SHARING_PATHS = 10, 250
SHARED_WORK = 2**28


class Rounding(NamedTuple):
    assignments: Assignments
    weight: float
    rule: Rule


def work_by_block(design: SequentialRerandomization, steps: Schedule) -> IntArray:
    """Each block's work on one path, or 0 if it is left to a single step."""
    # A lone block gains little. Live experiments draw those, and verify them by single steps.
    if len(steps) == 1 or callable(design.metric) or not _is_moderate(steps.features):
        return np.zeros(len(steps), dtype=np.intp)
    width = steps.features.shape[1]
    if width > MOST_COLUMNS or max(design._weights.values(), default=1) > _LARGEST_WEIGHT:
        return np.zeros(len(steps), dtype=np.intp)
    sizes, which = np.unique(steps.sizes, return_inverse=True)
    work = np.array([_work(design, size, width) for size in sizes.tolist()], dtype=np.intp)[which]
    is_fresh = (steps.first + np.arange(len(steps)) == 0) | (not design.carry)
    return np.where(is_fresh & (work >= _MOST_WORK_IF_FRESH), 0, work)


def _is_moderate(values: FloatArray) -> bool:
    size = np.abs(values)
    return bool(((size == 0) | ((size > _SMALLEST_VALUE) & (size < _LARGEST_VALUE))).all())


def _work(design: SequentialRerandomization, size: int, width: int) -> int:
    options = [counts for counts, _ in roundings(size, design._ratio)]
    if any(design._list_size(counts) < n_assignments(counts) for counts in options):
        return 0  # it has random candidates
    n_arms = len(design.arms)
    dim = width * (n_arms - 1)
    to_whiten = size * width**2 + width**3
    to_prepare = len(options) * (size * n_arms * dim + _WORK_TO_START)
    to_score = sum(map(n_assignments, options)) * (dim + 5)
    work = to_whiten + to_prepare + to_score
    if work >= MOST_WORK:
        return 0
    cells = sum(tables.n_cells(counts, design._is_listed(counts)) for counts in options)
    return work if cells <= _MOST_CELLS else 0


def paths_to_share(design: SequentialRerandomization, steps: Schedule) -> int:
    """How many paths to run together, so that building a block's tables costs each one little."""
    work = work_by_block(design, steps)[1:]  # in the first block all paths have one law
    if not (len(work) and work.all()):
        return 0
    return min(_SHARING_PATHS, SHARED_WORK // int(work.max()))


def run(
    design: SequentialRerandomization,
    state: State,
    steps: Schedule,
    source: Uniforms | IntArray,
    progress: bool | None,
) -> Histories | None:
    """Draw the blocks, or follow one path's arms. Returns None if the loop suits none of them."""
    work = work_by_block(design, steps)
    if not (work.any() and _is_moderate(np.abs(state.shared["root"]).max(axis=0, initial=0))):
        return None
    loop = _Loop(design, state, steps, source, work)
    with ProgressBar(len(steps), type(design).__name__, "step", progress) as bar:
        for stretch in _stretches(work * state.n_paths):
            if work[stretch.start]:
                loop.take_together(stretch)
            else:
                loop.take_alone(steps[stretch.start])
            bar.update(stretch.stop - stretch.start)
    return loop.record.histories()


class _Loop:
    """Advances a state through its steps, and records them."""

    def __init__(
        self,
        design: SequentialRerandomization,
        state: State,
        steps: Schedule,
        source: Uniforms | IntArray,
        work: IntArray,
    ) -> None:
        self._design = design
        self._state = state
        self._steps = steps
        self._source = source
        self._work = work
        self.record = Record(design, steps, state.n_paths)
        if not isinstance(source, Uniforms):
            self.record.arm[0] = source
        self._kernel, self._kind = _kernel(design, state, steps, work > 0)

    def take_alone(self, step: Step) -> None:
        if isinstance(self._source, Uniforms):
            draw = self._design._draw(self._state, step, self._source)
        else:
            draw = self._design._replay(self._state, step, self._source[step.rows])
        self.record.add(step, draw)
        take_step(self._design, self._state, step, draw, None)

    def take_together(self, stretch: slice) -> None:
        state = self._state
        blocks = self._steps[stretch]
        uniforms = None
        if isinstance(self._source, Uniforms):
            uniforms = _uniforms(self._source, state, blocks.sizes, bool(self._design.floor))
        # Even one block may be too much for a call, if the paths are many.
        at_once = max(_FEWEST_PATHS, SHARED_WORK // int(self._work[stretch].sum()))
        for first in range(0, state.n_paths, at_once):
            paths = slice(first, first + at_once)
            taken, mean, root = self._kernel.take(
                blocks,
                self._kind[stretch],
                seen=state.n_units,
                shared=state.shared,
                sums=state.paths["sums"][paths],
                counts=state.paths["counts"][paths],
                uniforms=None if uniforms is None else uniforms[paths],
                arm=self.record.arm[paths],
                law=self.record.marginals[paths],
            )
        if taken < len(blocks):
            self._refuse(blocks[taken])
        state.shared.update(mean=mean, root=root)
        state.n_units += len(blocks.rows)
        state.n_steps += len(blocks)

    def _refuse(self, step: Step) -> NoReturn:
        """Say why a replay's block is impossible: for its arm counts, or else its imbalance."""
        replayed_counts(step, self.record.arm[0, step.rows], self._design._ratio)
        raise rejection(step)


def _kernel(
    design: SequentialRerandomization, state: State, steps: Schedule, suited: NDArray[np.bool_]
) -> tuple[Rerandomization, IntArray]:
    """The loop, and each suited block's kind. Blocks of a kind have one size and one rule."""
    name, value = design._setting
    values = value[steps.first :] if isinstance(value, tuple) else [value] * len(steps)
    sizes = steps.sizes.tolist()
    numbers: dict[tuple[int, float], int] = {}
    kind = np.zeros(len(steps), dtype=np.intp)
    kind[suited] = [
        numbers.setdefault((sizes[place], values[place]), len(numbers))
        for place in np.flatnonzero(suited).tolist()
    ]
    assignments = {
        counts: tables.assignments(counts, design._is_listed(counts))
        for size in {size for size, _ in numbers}
        for counts, _ in roundings(size, design._ratio)
    }
    kinds = [
        [
            Rounding(assignments[counts], weight, Rule.of(name, value, n_assignments(counts)))
            for counts, weight in roundings(size, design._ratio)
        ]
        for size, value in numbers
    ]
    sets = metrics.column_sets(state, design._weights)
    set_of = np.full(steps.features.shape[1], -1)
    for number, each in enumerate(sets):
        set_of[each.columns] = number
    kernel = Rerandomization(
        kinds,
        shares=design._shares,
        floor=design.floor or 0,
        carry=design.carry,
        set_of=set_of,
        weights=[each.weight for each in sets],
        instruction_set=INSTRUCTION_SETS.index(block.instruction_set),
    )
    return kernel, kind


def _stretches(work: IntArray) -> Iterator[slice]:
    """The blocks of each call. One with no work, being left to a single step, is alone."""
    call = work.cumsum() // WORK_AT_ONCE
    alone = work == 0
    is_last = (call[:-1] != call[1:]) | alone[:-1] | alone[1:]
    ends = (np.flatnonzero(is_last) + 1).tolist()
    return starmap(slice, pairwise([0, *ends, len(work)]))


def _uniforms(source: Uniforms, state: State, sizes: IntArray, has_floor: bool) -> FloatArray:
    """The numbers that single steps would take, from the same calls."""
    if not has_floor:
        return source.for_steps(np.full(len(sizes), 2), sizes)
    seen = state.n_units
    numbers = []
    for size in sizes.tolist():
        numbers += [source(2), source(size), source(1)]
        state.n_units += size  # a source may number its calls by the units so far
    state.n_units = seen
    return np.hstack(numbers)
