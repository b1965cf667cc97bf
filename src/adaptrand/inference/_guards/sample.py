"""Samples in which the normal approximation is doubtful."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._warn import warn
from adaptrand.exceptions import DominantUnitsWarning, FewGroupsWarning, InefficientAnalysisWarning
from adaptrand.inference._terms import variance_terms
from adaptrand.inference.data import Contrasts, Log

FEW_GROUPS = 30
_SIZEABLE = 100
_WASTE = 2
_MOST_DOMINANT = 5
_CONTRASTS_EXAMINED = 5


def check_group_count(n_groups: int, grouped: bool, try_within: Callable[[], object]) -> None:
    if n_groups >= FEW_GROUPS:
        return
    try:
        try_within()
        within = " or, if each group was completely randomized, cov_type='within'"
    except ValueError:
        within = ""
    warn(
        f"The variance rests on only {n_groups} {'groups' if grouped else 'units'}, so normal "
        f"intervals are too short. Pass use_t=True{within}."
        + " Batches of independent draws need no groups=."
        * grouped,
        FewGroupsWarning,
    )


def check_origin(log: Log, variance_of: Callable[[Log], float]) -> None:
    """Shares free IPW from the outcome's origin, unless weights differ within a group."""
    level = float(np.average(log.y, weights=log.weights))
    given, centred = variance_of(log), variance_of(replace(log, y=log.y - level))
    if given > _WASTE**2 * centred > 0:
        warn(
            f"With these weights the outcomes' level, about {level:.4g}, makes the standard error "
            f"{math.sqrt(given / centred):.1f} times what it need be. Use AIPW with predictions="
            f"{level:.4g} or, for a subgroup, fit its rows alone with propensity='shares'.",
            InefficientAnalysisWarning,
        )


def outcome_extremes(log: Log) -> FloatArray:
    """Each arm's largest outcome and largest negated outcome, so that maxima merge two logs."""
    counted = slice(None) if log.weights is None else log.weights > 0
    extremes = np.full((2, log.n_arms), -np.inf)
    np.maximum.at(extremes[0], log.arm[counted], log.y[counted])
    np.maximum.at(extremes[1], log.arm[counted], -log.y[counted])
    return extremes


def constant_arms(extremes: FloatArray, n_units: int) -> tuple[int, ...]:
    """The arms in which a sizeable experiment saw one outcome only, such as no event."""
    return tuple(np.flatnonzero((extremes[0] == -extremes[1]) & (n_units >= _SIZEABLE)).tolist())


def check_dominance(
    log: Log,
    predictions: FloatArray | None,
    cov_type: str,
    contrasts: Contrasts,
    variances: FloatArray,
) -> None:
    for row in _suspects(log, predictions, contrasts.matrix, variances):
        terms, first_rows = variance_terms(log, predictions, cov_type, contrasts.matrix[row])
        few = min(_MOST_DOMINANT, len(terms) // FEW_GROUPS)
        if few and (share := np.partition(terms, -few)[-few:].sum() / terms.sum()) > 0.5:
            kind = "groups" if log.grouped and cov_type != "within" else "units"
            warn(
                f"{few} of {len(terms)} {kind} carry {share:.0%} of the variance of "
                f"{contrasts.names[row]!r}, most of all the one at "
                f"{log.name_row(int(first_rows[terms.argmax()]))}, so its interval may "
                f"under-cover. Check that row. {'AIPW or a' if predictions is None else 'A'} "
                "floor on the design's probabilities would spread the variance; rare events "
                "need more units.",
                DominantUnitsWarning,
            )
            return


def _suspects(
    log: Log, predictions: FloatArray | None, matrix: FloatArray, variances: FloatArray
) -> list[int]:
    """The contrasts worth a pass over the data, judged by each arm's largest weighted residual."""
    sizes = np.abs(log.weighted_residuals(predictions))
    total = len(sizes) if log.weights is None else log.weights.sum()
    largest = np.zeros(log.n_arms)
    np.maximum.at(largest, log.arm, sizes)
    group_size = np.diff(log.group_starts).max() if log.grouped else 1
    bounds = (np.abs(matrix) * largest).max(axis=1) * group_size / total
    ratios = np.divide(bounds**2, variances, out=np.zeros(len(matrix)), where=variances > 0)
    worst = np.argsort(-ratios)[:_CONTRASTS_EXAMINED]
    return worst[ratios[worst] > 0.25 / _MOST_DOMINANT].tolist()
