"""Estimators applied to every path of a run: built-in ones by name, or users' functions."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import suggest
from adaptrand.designs._protocol import Histories
from adaptrand.inference import DifferenceInMeans, Results
from adaptrand.inference._models import _Model
from adaptrand.inference._pipeline import check_cov_type, estimate, predict
from adaptrand.inference.data import Contrasts, Log
from adaptrand.learners import resolve
from adaptrand.simulation._population import Population

_DEFAULT_COV_TYPES = {"ipw": "score", "aipw": "residual"}


class Fits(NamedTuple):
    """One estimator on many paths. Each array is paths x terms, with NaN for no interval."""

    terms: list[str]
    truth: FloatArray
    estimate: FloatArray
    error: FloatArray
    low: FloatArray
    high: FloatArray


class _ArmMeans(NamedTuple):
    """An estimate from a trial that is too small to give a variance."""

    values: FloatArray


@dataclass(frozen=True)
class Scored:
    """IPW or default AIPW, on arrays alone."""

    model: str
    cov_type: str

    def _predicted(
        self, population: Population, run: Histories
    ) -> Iterator[tuple[Log, FloatArray | None]]:
        adjusts = self.model == "aipw"
        for log in population.logs(run, adjusts):
            yield log, predict(log, resolve(None, log.exog is not None)) if adjusts else None

    def fit(
        self, population: Population, run: Histories, contrasts: Contrasts, alpha: float | None
    ) -> Fits:
        """With no ``alpha``, or no variance estimate, there are only estimates."""
        matrix = contrasts.matrix
        values = np.empty((len(run.arm), len(matrix)))
        variances, fits = np.full_like(values, np.nan), {}
        for path, (log, predictions) in enumerate(self._predicted(population, run)):
            if alpha is None or (len(log.group_starts) == 2 and self.cov_type != "within"):
                values[path] = matrix @ log.scores(predictions).mean(axis=0)
            else:
                fits[path] = estimate(log, predictions, self.cov_type)
        if fits:
            names = ("parts", "parts_cov", "magnitude")
            arrays: Any = {n: np.array([getattr(fit, n) for fit in fits.values()]) for n in names}
            stacked = replace(next(iter(fits.values())), **arrays)
            values[list(fits)] = stacked.contrast(matrix)
            variances[list(fits)] = stacked.contrast_variances(matrix)
        # As in a fit, an arm that nobody received, or a variance of 0, gives no interval.
        for z in range(matrix.shape[1]):
            variances[np.ix_((run.arm != z).all(axis=1), matrix[:, z] != 0)] = np.nan
        errors = np.sqrt(np.where(variances > 0, variances, np.nan))
        margins = NormalDist().inv_cdf(1 - (alpha or 1) / 2) * errors
        truth = np.broadcast_to(matrix @ population.outcomes.mean(axis=0), values.shape)
        return Fits(contrasts.names, truth, values, errors, values - margins, values + margins)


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
            if isinstance(returned, _ArmMeans):
                matrix = contrasts.matrix
                returned = np.where(matrix != 0, matrix * returned.values, 0).sum(axis=1)
            if isinstance(returned, _Model):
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


def _read_results(
    results: Results, population: Population, run: Histories, path: int, alpha: float | None
) -> tuple[list[str], FloatArray]:
    matrix, log = results._contrasts.matrix, results._log
    columns = [population.design.arms.index(arm) for arm in results._facts.arms]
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
    # IPW and AIPW are defined, and unbiased, even on a path that leaves an arm empty.
    values = results._estimate.contrast(matrix) if results._is_scored else results.params
    limits = np.full((2, len(matrix)), np.nan) if alpha is None else results.conf_int(alpha).T
    return results._contrasts.names, np.vstack([truth, values, results.bse, limits])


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


def _difference_in_means(trial: pd.DataFrame) -> DifferenceInMeans | _ArmMeans:
    if trial["arm"].value_counts().min() >= 2:
        return DifferenceInMeans(trial["y"], trial["arm"])
    return _ArmMeans(trial.groupby("arm", observed=False)["y"].mean().to_numpy())


def read_estimator(given: Any) -> Scored | OnTrials:
    if callable(given):
        return OnTrials(given)
    if not isinstance(given, str):
        raise TypeError(f"An estimator is a name or a function of the trial, not {given!r}.")
    if given == "dim":
        return OnTrials(_difference_in_means)
    model, _, cov_type = given.partition(":")
    if model not in _DEFAULT_COV_TYPES:
        known = [*_DEFAULT_COV_TYPES, "dim"]
        raise ValueError(f"The estimator {given!r} is unknown. {suggest(given, known)}")
    cov_type = cov_type or _DEFAULT_COV_TYPES[model]
    check_cov_type(cov_type)
    return Scored(model, cov_type)


def read_estimators(given: Any) -> dict[str, Scored | OnTrials]:
    if not isinstance(given, Mapping):
        listed = [given] if isinstance(given, str) or callable(given) else list(given)
        given = {getattr(each, "__name__", str(each)): each for each in listed}
        if len(given) < len(listed):
            raise ValueError("Two estimators have one name. Pass a mapping from name to estimator.")
    if not given:
        raise ValueError("estimators is empty. Name one, such as 'ipw'.")
    return {name: read_estimator(each) for name, each in given.items()}
