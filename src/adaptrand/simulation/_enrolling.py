"""Enrols many trials at once, a stage at a time, so that outcomes can be late and arms close."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from adaptrand._kernels.moments import received
from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand.designs import Design, GeneratorUniforms, Histories, Runner, State
from adaptrand.simulation._population import Population, of_paths
from adaptrand.simulation._timetable import Timetable


@dataclass(frozen=True, eq=False)
class Cohort:
    """The running trials that have the same arms open."""

    paths: IntArray
    arms: tuple[int, ...]  # positions among all the arms
    design: Design  # for those arms
    state: State


class Enrolling:
    """A trial that has stopped may keep zeros for the units that it never enrolled."""

    def __init__(
        self,
        population: Population,
        timetable: Timetable,
        n_paths: int,
        generator: np.random.Generator,
    ) -> None:
        self._population = population
        self._timetable = timetable
        self._generator = generator
        design = population.design
        n_arms = len(design.arms)
        self.arm = np.zeros((n_paths, population.n_units), dtype=np.intp)
        self._marginals = np.zeros((*self.arm.shape, n_arms))
        self._group = np.zeros_like(self.arm) if design.traits.joint else None
        self._n_drawn = 0
        self._n_seen = 0  # by the design, if outcomes come late
        state = Runner(design).begin(n_paths)
        self.cohorts = [Cohort(np.arange(n_paths), tuple(range(n_arms)), design, state)]

    def draw_until(self, end: int) -> None:
        """Assign every running trial's units, up to this many."""
        steps = self._timetable.steps
        starts = [] if steps is None else steps[(steps > self._n_drawn) & (steps < end)].tolist()
        for first, last in pairwise(dict.fromkeys([self._n_drawn, *starts, end])):
            if steps is not None and first > 0:
                self._teach(arrived=max(first - self._timetable.delay, 0))
            self._assign(first, last)
        self._n_drawn = end

    def finish(self) -> Histories:
        """Whole trials, with no looks."""
        n_paths, n_units = self.arm.shape
        self.draw_until(n_units)
        return self.history(np.arange(n_paths), n_units)

    def _assign(self, first: int, end: int) -> None:
        units = self._population.units_between(first, end)
        for cohort in self.cohorts:
            uniforms = GeneratorUniforms(self._generator, len(cohort.paths))
            outcomes = None
            if self._timetable.steps is None and cohort.design.traits.reads_outcomes:
                outcomes = self._outcomes(cohort, first, end).take(cohort.arms, axis=-1)
            run = Runner(cohort.design).assign(
                cohort.state, units, uniforms, outcomes, progress=False
            )
            cells = cohort.paths, slice(first, end)
            self.arm[cells] = np.take(cohort.arms, run.arm)
            for place, z in enumerate(cohort.arms):
                self._marginals[(*cells, z)] = run.marginals[..., place]
            if self._group is not None and run.group is not None:
                self._group[cells] = run.group

    def _outcomes(self, cohort: Cohort, first: int, end: int) -> FloatArray:
        return of_paths(self._population.outcomes[..., first:end, :], cohort.paths)

    def _teach(self, arrived: int) -> None:
        """Give the design the outcomes of so many units, but for those of closed arms.

        The next unit's is given as missing, so that a design is told even when none has come.
        """
        first = self._n_seen
        end = arrived + 1
        self._n_seen = arrived
        units = self._population.units_between(first, end)
        for cohort in self.cohorts:
            arm = self.arm[cohort.paths, first:end]
            places = np.full(self._marginals.shape[-1], -1)
            places[list(cohort.arms)] = range(len(cohort.arms))
            y = received(arm, self._outcomes(cohort, first, end))
            y[places[arm] < 0] = np.nan
            y[:, -1] = np.nan
            none_before = np.full(y.shape, np.nan)
            times = np.arange(first, end)
            own_arm = places[arm].clip(0)
            Runner(cohort.design).learn(cohort.state, units, times, own_arm, y, none_before)

    def close(self, is_open: BoolArray) -> None:
        """From trials x arms. A trial that is left with one arm stops."""
        parts = defaultdict(list)
        for cohort in self.cohorts:
            patterns, kind = np.unique(is_open[cohort.paths], axis=0, return_inverse=True)
            for number, pattern in enumerate(patterns):
                arms = tuple(np.flatnonzero(pattern).tolist())
                if len(arms) > 1:
                    members = np.flatnonzero(kind.ravel() == number)
                    parts[arms].append(self._narrowed(cohort, members, arms))
        self.cohorts = [_joined(alike) for alike in parts.values()]

    def _narrowed(self, cohort: Cohort, members: IntArray, arms: tuple[int, ...]) -> Cohort:
        design = cohort.design
        state = cohort.state.branch(members)
        if arms != cohort.arms:
            first = self._population.design
            design = Runner(first).with_arms([first.arms[z] for z in arms], arms)
            Runner(design).carry_over(state, [cohort.arms.index(z) for z in arms])
        return Cohort(cohort.paths[members], arms, design, state)

    def has_closed_arm(self, paths: IntArray, size: int) -> BoolArray:
        """For each of these trials, whether some arm was closed to one of its first units."""
        return np.asarray((self._marginals[paths, size - 1] == 0).any(axis=1))

    def history(self, paths: IntArray, size: int) -> Histories:
        """Of these trials' first units."""
        group = None
        if self._group is not None:
            group = self._group[paths, :size]
            if (group == group[0]).all():  # the estimators tell this by its strides
                group = np.broadcast_to(group[0], group.shape)
        arm = self.arm[paths, :size]
        return Histories(arm, self._marginals[paths, :size], group, np.arange(size))


def _joined(alike: list[Cohort]) -> Cohort:
    paths = np.concatenate([cohort.paths for cohort in alike])
    state = State.joined([cohort.state for cohort in alike])
    return Cohort(paths, alike[0].arms, alike[0].design, state)
