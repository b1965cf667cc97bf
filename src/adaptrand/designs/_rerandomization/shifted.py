"""The accepted candidates, found without a list. The rule is that of csrc/listed.c.

Scores by transform come with a bound on their error. They decide a path only if no error within
the bound could move a candidate across the cut. Otherwise the path is scored again, precisely.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adaptrand._kernels.listed import with_ties
from adaptrand._progress import ProgressBar
from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation import require_room
from adaptrand.designs._rerandomization.acceptance import Rule, listed_sums
from adaptrand.designs._rerandomization.candidate_costs import MAX_CANDIDATE_CELLS
from adaptrand.designs._rerandomization.cycles import Cycles, Tile
from adaptrand.exceptions import TooManyPathsError

# Scores held at once, unless one path has more.
SCORES_AT_ONCE = 2**24
# Cells of the accepted candidates that are listed at once, to count their pairs.
_LISTED_AT_ONCE = 2**22


class _Law(NamedTuple):
    """What one path accepts."""

    accepted: BoolArray  # for each candidate
    cell_counts: NDArray[np.int64]  # units x arms


class _ScoreError(NamedTuple):
    """Bounds how far rounding has moved one path's scores."""

    of_sums: float  # the length of the error in a candidate's vector of sums
    offset_length: float
    dim: int

    def near(self, score: float) -> float:
        """For scores up to m = |S + o|^2, computed as |S|^2 + 2 o'S + |o|^2.

        An error of length e in S moves m by at most 2 e sqrt(m) + e^2. The three terms are
        rounded in proportion to (|S| + |o|)^2, and |S| is at most sqrt(m) + |o|.
        """
        length = math.sqrt(max(score, 0)) + self.of_sums
        reach = length + 2 * self.offset_length
        return 2 * self.of_sums * length + (self.dim + 3) * math.ulp(1.0) * reach * reach


class ShiftedAccepted:
    """From cyclic shifts z of some assignments, scored by ``|offset + sum_i terms[i, z_i]|^2``."""

    def __init__(self, cycles: Cycles, terms: FloatArray, offsets: FloatArray, rule: Rule) -> None:
        self._cycles = cycles
        self._terms = terms
        self._offset = offsets[0]
        self._rule = rule
        distinct = offsets[: n_laws(offsets)]
        self._law_of_path = np.arange(len(offsets)) % len(distinct)
        self._laws: list[_Law] = []
        at_once = max(1, SCORES_AT_ONCE // cycles.size)
        for start in range(0, len(distinct), at_once):
            self._laws += _laws(cycles, terms, distinct[start : start + at_once], rule)
        counts = np.array([law.cell_counts for law in self._laws])
        sizes = counts[:, 0].sum(axis=1)
        self.sizes: NDArray[np.integer] = sizes[self._law_of_path]
        self.marginals: FloatArray = (counts / sizes[:, None, None])[self._law_of_path]

    def take(self, paths: IntArray, which: NDArray[np.int64]) -> NDArray[np.int32]:
        _require_room_to_list(len(which), *self._terms.shape[:2])
        numbers = np.empty_like(which)
        laws = self._law_of_path[paths]
        for law in np.unique(laws):
            members = laws == law
            numbers[members] = np.flatnonzero(self._laws[law].accepted)[which[members]]
        return self._cycles.assignments(numbers)

    def holds(self, arm: IntArray) -> bool:
        return bool((self._laws[0].accepted & self._cycles.equal_to(arm)).any())

    def describe(self) -> tuple[float, FloatArray]:
        numbers = np.flatnonzero(self._laws[0].accepted)
        units, n_arms = self._terms.shape[:2]
        cut = -math.inf if self._rule.best else self._rule.threshold
        both = np.zeros((n_arms, units, units))
        with ProgressBar(len(numbers), "Counting pairs", "assignment") as bar:
            for arm in self._cycles.listed(numbers, _LISTED_AT_ONCE):
                points = listed_sums(arm, self._terms) + self._offset[:, None]
                cut = max(cut, float(np.square(points).sum(axis=0).max()))
                for z in range(n_arms):
                    # Single precision holds counts below 2^24 exactly.
                    member = (arm == z).astype(np.float32)
                    both[z] += member.T @ member
                bar.update(len(arm))
        return cut, both / len(numbers)


def _require_room_to_list(n_paths: int, units: int, n_arms: int) -> None:
    """Only an exact distribution takes more candidates than a list would hold."""
    if n_paths * units <= MAX_CANDIDATE_CELLS:
        return
    try:
        require_room(
            2 * n_paths * units * (n_arms + 1),
            f"Listing {n_paths:,} paths of {units:,} units",
            "Use fewer units, or sample the paths instead.",
        )
    except ValueError as error:
        raise TooManyPathsError(*error.args) from None


def n_laws(offsets: FloatArray) -> int:
    """One if all paths have the same history, as in a first block. Otherwise one for each."""
    return 1 if (offsets[1:] == offsets[:-1]).all() else len(offsets)


def _laws(cycles: Cycles, terms: FloatArray, offsets: FloatArray, rule: Rule) -> list[_Law]:
    dim = terms.shape[2]
    of_sums = math.hypot(*cycles.error_bounds(terms))
    errors = [_ScoreError(of_sums, math.hypot(*offset), dim) for offset in offsets]
    found = [
        _apply_rule(cycles, scores, rule, error)
        for scores, error in zip(_quick_scores(cycles, terms, offsets), errors, strict=True)
    ]
    if doubtful := [path for path, law in enumerate(found) if law is None]:
        precise = _precise_scores(cycles, terms, offsets[doubtful])
        for path, scores in zip(doubtful, precise, strict=True):
            found[path] = _apply_rule(cycles, scores, rule, None)
    return [law for law in found if law is not None]


def _with_progress(tiles: Iterator[Tile], cycles: Cycles, dim: int) -> Iterator[Tile]:
    with ProgressBar(cycles.size * dim, f"Scoring {cycles.size:,} candidates", "") as bar:
        for tile in tiles:
            yield tile
            bar.update(tile.sums.size)


def _quick_scores(cycles: Cycles, terms: FloatArray, offsets: FloatArray) -> FloatArray:
    """Paths x candidates: |S|^2 + 2 o'S + |o|^2, which takes all paths in one matrix product."""
    scores = np.zeros((len(offsets), cycles.n_cycles, cycles.units))
    carries = offsets.any()
    for tile in _with_progress(cycles.sums(terms), cycles, terms.shape[2]):
        own = scores[:, tile.cycles]
        own += np.einsum("cds,cds->cs", tile.sums, tile.sums)
        if carries:
            carried = offsets[:, tile.dimensions]
            own += (2 * carried @ tile.sums).transpose(1, 0, 2)
            own += np.einsum("pd,pd->p", carried, carried)[:, None, None]
    return scores.reshape(len(offsets), -1)


def _precise_scores(cycles: Cycles, terms: FloatArray, offsets: FloatArray) -> FloatArray:
    """Paths x candidates: |S + o|^2."""
    scores = np.zeros((len(offsets), cycles.n_cycles, cycles.units))
    for tile in _with_progress(cycles.precise_sums(terms), cycles, terms.shape[2]):
        for own, offset in zip(scores, offsets, strict=True):
            points = tile.sums + offset[tile.dimensions, None]
            own[tile.cycles] += np.einsum("cds,cds->cs", points, points)
    return scores.reshape(len(offsets), -1)


def _apply_rule(
    cycles: Cycles, scores: FloatArray, rule: Rule, error: _ScoreError | None
) -> _Law | None:
    """One path's law, or None if the scores' error leaves it in doubt."""
    cut = _kth_smallest(scores, rule.best) if rule.best else rule.threshold
    law = _law_at(cycles, scores, cut, error)
    if law is None or not len(_empty_cells(cycles, law.cell_counts)):
        return law
    return _law_at(cycles, scores, _widened_cut(cycles, scores, law.cell_counts), error)


def _kth_smallest(scores: FloatArray, k: int) -> float:
    copy = np.empty_like(scores)
    # Gigabytes copied at once would hold up Ctrl-C.
    for start in range(0, len(scores), SCORES_AT_ONCE):
        copy[start : start + SCORES_AT_ONCE] = scores[start : start + SCORES_AT_ONCE]
    copy.partition(k - 1)
    return float(copy[k - 1])


def _law_at(
    cycles: Cycles, scores: FloatArray, cut: float, error: _ScoreError | None
) -> _Law | None:
    """The candidates up to the cut, ties included, or None if any is too near to call."""
    limit = with_ties(cut)
    if limit == math.inf:
        accepted = np.ones(len(scores), dtype=bool)
    elif error is None:
        accepted = scores <= limit
    else:
        # A cut that is one of the scores has their error too.
        margin = 2 * error.near(limit)
        accepted = scores <= limit - margin
        if not (accepted | (scores > limit + margin)).all():
            return None
    return _Law(accepted, cycles.cell_counts(accepted))


def _empty_cells(cycles: Cycles, cell_counts: NDArray[np.int64]) -> IntArray:
    """The pairs (unit, arm) that no counted candidate has, though the block uses the arm."""
    return np.argwhere((cell_counts == 0) & (np.array(cycles.counts) > 0))


def _widened_cut(cycles: Cycles, scores: FloatArray, cell_counts: NDArray[np.int64]) -> float:
    """The least cut that fills every empty cell: the largest of their least scores."""
    cut = -math.inf
    while len(empty := _empty_cells(cycles, cell_counts)):
        # Filling one fills about half of the others; the middle one does so in sorted data too.
        unit, arm = empty[len(empty) // 2]
        cut = float(np.where(cycles.giving(unit, arm), scores, math.inf).min())
        cell_counts = cycles.cell_counts(scores <= cut)
    return cut
