"""Sequential rerandomization, with exact marginal probabilities."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._input import plain
from adaptrand._settings import allocation_ratio, is_sequence, number_in, whole_number
from adaptrand._typing import FloatArray, IntArray
from adaptrand.designs import _balance
from adaptrand.designs._allocation import Counts, all_assignments, n_assignments, roundings
from adaptrand.designs._base import Design
from adaptrand.designs._protocol import Draw, State, Step
from adaptrand.designs._rerandomization.acceptance import (
    Accepted,
    EnumeratedAccepted,
    ListedAccepted,
    Rule,
)
from adaptrand.designs._rerandomization.block import Block, table_bytes
from adaptrand.exceptions import BlockTooLargeError, ImpossibleAssignmentError

MAX_ASSIGNMENTS = 150_000_000_000  # just above a 1:1 block of 40
MAX_TABLE_BYTES = 4 * 2**30
MAX_UNITS = 2000
# Up to this many (assignment, unit) cells, listing a block costs less than splitting it.
MAX_LISTED_CELLS = 250_000

_RULE_CHECKS: dict[str, Callable[[Any], float]] = {
    "best": lambda value: whole_number(value, "best"),
    "accept": lambda value: number_in(value, "accept", "(0, 1]"),
    "threshold": lambda value: number_in(value, "threshold", "[0, inf]"),
}


class _Part(NamedTuple):
    """One rounding of the arm counts, on the paths that can be scored together."""

    rounding: int
    counts: Counts
    weight: float
    paths: IntArray
    accepted: Accepted


@dataclass(frozen=True, kw_only=True)
class SequentialRerandomization(Design):
    """Assign block by block, drawing uniformly from the assignments that balance best.

    Every assignment of a block is scored by the Mahalanobis distance between the arms' covariate
    means over all units so far. Those at or below a cut are accepted, ties included, and the cut
    rises as far as it must for every unit to have a chance of every arm. A unit's propensity is
    the exact share of accepted assignments that put it in its arm.

    Give exactly one of ``best``, ``accept`` and ``threshold``, as one value or one for each block.

    Parameters
    ----------
    best : int or sequence of int, optional
        Accept this many assignments.
    accept : float or sequence of float, optional
        Accept this share of the assignments, rounded up.
    threshold : float or sequence of float, optional
        Accept the assignments whose distance is at most this.
    ratio : sequence or mapping, optional
        The allocation ratio, equal by default. Where it does not divide a block, the arm counts
        are rounded at random so that their expectations are exact.
    arms : sequence, default (0, 1)
        The arms' labels.
    covariates : sequence of str, optional
        The columns of ``exog`` to balance, all by default. Text and categorical columns are
        balanced level by level.

    Notes
    -----
    Without ``groups`` all units form one block. A block may have up to 1.5e11 assignments
    (40 units at 1:1); a larger one raises :class:`~adaptrand.exceptions.BlockTooLargeError`.

    Examples
    --------
    >>> import adaptrand as ar
    >>> design = ar.designs.SequentialRerandomization(best=3)
    >>> age = [31, 45, 52, 38, 60, 29, 41, 47]
    >>> arm = [0, 0, 1, 1, 0, 1, 0, 1]
    >>> design.propensities(arm, age, groups=[1] * 4 + [2] * 4)["p_1"].round(2).tolist()
    [0.5, 0.5, 0.5, 0.5, 0.33, 0.67, 0.33, 0.67]
    """

    best: int | Sequence[int] | None = None
    accept: float | Sequence[float] | None = None
    threshold: float | Sequence[float] | None = None
    ratio: Sequence[float] | Mapping[Hashable, float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [name for name in _RULE_CHECKS if getattr(self, name) is not None]
        if len(given) != 1:
            raise ValueError(
                f"Give exactly one of best, accept and threshold, not {given or 'none'}. "
                "For example, accept=0.1 keeps the best tenth of each block's assignments."
            )
        name, value = self._setting
        check = _RULE_CHECKS[name]
        self._set(**{name: tuple(map(check, value)) if is_sequence(value) else check(value)})
        self._set(ratio=allocation_ratio(self.ratio, tuple(self.arms)))

    @property
    def _setting(self) -> tuple[str, Any]:
        name = next(name for name in _RULE_CHECKS if getattr(self, name) is not None)
        return name, getattr(self, name)

    @property
    def _needs_exog(self) -> bool:
        return True

    def _begin(self, n_paths: int) -> State:
        return _balance.begin(n_paths, len(self.arms))

    def _encode(self, state: State, covariates: pd.DataFrame) -> FloatArray:
        return _balance.encode(state, covariates)

    def _advance(self, state: State, step: Step, draw: Draw) -> None:
        _balance.advance(state, step.features, draw.arm)

    def _check_steps(self, steps: Sequence[Step]) -> None:
        name, value = self._setting
        if isinstance(value, tuple) and len(value) <= steps[-1].number:
            raise ValueError(
                f"{name} has {len(value)} values, but there are {steps[-1].number + 1} blocks. "
                "Give one value for each block, or a single value for all."
            )
        for step in {len(step.rows): step for step in reversed(steps)}.values():
            self._check_size(step)

    def _check_size(self, step: Step) -> None:
        size, width = step.features.shape
        options = [counts for counts, _ in roundings(size, self.ratio)]
        total = sum(map(n_assignments, options))
        dim = width * (len(self.arms) - 1)
        if total > MAX_ASSIGNMENTS:
            limit = f"{MAX_ASSIGNMENTS:.1e} assignments"
        elif size > MAX_UNITS:
            limit = f"{MAX_UNITS:,} units"
        elif table_bytes(options[0], dim) > MAX_TABLE_BYTES:
            limit = f"{MAX_TABLE_BYTES // 2**30} GB of tables, which {width} covariates exceed"
        else:
            return
        count = f"{total:,}" if total < 10**21 else f"{Decimal(total):.2e}"
        raise BlockTooLargeError(
            f"Block {plain(step.label)!r} has {size} units and {count} assignments; the limit on "
            f"exact enumeration is {limit}. Split it into smaller blocks with groups=."
        )

    def _rule(self, step: Step, size: int) -> Rule:
        name, value = self._setting
        value = value[step.number] if isinstance(value, tuple) else value
        if name == "threshold":
            return Rule(threshold=value)
        # 0.1 x 70 is a hair above 7 in floating point, and must not round up to 8.
        best = value if name == "best" else math.ceil(value * size * (1 - 1e-15))
        return Rule(best=best) if best < size else Rule()

    def _parts(self, state: State, step: Step) -> Iterator[_Part]:
        """The block's law, a part at a time, so that one set of tables is alive at once."""
        whitened = _balance.whiten(state, step.features)
        options = roundings(len(step.rows), self.ratio)
        for before, paths in _equal_rows(state.paths["counts"]):
            for rounding, (counts, weight) in enumerate(options):
                totals = (before + counts).tolist()
                terms, offsets = _balance.terms_and_offsets(whitened, paths, totals)
                size = n_assignments(counts)
                rule = self._rule(step, size)
                if size * len(terms) <= MAX_LISTED_CELLS:
                    listed = ListedAccepted(all_assignments(counts), terms, offsets, rule)
                    yield _Part(rounding, counts, weight, paths, listed)
                    continue
                for offset, members in _equal_rows(offsets):
                    found = EnumeratedAccepted(Block(terms, offset, counts), rule, len(members))
                    yield _Part(rounding, counts, weight, paths[members], found)

    def _draw(self, state: State, step: Step, rng: np.random.Generator) -> Draw:
        size = len(step.rows)
        for_rounding, for_assignment = rng.random((2, state.n_paths))
        weights = [weight for _, weight in roundings(size, self.ratio)]
        rounding = np.searchsorted(np.cumsum(weights[:-1]), for_rounding, side="right")
        arm = np.empty((state.n_paths, size), dtype=np.intp)
        marginals = np.zeros((state.n_paths, size, len(self.arms)))
        for part in self._parts(state, step):
            marginals[part.paths] += part.weight * part.accepted.marginals
            members = np.flatnonzero(rounding[part.paths] == part.rounding)
            if len(members):
                paths = part.paths[members]
                which = (for_assignment[paths] * part.accepted.sizes[members]).astype(np.int64)
                arm[paths] = part.accepted.take(members, which)
        return Draw(arm, marginals)

    def _replay(self, state: State, step: Step, arm: IntArray) -> Draw:
        counts = tuple(np.bincount(arm, minlength=len(self.arms)).tolist())
        allowed = [option for option, _ in roundings(len(arm), self.ratio)]
        if counts not in allowed:
            raise ImpossibleAssignmentError(
                f"Block {plain(step.label)!r} has arm counts {counts}, but the design gives "
                f"{' or '.join(map(str, allowed[:6]))}. Check groups and ratio, and that no unit "
                "was left out."
            )
        marginals = np.zeros((1, len(arm), len(self.arms)))
        for part in self._parts(state, step):
            if part.counts == counts and not part.accepted.holds(arm):
                raise ImpossibleAssignmentError(
                    f"Block {plain(step.label)!r} (from row {step.rows[0]}) has an assignment "
                    "that the design rejects. Check that the settings, the covariates and the "
                    "order of the blocks are those that were used to assign."
                )
            marginals += part.weight * part.accepted.marginals
        return Draw(arm[None], marginals)


def _equal_rows(table: NDArray[Any]) -> Iterator[tuple[NDArray[Any], IntArray]]:
    """Each distinct row, with the positions that hold it."""
    if (table == table[0]).all():
        yield table[0], np.arange(len(table))
        return
    distinct, which = np.unique(table, axis=0, return_inverse=True)
    for number, row in enumerate(distinct):
        yield row, np.flatnonzero(which.ravel() == number)
