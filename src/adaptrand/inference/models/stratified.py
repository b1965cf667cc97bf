"""Least squares within strata of any size, whose arms may have any shares."""

from dataclasses import replace

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._validation import spell, widest
from adaptrand.inference.core import (
    Whitened,
    effective_share,
    regress,
    regressors,
    sum_by,
    transposed,
)
from adaptrand.inference.data import Log, Spent
from adaptrand.inference.models.regression import require_identified


def fit_within_strata(log: Log, basis: FloatArray, interact: bool) -> Log:
    r"""The log with the predictions :math:`x_i^\top b`, for covariates centred in each stratum.

    :math:`b` is from regressing :math:`Y` on an intercept for each stratum, the arm and the
    covariates. Each unit is weighted by 1 over its arm's share of its stratum, which makes the
    arms' coefficients the blocked differences of :math:`Y - x^\top b`.
    """
    basis = _varying_within(log, basis)
    spent = slopes_cost(log, basis, interact)
    weights = log.unit_weights() / log.propensity
    basis = _centred(log, basis, weights)

    # The strata's intercepts stand for the first arm's.
    columns = transposed(regressors(basis, log.arm, log.n_arms, interact))[..., 1:, :]
    roots = np.sqrt(weights / weights.sum(axis=-1, keepdims=True))
    rows = transposed(_centred(log, columns, weights)) * roots[..., None]
    y = _centred(log, log.y[..., None, :], weights)[..., 0, :] * roots
    require_identified(rows, log, interact)
    coefficients = regress(rows, y)

    by_arm = (*log.runs, log.n_arms if interact else 1, basis.shape[-2])
    slopes = coefficients[..., log.n_arms - 1 :].reshape(by_arm)
    predictions = transposed(slopes @ basis) * np.ones(log.n_arms)
    return replace(log, predictions=np.ascontiguousarray(predictions), spent=spent)


def slopes_cost(log: Log, basis: FloatArray, interact: bool) -> Spent:
    """Count the slopes, and the degrees of freedom that they come out of.

    With clusters, a slope counts only as far as its covariate varies between them.
    """
    weights = log.unit_weights()
    basis = _varying_within(log, basis)
    n_slopes = float(len(basis))
    if log.clusters is not None:
        _, cluster = log.draw_of_each_unit()
        squares = sum(np.bincount(cluster, weights * row) ** 2 for row in basis)
        n_slopes = float(np.sum(squares / np.bincount(cluster, weights)) / weights.sum())
    if interact:
        n_slopes *= log.n_arms
    freedom = log.n_clusters - log.n_groups - (log.n_arms - 1)
    if not n_slopes:
        return Spent(0, max(freedom, 2))
    if freedom - n_slopes < 2:
        kind = "units" if log.clusters is None else "clusters"
        common = f", or {spell('interact', False)}" if interact else ""
        raise ValueError(
            f"{log.n_clusters:,} {kind} in {log.n_groups:,} strata leave {freedom} degrees of "
            f"freedom, too few for {n_slopes:.3g} slopes, most of them from "
            f"{widest(log.exog_names)[0]!r}. Use fewer covariates{common}."
        )
    # Uneven weights let a few draws decide the slopes, so fewer count: Kish's effective number.
    _, draw = log.draw_of_each_unit()
    share = effective_share(sum_by(draw, weights / log.propensity))
    return Spent(n_slopes, np.maximum(freedom * share, n_slopes + 2))


def _centred(log: Log, table: FloatArray, weights: FloatArray) -> FloatArray:
    """Columns x units, less each stratum's weighted means."""
    weights = weights[..., None, :]
    means = log.group_totals(table * weights) / log.group_totals(weights)
    return np.asarray(table - means.repeat(log.group_sizes(), axis=-1))


def _varying_within(log: Log, basis: FloatArray) -> FloatArray:
    """A basis, of variance 1, for what the strata leave of the covariates."""
    if not len(basis):
        return basis
    weights = log.unit_weights()
    everyone = np.ones(log.n_units, dtype=bool)
    left = Whitened.of(_centred(log, basis, weights), everyone, weights)
    varying = np.zeros((len(left.rotation), log.n_units))
    left.write(varying)
    return np.asarray(varying * np.sqrt(weights.sum()))
