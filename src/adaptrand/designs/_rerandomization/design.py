"""Sequential rerandomization, with exact marginal probabilities."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._typing import Column, FloatArray, IntArray, Table
from adaptrand._validation import (
    allocation_ratio,
    input_error,
    is_sequence,
    number_in,
    standardise_frame,
    standardise_labels,
    whole_number,
)
from adaptrand.designs import _allocation, _balance
from adaptrand.designs._allocation import Counts, all_assignments, n_assignments, roundings
from adaptrand.designs._protocol import (
    Branches,
    Draw,
    Histories,
    Schedule,
    State,
    Step,
    Uniforms,
    Weights,
)
from adaptrand.designs._rerandomization import metrics, sequence
from adaptrand.designs._rerandomization.acceptance import (
    EnumeratedAccepted,
    ListedAccepted,
    Part,
    Rule,
    ScoredAccepted,
    listed_sums,
    rejection,
)
from adaptrand.designs._rerandomization.block import Block
from adaptrand.designs._rerandomization.candidates import Candidates, n_candidates
from adaptrand.designs._rerandomization.check import (
    BlockCheck,
    check_block,
    earlier_arms,
)
from adaptrand.designs._rerandomization.limits import check_arms, check_candidates, check_enumerable
from adaptrand.designs._rerandomization.metrics import Metric, Scorer
from adaptrand.designs._walk import require_few_paths
from adaptrand.exceptions import InputError

# Up to this many (assignment, unit) cells, listing a block costs less than splitting it.
MAX_LISTED_CELLS = 250_000

_RULE_CHECKS: dict[str, Callable[[Any], float]] = {
    "best": lambda value: whole_number(value, "best"),
    "accept": lambda value: number_in(value, "accept", "(0, 1]"),
    "threshold": lambda value: number_in(value, "threshold", "[0, inf]"),
}


@dataclass(frozen=True, kw_only=True)
class SequentialRerandomization(_balance.BalancingDesign):
    r"""Assign block by block, drawing uniformly from the assignments that balance best.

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
    floor : float, optional
        The least probability of any arm for any unit. Complete randomization is mixed in with
        the least weight that achieves it.
    candidates : int, optional
        Apply the rule to this many random assignments, in a block that has more. The propensities
        are exact given that set, so blocks of any size can be used.
    candidate_seed : int, default 0
        Fixes the sets of candidates. It is part of the design, so that a replay finds them again.
    metric : mapping or callable, optional
        Another criterion. A weight for each covariate scores the weighted sum of each one's own
        Mahalanobis distance: its squared standardised difference, times n1 n0 / n for two arms.
        A function ``metric(arms, exog)`` takes an array with a row of arms for each assignment,
        and the covariates of its columns' units; it returns a score for each row, lower for
        better balance. It needs a block small enough to list, or ``candidates``.
    carry : bool, default True
        Balance all units so far. ``False`` balances each block alone, which at 1:1 makes every
        propensity 1/2.
    arms : sequence, default (0, 1)
        The arms' labels.
    covariates : sequence of str, optional
        The columns of ``exog`` to balance, all by default. Text and categorical columns are
        balanced level by level.

    Notes
    -----
    Under assignment :math:`a`, arm :math:`z` has :math:`n_z` units with covariate means
    :math:`\bar x_z`. With :math:`\Sigma` the covariates' sample covariance and :math:`c` the cut,
    the distance and unit :math:`i`'s propensity are

    .. math::

        M(a) = \sum_z n_z (\bar x_z - \bar x)^\top \Sigma^+ (\bar x_z - \bar x), \qquad
        e_i(z) = \frac{\#\{a : M(a) \le c,\ a_i = z\}}{\#\{a : M(a) \le c\}}.

    Without ``groups`` all units form one block. Any rule is exact up to 40 units at 1:1, and a
    strict one up to about 52. A block that would take over 30 minutes of one core, or 4 GB, raises
    :class:`~adaptrand.exceptions.BlockTooLargeError` unless ``candidates`` is given.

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
    ratio: Weights | None = None
    floor: float | None = None
    candidates: int | None = None
    candidate_seed: int = 0
    metric: Metric | None = field(default=None, metadata={"quiet": True})
    carry: bool = field(default=True, metadata={"quiet": True})

    _joint = True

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
        self._set(candidate_seed=whole_number(self.candidate_seed, "candidate_seed", 0))
        if self.candidates is not None:
            self._set(candidates=whole_number(self.candidates, "candidates", 2))
        if self.floor is not None:
            interval, why = f"[0, {self._shares.min()}]", "It cannot exceed any arm's share."
            self._set(floor=number_in(self.floor, "floor", interval, why))
        if not isinstance(self.carry, bool):
            raise TypeError(f"carry must be True or False, not {self.carry!r}.")
        if not callable(self.metric):
            weights = self._check_weights("metric")
            if weights is not None and not (self.covariates and any(weights)):
                raise input_error("metric", "must map covariates to weights, with one above 0.")

    def check(
        self, exog: Table, *, groups: Column | None = None, arm: Column | None = None
    ) -> BlockCheck:
        """See what a block accepts before it is drawn, and warn of pairs that it ties together.

        Parameters
        ----------
        exog : table
            Covariates, one row a unit, in order of arrival.
        groups : column, optional
            The block of each unit. The last block is the one checked.
        arm : column, optional
            The arms of the units in earlier blocks, unless ``carry`` is false.

        Returns
        -------
        BlockCheck
        """
        units = self._units(exog, groups)
        return check_block(self, units, earlier_arms(arm, self.arms, units, self.carry))

    def _encode(self, state: State, covariates: pd.DataFrame) -> FloatArray:
        if not callable(self.metric):
            return super()._encode(state, covariates)
        # The function may read all of the past, so this state is the history itself.
        state.shared["covariates"] = np.array(
            {"frame": standardise_frame(covariates, standardise_labels)}
        )
        state.shared["rows"] = np.zeros(0, dtype=np.intp)
        state.paths["past"] = np.zeros((state.n_paths, 0), dtype=np.intp)
        return np.empty((len(covariates), 0))

    def _advance(self, state: State, step: Step, draw: Draw) -> None:
        if not callable(self.metric):
            super()._advance(state, step, draw)
        elif self.carry:
            state.shared["rows"] = np.append(state.shared["rows"], step.rows)
            state.paths["past"] = np.hstack((state.paths["past"], draw.arm))

    @property
    def _shares(self) -> FloatArray:
        return np.array(self._ratio) / sum(self._ratio)

    @property
    def _weights(self) -> dict[Hashable, float]:
        """By covariate. Only a weighted metric has any."""
        if not isinstance(self.metric, tuple):
            return {}
        return dict(zip(self.covariates or (), self.metric, strict=True))

    @property
    def _setting(self) -> tuple[str, Any]:
        name = next(name for name in _RULE_CHECKS if getattr(self, name) is not None)
        return name, getattr(self, name)

    def _check_steps(self, steps: Schedule) -> None:
        name, value = self._setting
        if isinstance(value, tuple) and len(value) <= steps[-1].number:
            raise InputError(
                f"{name} has {len(value)} values, but there are {steps[-1].number + 1} blocks. "
                "Give one value for each block, or a single value for all.",
                name,
            )
        # The first block of each size stands for the rest, unless it is large.
        sizes = steps.sizes
        for place in np.union1d(np.unique(sizes, return_index=True)[1], np.flatnonzero(sizes > 24)):
            step = steps[place]
            options = [counts for counts, _ in roundings(len(step.rows), self._ratio)]
            check_arms(step, options)
            if self.candidates is None and not callable(self.metric):
                check_enumerable(step, options, partial(self._rule, step))
            else:
                for counts in options:
                    listed = self._list_size(counts)
                    check_candidates(step, counts, listed, callable(self.metric), len(options))

    def _list_size(self, counts: Counts) -> int:
        """How many assignments the rule is applied to."""
        size = n_assignments(counts)
        if self.candidates is None:
            return size
        return min(size, n_candidates(self.candidates, sum(counts)))

    def _is_shifted(self, size: int) -> bool:
        """Whether every rounding of a block takes the default metric to random candidates."""
        options = [counts for counts, _ in roundings(size, self._ratio)]
        are_drawn = all(self._list_size(counts) < n_assignments(counts) for counts in options)
        return are_drawn and self.metric is None

    def _paths_at_once(self, steps: Schedule) -> int:
        if len(steps) == 1 and (self.candidates is None or self._is_shifted(len(steps.rows))):
            return 2000  # every path has the same law
        sizes = set(steps.sizes.tolist())
        longest = max(self._list_size(roundings(size, self._ratio)[0][0]) for size in sizes)
        # A path holds about one number for each assignment of a list, or for each candidate.
        return max(10, 2_000_000 // longest, sequence.paths_to_share(self, steps))

    def _rule(self, step: Step, size: int) -> Rule:
        name, value = self._setting
        value = value[step.number] if isinstance(value, tuple) else value
        return Rule.of(name, value, size)

    def _is_listed(self, counts: Counts) -> bool:
        """Whether a single step lists the assignments, rather than split the block in halves."""
        is_short = n_assignments(counts) * sum(counts) <= MAX_LISTED_CELLS
        return is_short or self.candidates is not None or callable(self.metric)

    def _lists(self, step: Step) -> Iterator[tuple[int, Counts, float, Rule, Any]]:
        """Each rounding, with its weight, its rule and its assignments, if they are few."""
        for rounding, (counts, weight) in enumerate(roundings(len(step.rows), self._ratio)):
            size = self._list_size(counts)
            listed: Candidates | NDArray[np.int32] | None = None
            if self.candidates is not None and size < n_assignments(counts):
                listed = Candidates(counts, size, (self.candidate_seed, step.number, rounding))
            elif size * len(step.rows) <= MAX_LISTED_CELLS:
                listed = all_assignments(counts)
            elif self._is_listed(counts):
                listed = all_assignments.__wrapped__(counts)  # too long to keep
            yield rounding, counts, weight, self._rule(step, size), listed

    def _scored_parts(self, state: State, step: Step, metric: Scorer) -> Iterator[Part]:
        frame = state.shared["covariates"].item()["frame"]
        frame = frame.iloc[np.append(state.shared["rows"], step.rows)]
        for rounding, counts, weight, rule, source in self._lists(step):
            listed = source.assignments if isinstance(source, Candidates) else source
            for past, paths in _equal_rows(state.paths["past"]):
                scores = metrics.score(metric, listed, past, frame, self.arms, step)
                accepted = ScoredAccepted(listed, len(counts), scores, rule, len(paths))
                yield Part(rounding, counts, weight, paths, accepted)

    def _parts(self, state: State, step: Step) -> Iterator[Part]:
        """The block's law, a part at a time, so that one set of tables is alive at once."""
        if callable(self.metric):
            yield from self._scored_parts(state, step, self.metric)
            return
        state = state if self.carry else metrics.forget(state)
        if self.metric is None:
            whitened = _balance.whiten(state, step.features)
        else:
            whitened = metrics.whiten_apart(state, step.features, self._weights)
        histories = list(_equal_rows(state.paths["counts"]))
        for rounding, counts, weight, rule, listed in self._lists(step):
            for before, paths in histories:
                totals = (before + counts).tolist()
                terms, offsets = _balance.terms_and_offsets(whitened, paths, totals)
                if isinstance(listed, Candidates):
                    yield Part(rounding, counts, weight, paths, listed.accept(terms, offsets, rule))
                    continue
                if listed is not None:
                    accepted = ListedAccepted(
                        listed, len(counts), listed_sums(listed, terms), offsets, rule
                    )
                    yield Part(rounding, counts, weight, paths, accepted)
                    continue
                for offset, members in _equal_rows(offsets):
                    found = EnumeratedAccepted(Block(terms, offset, counts), rule, len(members))
                    yield Part(rounding, counts, weight, paths[members], found)
                    del found

    def _marginals(
        self, state: State, step: Step, visit: Callable[[Part], None]
    ) -> tuple[FloatArray, FloatArray]:
        """The marginals, and each path's weight of complete randomization. Visits every part."""
        marginals = np.zeros((state.n_paths, len(step.rows), len(self.arms)))
        for part in self._parts(state, step):
            if len(part.paths) < state.n_paths:
                marginals[part.paths] += part.weight * part.accepted.marginals
            elif part.weight < 1 or part.rounding:
                marginals += part.weight * part.accepted.marginals
            else:
                marginals = part.accepted.marginals
            visit(part)
            del part  # free its tables before the next are built
        if not self.floor:
            return marginals, np.zeros(state.n_paths)
        # The least w with (1 - w) marginal + w share >= floor, for every unit and arm.
        shortfall = self.floor - marginals
        room = self._shares - marginals
        needed = np.divide(shortfall, room, out=np.zeros_like(room), where=shortfall > 1e-15)
        mixture = needed.max(axis=(1, 2))
        return marginals + mixture[:, None, None] * room, mixture

    def _run(
        self,
        state: State,
        steps: Schedule,
        source: Uniforms | IntArray,
        outcomes: FloatArray | None,
        progress: bool | None = None,
    ) -> Histories:
        in_loop = sequence.run(self, state, steps, source, progress)
        return in_loop or super()._run(state, steps, source, outcomes, progress)

    def _draw(self, state: State, step: Step, uniforms: Uniforms) -> Draw:
        size = len(step.rows)
        for_rounding, for_assignment = uniforms(2).T
        rounding = _allocation.choose_rounding(size, self._ratio, for_rounding)
        arm = np.empty((state.n_paths, size), dtype=np.intp)

        def pick(part: Part) -> None:
            members = (rounding[part.paths] == part.rounding).nonzero()[0]
            if len(members):
                paths = slice(None) if len(members) == len(arm) else part.paths[members]
                which = (for_assignment[paths] * part.accepted.sizes[members]).astype(np.int64)
                arm[paths] = part.accepted.take(members, which)

        marginals, mixture = self._marginals(state, step, pick)
        if self.floor:
            complete = _allocation.shuffled_arms(self._ratio, rounding, uniforms(size))
            arm = np.where(uniforms(1) < mixture[:, None], complete, arm)
        return Draw(arm, marginals)

    def _replay(self, state: State, step: Step, arm: IntArray) -> Draw:
        counts, held = _allocation.replayed_counts(step, arm, self._ratio), []

        def look(part: Part) -> None:
            held.append(part.counts == counts and part.accepted.holds(arm))

        marginals, mixture = self._marginals(state, step, look)
        if not (any(held) or mixture[0] > 0):
            raise rejection(step)
        return Draw(arm[None], marginals)

    def _fewest_branches(self, step: Step) -> int:
        if self.candidates is not None:  # they may repeat
            return len(self.arms)
        sizes = [n_assignments(counts) for counts, _ in roundings(len(step.rows), self._ratio)]
        rules = [self._rule(step, size) for size in sizes]
        fewest = (s if r == Rule() else r.best for s, r in zip(sizes, rules, strict=True))
        return max(len(self.arms), sum(fewest))

    def _branches(self, state: State, step: Step, max_paths: int) -> Branches:
        found: list[tuple[IntArray, NDArray[Any], FloatArray]] = []

        def collect(part: Part) -> None:
            sizes = part.accepted.sizes.astype(np.int64)
            require_few_paths(sum(len(f[0]) for f in found) + int(sizes.sum()), max_paths)
            members = np.arange(len(sizes)).repeat(sizes)
            which = np.arange(len(members)) - (sizes.cumsum() - sizes)[members]
            arm = part.accepted.take(members, which)
            found.append((part.paths[members], arm, part.weight / sizes[members]))

        marginals, mixture = self._marginals(state, step, collect)
        found = [(parent, arm, chance * (1 - mixture[parent])) for parent, arm, chance in found]
        if len(mixed := np.flatnonzero(mixture)):
            size = len(step.rows)
            total = len(mixed) * _allocation.n_complete(size, self._ratio)
            require_few_paths(total, max_paths)
            arm, chance = _allocation.complete_law(size, self._ratio)
            chance = np.outer(mixture[mixed], chance).ravel()
            found.append((mixed.repeat(len(arm)), np.tile(arm, (len(mixed), 1)), chance))
        parent, arm, chance = map(np.concatenate, zip(*found, strict=True))
        # An assignment can be both accepted and completely random, or be a candidate twice.
        distinct, same = np.unique(np.column_stack([parent, arm]), axis=0, return_inverse=True)
        draw = Draw(distinct[:, 1:], marginals[distinct[:, 0]])
        return Branches(distinct[:, 0], draw, np.bincount(same.ravel(), chance).astype(float))


def _equal_rows(table: NDArray[Any]) -> Iterator[tuple[NDArray[Any], IntArray]]:
    """Each distinct row, with the positions that hold it."""
    if (table[1:] == table[:-1]).all():  # much quicker than against one short row
        yield table[0], np.arange(len(table))
        return
    distinct, which = np.unique(table, axis=0, return_inverse=True)
    for number, row in enumerate(distinct):
        yield row, np.flatnonzero(which.ravel() == number)
