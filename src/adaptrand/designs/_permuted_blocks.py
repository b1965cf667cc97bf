"""Permuted blocks, filled one unit at a time within strata."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._docstrings import borrows
from adaptrand._kernels.sequential import fill_blocks
from adaptrand._typing import Column, FloatArray, IntArray, Table
from adaptrand._validation import (
    allocation_ratio,
    arm_codes,
    called,
    either,
    first_true,
    is_sequence,
    name_row,
    plain,
    require_room,
    spell,
    whole_number,
)
from adaptrand.designs._allocation import lowest_terms, require_countable
from adaptrand.designs._base import Design
from adaptrand.designs._factors import make_room, margin_numbers, stratum_numbers
from adaptrand.designs._independent import one_at_a_time
from adaptrand.designs._loop import LoopDesign
from adaptrand.designs._protocol import (
    Branches,
    Draw,
    Schedule,
    State,
    Step,
    Traits,
    Uniforms,
    Units,
    Weights,
    take_arms,
)
from adaptrand.designs._walk import require_few_paths
from adaptrand.exceptions import ImpossibleAssignmentError, InputError

_CHECK = "Check block_size, ratio, the strata and the rows' order, and that no unit was left out."


@dataclass(frozen=True, kw_only=True)
class PermutedBlocks(LoopDesign):
    r"""Fill blocks as units arrive, each block a random permutation with fixed arm counts.

    Each stratum has its own blocks. A unit's propensity is its arm's share of the ratio, which is
    its probability when the block opens, so the analysis must keep blocks together: ``assign``
    returns them as ``group``, numbered in order of opening.

    Parameters
    ----------
    block_size : int or sequence of int, default 4
        The size of a block, or sizes that are equally likely for each new block. The ratio must
        divide every size.
    ratio : sequence or mapping, optional
        The allocation ratio, equal by default.
    arms : sequence, default (0, 1)
        The arms' labels.
    covariates : sequence of str, optional
        The factors whose combinations are the strata. By default all columns of ``exog``;
        without ``exog`` there is one stratum.

    Notes
    -----
    A block of size :math:`b` has :math:`b_z` places for arm :math:`z`. With ratio :math:`r`, the
    propensity and the probability of each permutation :math:`a` are

    .. math::

        e(z) = \frac{b_z}{b} = \frac{r_z}{\sum_k r_k}, \qquad P(a) = \frac{b_1! \cdots b_K!}{b!}.

    Examples
    --------
    >>> import adaptrand as ar
    >>> design = ar.designs.PermutedBlocks(block_size=2)
    >>> design.assign({"site": ["a", "b", "a", "a", "b"]}, rng=1)["group"].tolist()
    [0, 1, 0, 2, 1]
    """

    block_size: int | Sequence[int] = 4
    ratio: Weights | None = None

    _groups_span_steps = _stratifies = _redraws_exactly = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(ratio=allocation_ratio(self.ratio, tuple(self.arms)))
        given: Any = self.block_size if is_sequence(self.block_size) else [self.block_size]
        sizes = tuple(whole_number(size, "block_size", 2) for size in given)
        if not sizes or len(set(sizes)) < len(sizes):
            raise InputError(
                f"block_size must list one or more different sizes, not {sizes}.", "block_size"
            )
        require_countable(max(sizes), "block_size")
        least = sum(self._smallest_block)
        for size in sizes:
            if size % least:
                raise InputError(
                    f"block_size {size} cannot be divided in the ratio {self.ratio}. "
                    f"Use a multiple of {least}.",
                    "block_size",
                )
        self._set(block_size=sizes if len(sizes) > 1 else sizes[0])

    @property
    def traits(self) -> Traits:
        """What an analysis needs to know of the design."""
        return super().traits._replace(largest_block=int(self._sizes.max()))

    @cached_property
    def _smallest_block(self) -> tuple[int, ...]:
        return lowest_terms(self._ratio)

    @property
    def _multiple(self) -> int:
        return math.gcd(*self._sizes.tolist())

    @property
    def _sizes(self) -> IntArray:
        return np.array(self.block_size, dtype=np.intp, ndmin=1)

    @property
    def _shares(self) -> FloatArray:
        return np.divide(self._smallest_block, sum(self._smallest_block))

    def _places(self, size: IntArray) -> IntArray:
        """Each arm's places, along a new last axis, in blocks of these sizes."""
        return np.multiply.outer(size // sum(self._smallest_block), self._smallest_block)

    @property
    def _takes_exog(self) -> bool:
        return True

    def _begin(self, n_paths: int) -> State:
        paths = {
            "left": np.zeros((n_paths, 0, len(self.arms)), dtype=np.intp),  # places, by stratum
            "block": np.zeros((n_paths, 0), dtype=np.intp),  # each stratum's latest
            "opened": np.zeros(n_paths, dtype=np.intp),
        }
        return State(n_paths, paths=paths)

    def _per_arm_settings(self, like: Sequence[int]) -> dict[str, Any]:
        """Each arm keeps its number of places, so the blocks shrink or grow."""
        ratio = [self._smallest_block[z] for z in like]
        sizes = self._places(self._sizes)[:, like].sum(axis=1)
        return {"ratio": ratio, "block_size": sizes.tolist()}

    def _carry_over(self, state: State, places: Sequence[int | None]) -> None:
        """Blocks that were still filling are left as they are, and each stratum opens another."""
        state.paths["left"] = np.zeros_like(take_arms(state.paths["left"], places, axis=2))

    def _encode(self, state: State, covariates: pd.DataFrame) -> IntArray:
        strata = stratum_numbers(state, margin_numbers(state, covariates))
        make_room(state, "left", "block")
        return strata

    def _partition(self, state: State, units: Units) -> tuple[IntArray, pd.Index]:
        return one_at_a_time(self, state, units)

    def _redrawn(self, units: Units) -> Units:
        return Units(units.covariates, None, None)

    def _fill(
        self,
        state: State,
        strata: IntArray,
        size: IntArray,
        arm: IntArray,
        uniforms: FloatArray | None = None,
    ) -> tuple[FloatArray, IntArray]:
        """The free places that each unit finds, and its block, which has ``size`` if it is new."""
        smallest = np.array(self._smallest_block, dtype=np.intp)
        copies = np.ascontiguousarray(size.reshape(arm.shape) // smallest.sum())
        return fill_blocks(arm, uniforms, strata, smallest, copies, **state.paths)

    def _uniforms_wanted(self, steps: Schedule) -> IntArray:
        return 2 * steps.sizes  # for a block's size, then for the arm

    def _drawn_size(self, uniforms: FloatArray) -> IntArray:
        return self._sizes[(uniforms[:, ::2] * len(self._sizes)).astype(int)]

    def _loop(
        self,
        state: State,
        steps: Schedule,
        arm: IntArray,
        uniforms: FloatArray | None,
        outcomes: FloatArray | None,
    ) -> tuple[FloatArray, IntArray]:
        # Only draws come this way. Following arms takes the blocks' sizes too, so it calls _fill.
        pairs = cast("FloatArray", uniforms)
        size, for_arm = self._drawn_size(pairs), np.ascontiguousarray(pairs[:, 1::2])
        _, block = self._fill(state, steps.features, size, arm, for_arm)
        return np.broadcast_to(self._shares, (*arm.shape, len(self.arms))), block

    def _as_draw(self, arm: IntArray, size: IntArray, block: IntArray) -> Draw:
        marginals = np.broadcast_to(self._shares, (len(arm), 1, len(self.arms)))
        return Draw(arm.reshape(-1, 1), marginals, hidden=size.ravel(), group=block.ravel())

    def _draw(self, state: State, step: Step, uniforms: Uniforms) -> Draw:
        pair, arm = uniforms(2), np.empty((state.n_paths, 1), dtype=np.intp)
        size, scratch = self._drawn_size(pair), state.branch(np.arange(state.n_paths))
        _, block = self._fill(scratch, step.features, size, arm, pair[:, 1:].copy())
        return self._as_draw(arm, size, block)

    def _advance(self, state: State, step: Step, draw: Draw) -> None:
        self._fill(state, step.features, cast("IntArray", draw.hidden), draw.arm.copy())

    def _fewest_branches(self, step: Step) -> int:
        return 1  # a block's last unit has no choice

    def _branches(self, state: State, step: Step, max_paths: int) -> Branches:
        sizes = self._sizes
        ways = np.where(state.paths["left"][:, step.features[0]].any(axis=1), 1, len(sizes))
        paths, which = np.nonzero(np.arange(len(sizes)) < ways[:, None])
        size, any_arm = sizes[which], np.zeros((len(paths), 1), dtype=np.intp)
        places, block = self._fill(state.branch(paths), step.features, size, any_arm)
        option, arm = np.nonzero(left := places[:, 0])
        require_few_paths(len(arm), max_paths)
        chance = left[option, arm] / (left.sum(axis=1) * ways[paths])[option]
        return Branches(paths[option], self._as_draw(arm, size[option], block[option]), chance)

    def _replay(self, state: State, step: Step, arm: IntArray) -> Draw:
        size = self._fixed_sizes(1)
        block = self._follow(state.branch(np.arange(1)), Schedule.of(step), size, arm)
        return self._as_draw(arm, size, block)

    def _fixed_sizes(self, n_units: int) -> IntArray:
        if not isinstance(self.block_size, int):
            raise InputError(
                "PermutedBlocks drew its block sizes at random, and the arms do not show where "
                f"blocks end. Pass the group column that assign returned as {spell('groups')}.",
                "groups",
            )
        return np.full(n_units, self.block_size)

    def _follow(
        self,
        state: State,
        steps: Schedule,
        size: IntArray,
        arm: IntArray,
        recorded: Units | None = None,
    ) -> IntArray:
        """Each unit's block on one path. Refuses the first arm or group that cannot have been."""
        places, (block,) = self._fill(state, steps.features, size, arm[None].astype(np.intp))
        full = places[0, np.arange(len(arm)), arm] == 0
        wrong = full if recorded is None else full | (block != recorded.group)
        if not wrong.any():
            return cast("IntArray", block)
        step = steps[row := first_true(wrong)]
        if recorded is None or full[row]:
            raise ImpossibleAssignmentError(
                f"arm is {self.arms[arm[row]]!r} at {step.name_row()}, but its block has no "
                f"place left in that arm. {_CHECK}",
                "arm",
                step.first_label,
            )
        raise ImpossibleAssignmentError(
            f"{called('groups')} is {plain(np.asarray(recorded.labels)[recorded.group][row])!r} at "
            f"{step.name_row()}, which does not follow the design's blocks. Pass the "
            "group column that assign returned; strata "
            f"{either('go in exog', 'are covariates')}. {_CHECK}",
            "groups",
            step.first_label,
        )

    @borrows(Design.propensities)
    def propensities(
        self,
        arm: Column,
        exog: Table | None = None,
        *,
        groups: Column | None = None,
        endog: Column | None = None,
    ) -> pd.DataFrame:
        """Verify a recorded history, and return each unit's probability of each arm.

        Parameters
        ----------
        arm, exog, endog
            As in :meth:`Design.propensities`.
        groups : column, optional
            The ``group`` column that :meth:`assign` returned, which is verified too. Without it, a
            history with random block sizes is accepted if some sequence of sizes could give it.

        Returns
        -------
        pandas.DataFrame
            With the input's index, and a column ``p_<arm>`` for each arm.
        """
        if groups is not None or isinstance(self.block_size, int):
            return super().propensities(arm, exog, groups=groups, endog=endog)
        units = self._units(exog, None, arm=arm, endog=endog)
        index = units.covariates.index
        strata = self._encode(self._begin(1), units.covariates)
        self._require_feasible(strata, arm_codes(arm, self.arms, index), index)
        return self._probability_frame(np.tile(self._shares, (len(index), 1)), index)

    def _require_feasible(self, strata: IntArray, arm: IntArray, index: pd.Index) -> None:
        """Follow, in each stratum, every set of free places that the arms so far allow."""
        fresh = [tuple(places) for places in self._places(self._sizes).tolist()]
        possible: dict[int, set[tuple[int, ...]]] = {}
        for row, (stratum, z) in enumerate(zip(strata.tolist(), arm.tolist(), strict=True)):
            possible[stratum] = {
                (*left[:z], left[z] - 1, *left[z + 1 :])
                for before in possible.get(stratum, fresh)
                for left in ([before] if any(before) else fresh)
                if left[z]
            }
            if not possible[stratum]:
                raise ImpossibleAssignmentError(
                    f"arm is {self.arms[z]!r} at {name_row(index, row)}, which no sequence of "
                    f"block sizes allows. {_CHECK}",
                    "arm",
                    plain(index[row]),
                )

    def _replay_units(
        self, units: Units, arm: IntArray, y: FloatArray | None
    ) -> tuple[FloatArray, NDArray[Any] | None]:
        what = f"The probabilities of {len(self.arms):,} arms for {len(arm):,} units"
        require_room(2 * len(arm) * len(self.arms), what, "Use fewer arms or units.")
        state, law = self._begin(1), np.tile(self._shares, (len(arm), 1))
        steps = self._steps(state, self._redrawn(units))
        if (given := units.group) is None:
            return law, self._follow(state, steps, self._fixed_sizes(len(arm)), arm)
        self._follow(state, steps, self._recorded_sizes(steps.features, given)[given], arm, units)
        return law, np.asarray(units.labels)[given]

    def _recorded_sizes(self, strata: IntArray, block: IntArray) -> IntArray:
        """A size for each recorded block. Where the record is wrong, the replay then fails."""
        counts = np.bincount(block)
        complete = np.isin(counts, self._sizes)
        # A stratum's last block may be unfinished, and the largest size allows the most.
        complete[pd.Series(block).groupby(strata).last().to_numpy()] = False
        return np.where(complete, counts, self._sizes.max())
