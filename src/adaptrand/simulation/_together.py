"""Estimators that go through a public model, which is given many paths at once.

The model then does for all of them just what it would do for each: the same choices, numbers and
warnings. Paths that need different branches are set apart, and fitted again with their own kind.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand._warn import warning_for
from adaptrand.designs import Histories
from adaptrand.inference.data import Diverged, Replications, agreed
from adaptrand.inference.guards import Fitted
from adaptrand.simulation._fits import Fits
from adaptrand.simulation._population import Population, of_paths
from adaptrand.simulation._question import Question
from adaptrand.simulation._truth import truth_of

# In the tables of one fit. More would take memory, and gain no speed.
_NUMBERS_AT_ONCE = 2**21
# Smaller sets, or those split more often than this, are fitted a path at a time. That bounds the
# work which is thrown away.
_FEWEST_TOGETHER = 6
_MOST_SPLITS = 8
# An error does not say which paths caused it, so their set is cut in this many.
_PIECES_AFTER_ERROR = 8


@dataclass(frozen=True, eq=False)
class Trials:
    """Some paths of a run. A model's arguments have their units in order of assignment."""

    population: Population
    run: Histories
    question: Question
    paths: IntArray
    tables: list[FloatArray]  # the whole run's, of each outcome followed by its denominator

    @property
    def first(self) -> int:
        return int(self.paths[0])

    @cached_property
    def potential(self) -> list[FloatArray]:
        """The tables of these paths."""
        return [of_paths(table, self.paths) for table in self.tables]

    def arguments(self) -> dict[str, Any]:
        """The first path's, except that ``arm`` holds all the paths if there are several."""
        units = self.run.order
        given = self.question.observe(self.first, units, self.run.arm[self.first, units])
        if len(self.paths) > 1:
            arm = self.run.arm[self.paths].take(units, axis=1)
            probabilities = self.run.marginals[self.paths].take(units, axis=1)
            given["arm"] = Replications(given["arm"], arm, probabilities, self.potential)
        return given

    def common_groups(self) -> IntArray | None:
        """The groups of dependent draws. Paths whose groups differ are set apart."""
        if self.run.group is None:
            return None
        return np.asarray(agreed(self.run.group[self.paths], ndim=1)[self.run.order])


class Concluded(NamedTuple):
    fitted: Fitted
    weighs: bool  # it is IPW or AIPW
    has_errors: bool = True  # its standard errors are those that were asked for


class ThroughModel(ABC):
    @abstractmethod
    def conclude(self, trials: Trials, wants_errors: bool) -> Concluded:
        """Build the model and fit it."""

    @abstractmethod
    def may_be_bad_luck(self, error: ValueError, question: Question) -> bool:
        """Whether another path might be fitted. If not, the error stops the simulation."""

    def normalises(self, question: Question) -> bool:
        return False

    def fit(
        self, population: Population, run: Histories, question: Question, alpha: float | None
    ) -> Fits:
        """With no ``alpha``, there are only estimates."""
        fits = Fits.blank(question.contrasts.names, len(run.arm))
        every = self.every_trial(population, run, question)
        at_once = _paths_at_once(population, question)
        for paths in np.array_split(every.paths, -(-len(every.paths) // at_once)):
            self._fit_set(replace(every, paths=paths), alpha, fits, splits=0)
        return fits

    def every_trial(self, population: Population, run: Histories, question: Question) -> Trials:
        tables = question.tables(run.order, self.normalises(question))
        return Trials(population, run, question, np.arange(len(run.arm)), tables)

    def _fit_set(self, trials: Trials, alpha: float | None, fits: Fits, splits: int) -> None:
        n_paths = len(trials.paths)
        if n_paths < _FEWEST_TOGETHER or splits > _MOST_SPLITS:
            for alone in _by_kind(trials, np.arange(n_paths)):
                self._fit_alone(alone, alpha, fits)
            return
        try:
            with warning_for(n_paths):
                concluded = self.conclude(trials, alpha is not None)
        except Diverged as diverged:
            kinds = diverged.kinds
        except ValueError:
            kinds = np.arange(n_paths) * _PIECES_AFTER_ERROR // n_paths
        else:
            _record(concluded, trials, alpha, fits)
            return
        for alike in _by_kind(trials, kinds):
            self._fit_set(alike, alpha, fits, splits + 1)

    def _fit_alone(self, trial: Trials, alpha: float | None, fits: Fits) -> None:
        try:
            concluded = self.conclude(trial, alpha is not None)
        except ValueError as error:
            if self.may_be_bad_luck(error, trial.question):
                return  # the summary counts it under no.estimate
            raise
        _record(concluded, trial, alpha, fits)


def _paths_at_once(population: Population, question: Question) -> int:
    n_units, n_arms = population.outcomes.shape[-2:]
    n_covariates = 0 if population.exog is None else population.exog.shape[1]
    layout = question.layout
    copies_of_units = layout.n_panels // len(layout.levels)
    of_units = copies_of_units * n_units * (n_arms + n_covariates)
    of_covariance = (layout.n_panels * (n_arms + 1)) ** 2
    return max(_NUMBERS_AT_ONCE // (of_units + of_covariance), 1)


def _by_kind(trials: Trials, kinds: IntArray) -> Iterator[Trials]:
    """In the order of their first paths, so that an early path's error comes early."""
    for kind in dict.fromkeys(kinds.tolist()):
        yield replace(trials, paths=trials.paths[kinds == kind])


def _record(concluded: Concluded, trials: Trials, alpha: float | None, fits: Fits) -> None:
    """Each set has its own truth, since a model may leave out strata that lack an arm."""
    fitted = concluded.fitted
    layout = fitted.totals.layout
    panels = [scores.given for scores in fitted.totals.panels]
    truth = truth_of(fitted.fit, layout, panels, trials.potential)
    of_scores = concluded.weighs and not layout.has_denominator
    fits.record_estimates(trials.paths, fitted.fit, truth, of_scores)
    if alpha is not None and concluded.has_errors:
        fits.record_intervals(trials.paths, fitted.fit, alpha, fitted.use_t)
