"""Covariates, subgroups and policies that reveal a unit's own arm or outcome."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import called
from adaptrand.exceptions import LeakingCovariateError
from adaptrand.inference.data.layout import name_policy
from adaptrand.inference.data.log import Log

# In fewer rows a binary covariate could equal the arm by chance.
_LEAST_MATCHES = 15
# A valid subgroup or policy follows the arms as closely as this at most so often.
_CHANCE = 1e-6
_FEW_RULES = 200
_RECEIVED = "depends on the arm received"


def _leak(label: Hashable, what: str) -> LeakingCovariateError:
    return LeakingCovariateError(
        f"The covariate {label!r} {what}. Covariates must be known before assignment, and each "
        "arm already gets its own model. Leave it out.",
        str(label),
    )


def check_formula(
    covariates: pd.DataFrame,
    outcomes: Sequence[Sequence[Hashable]],
    arguments: Mapping[str, Any],
    data: pd.DataFrame,
) -> None:
    """Compare the columns on the right of a formula with those that play other parts."""
    # A change score may be adjusted for its baseline: I(post - pre) ~ pre.
    for outcome in outcomes:
        if outcome and set(outcome) <= set(covariates):
            raise _leak(outcome[0], "is the outcome")
    arm, table = arguments["arm"], arguments["propensity"]
    for given, what in ((arm, "is the arm"), (table, _RECEIVED)):
        for label, series in covariates.items():
            if isinstance(given, pd.Series) and given.name == label and given.equals(series):
                raise _leak(label, what)
            if isinstance(given, str) and given == label:
                raise _leak(label, what)
    # An experiment's log has the received probability beside each arm's own.
    if isinstance(table, Mapping) and isinstance(arm, str) and "propensity" in covariates:
        logged = covariates["propensity"]
        if all(isinstance(p, pd.Series) and p.index.equals(data.index) for p in table.values()):
            same = {label: logged == p for label, p in table.items()}
            received = all(rows[data[arm] == label].all() for label, rows in same.items())
            if received and not any(rows.all() for rows in same.values()):
                raise _leak("propensity", _RECEIVED)


def check_exog(log: Log) -> None:
    """Look for a copy of the outcome, or of an arm's indicator, under another name."""
    if log.exog is None:
        return
    targets: list[tuple[Any, str]] = [(y, "equals the outcome") for y in _outcomes(log)]
    if log.n_arms == 2:
        targets += [(log.arm, "equals the arm"), (1 - log.arm, "equals the arm")]
    for target, what in targets:
        for j in (log.exog[:64] == target[:64, None]).all(axis=0).nonzero()[0]:
            draws = target[log.group_starts[:-1]] if log.grouped else target
            informative = len(draws) - np.unique(draws, return_counts=True)[1].max()
            matches = np.array_equal(log.exog[:, j], target)
            if matches and informative >= _LEAST_MATCHES:
                raise _leak(log.exog_names[j], what)


def _outcomes(log: Log) -> Any:
    return [log.y] if log.outcomes is None else log.outcomes.T[:: log.layout.shape[1]]


def _unsettled(name: str, what: str) -> LeakingCovariateError:
    return LeakingCovariateError(
        f"{called(name)} {what}. A subgroup or policy must be settled before the unit's "
        "assignment. Build it from baseline covariates alone.",
        called(name).argument.partition("[")[0],
    )


def check_roles(given: Mapping[str, Any], arm: pd.Series, outcomes: Mapping[str, Any]) -> None:
    """Refuse a subgroup or policy that is the very column of the arm, or of an outcome."""
    for name, series in given.items():
        for what, other in ("arm", arm), *(("outcome", y) for y in outcomes.values()):
            both = isinstance(series, pd.Series) and isinstance(other, pd.Series)
            if (
                both
                and other.name is not None
                and series.name == other.name
                and series.equals(other)
            ):
                raise _unsettled(name, f"is the {what}")


def check_settled(log: Log) -> None:
    """Look for a subgroup or a policy that follows the arm or an outcome, under any name."""
    rules = {} if log.subgroup is None else {called("by"): pd.factorize(log.subgroup)[0] * 1.0}
    for label, part in zip(log.layout.policies, log.under_each_policy(), strict=False):
        # One number that tells different rows of chances apart.
        rules[name_policy(label)] = (part.policies * np.sqrt(np.arange(log.n_arms) + 2)).sum(axis=1)
    for name, values in rules.items():
        codes, seen = pd.factorize(values)
        if len(seen) < 2:
            continue
        if len(seen) <= _FEW_RULES and _follows_arm(log, codes):
            raise _unsettled(name, _RECEIVED)
        if any(_follows_outcome(y[y == y], values[y == y]) for y in _outcomes(log)):
            raise _unsettled(name, "is a function of the outcome")


def _follows_arm(log: Log, codes: IntArray) -> bool:
    """Whether the levels keep to some arms more than their probabilities can explain."""
    draws = log.group_starts[:-1] if log.clusters is None else np.unique(log.clusters, True)[1]
    evidence, table = 0.0, log.every_probability()
    if table is None and log.source in ("number", "none", "shares") and not log.grouped:
        chances = np.zeros(log.n_arms)
        chances[log.arm] = log.propensity
        table = np.broadcast_to(chances, (log.n_units, log.n_arms))
    for code in np.unique(codes[draws]):
        rows = draws[codes[draws] == code]
        seen, gain = np.unique(log.arm[rows]), 0.0
        if len(seen) == 1 or (table is not None and len(seen) < log.n_arms):
            inside = (
                log.propensity[rows] if table is None else table[np.ix_(rows, seen)].sum(axis=1)
            )
            gain = -float(np.log(inside).sum()) - math.log(math.comb(log.n_arms, len(seen)))
        evidence += float(np.maximum(gain, 0)) - math.log(log.n_arms)
        if gain > -math.log(_CHANCE / _FEW_RULES / log.n_arms):
            return True
    return evidence > -math.log(_CHANCE)


def _follows_outcome(y: FloatArray, values: FloatArray) -> bool:
    """Whether the values are ranges of the outcome, cut where nothing in it calls for a cut."""
    if len(y) < 2 * _LEAST_MATCHES:
        return False
    counts = pd.Series(values).value_counts().to_numpy()
    if len(y) - counts[0] < _LEAST_MATCHES:
        return False
    order = np.argsort(y)
    steps, changes = np.diff(y[order]), np.diff(values[order])
    if changes[steps == 0].any():
        return False
    cuts, steps = np.flatnonzero(changes[steps > 0]).tolist(), steps[steps > 0]
    if len(counts) > len(y) / _LEAST_MATCHES:
        return bool((changes >= 0).all() or (changes <= 0).all()) and len(counts) > _FEW_RULES
    if len(cuts) > len(counts):
        return False
    # Baseline levels that the outcome separates leave a valley between them. A threshold does not.
    for cut in cuts:
        low, high = max(cut - 3, 0), cut + 4
        flanks = [f.mean() for f in (steps[max(low - 17, 0) : low], steps[high:][:17]) if len(f)]
        if flanks and steps[low:high].mean() > 3 * max(flanks):
            return False
    return True
