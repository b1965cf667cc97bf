"""Sequences of small and middling blocks, taken by one loop in C.

The loop gives the draws and the propensities that single steps give. Any block that it does not
suit is left to a single step.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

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
# With more columns than this, LAPACK whitens nearly collinear ones faster than the kernel does.
MOST_COLUMNS = 64
# The (assignment, unit) cells that one size of block may hold.
_MOST_CELLS = 2**22
# The kernel trusts its squares to stay finite, which these bounds ensure.
_SMALLEST_VALUE, _LARGEST_VALUE, _LARGEST_WEIGHT = 1e-100, 1e100, 1e12
# The paths that share one build of the half tables, and the most work that they may come to.
_SHARING_PATHS, _SHARED_WORK = 250, 2**28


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
    return np.array([_work(design, size, width) for size in sizes.tolist()], dtype=np.intp)[which]


def _is_moderate(values: FloatArray) -> bool:
    size = np.abs(values)
    return bool(((size == 0) | ((size > _SMALLEST_VALUE) & (size < _LARGEST_VALUE))).all())


def _work(design: SequentialRerandomization, size: int, width: int) -> int:
    n_arms = len(design.arms)
    dim = width * (n_arms - 1)
    work = size * width**2 + width**3  # to whiten
    cells = 0
    for counts, _ in roundings(size, design._ratio):
        if design._list_size(counts) < n_assignments(counts):  # random candidates
            return 0
        work += n_assignments(counts) * (dim + 5) + size * n_arms * dim
        if work >= block.THREADED_WORK:  # a single step would share it among threads
            return 0
        cells += tables.n_cells(counts, design._is_listed(counts))
        if cells > _MOST_CELLS:
            return 0
    return work


def paths_to_share(design: SequentialRerandomization, steps: Schedule) -> int:
    """How many paths to run together, so that building a block's tables costs each one little."""
    work = work_by_block(design, steps)
    return min(_SHARING_PATHS, _SHARED_WORK // int(work.max())) if work.all() else 0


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
    record = Record(design, steps, state.n_paths)
    if not isinstance(source, Uniforms):
        record.arm[0] = source
    kernel, kind = _kernel(design, state, steps, work > 0)

    def take_alone(step: Step) -> None:
        if isinstance(source, Uniforms):
            draw = design._draw(state, step, source)
        else:
            draw = design._replay(state, step, source[step.rows])
        record.add(step, draw)
        take_step(design, state, step, draw, None)

    def take_together(blocks: Schedule, kind: IntArray) -> None:
        uniforms = None
        if isinstance(source, Uniforms):
            uniforms = _uniforms(source, state, blocks.sizes, bool(design.floor))
        taken = kernel.take(state, blocks, kind, uniforms, record.arm, record.marginals)
        if taken < len(blocks):
            step = blocks[taken]
            replayed_counts(step, record.arm[0, step.rows], design._ratio)
            raise rejection(step)
        state.n_units += len(blocks.rows)
        state.n_steps += len(blocks)

    with ProgressBar(len(steps), type(design).__name__, "step", progress) as bar:
        for first, end in _stretches(work * state.n_paths):
            if work[first]:
                take_together(steps[first:end], kind[first:end])
            else:
                take_alone(steps[first])
            bar.update(end - first)
    return record.histories()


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
    set_of = np.empty(steps.features.shape[1], dtype=np.intp)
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


def _stretches(work: IntArray) -> Iterator[tuple[int, int]]:
    """The first block and the end of each call. A block with no work is taken alone."""
    # Even the smallest block takes some time.
    call = np.maximum(work, 1000).cumsum() // WORK_AT_ONCE
    alone = work == 0
    is_last = (call[:-1] != call[1:]) | alone[:-1] | alone[1:]
    return pairwise([0, *(np.flatnonzero(is_last) + 1).tolist(), len(work)])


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
