"""Estimators applied to every path of a run: built-in ones by name, or users' functions."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import input_error, read_contrasts, require_choice, suggest
from adaptrand._warn import counting_warnings
from adaptrand.designs import Histories
from adaptrand.inference import AIPW, IPW, Model, Results
from adaptrand.inference.core import (
    COV_TYPES,
    COVARIANCES,
    AnyCovariance,
    Estimand,
    Totals,
    conclude,
    loadings,
    predict,
)
from adaptrand.inference.data import Log
from adaptrand.inference.guards import Fitted, Needs, run_guards
from adaptrand.learners import resolve
from adaptrand.simulation._advised import Advised
from adaptrand.simulation._fits import Fits
from adaptrand.simulation._named import Named
from adaptrand.simulation._population import Population
from adaptrand.simulation._question import Question
from adaptrand.simulation._truth import find_truth

_DEFAULT_COV_TYPES = {
    "ipw": IPW.default_cov_type,
    "aipw": AIPW.default_cov_type,
    "dim": "within",
    "lin": "HC2",
}
_LIN_COV_TYPES = ["HC2", "HC2-BM", "superpopulation", "within"]
_WEIGHTED_COV_TYPES = ["HC2", "HC2-BM"]
_CLUSTER_COV_TYPES = ["CR2", "CR2-IK"]


@dataclass(frozen=True)
class Scored:
    """Plain IPW, AIPW or the difference in means: the core alone, with no model to build."""

    model: str
    covariance: AnyCovariance

    @property
    def cov_type(self) -> str:
        return self.covariance.name

    def fit(
        self, population: Population, run: Histories, question: Question, alpha: float | None
    ) -> Fits:
        """With no ``alpha``, or in a trial too small for a variance, there are only estimates."""
        contrasts = question.contrasts
        fits = Fits.blank(contrasts.names, len(run.arm))
        fits.truth[:] = question.plain_truth
        logs = population.logs(run, with_exog=self.model == "aipw", grouped=self.model != "dim")
        for paths, log in logs:
            log = self._prepare(log)
            totals = Totals.of([log])
            fits.estimate[paths] = self._estimates(totals, contrasts.matrix)
            usable = self._has_variance(log)
            if alpha is None or not usable.any():
                continue
            if not usable.all():
                paths = paths[usable]
                log = replace(
                    log, y=log.y[usable], arm=log.arm[usable], propensity=log.propensity[usable]
                )
                totals = Totals.of([log])
            fit = conclude(totals, self.covariance, Estimand(contrasts))
            fitted = Fitted(totals, self.covariance, fit, log.arms, offered=COVARIANCES)
            run_guards(fitted, Needs.TOTALS, Needs.UNITS)
            fits.record_intervals(paths, fit, alpha, use_t=False)
        return fits

    def _prepare(self, log: Log) -> Log:
        if self.model == "aipw":
            return predict(log, resolve(None, has_exog=log.exog is not None))
        if self.model == "dim":
            return replace(log, probabilities=None).with_shares()
        return log

    def _estimates(self, totals: Totals, matrix: FloatArray) -> FloatArray:
        (sums,) = totals.sums
        estimates = sums.mean() @ loadings(matrix).T
        # IPW and AIPW are defined, and unbiased, even on a path that leaves an arm empty.
        if self.model == "dim":
            estimates[(sums.counts == 0) @ (matrix.T != 0)] = np.nan
        return estimates

    def _has_variance(self, log: Log) -> BoolArray:
        """For each path."""
        n_paths = len(log.arm)
        if self.model == "dim":
            return log.cells().counts.reshape(n_paths, -1).min(axis=1) > 1
        return np.full(n_paths, log.n_groups > 1 or not self.covariance.across_groups)


@dataclass(frozen=True)
class OnTrials:
    """A function of each path's table."""

    function: Callable[[pd.DataFrame], Any]

    def fit(
        self, population: Population, run: Histories, question: Question, alpha: float | None
    ) -> Fits:
        paths = [
            self._fit_path(population, run, path, question, alpha) for path in range(len(run.arm))
        ]
        return Fits.joined(paths)

    def _fit_path(
        self,
        population: Population,
        run: Histories,
        path: int,
        question: Question,
        alpha: float | None,
    ) -> Fits:
        population = population.of_path(path)
        question = replace(question, outcomes={**question.outcomes, "y": population.outcomes})
        trial = population.trial(run, path)
        # A seed that belongs to the path, for estimators that draw folds or an order.
        trial.attrs["rng"] = zlib.crc32(run.arm[path].tobytes())
        returned = self.function(trial)
        if isinstance(returned, Model):
            returned = returned.fit(_contrast_for(returned, question), effect=question.effect)
        if not isinstance(returned, Results):
            return _read_numbers(returned, question)
        return _read_results(returned, find_truth(returned, population, run, path), alpha)


Estimator = Scored | Named | Advised | OnTrials


def _contrast_for(model: Model, question: Question) -> Any:
    """Contrasts of arms follow the design's order of them, whatever the model's is."""
    if model.arms == question.arms:
        return question.contrast
    with counting_warnings():
        if model.fit("average").basis.description.layout.policies:
            return question.contrast
    own = read_contrasts(question.contrast, None, question.arms)
    named = zip(own.names, own.matrix, strict=True)
    return {name: dict(zip(question.arms, row, strict=True)) for name, row in named}


def _read_results(results: Results, truth: FloatArray, alpha: float | None) -> Fits:
    """One path's. With no ``alpha``, there are only estimates."""
    fit, facts = results.basis.fit, results.basis.description
    fits = Fits.blank(list(results.params.index), n_paths=1)
    path = np.arange(1)
    fits.record_estimates(path, fit, truth, facts.scored and not facts.layout.has_denominator)
    if alpha is not None:
        fits.record_intervals(path, fit, alpha, results.use_t)
    return fits


def _read_numbers(returned: Any, question: Question) -> Fits:
    """One path's estimates. Their truth is known only if they are taken for the contrasts."""
    names = question.contrasts.names
    try:
        values = np.array(returned, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if returned is None or not len(values):
        raise TypeError(f"An estimator must return a model, Results or numbers, not {returned!r}.")
    if isinstance(returned, pd.Series):
        terms = [str(label) for label in returned.index]
    elif len(values) == len(names):
        terms = names
    else:
        terms = [f"c{j}" for j in range(len(values))]
    fits = Fits.blank(terms, n_paths=1)
    fits.estimate[:] = values
    if terms == names and question.is_plain:
        fits.truth[:] = question.plain_truth
    return fits


def _read_estimator(given: Any, question: Question) -> Estimator:
    if callable(given):
        return OnTrials(given)
    if not isinstance(given, str):
        raise TypeError(f"An estimator is a name or a function of the trial, not {given!r}.")
    model, _, cov_type = given.partition(":")
    if model == "auto":
        if cov_type:
            require_choice(cov_type, "cov_type", COV_TYPES)
        return Advised(cov_type or None)
    if model not in _DEFAULT_COV_TYPES or (model == "dim" and cov_type):
        hint = suggest(given, ["auto", *_DEFAULT_COV_TYPES])
        raise ValueError(f"The estimator {given!r} is unknown. {hint}")
    return _read_named(model, cov_type, question)


def _read_named(model: str, cov_type: str, question: Question) -> Estimator:
    """``cov_type`` is empty for the default."""
    if question.clusters is not None and model in ("lin", "dim"):
        cov_type = cov_type or "CR2"
        require_choice(cov_type, "cov_type", _CLUSTER_COV_TYPES)
        return Named(model, cov_type)
    cov_type = cov_type or _DEFAULT_COV_TYPES[model]
    if question.weights is not None and model == "lin":
        require_choice(cov_type, "cov_type", _WEIGHTED_COV_TYPES)
    require_choice(cov_type, "cov_type", _LIN_COV_TYPES if model == "lin" else list(COVARIANCES))
    if model == "lin" or not question.is_plain or (model == "ipw" and question.normalize):
        return Named(model, cov_type)
    return Scored(model, COVARIANCES[cov_type])


def read_estimators(given: Any, question: Question) -> dict[str, Estimator]:
    if not isinstance(given, Mapping):
        listed = [given] if isinstance(given, str) or callable(given) else list(given)
        given = {getattr(each, "__name__", str(each)): each for each in listed}
        if len(given) < len(listed):
            raise ValueError("Two estimators have one name. Pass a mapping from name to estimator.")
    if not given:
        raise ValueError("estimators is empty. Name one, such as 'ipw'.")
    chosen = {name: _read_estimator(each, question) for name, each in given.items()}
    named = {each.model for each in chosen.values() if not isinstance(each, OnTrials)}
    layout = question.layout
    if question.normalize and "ipw" not in named:
        raise input_error("normalize", "serves the estimator 'ipw' alone. Add it, or leave it out.")
    is_weighted = question.weights is not None
    asked = {
        "by": layout.by,
        "per": layout.per,
        "policies": layout.policies,
        "weights": is_weighted,
    }
    for name, used in asked.items():
        if used and not named:
            problem = "serves the named estimators. Pass it to the model in your function."
            raise input_error(name, problem)
    return chosen
