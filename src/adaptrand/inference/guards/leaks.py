"""Covariates, subgroups and policies whose values reveal a unit's own arm or outcome.

An exact copy is refused. A mere likeness, which baseline data can have too, gives a warning.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation import called
from adaptrand._warn import warn
from adaptrand.exceptions import PossibleLeakWarning
from adaptrand.inference.core import sum_by
from adaptrand.inference.data import Log, leaking_covariate, name_policy, unsettled
from adaptrand.inference.guards.rows import Rows

# In fewer rows a binary covariate could equal the arm by chance.
_LEAST_MATCHES = 15
# A valid subgroup or policy follows the arms as closely as this at most so often.
_CHANCE = 1e-6
_FEW_RULES = 200
_HEAD = 16  # rows, which rule out most copies at once
# The steps between sorted outcomes on each side of a cut: those near it, and then the next.
_VALLEY = 3
_FLANK = 17


def check_exog(rows: Rows) -> None:
    """Look for a copy of the outcome, or of an arm's indicator, under another name."""
    log = rows.log
    if log.exog is None:
        return
    # Without weights the groups are strata, whose units each had a draw.
    drawn = log if rows.weighs else log.without_groups()
    for target, what in _targets(log):
        for j in _begins_like(log.exog, target).nonzero()[0]:
            if np.array_equal(log.exog[:, j], target) and _is_varied(target[_one_per_draw(drawn)]):
                raise leaking_covariate(log.exog_names[j], what)


def exog_suspects(rows: Rows) -> BoolArray:
    log = rows.log
    suspected = np.zeros(log.runs, dtype=bool)
    if log.exog is not None:
        for target, _ in _targets(log):
            suspected |= _begins_like(log.exog, target).any(axis=-1)
    return suspected


def _targets(log: Log) -> Iterator[tuple[FloatArray | IntArray, str]]:
    for y in _outcomes(log):
        yield y, "equals the outcome"
    if log.n_arms == 2:
        yield log.arm, "equals the arm"
        yield 1 - log.arm, "equals the arm"


def _begins_like(exog: FloatArray, target: FloatArray | IntArray) -> BoolArray:
    """For each covariate."""
    return np.asarray((target[..., None, :_HEAD] == exog[:_HEAD].T).all(axis=-1))


def check_settled(rows: Rows) -> None:
    """Look for a subgroup or a policy that follows the arm or an outcome, under any name."""
    log = rows.log
    for name, values in _rules(log):
        codes, seen = pd.factorize(values)
        if len(seen) < 2:
            continue
        if len(seen) <= _FEW_RULES and _follows_arm(log, codes):
            if _are_copies(codes, log.arm):
                raise unsettled(name, "depends on the arm assigned")
            _warn_of_likeness(name, "keeps to some arms more than the probabilities explain")
        for y in _outcomes(log):
            known = ~np.isnan(y)
            if not _is_cut_from(y[known], values[known]) or _is_cut_from_a_covariate(log, values):
                continue
            if _are_copies(codes[known], y[known]):
                raise unsettled(name, "is a function of the outcome")
            _warn_of_likeness(name, "cuts the outcome into ranges")


def settled_suspects(rows: Rows) -> BoolArray:
    """Those in which some level lacks an arm, or the levels seldom change as the outcome rises."""
    log = rows.log
    suspected = np.zeros(log.runs, dtype=bool)
    for _, values in _rules(log):
        codes, seen = pd.factorize(values)
        if len(seen) > _FEW_RULES:
            return np.ones(log.runs, dtype=bool)
        if len(seen) < 2:
            continue
        draws = _one_per_draw(log)
        cell = codes[draws] * log.n_arms + log.arm[:, draws]
        suspected |= ~sum_by(cell, np.ones(len(draws)), len(seen) * log.n_arms).all(axis=-1)
        for y in _outcomes(log):
            n_cuts = np.count_nonzero(np.diff(codes[np.argsort(y)]), axis=-1)
            suspected |= n_cuts <= len(seen)
    return suspected


def _warn_of_likeness(name: str, what: str) -> None:
    warn(
        f"{called(name)} {what}. If it was settled after the unit's assignment, the estimates are "
        "biased: build it from baseline covariates alone. If it was settled before, they stand.",
        PossibleLeakWarning,
    )


def _outcomes(log: Log) -> list[FloatArray]:
    return log.column_values()[:: log.layout.depth]


def _rules(log: Log) -> Iterator[tuple[str, FloatArray]]:
    """Each subgroup or policy's name, with a number for each row that tells its values apart."""
    if log.subgroup is not None:
        yield called("by"), pd.factorize(log.subgroup)[0] * 1.0
    for label, part in zip(log.layout.policies, log.under_each_policy(), strict=False):
        irrationals = np.sqrt(np.arange(log.n_arms) + 2)
        yield name_policy(label), (part.policies * irrationals).sum(axis=1)


def _one_per_draw(log: Log) -> IntArray:
    """A row from each group or cluster, picked blindly: its first may be first for its arm."""
    if log.clusters is None and not log.grouped:
        return np.arange(log.n_units)
    draw = log.clusters
    if draw is None:
        draw = np.arange(log.n_groups).repeat(log.group_sizes())
    shuffled = np.argsort(pd.util.hash_array(np.arange(log.n_units)))
    return shuffled[np.unique(draw[shuffled], return_index=True)[1]]


def _is_varied(values: FloatArray | IntArray) -> bool:
    return len(values) - pd.Series(values).value_counts().max() >= _LEAST_MATCHES


def _are_copies(codes: IntArray, values: FloatArray | IntArray) -> bool:
    """Whether the codes are the values under other names."""
    return np.array_equal(pd.factorize(codes)[0], pd.factorize(values)[0])


def _follows_arm(log: Log, codes: IntArray) -> bool:
    """Whether the levels keep to some arms more than their probabilities can explain."""
    draws = _one_per_draw(log)
    evidence = 0.0
    table = log.every_probability()
    if table is None and log.source in ("number", "none", "shares") and not log.grouped:
        chances = np.zeros(log.n_arms)
        chances[log.arm] = log.propensity
        table = np.broadcast_to(chances, (log.n_units, log.n_arms))
    for code in np.unique(codes[draws]):
        rows = draws[codes[draws] == code]
        seen = np.unique(log.arm[rows])
        gain = 0.0
        if len(seen) == 1 or (table is not None and len(seen) < log.n_arms):
            # Each unit's chance of falling among the arms that its level saw.
            inside = log.propensity[rows]
            if table is not None:
                inside = table[np.ix_(rows, seen)].sum(axis=1)
            n_such_sets = math.comb(log.n_arms, len(seen))
            gain = -float(np.log(inside).sum()) - math.log(n_such_sets)
        evidence += float(np.maximum(gain, 0)) - math.log(log.n_arms)
        if gain > -math.log(_CHANCE / _FEW_RULES / log.n_arms):
            return True
    return evidence > -math.log(_CHANCE)


def _is_cut_from_a_covariate(log: Log, values: FloatArray) -> bool:
    """Whether the values are ranges of a baseline measure, which the outcome may closely follow."""
    if log.exog is None:
        return False
    most_cuts = len(pd.unique(values))
    if most_cuts > len(values) / _LEAST_MATCHES:  # so many cuts would fit any covariate
        return False
    for x in log.exog.T:
        order = np.argsort(x)
        changes = np.diff(values[order]) != 0
        if changes.sum() <= most_cuts and (np.diff(x[order])[changes] > 0).all():
            return True
    return False


def _is_cut_from(y: FloatArray, values: FloatArray) -> bool:
    """Whether the values are ranges of the outcome, cut where nothing in it calls for a cut."""
    if len(y) < 2 * _LEAST_MATCHES:
        return False
    counts = pd.Series(values).value_counts().to_numpy()
    if len(y) - counts[0] < _LEAST_MATCHES:
        return False
    order = np.argsort(y)
    steps = np.diff(y[order])
    changes = np.diff(values[order])
    if changes[steps == 0].any():
        return False
    cuts = np.flatnonzero(changes[steps > 0]).tolist()
    steps = steps[steps > 0]
    if len(counts) > len(y) / _LEAST_MATCHES:
        return bool((changes >= 0).all() or (changes <= 0).all()) and len(counts) > _FEW_RULES
    if len(cuts) > len(counts):
        return False
    # Baseline levels that the outcome separates leave a valley between them. A threshold does not.
    return not any(_is_valley(steps, cut) for cut in cuts)


def _is_valley(steps: FloatArray, cut: int) -> bool:
    """Whether the sorted outcomes lie much further apart around the cut than on either side."""
    low = max(cut - _VALLEY, 0)
    high = cut + _VALLEY + 1
    flanks = steps[max(low - _FLANK, 0) : low], steps[high : high + _FLANK]
    spacings = [flank.mean() for flank in flanks if len(flank)]
    return bool(spacings and steps[low:high].mean() > 3 * max(spacings))
