"""Neyman's variance, for groups that were each completely randomized."""

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import first_true
from adaptrand.inference.data import NO_CHANCE_REMEDY, Log


class CovarianceRefusal(ValueError):
    """A covariance does not suit these data. The caller adds the ones that do."""


def with_alternatives(refusal: CovarianceRefusal, usable: list[str]) -> ValueError:
    choices = " or ".join(f"cov_type={name!r}" for name in usable)
    return ValueError(f"{refusal} These data allow {choices}." if usable else str(refusal))


def within_covariance(
    log: Log, predictions: FloatArray | None
) -> tuple[FloatArray, int, FloatArray | None]:
    """Each arm mean's variance, the degrees of freedom, and with one group each arm's own."""
    terms, rows, counts = within_terms(log, predictions)
    arm_df = (counts - 1).astype(float) if len(counts) == log.n_arms else None
    variances = np.bincount(log.arm[rows], terms, log.n_arms).astype(float)
    return variances, len(rows) - len(counts), arm_df


def within_terms(log: Log, predictions: FloatArray | None) -> tuple[FloatArray, IntArray, IntArray]:
    """Each counted unit's part of its arm's variance, those units' rows, and the cells' sizes."""
    n_units, n_arms = len(log.y), log.n_arms
    starts = log.group_starts if log.grouped else np.array([0, n_units])
    sizes = np.diff(starts)
    rows = np.arange(n_units)
    groups = np.arange(len(sizes))
    if log.weights is not None:
        counted = np.add.reduceat(log.weights, starts[:-1]) > 0
        rows, groups, sizes = rows[counted.repeat(sizes)], groups[counted], sizes[counted]

    def name(group: int) -> str:
        return log.name_group(int(groups[group])) if log.grouped else "the sample"

    # No group past this many can have been reached without one before it failing the count.
    limit = (len(rows) // (2 * n_arms) + 1) * n_arms
    arm = log.arm[rows]
    group = np.arange(len(sizes)).repeat(sizes)
    cell = group * n_arms + arm
    counts = np.bincount(cell[cell < limit], minlength=min(limit, len(sizes) * n_arms))
    if (counts < 2).any():
        t, z = divmod(first_true(counts < 2), n_arms)
        if log.is_clustered():
            remedy = "Each group lies wholly in one arm: the groups are clusters."
        elif not log.grouped:
            remedy = "Leave that arm and its units out."
        elif counts[t * n_arms + z] == 0:
            remedy = NO_CHANCE_REMEDY
        else:
            remedy = (
                "Pool small groups, by giving them one label in groups= with propensity='shares'; "
                "or leave out groups= and adjust for them as a covariate of AIPW."
            )
        raise CovarianceRefusal(
            f"cov_type='within' needs two units in each arm of each group, but {name(t)} has "
            f"{counts[t * n_arms + z]} in arm {log.arms[z]!r}. {remedy}"
        )
    shares = counts[cell] / sizes[group]
    differs = np.abs(log.propensity[rows] - shares) > 1e-6 * shares
    if differs.any():
        i = first_true(differs)
        after_drop = "" if log.dropped is None else " among the units that have an outcome"
        raise CovarianceRefusal(
            "cov_type='within' needs each propensity to be its arm's share of the group, but "
            f"{log.name_row(int(rows[i]))} has {log.propensity[rows[i]]:.7g} where arm "
            f"{log.arms[arm[i]]!r} is {counts[cell[i]]}/{sizes[group[i]]} of {name(group[i])}. "
            f"If groups were completely randomized, pass propensity='shares', for the unrounded "
            f"shares{after_drop}."
        )

    residuals = log.weighted(log.residuals(predictions))[rows]
    total = n_units if log.weights is None else log.weights.sum()
    for _ in range(2):  # the second pass removes the rounding error of the first
        residuals = residuals - (np.bincount(cell, residuals) / counts)[cell]
    terms = (residuals * sizes[group] / total) ** 2 / (counts * (counts - 1))[cell]
    return terms, rows, counts
