"""Fits whose intervals are doubtful. In a simulation, each check sees many replications."""

import math
from dataclasses import replace

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation import spell
from adaptrand._warn import warn
from adaptrand.exceptions import (
    ExtremeWeightWarning,
    FewGroupsWarning,
    InefficientAnalysisWarning,
)
from adaptrand.inference.core import WITHIN, Totals
from adaptrand.inference.guards.fitted import Fitted

_FEW_GROUPS = 30
_ORDINARY_WEIGHT = 1000  # times the number of arms
_WASTE = 2


def is_extreme(propensity: FloatArray, n_units: int, n_arms: int) -> BoolArray:
    return np.asarray(propensity * max(n_units, _ORDINARY_WEIGHT * n_arms) < 1)


def has_extreme_weight(fitted: Fitted) -> BoolArray:
    sums = fitted.totals.overall
    return is_extreme(sums.arms.least_propensity.min(axis=-1), sums.n_rows, sums.n_arms)


def check_extreme_weight(fitted: Fitted) -> None:
    sums = fitted.totals.overall
    least, row = sums.rarest
    n = sums.n_rows
    place = "some row" if row is None else row  # a simulation names none
    if times := np.count_nonzero(has_extreme_weight(fitted)):
        warn(
            f"The propensity at {place} is {least:.3g}, so that one unit stands for "
            f"{1 / least:,.0f} in an experiment of {n:,}, and the interval cannot be trusted. "
            "Correct it if it is an error; otherwise leave out the units that had almost no chance "
            "of some arm.",
            ExtremeWeightWarning,
            times,
        )


def _count_groups(fitted: Fitted) -> tuple[IntArray, str]:
    """The fewest pieces that a term's variance rests on, and what they are."""
    totals = fitted.totals
    if totals.panels and totals.panels[0].log.clusters is not None:
        kind = "clusters"
        counts = [scores.log.n_clusters for scores in totals.panels]
    elif totals.shape.grouped and fitted.covariance.across_groups:
        kind = "groups"
        counts = [sums.n_groups for sums in totals.sums]
    else:
        kind = "units"
        counts = [int(sums.counts.sum(axis=-1).max()) for sums in totals.sums]
    if not totals.layout.splits_units:
        return np.full(totals.overall.counts.shape[:-1], min(counts)), kind
    # Subgroups that have no interval need no warning of it.
    has_interval = fitted.fit.terms.variances > 0
    uses_cell = ((fitted.fit.slopes != 0) & has_interval[..., None]).any(axis=-2)
    is_used = uses_cell.reshape(*uses_cell.shape[:-1], len(counts), -1).any(axis=-1)
    part = "comparison" if totals.layout.by is None else "subgroup"
    return np.where(is_used, counts, _FEW_GROUPS).min(axis=-1), f"{kind} in one {part}"


def has_few_groups(fitted: Fitted) -> BoolArray:
    return np.asarray(_count_groups(fitted)[0] < _FEW_GROUPS)


def check_group_count(fitted: Fitted) -> None:
    times = 0 if fitted.use_t else np.count_nonzero(has_few_groups(fitted))
    if not times:
        return
    totals = fitted.totals
    counts, kind = _count_groups(fitted)
    count = counts.min()
    of_groups = kind.startswith("groups")
    remedy = f"Pass {spell('use_t', True)}"
    if of_groups and totals.allows(WITHIN):
        remedy += f" or, if each group was completely randomized, {spell('cov_type', 'within')}"
    remedy += "."
    if of_groups:
        remedy += f" Batches of independent draws need no {spell('groups')}."
    warn(
        f"The variance rests on only {count} {kind}, so normal intervals are too short. {remedy}",
        FewGroupsWarning,
        times,
    )


def check_origin(fitted: Fitted) -> None:
    """Shares free IPW from the outcome's origin, unless weights differ within a group."""
    log = fitted.totals.panels[0].log
    counted_shares = fitted.covariance is WITHIN or log.source == "shares"
    plain = fitted.totals.layout.is_plain and fitted.fit.effect.is_linear
    if log.predictions is not None or log.weights is None or not (counted_shares and plain):
        return
    levels = np.average(log.y, axis=-1, weights=log.weights, keepdims=True)
    centred = Totals.of([replace(log, y=log.y - levels)]).estimate(fitted.covariance)
    given = fitted.fit.terms.variances[..., 0]  # of the first term
    needed = centred.contrast_variances(fitted.fit.contrasts.matrix[:1])[..., 0]
    is_wasteful = (given > _WASTE**2 * needed) & (needed > 0)
    if is_wasteful.any():
        run = is_wasteful.argmax()
        level = float(levels.flat[run])
        waste = math.sqrt(given.flat[run] / needed.flat[run])
        warn(
            f"With these weights the outcomes' level, about {level:.4g}, makes the standard error "
            f"{waste:.1f} times what it need be. Use AIPW with "
            f"{spell('predictions', round(level))} or, for a subgroup, fit its rows alone with "
            f"{spell('propensity', 'shares')}.",
            InefficientAnalysisWarning,
            is_wasteful.sum(),
        )
