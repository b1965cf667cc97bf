"""The accepted assignments of a block with fixed arm counts, on one or more paths."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from adaptrand._kernels import listed
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import plain
from adaptrand.designs._allocation import Counts
from adaptrand.designs._protocol import Step
from adaptrand.designs._rerandomization.block import Block, pair_counts
from adaptrand.designs._rerandomization.selection import kth_smallest
from adaptrand.exceptions import ImpossibleAssignmentError


class Rule(NamedTuple):
    """Cut at the ``best``-th smallest imbalance or, where that is 0, at ``threshold``."""

    best: int = 0
    threshold: float = math.inf

    @classmethod
    def of(cls, setting: str, value: Any, size: int) -> "Rule":
        """From a value of ``best``, ``accept`` or ``threshold``, for ``size`` assignments."""
        if setting == "threshold":
            return cls(threshold=value)
        # 0.1 x 70 is a hair above 7 in floating point, and must not round up to 8.
        best = value if setting == "best" else math.ceil(value * size * (1 - 1e-15))
        return cls(best=best) if best < size else cls()


def rejection(step: Step) -> ImpossibleAssignmentError:
    return ImpossibleAssignmentError(
        f"Block {plain(step.label)!r} (from {step.name_row()}) has an assignment "
        "that the design rejects. Check that the settings, the covariates and the "
        "order of the blocks are those that were used to assign.",
        "arm",
        step.first_label,
    )


class Accepted(Protocol):
    sizes: NDArray[np.integer]  # accepted assignments, for each path
    marginals: FloatArray  # paths x units x arms

    def take(self, paths: IntArray, which: NDArray[np.int64]) -> NDArray[np.int32]:
        """The accepted assignment number ``which[j]`` of path ``paths[j]``, for each j."""

    def holds(self, arm: IntArray) -> bool:
        """Whether the first path accepts ``arm``, which has the right arm counts."""

    def describe(self) -> tuple[float, FloatArray]:
        """The first path's cut and, arms x units x units, its chance that both get the arm."""


class Part(NamedTuple):
    """One rounding of the arm counts, on the paths that can be scored together."""

    rounding: int
    counts: Counts
    weight: float
    paths: IntArray
    accepted: Accepted


def listed_sums(assignments: NDArray[np.int32], terms: FloatArray) -> FloatArray:
    """Dimensions x assignments: the sum of each one's terms."""
    sums = np.zeros((terms.shape[2], len(assignments)))
    strip = max(1, 2**18 // len(terms))  # keeps the indicators small
    for start in range(0, len(assignments), strip):
        for z in range(terms.shape[1]):
            indicators = (assignments[start : start + strip] == z).astype(float)
            sums[:, start : start + strip] += terms[:, z].T @ indicators.T
    return sums


class ListedAccepted:
    """From a list of assignments short enough to score in full on every path."""

    def __init__(
        self,
        assignments: NDArray[np.int32],
        n_arms: int,
        sums: FloatArray,
        offsets: FloatArray,
        rule: Rule,
    ) -> None:
        self._assignments = assignments
        self._sums = sums
        self._offset = offsets[0]
        self._rule = rule
        self._accepted, sizes, self.marginals = listed.accept(
            assignments, n_arms, sums, offsets, *rule
        )
        self.sizes: NDArray[np.integer] = sizes

    def _scores(self) -> FloatArray:
        return np.square(self._sums + self._offset[:, None]).sum(axis=0)

    def describe(self) -> tuple[float, FloatArray]:
        rows = self._accepted[0, : self.sizes[0]]
        least = -math.inf if self._rule.best else self._rule.threshold
        both = pair_counts(self._assignments[rows], np.ones(len(rows)), self.marginals.shape[-1])
        return max(float(self._scores()[rows].max()), least), both / len(rows)

    def take(self, paths: IntArray, which: NDArray[np.int64]) -> NDArray[np.int32]:
        return self._assignments.take(self._accepted[paths, which], axis=0)

    def holds(self, arm: IntArray) -> bool:
        accepted = self._assignments[self._accepted[0, : self.sizes[0]]]
        return bool((accepted == arm).all(axis=1).any())


class ScoredAccepted(ListedAccepted):
    """From a user's scores, which the kernel takes as squared lengths on a standard scale."""

    def __init__(
        self,
        assignments: NDArray[np.int32],
        n_arms: int,
        scores: FloatArray,
        rule: Rule,
        n_paths: int,
    ) -> None:
        # Ties are judged on the scale of the best tenth, which a huge penalty cannot blur.
        excess = scores - (least := scores.min())
        real = excess[excess > 1e-12 * max(abs(least), min(1.0, np.median(excess)) or 1.0)]
        scale = max(np.quantile(real, 0.1, method="lower") if len(real) else 1.0, abs(least))
        sums, shifted = np.sqrt(excess / scale)[None], (rule.threshold - least) / scale
        super().__init__(
            assignments, n_arms, sums, np.zeros((n_paths, 1)), Rule(rule.best, shifted)
        )
        self._given, self._rule = scores, rule

    def _scores(self) -> FloatArray:
        return self._given


class EnumeratedAccepted:
    """From the half-block tables, for ``n_paths`` paths that share one history."""

    def __init__(self, block: Block, rule: Rule, n_paths: int) -> None:
        self._block = block
        cut = kth_smallest(block, rule.best) if rule.best else rule.threshold
        while True:
            self._stated, self._cut = cut, listed.with_ties(cut)
            self._sweep = block.sweep(self._cut, self._cut)
            counts = block.cell_counts(self._sweep)
            empty = np.argwhere((counts == 0) & (np.array(block.counts) > 0))
            if not len(empty):
                break
            # Filling one empty cell fills about half of the others, so few rounds are needed.
            cut = kth_smallest(block.given(*empty[0].tolist()), 1)
        self.sizes: NDArray[np.integer] = np.full(n_paths, self._sweep.below)
        self.marginals = np.tile(counts / self._sweep.below, (n_paths, 1, 1))

    def take(self, paths: IntArray, which: NDArray[np.int64]) -> NDArray[np.int32]:
        return self._block.accepted(self._sweep, self._cut, which)

    def describe(self) -> tuple[float, FloatArray]:
        return self._stated, self._block.pair_counts(self._cut) / self._sweep.below

    def holds(self, arm: IntArray) -> bool:
        point = self._block.offset + self._block.terms[np.arange(len(arm)), arm].sum(axis=0)
        # This sum is in another order than the kernel's, so allow for its rounding.
        return bool(point @ point <= self._cut * (1 + 1e-13))
