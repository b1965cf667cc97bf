"""Fits whose intervals are doubtful. In a simulation, each check sees many replications."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import spell
from adaptrand._warn import warn
from adaptrand.exceptions import (
    DominantUnitsWarning,
    ExtremeWeightWarning,
    FewGroupsWarning,
    InefficientAnalysisWarning,
    StarvedArmWarning,
)
from adaptrand.inference.core import COVARIANCES, WITHIN, Points, Sums, Totals
from adaptrand.inference.data import Log
from adaptrand.inference.guards.fitted import Fitted

_FEW_GROUPS = 30
_ORDINARY_WEIGHT = 1000  # times the number of arms
_WASTE = 2
# Effective counts: below the first any starved arm is doubtful, and above the second none is.
_SCANT, _AMPLE = 30, 150
# Shares of an even chance. Pooling copes down to the bandits' default floor, which is 0.1.
_UNLIKELY, _UNLIKELY_IF_POOLED = 0.25, 0.09
_TAIL = 10
_MOST_DOMINANT = 5
_CONTRASTS_EXAMINED = 5


def is_extreme(propensity: Any, n_units: int, n_arms: int) -> Any:
    return propensity * max(n_units, _ORDINARY_WEIGHT * n_arms) < 1


def check_extreme_weight(fitted: Fitted) -> None:
    sums = fitted.totals.overall
    (least, row), n = sums.rarest, sums.n_rows
    if times := np.count_nonzero(
        is_extreme(-sums.maxima[..., 3, :].max(axis=-1), n, len(fitted.arms))
    ):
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


def is_starved(sums: Sums) -> BoolArray:
    """The arms that had little information, and much less than even allocation gives."""
    chances, counts = sums.harmonic_chances, sums.counts
    h, of_even = chances * sums.weight**2 / sums.squared_weight, chances * counts.shape[-1]
    bandit = (h < _AMPLE) & (of_even < 0.5 + 0.6 * _SCANT / (_SCANT + h))
    if not bandit.any():  # the rule for other designs is stricter still
        return np.asarray(bandit)
    # A fixed ratio or a balancing coin also lowers h, but does not follow an arm's bad luck.
    varies = (-sums.maxima[..., 3, :] < 0.99 * chances).any(axis=-1) & ~np.isnan(
        sums.inverse[..., 0]
    )
    drifts = varies & (counts.min(axis=-1) < 0.9 * counts.mean(axis=-1))
    return np.where(drifts[..., None], bandit, (h < _SCANT) & (of_even < 0.3))


def check_information(fitted: Fitted) -> None:
    totals, fit, covariance = fitted.totals, fitted.fit, fitted.covariance
    sums = totals.overall  # a subgroup is small by choice, and has its own guards
    independent = sums.n_groups == sums.counts.sum(axis=-1).max()
    if not independent or covariance.pools_arms or covariance not in COVARIANCES.values():
        return
    if not (starved := is_starved(sums)).any():
        return
    used = fit.slopes.reshape(-1, len(fitted.arms)).any(axis=0)
    if totals.layout.policies:
        used &= np.any([each.maxima[0] > -np.inf for each in totals.sums], axis=0)
    starved = starved & used & (sums.counts > 0)
    if times := np.count_nonzero(starved.any(axis=-1)):
        counts = sums.harmonic_chances * sums.weight**2 / sums.squared_weight
        z = np.where(starved, counts, np.inf).argmin()
        unknown = f"Give {spell('propensity')} every arm's probability, and pass"
        warn(
            f"The design gave arm {fitted.arms[z % len(fitted.arms)]!r} the information of only "
            f"{counts.flat[z]:.0f} units, of {sums.n_groups:,} in all, so intervals that involve "
            f"it may be too short. {unknown if np.isnan(sums.inverse).any() else 'Pass'} "
            f"{spell('cov_type', 'pooled')}.",
            StarvedArmWarning,
            times,
        )


def _stands_out(y: FloatArray) -> BoolArray:
    """Whether each row's farthest outcome is further beyond the next than their tail explains."""
    values = np.abs(y - np.median(y, axis=1, keepdims=True))
    top = np.log(np.sort(np.partition(values, -_TAIL - 2)[:, -_TAIL - 2 :]).clip(1e-300))
    # Hill's estimate: under a Pareto tail of any weight, this fires once in 200.
    return np.asarray(top[:, -1] - top[:, -2] > 7 * (top[:, 1:-1] - top[:, :1]).mean(axis=1))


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


def check_dominance(fitted: Fitted) -> None:
    totals, fit, covariance, slopes = (
        fitted.totals,
        fitted.fit,
        fitted.covariance,
        fitted.fit.slopes,
    )
    # Only contrasts with a large weighted residual are worth a pass over the data.
    sizes = (
        np.diff(s.log.group_starts).max(initial=1) if s.log.grouped else 1 for s in totals.panels
    )
    by_panel = zip(totals.sums, sizes, strict=True)
    largest = np.concatenate(
        [np.maximum(s.maxima[..., 2, :], 0) * n / (s.weight or 1) for s, n in by_panel], -1
    )
    variances = np.where(fit.terms[1] > 0, fit.terms[1], np.inf)
    ratios = np.atleast_2d(largest**2 @ slopes.T**2 / variances)
    examined = ratios > 0.25 / _MOST_DOMINANT
    if len(slopes) > _CONTRASTS_EXAMINED:
        np.put_along_axis(examined, np.argsort(-ratios)[:, _CONTRASTS_EXAMINED:], False, axis=1)
    for row in (row for row in (-ratios.max(axis=0)).argsort() if examined[:, row].any()):
        if (found := totals.terms(covariance, slopes[row])) is None:
            continue
        log, terms = found
        if not (few := min(_MOST_DOMINANT, len(terms.rows) // _FEW_GROUPS)):
            continue
        values = np.atleast_2d(terms.values)
        most = np.partition(values, -few)[:, -few:].sum(axis=1)
        shares = most / np.maximum(values.sum(axis=1), 1e-300)
        if not (fired := examined[:, row] & (shares > 0.5)).any():
            continue
        # A skewed outcome alone does little harm. A small probability, or a stray value, does.
        rare = _UNLIKELY_IF_POOLED if covariance.pools_arms else _UNLIKELY
        largest_rows = terms.rows[values.argmax(axis=1)]
        unlikely = np.zeros_like(fired)
        unlikely[fired] = _chances(log, terms, values, fired) * log.n_arms < rare
        fired[fired.nonzero()] = unlikely[fired] | _stands_out(np.atleast_2d(log.y)[fired])
        if fired.any():
            examined[fired] = False
            run = int(fired.argmax())
            kind = "groups" if len(terms.rows) < log.n_units else "units"
            warn(
                f"{few} of {len(terms.rows)} {kind} carry {shares[run]:.0%} of the variance of "
                f"{fit.contrasts.names[row]!r}, most of all the one at "
                f"{log.name_row(int(largest_rows[run]))}, so its interval may under-cover. "
                f"{_remedy_for_dominance(fitted, bool(unlikely[run]))}",
                DominantUnitsWarning,
                int(fired.sum()),
            )


def _chances(log: Log, terms: Points, values: FloatArray, runs: BoolArray) -> FloatArray:
    """In each of these replications, the least propensity in the piece with the largest term."""
    chances = np.atleast_2d(log.propensity)[runs]
    if np.array_equal(terms.rows, log.group_starts[:-1]):
        chances = np.minimum.reduceat(chances, terms.rows, axis=-1)
    else:
        chances = chances[:, terms.rows]
    return chances[np.arange(len(chances)), values[runs].argmax(axis=1)]


def _remedy_for_dominance(fitted: Fitted, unlikely: bool) -> str:
    if not unlikely:
        return (
            "Its outcome lies far from the rest. Check that row; if it is right, report the effect "
            "on a capped outcome too, or a randomization test."
        )
    if fitted.covariance not in COVARIANCES.values():
        return "Its arm is small. Check that row; otherwise only more units in that arm would help."
    shorter = "" if fitted.totals.shape.adjusted else " AIPW would spread the variance."
    return (
        f"Its arm was unlikely. Check that row.{shorter} In a new experiment, put a higher floor "
        "on the probabilities."
    )
