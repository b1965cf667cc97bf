"""Estimators applied to every path of a run: built-in ones by name, or users' functions."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import Contrasts, require_choice, suggest
from adaptrand.designs import Histories
from adaptrand.inference import AIPW, IPW, FullSampleAdjustment, Model, Results
from adaptrand.inference.core import COVARIANCES, Covariance, Totals, conclude, predict
from adaptrand.inference.data import Log
from adaptrand.inference.guards import Fitted, Needs, run_guards
from adaptrand.learners import resolve
from adaptrand.simulation._population import Population

_DEFAULT_COV_TYPES = {
    "ipw": IPW.default_cov_type,
    "aipw": AIPW.default_cov_type,
    "dim": "within",
    "lin": "HC2",
}
_LIN_COV_TYPES = ["HC2", "superpopulation", "within"]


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
        self, population: Population, run: Histories, contrasts: Contrasts, alpha: float | None
    ) -> Fits:
        """With no ``alpha``, or in a trial too small for a variance, there are only estimates."""
        matrix = contrasts.matrix
        table = np.full((5, len(run.arm), len(matrix)), np.nan)
        table[0] = matrix @ population.outcomes.mean(axis=0)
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
            run_guards(Fitted(totals, self.covariance, fit, log.arms), Needs.TOTALS, Needs.UNITS)
            table[2:, paths] = np.sqrt(fit.terms[1]), *fit.interval(alpha, use_t=False)
        return Fits(contrasts.names, *table)


@dataclass(frozen=True)
class Lin:
    """The interacted regression on all the covariates: the public model, path by path."""

    cov_type: str

    def fit(
        self, population: Population, run: Histories, contrasts: Contrasts, alpha: float | None
    ) -> Fits:
        table = np.full((5, len(run.arm), len(contrasts.matrix)), np.nan)
        table[0] = contrasts.matrix @ population.outcomes.mean(axis=0)
        ((_, log),) = population.logs(run, with_exog=True, grouped=False)
        if log.exog is None:
            raise ValueError("The estimator 'lin' needs covariates. Pass exog, or use 'dim'.")
        use_t = self.cov_type == "HC2"
        for path, (y, arm) in enumerate(zip(log.y, log.arm, strict=True)):
            try:
                model = FullSampleAdjustment(y, arm, log.exog, arms=range(log.n_arms))
                results = model.fit(contrasts.matrix, cov_type=self.cov_type, use_t=use_t)
            except ValueError:
                # The input is checked, so on this draw an arm's units cannot determine its
                # regression. The summary counts it under no.estimate.
                continue
            table[1, path] = results.params
            if alpha is not None:
                table[2:, path] = results.bse, *np.transpose(results.conf_int(alpha).to_numpy())
        return Fits(contrasts.names, *table)


@dataclass(frozen=True)
class OnTrials:
    """A function of each path's table."""

    function: Callable[[pd.DataFrame], Any]

    def fit(
        self, population: Population, run: Histories, contrasts: Contrasts, alpha: float | None
    ) -> Fits:
        rows = []
        for path in range(len(run.arm)):
            trial = population.trial(run, path)
            # A seed that belongs to the path, for estimators that draw folds or an order.
            trial.attrs["rng"] = zlib.crc32(run.arm[path].tobytes())
            returned = self.function(trial)
            if isinstance(returned, Model):
                named = zip(contrasts.names, contrasts.matrix, strict=True)
                arms = population.design.arms
                returned = returned.fit({n: dict(zip(arms, c, strict=True)) for n, c in named})
            if isinstance(returned, Results):
                rows.append(_read_results(returned, population, run, path, alpha))
            else:
                rows.append(_read_numbers(returned, population, contrasts))
        terms = rows[0][0]
        if any(names != terms for names, _ in rows):
            raise ValueError("An estimator must return the same terms for every trial.")
        return Fits(terms, *np.stack([table for _, table in rows], axis=1))


Estimator = Scored | Lin | OnTrials


def _read_results(
    results: Results, population: Population, run: Histories, path: int, alpha: float | None
) -> tuple[list[str], FloatArray]:
    fit, description, log, _ = results.basis
    matrix = fit.contrasts.matrix
    columns = [population.design.arms.index(arm) for arm in description.arms]
    outcomes, weights = population.outcomes[:, columns], None
    if log is not None and log.index is not None:
        if len(log.index) != len(outcomes):
            raise ValueError(
                f"An estimator analysed {len(log.index)} of the {len(outcomes)} units, so its "
                "estimand is unknown. For a subgroup pass weights= of 0 and 1."
            )
        units = _units_analysed(log, population, run, path)
        outcomes, weights = outcomes[units], log.weights
    truth = matrix @ np.average(outcomes, axis=0, weights=weights)
    values = fit.estimate.contrast(matrix) if description.scored else results.params
    limits = np.full((2, len(matrix)), np.nan) if alpha is None else results.conf_int(alpha).T
    return fit.contrasts.names, np.vstack([truth, values, results.bse, limits])


def _units_analysed(log: Log, population: Population, run: Histories, path: int) -> IntArray:
    """Each row of a user's log as a unit of the population: by its label, or by its place."""
    index, rows = population.units.covariates.index, slice(None) if log.rows is None else log.rows
    by_label = [index.get_indexer(log.index)] if index.is_unique else []
    for units in (*by_label, run.order):
        units = units[rows]
        observed = population.outcomes[units, run.arm[path, units]]
        if (units >= 0).all() and np.array_equal(observed, log.y):
            return np.asarray(units)
    raise ValueError(
        "An estimator analysed other outcomes than the trial's, so its estimand is unknown. "
        "Transform the table of outcomes instead, and keep the trial's index if you reorder it."
    )


def _read_numbers(
    returned: Any, population: Population, contrasts: Contrasts
) -> tuple[list[str], FloatArray]:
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
    table[0] = contrasts.matrix @ population.outcomes.mean(axis=0)
    return contrasts.names, table


def read_estimator(given: Any) -> Estimator:
    if callable(given):
        return OnTrials(given)
    if not isinstance(given, str):
        raise TypeError(f"An estimator is a name or a function of the trial, not {given!r}.")
    model, _, cov_type = given.partition(":")
    if model not in _DEFAULT_COV_TYPES or (model == "dim" and cov_type):
        hint = suggest(given, list(_DEFAULT_COV_TYPES))
        raise ValueError(f"The estimator {given!r} is unknown. {hint}")
    cov_type = cov_type or _DEFAULT_COV_TYPES[model]
    require_choice(cov_type, "cov_type", _LIN_COV_TYPES if model == "lin" else list(COVARIANCES))
    return Lin(cov_type) if model == "lin" else Scored(model, COVARIANCES[cov_type])


def read_estimators(given: Any) -> dict[str, Estimator]:
    if not isinstance(given, Mapping):
        listed = [given] if isinstance(given, str) or callable(given) else list(given)
        given = {getattr(each, "__name__", str(each)): each for each in listed}
        if len(given) < len(listed):
            raise ValueError("Two estimators have one name. Pass a mapping from name to estimator.")
    if not given:
        raise ValueError("estimators is empty. Name one, such as 'ipw'.")
    return {name: read_estimator(each) for name, each in given.items()}
