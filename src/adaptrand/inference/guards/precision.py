"""Fits whose intervals are doubtful. In a simulation, each check sees many replications."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from adaptrand._typing import BoolArray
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


def is_extreme(propensity: Any, n_units: int, n_arms: int) -> Any:
    return propensity * max(n_units, _ORDINARY_WEIGHT * n_arms) < 1


def has_extreme_weight(fitted: Fitted) -> BoolArray:
    sums = fitted.totals.overall
    least = -sums.maxima[..., 3, :].max(axis=-1)
    return np.asarray(is_extreme(least, sums.n_rows, len(fitted.arms)))


def check_extreme_weight(fitted: Fitted) -> None:
    sums = fitted.totals.overall
    (least, row), n = sums.rarest, sums.n_rows
    if times := np.count_nonzero(has_extreme_weight(fitted)):
        warn(
            f"The propensity at {row} is {least:.3g}, so that one unit stands for {1 / least:,.0f} "
            f"in an experiment of {n:,}, and the interval cannot be trusted. Correct it if it is "
            "an error; otherwise leave out the units that had almost no chance of some arm.",
            ExtremeWeightWarning,
            times,
        )


def _count_groups(fitted: Fitted) -> tuple[int, str]:
    """The fewest pieces that a term's variance rests on, and what they are."""
    totals, fit = fitted.totals, fitted.fit
    of_groups = totals.shape.grouped and fitted.covariance.across_groups
    counts = [s.n_groups if of_groups else int(s.counts.sum(axis=-1).max()) for s in totals.sums]
    kind = "groups" if of_groups else "units"
    if totals.panels and totals.panels[0].log.clusters is not None:
        counts, kind = [s.log.n_clusters for s in totals.panels], "clusters"
    count = min(counts)
    if totals.layout.by is not None:  # those that have no interval need no warning of it
        live = fit.slopes[fit.terms[1] > 0].any(axis=0).reshape(len(counts), -1).any(axis=1)
        count = np.min(counts, where=live, initial=_FEW_GROUPS)
        kind += " in one subgroup"
    return count, kind


def has_few_groups(fitted: Fitted) -> bool:
    return _count_groups(fitted)[0] < _FEW_GROUPS


def check_group_count(fitted: Fitted) -> None:
    if fitted.use_t or not has_few_groups(fitted):
        return
    totals = fitted.totals
    count, kind = _count_groups(fitted)
    of_groups = kind.startswith("groups")
    remedy = f"Pass {spell('use_t', True)}"
    if of_groups and totals.allows(WITHIN):
        remedy += f" or, if each group was completely randomized, {spell('cov_type', 'within')}"
    warn(
        f"The variance rests on only {count} {kind}, so normal "
        f"intervals are too short. {remedy}."
        + f" Batches of independent draws need no {spell('groups')}."
        * of_groups,
        FewGroupsWarning,
        fitted.fit.empty[..., 0].size,
    )


def check_origin(fitted: Fitted) -> None:
    """Shares free IPW from the outcome's origin, unless weights differ within a group."""
    log, first = fitted.totals.panels[0].log, fitted.fit.contrasts.matrix[:1]
    counted_shares = fitted.covariance is WITHIN or log.source == "shares"
    plain = fitted.totals.layout.is_plain and fitted.fit.jacobian is None
    if log.predictions is not None or log.weights is None or not (counted_shares and plain):
        return
    level = float(np.average(log.y, weights=log.weights))
    centred = Totals.of([replace(log, y=log.y - level)]).estimate(fitted.covariance)
    given, needed = fitted.fit.terms[1][0], centred.contrast_variances(first)[0]
    if given > _WASTE**2 * needed > 0:
        warn(
            f"With these weights the outcomes' level, about {level:.4g}, makes the standard error "
            f"{math.sqrt(given / needed):.1f} times what it need be. Use AIPW with "
            f"{spell('predictions', round(level))} or, for a subgroup, fit its rows alone with "
            f"{spell('propensity', 'shares')}.",
            InefficientAnalysisWarning,
        )
