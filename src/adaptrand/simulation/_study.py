"""A checked request to simulate, and the running of its replications in batches."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._progress import ProgressBar
from adaptrand._validation import input_error, require_room, spell, whole_number
from adaptrand._warn import counting_warnings
from adaptrand.designs import Histories
from adaptrand.monitoring import InterimPlan
from adaptrand.simulation._advised import Advised
from adaptrand.simulation._batch import Batch, Enrolled
from adaptrand.simulation._closed_arms import require_closable
from adaptrand.simulation._enrolling import Enrolling
from adaptrand.simulation._estimators import Estimator, OnTrials, Scored, read_estimators
from adaptrand.simulation._looks import Looks
from adaptrand.simulation._named import Named
from adaptrand.simulation._population import Population
from adaptrand.simulation._question import Question
from adaptrand.simulation._results import Simulation
from adaptrand.simulation._sources import Fixed, Source
from adaptrand.simulation._tables import table_of_draws, table_of_trials
from adaptrand.simulation._timetable import Timetable, may_close_arms

# Replications in one task, by the kind of estimator: few where each builds a table and a model.
_BATCHES = {Scored: 1000, Named: 500, Advised: 500, OnTrials: 25}
# A row of either table has about this many columns, counted twice while the table is built.
_CELLS_PER_ROW = 16
# Of replications that share their covariates: enough sets to give a Monte Carlo error.
_SETS_FOR_AN_ERROR = 20
# Each replication's units and its assignments have random numbers of their own.
_FOR_UNITS = 0
_FOR_ASSIGNMENTS = 1


@dataclass(frozen=True, eq=False)
class Study:
    source: Source
    asked: Mapping[str, Any]  # the options of Question.read
    question: Question  # of the source's example
    estimators: Mapping[str, Estimator]
    alpha: float
    plan: InterimPlan | None
    delay: int

    @classmethod
    def read(
        cls,
        source: Source,
        estimators: Any,
        asked: Mapping[str, Any],
        alpha: float,
        plan: InterimPlan | None,
        delay: Any,
    ) -> "Study":
        population = source.example
        question = Question.read(population, **asked)
        chosen = read_estimators(estimators, question)
        delay = min(whole_number(delay, "delay", 0), population.n_units)
        if plan is not None:
            _require_plain_terms(population, asked)
            if plan.looks[-1] != population.n_units:
                raise input_error(
                    "monitor",
                    f"ends at {plan.looks[-1]:,} units, but the trial has {population.n_units:,}. "
                    "Make the last look the trial's size.",
                )
        if may_close_arms(population.design, plan):
            require_closable(population.design, chosen)
        return cls(source, asked, question, chosen, alpha, plan, delay)

    def run(
        self,
        replications: int,
        seed: list[int],
        n_jobs: int | None,
        bar: ProgressBar,
        fewest_sets: int = _SETS_FOR_AN_ERROR,
    ) -> Simulation:
        """``fewest_sets`` is of the replications that share a scenario's covariates."""
        from joblib import Parallel, delayed

        self._require_room(replications)
        at_once = min(_BATCHES[type(estimator)] for estimator in self.estimators.values())
        sharing = self.source.most_sharing()
        if sharing is not None:
            sharing = max(min(sharing, replications // fewest_sets), 1)
            # A task is one set, or several replications that share nothing.
            at_once = min(at_once, sharing if sharing > 1 else _BATCHES[OnTrials])
        batches = self.source.example.batches(replications, at_once)
        shared_by = 1 if sharing in (None, 1) else len(batches[0])

        replicate = self._one_by_one if sharing == 1 else self._replicate
        tasks = (delayed(replicate)(seed, batch) for batch in batches)
        done: list[dict[str, Batch]] = []
        for found in Parallel(n_jobs=n_jobs, return_as="generator")(tasks):
            bar.update(len(batches[len(done)]))
            done.append(found)
        return self._tabulate(_joined(done), shared_by)

    def require_estimates(self, simulation: Simulation, seed: list[int]) -> None:
        """If "auto" could fit no trial, that was no bad luck."""
        estimates = simulation.draws.groupby("estimator")["estimate"].count()
        for name, estimator in self.estimators.items():
            if isinstance(estimator, Advised) and not estimates[name]:
                population = self.source.example
                estimator.raise_cause(population, population.draw(seed, range(1)), self.question)

    def _require_room(self, replications: int) -> None:
        # A function's model may have policies of its own, which the contrast then refers to.
        are_functions = all(isinstance(each, OnTrials) for each in self.estimators.values())
        has_own_terms = are_functions and self.question.contrast is not None
        n_terms = 1 if has_own_terms else len(self.question.contrasts.names)
        n_rows = min(replications, 10**18) * len(self.estimators) * (n_terms + 1)
        require_room(_CELLS_PER_ROW * n_rows, "The table of draws", "Lower replications.")

    def _one_by_one(self, seed: list[int], replications: range) -> dict[str, Batch]:
        return _joined([self._replicate(seed, range(r, r + 1)) for r in replications])

    def _replicate(self, seed: list[int], replications: range) -> dict[str, Batch]:
        generator = np.random.default_rng([*seed, replications.start, _FOR_UNITS])
        population = self.source.population(len(replications), generator)
        question = self.question
        if population is not self.source.example:
            question = Question.read(population, **self.asked)

        if self.plan is None:
            run = self._draw(population, seed, replications)
            enrolled = Enrolled.of(population, run.arm)
            return self._for_each_estimator(
                lambda each: Batch(each.fit(population, run, question, self.alpha), enrolled),
                replications,
            )
        # Each estimator makes its own decisions, and so runs its own trials.
        timetable = Timetable.of(population, self.plan, self.delay)
        looks = Looks(self.plan, timetable, population, question)
        return self._for_each_estimator(
            lambda each: looks.take(each, _begin(population, timetable, seed, replications)),
            replications,
        )

    def _draw(self, population: Population, seed: list[int], replications: range) -> Histories:
        """Whole trials, with no looks."""
        if self.delay and population.design.traits.reads_outcomes:
            timetable = Timetable.of(population, None, self.delay)
            return _begin(population, timetable, seed, replications).finish()
        return population.draw(seed, replications)

    def _for_each_estimator(
        self, analyse: Callable[[Estimator], Batch], replications: range
    ) -> dict[str, Batch]:
        found = {}
        for name, estimator in self.estimators.items():
            try:
                with counting_warnings() as tally:
                    found[name] = analyse(estimator)._replace(warnings=tally)
            except Exception as error:
                error.add_note(f"In estimator {name!r}, replications from {replications.start}.")
                raise
        return found

    def _tabulate(self, found: Mapping[str, Batch], shared_by: int) -> Simulation:
        if isinstance(self.source, Fixed) and self.plan is None:
            for name, batch in found.items():
                _fill_truth(self.estimators[name], batch)
        draws = [table_of_draws(name, batch) for name, batch in found.items()]
        trials = [
            table_of_trials(name, batch, self.question, self.plan) for name, batch in found.items()
        ]
        return Simulation(
            draws=pd.concat(draws, ignore_index=True),
            alpha=self.alpha,
            warnings={name: dict(b.warnings) for name, b in found.items() if b.warnings},
            trials=pd.concat(trials, ignore_index=True),
            plan=self.plan,
            shared_by=shared_by,
        )


def _begin(
    population: Population, timetable: Timetable, seed: list[int], replications: range
) -> Enrolling:
    generator = np.random.default_rng([*seed, replications.start, _FOR_ASSIGNMENTS])
    return Enrolling(population, timetable, len(replications), generator)


def _joined(parts: list[dict[str, Batch]]) -> dict[str, Batch]:
    return {name: Batch.joined([part[name] for part in parts]) for name in parts[0]}


def _fill_truth(estimator: Estimator, batch: Batch) -> None:
    """With the same units in every trial, one that has no estimate still has a truth."""
    truth = batch.fits.truth
    if isinstance(estimator, Advised):  # it may leave out strata, so take the usual one
        known = pd.DataFrame(truth)
        truth[:] = known.fillna(known.median())
    elif not isinstance(estimator, OnTrials):
        truth[:] = np.fmax.reduce(truth)


def _require_plain_terms(population: Population, asked: Mapping[str, Any]) -> None:
    """A plan says when to close an arm only if each arm has one term."""
    given = {**asked, "other_outcomes": population.others or None}
    for name, value in given.items():
        if name != "effect" and value is not None and value is not False:
            raise input_error(
                name,
                f"cannot go with {spell('monitor')}, which compares each arm's mean outcome with "
                "the first arm's. Leave one out.",
            )
