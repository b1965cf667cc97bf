"""The estimator "auto": whatever ``adaptrand.model`` chooses for each path."""

from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from adaptrand import inference
from adaptrand._validation import input_error
from adaptrand._warn import counting_warnings
from adaptrand.designs import Histories, Runner
from adaptrand.exceptions import InputError, SortedByArmError
from adaptrand.inference.data import describe_assignment, write_formula
from adaptrand.simulation._fits import Fits
from adaptrand.simulation._population import Population
from adaptrand.simulation._question import Question
from adaptrand.simulation._truth import truth_of


@dataclass(frozen=True)
class Advised:
    cov_type: str | None  # None for the advised one
    model: ClassVar[str] = "auto"

    def fit(
        self, population: Population, run: Histories, question: Question, alpha: float | None
    ) -> Fits:
        """Each path has its own truth, since a model may leave out strata that lack an arm."""
        fits = Fits.blank(question.contrasts.names, len(run.arm))
        potential = question.tables(run.order, normalised=False)
        for path in range(len(run.arm)):
            try:
                results = self._fit_path(population, run, path, question)
            except ValueError as error:
                if not _may_be_bad_luck(error):
                    raise
                continue  # the summary counts it under no.estimate
            fits.record_results(path, results, truth_of(results, potential), alpha)
        return fits

    def raise_cause(self, population: Population, run: Histories, question: Question) -> None:
        """For when no path had an estimate. That is no bad luck, so the first error stands."""
        try:
            with counting_warnings():
                self._fit_path(population, run, 0, question)
        except ValueError as error:
            error.add_note("The estimator 'auto' could fit no trial. This error is the first's.")
            raise

    def _fit_path(
        self, population: Population, run: Histories, path: int, question: Question
    ) -> inference.Results:
        design = population.design
        units = run.order
        given = question.observe(units, run.arm[path, units])
        outcomes = given.pop("endog")
        exog = _covariates(population, question).iloc[units].reset_index(drop=True)
        plan = Runner(design).plan(population.units, run, None, path)
        plan = plan.iloc[units].reset_index(drop=True)
        given |= describe_assignment(design, plan, list(exog))

        covariates = [name for name in exog if name != given.get("clusters")]
        formula = write_formula(outcomes, covariates)
        model = inference.model(formula, outcomes.join(exog), **given)
        return model.fit(question.contrast, cov_type=self.cov_type, effect=question.effect)


def _covariates(population: Population, question: Question) -> pd.DataFrame:
    """Under the names that a formula can give them."""
    if population.exog is None:
        return pd.DataFrame(index=population.units.covariates.index)
    exog = population.exog.rename(columns=str)
    for name in question.outcomes:
        if name in exog:
            raise input_error("exog", f"has a column {name!r}, the outcome's name. Rename it.")
    return exog


def _may_be_bad_luck(error: ValueError) -> bool:
    """Whether another draw might be fitted.

    Too few units for an arm or its slopes give a plain ValueError. An InputError blames the call,
    unless it is for strata that lack an arm, a variance that these arms rule out, or a long run.
    """
    if not isinstance(error, InputError) or isinstance(error, SortedByArmError):
        return True
    return error.argument in ("strata", "cov_type")
