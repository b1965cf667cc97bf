"""Samples in which the normal approximation is doubtful."""

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._warn import warn
from adaptrand.exceptions import DominantUnitsWarning, FewGroupsWarning
from adaptrand.inference._contrasts import Contrasts
from adaptrand.inference._log import Log
from adaptrand.inference._terms import variance_terms

FEW_GROUPS = 30
_MOST_DOMINANT = 5
_CONTRASTS_EXAMINED = 5


def check_group_count(n_groups: int, grouped: bool) -> None:
    if n_groups < FEW_GROUPS:
        warn(
            f"The variance rests on only {n_groups} {'groups' if grouped else 'units'}, so normal "
            "intervals are too short. Pass use_t=True or, if each group was completely "
            "randomized, cov_type='within'. Batches of independent draws need no groups=.",
            FewGroupsWarning,
        )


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
                "under-cover. Check that row and diagnostics(). AIPW, or a floor on the design's "
                "probabilities, spreads the variance.",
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
