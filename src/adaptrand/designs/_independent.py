"""Designs that give each unit its own probabilities, and draw it by them."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import either
from adaptrand.designs._allocation import MOST_DIGITS
from adaptrand.designs._base import Design
from adaptrand.designs._loop import LoopDesign
from adaptrand.designs._protocol import Branches, Draw, State, Step, Uniforms, Units, choose
from adaptrand.designs._stepwise import StepwiseDesign
from adaptrand.designs._walk import require_few_paths
from adaptrand.exceptions import InputError


@dataclass(frozen=True, kw_only=True)
class IndependentDesign(StepwiseDesign):
    """Given the history, a step's units are drawn independently."""

    @abstractmethod
    def _probabilities(self, state: State, step: Step) -> FloatArray:
        """Positive probabilities that broadcast to paths x units x arms."""

    def _law(self, state: State, step: Step) -> FloatArray:
        shape = (state.n_paths, len(step.rows), len(self.arms))
        law = self._probabilities(state, step)
        return law if law.shape == shape else np.broadcast_to(law, shape)

    def _draw(self, state: State, step: Step, uniforms: Uniforms) -> Draw:
        law = self._law(state, step)
        return Draw(choose(law, uniforms(len(step.rows))), law)

    def _redraw(
        self, state: State, step: Step, uniforms: Uniforms, recorded: Sequence[list[float]]
    ) -> Draw:
        # A uniform number can fall between the two roundings, and the recorded one decided the arm.
        law = self._law(state, step)
        if law[0].tolist() != recorded and all(np.shape(p) == law.shape[2:] for p in recorded):
            then = np.array([recorded], dtype=float)
            is_rounding = np.abs(then - law).max(axis=2) <= self._rounding_error(state, step)
            is_law = (then > 0).all(axis=2) & (np.abs(then.sum(axis=2) - 1) < 1e-12)
            law = np.where((is_rounding & is_law)[..., None], then, law)
        return Draw(choose(law, uniforms(len(step.rows))), law)

    def _rounding_error(self, state: State, step: Step) -> FloatArray | float:
        """How far rounding can move the probabilities. Only solving a regression magnifies it."""
        return 0.0

    def _replay(self, state: State, step: Step, arm: IntArray) -> Draw:
        return Draw(arm[None], self._law(state, step))

    def _fewest_branches(self, step: Step) -> int:
        return int(len(self.arms) ** min(len(step.rows), MOST_DIGITS))

    def _branches(self, state: State, step: Step, max_paths: int) -> Branches:
        require_few_paths(state.n_paths * self._fewest_branches(step), max_paths)
        options = np.array(list(product(range(len(self.arms)), repeat=len(step.rows))))
        parent = np.arange(state.n_paths).repeat(len(options))
        arm, law = np.tile(options, (state.n_paths, 1)), self._law(state, step)[parent]
        chance = np.take_along_axis(law, arm[..., None], axis=2).prod(axis=(1, 2))
        return Branches(parent, Draw(arm, law), chance)


@dataclass(frozen=True, kw_only=True)
class SequentialDesign(LoopDesign, IndependentDesign):
    """Units are assigned one at a time, in row order."""

    def _probabilities(self, state: State, step: Step) -> FloatArray:
        return self._look(state, step)

    def _partition(self, state: State, units: Units) -> tuple[IntArray, pd.Index]:
        return one_at_a_time(self, state, units)


def one_at_a_time(design: Design, state: State, units: Units) -> tuple[IntArray, pd.Index]:
    n = len(units.covariates)
    # The group column that assign returns, with each unit alone, may be passed back.
    if units.labels is not None and len(units.labels) < n:
        raise InputError(
            f"{type(design).__name__} assigns one unit at a time, so it takes no groups. "
            f"Leave them out; strata are covariates{either(', and go in exog', '')}.",
            "groups",
        )
    return np.arange(n), pd.RangeIndex(state.n_steps, state.n_steps + n)
