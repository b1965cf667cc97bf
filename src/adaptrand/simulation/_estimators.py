"""Estimators applied to every path of a run: built-in ones by name, or users' functions."""

import zlib
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand._validation import input_error, read_contrasts, require_choice, suggest
from adaptrand._warn import counting_warnings, warn
from adaptrand.designs import Histories
from adaptrand.exceptions import LeakingCovariateError, VaryingPropensityWarning
from adaptrand.inference import AIPW, IPW, DifferenceInMeans, FullSampleAdjustment, Model, Results
from adaptrand.inference.core import COVARIANCES, Covariance, Totals, conclude, predict
from adaptrand.inference.guards import Fitted, Needs, run_guards
from adaptrand.learners import resolve
from adaptrand.simulation._population import Population
from adaptrand.simulation._question import Question
from adaptrand.simulation._truth import find_truth

_DEFAULT_COV_TYPES = {
    "ipw": IPW.default_cov_type,
    "aipw": AIPW.default_cov_type,
    "dim": "within",
    "lin": "HC2",
}
_MODELS: dict[str, Any] = {
    "ipw": IPW,
    "aipw": AIPW,
    "dim": DifferenceInMeans,
    "lin": FullSampleAdjustment,
}
_LIN_COV_TYPES = ["HC2", "HC2-BM", "superpopulation", "within"]


class Fits(NamedTuple):
    """One estimator on many paths. Each array is paths x terms, with NaN for no interval."""

    terms: list[str]
    truth: FloatArray
    estimate: FloatArray
    error: FloatArray
    low: FloatArray
    high: FloatArray


@dataclass(frozen=True)
class Scored:
    """IPW, default AIPW or the difference in means: the core, with an axis of replications."""

    model: str
    covariance: Covariance

    def fit(
        self, population: Population, run: Histories, question: Question, alpha: float | None
    ) -> Fits:
        """With no ``alpha``, or in a trial too small for a variance, there are only estimates."""
        contrasts, matrix = question.contrasts, question.contrasts.matrix
        table = np.full((5, len(run.arm), len(matrix)), np.nan)
        table[0] = question.plain_truth
        for paths, log in population.logs(run, self.model == "aipw", self.model != "dim"):
            usable = np.full(len(paths), log.n_groups > 1 or not self.covariance.across_groups)
            if self.model == "aipw":
                log = predict(log, resolve(None, log.exog is not None))
            elif self.model == "dim":
                log = replace(log, probabilities=None).with_shares()
                usable = log.cells()[1].reshape(len(paths), -1).min(axis=1) > 1
            totals = Totals.of([log])
            means, unknown = totals.sums[0].mean(), totals.sums[0].counts == 0
            # IPW and AIPW are defined, and unbiased, even on a path that leaves an arm empty.
            values = means[:, :-1] @ matrix.T + means[:, -1:] * matrix.sum(axis=1)
            table[1, paths] = np.where(
                unknown @ (matrix.T != 0) & (self.model == "dim"), np.nan, values
            )
            if alpha is None or not usable.any():
                continue
            if not usable.all():
                drawn = {name: getattr(log, name)[usable] for name in ("y", "arm", "propensity")}
                paths, totals = paths[usable], Totals.of([replace(log, **drawn)])
            fit = conclude(totals, self.covariance, contrasts)
            fitted = Fitted(totals, self.covariance, fit, log.arms, offered=COVARIANCES)
            run_guards(fitted, Needs.TOTALS, Needs.UNITS)
            table[2:, paths] = np.sqrt(fit.terms[1]), *fit.interval(alpha, use_t=False)
        return Fits(contrasts.names, *table)


@dataclass(frozen=True)
class Public:
    """A named estimator that the core cannot run on many paths at once: its model, on each."""

    model: str
    cov_type: str

    def fit(
        self, population: Population, run: Histories, question: Question, alpha: float | None
    ) -> Fits:
        names, weighs = question.contrasts.names, self.model in ("ipw", "aipw")
        table = np.full((5, len(run.arm), len(names)), np.nan)
        exog = population.covariate_matrix if self.model in ("aipw", "lin") else None
        if self.model == "lin":
            if exog is None:
                raise ValueError("The estimator 'lin' needs covariates. Pass exog, or use 'dim'.")
            _warn_of_varying_chances(population, run)
        potential = question.tables(run.order, question.normalize and self.model == "ipw")
        for path in range(len(run.arm)):
            try:
                results, has_errors = self._fit_path(run, path, question, exog, alpha is not None)
            except ValueError as error:
                if weighs or (isinstance(error, LeakingCovariateError) and not question.is_plain):
                    raise
                # The input is checked, so on this draw an arm's units cannot determine its
                # regression. The summary counts it under no.estimate.
                continue
            log = results.basis.units("truth")
            truth = results.basis.truth([t if log.rows is None else t[log.rows] for t in potential])
            table[:, path] = _read_results(results, truth, alpha if has_errors else None)
        if question.is_plain:
            table[0] = question.plain_truth
        return Fits(names, *table)

    def _fit_path(
        self, run: Histories, path: int, question: Question, exog: FloatArray | None, errors: bool
    ) -> tuple[Results, bool]:
        """The fit, and whether its standard errors are those that were asked for."""
        units, kind, cov_type = run.order, _MODELS[self.model], self.cov_type
        given = question.observe(units, run.arm[path, units])
        if exog is not None:
            given["exog"] = exog[units]
        if kind is IPW:
            given["normalize"] = question.normalize
        if kind.needs_propensity:
            given["propensity"] = run.marginals[path, units]
            given["groups"] = groups = None if run.group is None else run.group[path, units]
            if kind is IPW and groups is not None and np.ptp(groups) == 0:
                # A lone group has no other to be compared with, but the estimate needs none.
                errors = errors and not COVARIANCES[cov_type].across_groups
                given["groups"] = groups if errors else None
            cov_type = cov_type if errors else "score"
        elif question.clusters is not None:
            given["clusters"] = question.clusters[units]
        options = {
            "cov_type": None if self.model == "dim" else cov_type,
            "use_t": cov_type.startswith(("HC2", "CR2")),
        }
        with nullcontext() if errors else counting_warnings():
            return kind(**given).fit(question.contrast, effect=question.effect, **options), errors


def _warn_of_varying_chances(population: Population, run: Histories) -> None:
    """What a model without weights says when it is given the design, at no cost of a replay."""
    varies = ~np.isclose(run.marginals, run.marginals[:, :1]).all(axis=(1, 2))
    if varies.any() and not population.design.traits.balances:
        message = "'lin' assumes constant probabilities, so it may be biased. Use 'aipw'."
        warn(message, VaryingPropensityWarning, np.count_nonzero(varies))


@dataclass(frozen=True)
class OnTrials:
    """A function of each path's table."""

    function: Callable[[pd.DataFrame], Any]

    def fit(
        self, population: Population, run: Histories, question: Question, alpha: float | None
    ) -> Fits:
        rows = []
        for path in range(len(run.arm)):
            trial = population.trial(run, path)
            # A seed that belongs to the path, for estimators that draw folds or an order.
            trial.attrs["rng"] = zlib.crc32(run.arm[path].tobytes())
            returned = self.function(trial)
            if isinstance(returned, Model):
                returned = returned.fit(_contrast_for(returned, question), effect=question.effect)
            if isinstance(returned, Results):
                truth = find_truth(returned, population, run, path)
                rows.append((list(returned.params.index), _read_results(returned, truth, alpha)))
            else:
                rows.append(_read_numbers(returned, question))
        terms = rows[0][0]
        if any(names != terms for names, _ in rows):
            raise ValueError("An estimator must return the same terms for every trial.")
        return Fits(terms, *np.stack([table for _, table in rows], axis=1))


Estimator = Scored | Public | OnTrials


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


def _read_results(results: Results, truth: FloatArray, alpha: float | None) -> FloatArray:
    fit, facts, *_ = results.basis
    table = np.full((5, len(truth)), np.nan)
    table[:2] = truth, results.params
    if facts.scored and facts.layout.per is None and fit.effect.function is None:
        # A mean of scores is defined, and unbiased, even on a path that leaves an arm empty.
        table[1] = np.where(np.isnan(truth), np.nan, fit.estimate.contrast(fit.contrasts.matrix))
    if alpha is not None:
        table[2:] = results.bse, *results.conf_int(alpha).to_numpy().T
    return table


def _read_numbers(returned: Any, question: Question) -> tuple[list[str], FloatArray]:
    contrasts = question.contrasts
    try:
        values = np.array(returned, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if returned is None or not len(values):
        raise TypeError(f"An estimator must return a model, Results or numbers, not {returned!r}.")
    table = np.full((5, len(values)), np.nan)
    table[1] = values
    if (
        isinstance(returned, pd.Series)
        and (terms := list(map(str, returned.index))) != contrasts.names
    ):
        return terms, table
    if len(values) != len(contrasts.names):
        return [f"c{j}" for j in range(len(values))], table
    if question.is_plain:
        table[0] = question.plain_truth
    return contrasts.names, table


def _read_estimator(given: Any, question: Question) -> Estimator:
    if callable(given):
        return OnTrials(given)
    if not isinstance(given, str):
        raise TypeError(f"An estimator is a name or a function of the trial, not {given!r}.")
    model, _, cov_type = given.partition(":")
    if model not in _DEFAULT_COV_TYPES or (model == "dim" and cov_type):
        hint = suggest(given, list(_DEFAULT_COV_TYPES))
        raise ValueError(f"The estimator {given!r} is unknown. {hint}")
    cov_type = cov_type or _DEFAULT_COV_TYPES[model]
    if question.clusters is not None and model in ("lin", "dim"):
        cov_type = given.partition(":")[2] or "CR2"
        require_choice(cov_type, "cov_type", ["CR2", "CR2-IK"])
        return Public(model, cov_type)
    require_choice(cov_type, "cov_type", _LIN_COV_TYPES if model == "lin" else list(COVARIANCES))
    if model == "lin" or not question.is_plain or (model == "ipw" and question.normalize):
        return Public(model, cov_type)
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
    named, layout = (
        {e.model for e in chosen.values() if not isinstance(e, OnTrials)},
        question.layout,
    )
    if question.normalize and "ipw" not in named:
        raise input_error("normalize", "serves the estimator 'ipw' alone. Add it, or leave it out.")
    for name, used in ("by", layout.by), ("per", layout.per), ("policies", layout.policies):
        if used and not named:
            problem = "serves the named estimators. Pass it to the model in your function."
            raise input_error(name, problem)
    return chosen
