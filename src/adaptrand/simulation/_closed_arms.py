"""Fits of simulated trials in which some arms have closed.

The arms that remain were open to every unit. So the concurrent comparison of two of them is the
ordinary one, whatever is put for a closed arm's probability.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from adaptrand._validation import called, spell
from adaptrand.designs import Design, Histories, Runner
from adaptrand.exceptions import InputError
from adaptrand.inference.core import COVARIANCES, EFFECTS, Estimand, Totals, conclude, predict
from adaptrand.inference.data import Log
from adaptrand.inference.guards import Fitted, Needs, run_guards
from adaptrand.inference.models import aipw_interval
from adaptrand.learners import resolve
from adaptrand.simulation._advised import Advised
from adaptrand.simulation._estimators import Estimator, OnTrials
from adaptrand.simulation._fits import Fits
from adaptrand.simulation._population import Population, of_paths
from adaptrand.simulation._question import Question
from adaptrand.simulation._truth import truth_of


def require_closable(design: Design, estimators: Mapping[str, Estimator]) -> None:
    try:
        Runner(design).require_changeable_arms()
    except InputError as error:
        why = f"With {len(design.arms)} arms, {spell('monitor')} closes some."
        raise InputError(f"{why} {error} Choose one as {called('design')}.", "monitor") from None
    for name, estimator in estimators.items():
        if not _follows_closed_arms(estimator):
            raise InputError(
                f"The estimator {name!r} cannot follow an arm that {spell('monitor')} closes. "
                "Use 'auto', 'aipw' or 'ipw', or two arms.",
                "estimators",
            )


def _follows_closed_arms(estimator: Estimator) -> bool:
    if isinstance(estimator, OnTrials) or estimator.model in ("lin", "dim"):
        return False
    return estimator.cov_type in (None, *COVARIANCES) and estimator.cov_type != "within"


def fit_after_closing(
    estimator: Any,
    population: Population,
    run: Histories,
    question: Question,
    alpha: float,
    open_arms: tuple[int, ...],
) -> Fits:
    """What the estimator's model gives with ``concurrent=True``. A closed arm's term is blank."""
    every = question.contrasts
    terms = [z - 1 for z in open_arms[1:]]
    contrasts = replace(every, matrix=every.matrix[terms], names=[every.names[j] for j in terms])
    estimand = Estimand(contrasts, effect=EFFECTS[question.effect])
    own = Fits.blank(contrasts.names, len(run.arm))

    run = run._replace(marginals=np.where(run.marginals > 0, run.marginals, 1))
    for paths, log in population.logs(run, with_exog=estimator.model != "ipw"):
        cov_type, use_t = _interval(estimator, log)
        if estimator.model != "ipw":
            learner = "tracking" if isinstance(estimator, Advised) else None
            log = predict(log, resolve(learner, has_exog=log.exog is not None))
        totals = Totals.of([log])
        fit = conclude(totals, COVARIANCES[cov_type], estimand)
        fitted = Fitted(totals, COVARIANCES[cov_type], fit, log.arms, use_t, offered=COVARIANCES)
        run_guards(fitted, Needs.TOTALS, Needs.UNITS)
        truth = truth_of(fit, totals.layout, [log], [of_paths(population.outcomes, paths)])
        own.record_estimates(paths, fit, truth, of_scores=True)
        own.record_intervals(paths, fit, alpha, use_t)

    fits = Fits.blank(every.names, len(run.arm))
    fits.put((slice(None), terms), own)
    return fits


def _interval(estimator: Any, log: Log) -> tuple[str, bool]:
    if isinstance(estimator, Advised):
        cov_type, use_t = aipw_interval(log)
        return estimator.cov_type or cov_type, use_t
    return estimator.cov_type, False
