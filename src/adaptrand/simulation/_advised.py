"""The estimator "auto": whatever ``adaptrand.model`` chooses for each path."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from adaptrand import inference
from adaptrand._validation import input_error
from adaptrand._warn import counting_warnings
from adaptrand.designs import Histories, Runner
from adaptrand.exceptions import InputError, SortedByArmError
from adaptrand.inference import Model, fit_bare
from adaptrand.inference.data import describe_assignment, write_formula
from adaptrand.simulation._population import Population
from adaptrand.simulation._question import Question
from adaptrand.simulation._together import Concluded, ThroughModel, Trials


@dataclass(frozen=True)
class Advised(ThroughModel):
    cov_type: str | None  # None for the advised one
    model: ClassVar[str] = "auto"

    def raise_cause(self, population: Population, run: Histories, question: Question) -> None:
        """For when no path had an estimate. That is no bad luck, so the first error stands."""
        first = replace(self.every_trial(population, run, question), paths=np.arange(1))
        try:
            with counting_warnings():
                self.conclude(first, wants_errors=True)
        except ValueError as error:
            error.add_note("The estimator 'auto' could fit no trial. This error is the first's.")
            raise

    def may_be_bad_luck(self, error: ValueError, question: Question) -> bool:
        """Too few units for an arm or its slopes give a plain ValueError.

        An InputError blames the call, unless it is for strata that lack an arm, a variance that
        these arms rule out, or a long run.
        """
        if not isinstance(error, InputError) or isinstance(error, SortedByArmError):
            return True
        return error.argument in ("strata", "cov_type")

    def conclude(self, trials: Trials, wants_errors: bool) -> Concluded:
        population = trials.population
        question = trials.question
        design = population.design
        units = trials.run.order
        given = trials.arguments()
        outcomes = given.pop("endog")
        exog = _covariates(population, question).iloc[units].reset_index(drop=True)
        plan = Runner(design).plan(population.units, trials.run, None, trials.first)
        plan = plan.iloc[units].reset_index(drop=True)
        given |= describe_assignment(design, plan, list(exog))

        covariates = [name for name in exog if name != given.get("clusters")]
        formula = write_formula(outcomes, covariates)
        model = inference.model(formula, outcomes.join(exog), **given)
        if not _ignores_groups(model):
            trials.common_groups()
        fitted = fit_bare(model, question.contrast, self.cov_type, None, question.effect)
        return Concluded(fitted, model.needs_propensity)


def _ignores_groups(model: Model) -> bool:
    """Whether it has them only for a replay. Paths with other blocks can then share its fit."""
    options = {} if model.choice is None else model.choice.options
    is_for_replay = "groups" in options and options["groups"] is not options.get("strata")
    return is_for_replay and not model.needs_propensity


def _covariates(population: Population, question: Question) -> pd.DataFrame:
    """Under the names that a formula can give them."""
    if population.exog is None:
        return pd.DataFrame(index=population.units.covariates.index)
    exog = population.exog.rename(columns=str)
    for name in question.outcomes:
        if name in exog:
            raise input_error("exog", f"has a column {name!r}, the outcome's name. Rename it.")
    return exog
