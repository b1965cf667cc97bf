"""A design from the user's own rule."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._docstrings import borrows
from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import called, in_arm_order, plain, standardise_frame, standardise_labels
from adaptrand.designs._base import Design
from adaptrand.designs._custom_block import BlockChances, BlockLaw, read_block_law
from adaptrand.designs._independent import IndependentDesign, one_at_a_time
from adaptrand.designs._protocol import (
    SUM_TOLERANCE,
    Branches,
    Chances,
    Draw,
    Schedule,
    State,
    Step,
    Uniforms,
    Units,
    choose,
    widen,
)
from adaptrand.designs._walk import require_few_paths
from adaptrand.exceptions import ImpossibleAssignmentError, InputError


class History:
    """What the rule of a :class:`Custom` design knows when a unit or a block arrives.

    The past is in order of assignment.

    Attributes
    ----------
    t : int
        The number of earlier units.
    arm : ndarray
        Their arms' labels.

    Examples
    --------
    >>> import adaptrand as ar
    >>> rule = lambda history: 0.75 if history.t and history.arm[-1] == 0 else 0.5
    >>> ar.designs.Custom(rule).propensities([0, 1, 1])["p_1"].tolist()
    [0.5, 0.75, 0.5]
    """

    def __init__(self, state: State, path: int, block_size: int | None = None) -> None:
        self._state, self._path, self._block_size = state, path, block_size
        self.t = state.n_units
        self.arm = self._past("arm")

    def _past(self, name: str) -> NDArray[Any]:
        past = self._state.paths[name][self._path, : self.t]
        past.flags.writeable = False
        return past

    @property
    def endog(self) -> FloatArray:
        """The earlier units' outcomes, with NaN where one is missing."""
        if self.t and "learnt" not in self._state.shared:
            raise ValueError(
                "The rule reads history.endog, but there are no outcomes. Pass outcomes= to "
                "assign, or endog= to propensities."
            )
        return self._past("y")

    @property
    def exog(self) -> pd.DataFrame:
        """The earlier units' covariates."""
        return self._covariates().iloc[: self.t]

    @property
    def x(self) -> Any:
        """The arriving unit's covariates as a Series, or the block's as a DataFrame.

        A block has its rows even where there are no covariates, so ``len(x)`` is its size.
        """
        if self._block_size is None:
            return self._covariates().iloc[self.t]
        frame = self._state.shared["covariates"].item()["frame"]
        return frame.iloc[self.t : self.t + self._block_size].copy()

    def _covariates(self) -> pd.DataFrame:
        covariates: pd.DataFrame = self._state.shared["covariates"].item()["frame"]
        if covariates.columns.empty:
            raise ValueError(
                "The rule reads covariates, but there are none. Pass exog, or design_exog= to a "
                "model."
            )
        return covariates


@borrows(Design)
@dataclass(frozen=True)
class Custom(IndependentDesign):
    r"""Assign each unit, or each block, with the probabilities that your own function gives.

    Parameters
    ----------
    rule : callable
        Takes a :class:`History` and returns each arm's probability, as a sequence or a mapping;
        with two arms, one number is the second arm's. It must depend on the history alone.
    blocks : bool, default False
        Draw each block of ``groups`` as a whole; without them, all units are one block. The rule
        then returns ``(assignments, probabilities)``, or a mapping from one to the other. An
        assignment has an arm for each row of ``history.x``, in that order. The analysis keeps
        blocks together.
    arms, covariates
        As in :class:`Design`.

    Notes
    -----
    With :math:`H_i` the history when unit :math:`i` arrives, its probability of arm :math:`z` is

    .. math::

        e_i(z) = \operatorname{rule}(H_i)_z.

    With ``blocks``, it is the total probability of the assignments that give it that arm.

    Examples
    --------
    >>> import adaptrand as ar
    >>> urn = ar.designs.Custom(lambda h: (1 + (h.arm == 0).sum()) / (2 + h.t))
    >>> urn.propensities([0, 0, 1])["p_1"].round(2).tolist()
    [0.5, 0.67, 0.75]
    >>> pairs = ar.designs.Custom(lambda h: {(0, 1): 0.6, (1, 0): 0.4}, blocks=True)
    >>> pairs.propensities([0, 1, 1, 0], groups=["a", "a", "b", "b"])["p_1"].tolist()
    [0.4, 0.6, 0.4, 0.6]
    """

    rule: Callable[[History], Chances | BlockChances] = field()
    blocks: bool = field(default=False, kw_only=True, metadata={"quiet": True})

    _learns = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.rule):
            raise TypeError(f"rule must be a function of the history, not {self.rule!r}.")
        if not isinstance(self.blocks, bool | np.bool_):
            raise TypeError(f"blocks must be True or False, not {self.blocks!r}.")
        self._set(blocks=bool(self.blocks))

    @property
    def _joint(self) -> bool:  # type: ignore[override]
        return self.blocks

    @property
    def _takes_exog(self) -> bool:
        return True

    def _paths_at_once(self, steps: Schedule) -> int:
        return 25

    def _begin(self, n_paths: int) -> State:
        # The rule may read all of the past, so this state is the history itself.
        labels = pd.Index(self.arms, tupleize_cols=False).to_numpy()
        paths = {"arm": np.empty((n_paths, 0), labels.dtype), "y": np.empty((n_paths, 0))}
        return State(n_paths, paths, shared={"labels": labels})

    def _partition(self, state: State, units: Units) -> tuple[IntArray, pd.Index]:
        if self.blocks:
            return super()._partition(state, units)
        return one_at_a_time(self, state, units)

    def _steps(self, state: State, units: Units) -> Schedule:
        """It also makes room in the history for these units."""
        steps = super()._steps(state, units)
        # Blocks' rows may be interleaved, and a History counts in time.
        frame = standardise_frame(units.covariates, standardise_labels).iloc[steps.rows]
        if state.n_units:
            frame = pd.concat([state.shared["covariates"].item()["frame"], frame])
        state.shared["covariates"] = np.array({"frame": frame})
        state.paths = {name: widen(past, len(frame), 1) for name, past in state.paths.items()}
        state.paths["y"][:, state.n_units :] = np.nan
        return steps

    def _block_law(self, state: State, step: Step, path: int) -> BlockLaw:
        return read_block_law(self.rule(History(state, path, len(step.rows))), step, self.arms)

    def _draw(self, state: State, step: Step, uniforms: Uniforms) -> Draw:
        if not self.blocks:
            return super()._draw(state, step, uniforms)
        arm = np.empty((state.n_paths, len(step.rows)), dtype=np.intp)
        marginals = np.empty((*arm.shape, len(self.arms)))
        for path, uniform in enumerate(uniforms(1)):
            law = self._block_law(state, step, path)
            arm[path], marginals[path] = law.arm[choose(law.probability, uniform)[0]], law.marginals
        return Draw(arm, marginals)

    def _replay(self, state: State, step: Step, arm: IntArray) -> Draw:
        if not self.blocks:
            return super()._replay(state, step, arm)
        law = self._block_law(state, step, 0)
        if not (law.arm == arm).all(axis=1).any():
            raise ImpossibleAssignmentError(
                f"Block {plain(step.label)!r} has an assignment that rule does not list with a "
                f"positive probability. Check {called('groups')}, the order of the rows, and that "
                "no unit was left out.",
                "arm",
                step.first_label,
            )
        return Draw(arm[None], law.marginals[None])

    def _fewest_branches(self, step: Step) -> int:
        return len(self.arms) if self.blocks else super()._fewest_branches(step)

    def _branches(self, state: State, step: Step, max_paths: int) -> Branches:
        if not self.blocks:
            return super()._branches(state, step, max_paths)
        laws, count = [], 0
        for path in range(state.n_paths):
            laws.append(self._block_law(state, step, path))
            count += len(laws[-1].arm)
            require_few_paths(count, max_paths)
        arm, chance, marginals = zip(*laws, strict=True)
        parent = np.arange(state.n_paths).repeat([len(options) for options in arm])
        draw = Draw(np.concatenate(arm), np.array(marginals)[parent])
        return Branches(parent, draw, np.concatenate(chance))

    def _probabilities(self, state: State, step: Step) -> FloatArray:
        laws = [self._read(self.rule(History(state, path)), step) for path in range(state.n_paths)]
        return np.array(laws)[:, None]

    def _read(self, given: Any, step: Step) -> FloatArray:
        values: Any = given
        if isinstance(given, Mapping | pd.Series):
            values = in_arm_order(dict(given), self.arms)
        elif isinstance(given, Real):
            values = [1 - float(given), given]
        try:
            law = np.array(values, dtype=float)
        except (TypeError, ValueError):
            law = np.empty(0)
        if law.shape != (len(self.arms),):
            problem = f"Return a probability for each of the arms {list(self.arms)}."
        elif not ((law > 0) & (law < 1)).all():
            problem = "Every arm needs a probability above 0 and below 1, or IPW is biased."
        elif abs(law.sum() - 1) > SUM_TOLERANCE:
            problem = "The probabilities must sum to 1."
        else:
            return law
        raise InputError(
            f"rule returned {given!r} at {step.name_row()}. {problem}", "rule", step.first_label
        )

    def _advance(self, state: State, step: Step, draw: Draw) -> None:
        times = slice(state.n_units, state.n_units + len(step.rows))
        state.paths["arm"][:, times] = state.shared["labels"][draw.arm]

    def _learn(
        self,
        state: State,
        times: IntArray,
        features: NDArray[Any],
        arm: IntArray,
        y: FloatArray,
        previous: FloatArray | None = None,
    ) -> None:
        state.paths["y"][:, times] = y
        state.shared["learnt"] = np.array(True)
