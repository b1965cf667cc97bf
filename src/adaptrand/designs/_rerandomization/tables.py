"""A block's assignments in the form that the loop in C takes: a list, or two half tables."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adaptrand._kernels.enumeration import unrank
from adaptrand._kernels.rerandomize import Assignments
from adaptrand._typing import IntArray
from adaptrand.designs._allocation import Counts, all_assignments, n_assignments
from adaptrand.designs._rerandomization.block import halves

# Beyond this many assignments, half tables are quicker than a list.
LONGEST_LIST = 4000


class Half(NamedTuple):
    """The assignments of half a block, by split and then in lexicographic order."""

    counts: Sequence[Counts]  # for each split
    starts: IntArray  # one more than the splits
    arm: NDArray[np.int32]  # assignments x units


def _half(counts: Sequence[Counts]) -> Half:
    sizes = [n_assignments(each) for each in counts]
    lists = [unrank(each, size, np.arange(size)) for each, size in zip(counts, sizes, strict=True)]
    return Half(counts, np.cumsum([0, *sizes]), np.concatenate(lists))


def is_list(counts: Counts, as_listed: bool) -> bool:
    return as_listed and n_assignments(counts) <= LONGEST_LIST


def n_cells(counts: Counts, as_listed: bool) -> int:
    """How many (assignment, unit) cells are held."""
    if is_list(counts, as_listed):
        return n_assignments(counts) * sum(counts)
    return sum(split.rows + split.columns for split in halves(counts)) * sum(counts) // 2


def assignments(counts: Counts, as_listed: bool) -> Assignments:
    """Numbered as a single step numbers them, since a seed's draw is a number.

    That is in lexicographic order if the step would list them, and otherwise by split, row and
    column.
    """
    if is_list(counts, as_listed):
        return Assignments.from_list(counts, all_assignments(counts))
    return _by_halves(counts, as_listed)


@lru_cache(maxsize=32)
def _by_halves(counts: Counts, as_listed: bool) -> Assignments:
    rows = _half([split.row_counts for split in halves(counts)])
    columns = _half([split.column_counts for split in halves(counts)])
    row_order = np.arange(len(rows.arm))
    if as_listed and len(rows.arm) > 1:
        row_order = np.lexsort(rows.arm.T[::-1])
    size = n_assignments(counts)
    return Assignments.from_halves(counts, size, rows, columns, row_order, as_listed)
