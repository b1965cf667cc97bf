"""Takes simulated trials through a plan's looks."""

import math
from dataclasses import dataclass, replace

import numpy as np

from adaptrand._typing import IntArray
from adaptrand._validation import spell
from adaptrand.exceptions import InputError
from adaptrand.monitoring import LEAST_TAIL, Evidence, InterimPlan, Monitor, upper_tail
from adaptrand.simulation._batch import Batch, Endings, Enrolled
from adaptrand.simulation._closed_arms import fit_after_closing
from adaptrand.simulation._enrolling import Enrolling
from adaptrand.simulation._estimators import Estimator, OnTrials
from adaptrand.simulation._fits import Fits
from adaptrand.simulation._population import Population
from adaptrand.simulation._question import Question
from adaptrand.simulation._timetable import Timetable


@dataclass(frozen=True, eq=False)
class Looks:
    """Each term compares an arm with the first, and that arm closes once the term is decided.

    So an undecided term's arms have been open to every unit, and all have the same boundary.
    """

    plan: InterimPlan
    timetable: Timetable
    population: Population
    question: Question

    def take(self, estimator: Estimator, trials: Enrolling) -> Batch:
        terms = self.question.contrasts.names
        n_paths = len(trials.arm)
        shape = n_paths, len(terms)
        last = Fits.blank(terms, n_paths)
        endings = Endings(
            look=np.zeros(shape, dtype=np.intp),
            analysed=np.zeros(shape, dtype=np.intp),
            decision=np.full(shape, "continue", dtype=object),
        )
        sizes = np.zeros(n_paths, dtype=np.intp)
        undecided = np.ones(shape, dtype=bool)

        monitor = Monitor(self.plan)
        for look, stage in enumerate(self.timetable.stages, start=1):
            trials.draw_until(stage.drawn)
            sizes[undecided.any(axis=1)] = stage.enrolled

            is_final = look == len(self.timetable.stages)
            of_all_units = Evidence(math.nan, n_units=stage.analysed, reach=stage.analysed)
            hurdles = monitor.hurdles(stage.analysed, is_final, dict.fromkeys(terms, of_all_units))
            hurdle = hurdles[terms[0]]
            alpha = 2 * max(upper_tail(hurdle.boundary), LEAST_TAIL)
            fits = self._fit(estimator, trials, stage.analysed, alpha)

            last.copy_from(fits, where=undecided)
            endings.look[undecided] = look
            endings.analysed[undecided] = stage.analysed
            endings.decision[undecided] = hurdle.decide(fits.z[undecided])
            undecided = endings.decision == "continue"
            trials.close(is_open=np.insert(undecided, 0, True, axis=1))
        _open_one_end(last, self.plan.alternative)
        return Batch(last, Enrolled.of(self.population, trials.arm, sizes), endings)

    def _fit(self, estimator: Estimator, trials: Enrolling, size: int, alpha: float) -> Fits:
        """Of the running trials' first units. Any other trial is left blank."""
        fits = Fits.blank(self.question.contrasts.names, len(trials.arm))
        unchanged = []
        for cohort in trials.cohorts:
            # Under a delay, an arm may have closed after the last of these units.
            is_changed = trials.has_closed_arm(cohort.paths, size)
            unchanged += cohort.paths[~is_changed].tolist()
            if len(paths := cohort.paths[is_changed]):
                population, question = self._first_units(paths, size)
                run = trials.history(paths, size)
                found = fit_after_closing(estimator, population, run, question, alpha, cohort.arms)
                fits.put(paths, found)
        if len(paths := np.array(unchanged, dtype=np.intp)):
            population, question = self._first_units(paths, size)
            found = estimator.fit(population, trials.history(paths, size), question, alpha)
            if isinstance(estimator, OnTrials):
                _require_intervals(found, fits.terms)
            fits.put(paths, found)
        return fits

    def _first_units(self, paths: IntArray, size: int) -> tuple[Population, Question]:
        population = self.population.head(paths, size)
        clusters = self.question.clusters
        clusters = None if clusters is None else clusters[:size]
        return population, replace(self.question, outcomes=population.potential, clusters=clusters)


def _require_intervals(fits: Fits, terms: list[str]) -> None:
    """A user's function may choose other terms, or give bare numbers."""
    is_bare = not np.isnan(fits.estimate).any() and np.isnan(fits.error).all()
    if fits.terms != terms or is_bare:
        raise InputError(
            f"With {spell('monitor')}, a function must return a model, or Results for {terms}.",
            "estimators",
        )


def _open_one_end(fits: Fits, alternative: str) -> None:
    if alternative == "greater":
        fits.high[~np.isnan(fits.high)] = np.inf
    elif alternative == "less":
        fits.low[~np.isnan(fits.low)] = -np.inf
