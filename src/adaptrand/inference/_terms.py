"""One contrast's scores and variance, group by group."""

from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference._within import within_terms
from adaptrand.inference.data import Log


def variance_terms(
    log: Log, predictions: FloatArray | None, cov_type: str, contrast: FloatArray
) -> tuple[FloatArray, IntArray]:
    """Each counted group's part of the variance (each unit's, for "within"), and its first row."""
    if cov_type == "within":
        terms, rows, _ = within_terms(log, predictions)
        return contrast[log.arm[rows]] ** 2 * terms, rows
    values = contrast[log.arm] * log.weighted_residuals(predictions)
    if predictions is not None and cov_type.startswith("score"):
        values += log.weighted(predictions @ contrast)
    weights = log.group_weights()
    counted = weights > 0
    totals = log.group_totals(values)[counted] / weights.sum()
    shares, rows = weights[counted] / weights.sum(), log.group_starts[:-1][counted]
    if not cov_type.endswith("-b"):
        return (totals - totals.mean()) ** 2 * len(totals) / (len(totals) - 1), rows
    factors = shares**2 / (1 - 2 * shares)
    return factors / (1 + factors.sum()) * (totals / shares - totals.sum()) ** 2, rows
