"""Least squares within strata of any size, whose arms may have any shares."""

from dataclasses import replace

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._validation import spell, widest
from adaptrand.inference.core import Whitened, effective_share, regressors
from adaptrand.inference.data import Log, Spent
from adaptrand.inference.models.regression import require_identified


def fit_within_strata(log: Log, basis: FloatArray, interact: bool) -> Log:
    r"""The log with the predictions :math:`x_i^\top b`, for covariates centred in each stratum.

    :math:`b` is from regressing :math:`Y` on an intercept for each stratum, the arm and the
    covariates. Each unit is weighted by 1 over its arm's share of its stratum, which makes the
    arms' coefficients the blocked differences of :math:`Y - x^\top b`.
    """
    weights = log.unit_weights() / log.propensity
    basis = _varying_within(log, basis, weights)
    spent = slopes_cost(log, basis, interact)

    # The strata's intercepts stand for the first arm's.
    table = np.column_stack((regressors(basis, log.arm, log.n_arms, interact)[:, 1:], log.y))
    table = _centred(log, table, weights) * np.sqrt(weights / weights.sum())[:, None]
    require_identified(table[:, :-1], log, interact)
    coefficients = np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=None)[0]

    slopes = coefficients[log.n_arms - 1 :].reshape(log.n_arms if interact else 1, len(basis))
    predictions = (slopes @ basis).T * np.ones(log.n_arms)
    return replace(log, predictions=np.ascontiguousarray(predictions), spent=spent)


def slopes_cost(log: Log, basis: FloatArray, interact: bool) -> Spent:
    """Count the slopes, and the degrees of freedom that they come out of.

    With clusters, a slope counts only as far as its covariate varies between them.
    """
    weights = log.unit_weights()
    basis = _varying_within(log, basis, weights)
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
    share = effective_share(np.bincount(draw, weights / log.propensity).astype(float))
    return Spent(n_slopes, max(freedom * share, n_slopes + 2))


def _centred(log: Log, table: FloatArray, weights: FloatArray) -> FloatArray:
    """Units x columns, less each stratum's weighted means."""
    means = log.group_totals(table * weights[:, None]) / log.group_totals(weights)[:, None]
    return np.asarray(table - means.repeat(log.group_sizes(), axis=0))


def _varying_within(log: Log, basis: FloatArray, weights: FloatArray) -> FloatArray:
    """A basis, of variance 1, for what the strata leave of the covariates."""
    if not len(basis):
        return basis
    left = Whitened(_centred(log, basis.T, weights).T, np.arange(log.n_units), weights)
    return np.asarray(left.rotation @ left.centred * np.sqrt(weights.sum()))
