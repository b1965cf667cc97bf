"""Covariates, subgroups and policies that are the very column of the arm or outcome."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from adaptrand._validation import called
from adaptrand.exceptions import LeakingCovariateError

_RECEIVED = "depends on the arm assigned"


def leaking_covariate(label: Hashable, what: str) -> LeakingCovariateError:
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
            raise leaking_covariate(outcome[0], "is the outcome")
    arm = arguments["arm"]
    propensity = arguments["propensity"]
    is_factorial = isinstance(arm, list | tuple) and len(arm) != len(data)
    roles = [(factor, "is the arm") for factor in (arm if is_factorial else [arm])]
    for given, what in [*roles, (propensity, _RECEIVED)]:
        for label, series in covariates.items():
            is_named = isinstance(given, str) and given == label
            if is_named or _are_one_column(series, given):
                raise leaking_covariate(label, what)
    # An experiment's log has the assigned arm's probability beside each arm's own.
    is_log = isinstance(propensity, Mapping) and isinstance(arm, str) and "propensity" in covariates
    if is_log and _follows_the_arm(covariates["propensity"], propensity, data[arm]):
        raise leaking_covariate("propensity", _RECEIVED)


def _follows_the_arm(column: pd.Series, by_arm: Mapping[Hashable, Any], arm: pd.Series) -> bool:
    """Whether a column has each unit's probability of its own arm, and is no one arm's column."""
    for chances in by_arm.values():
        if not (isinstance(chances, pd.Series) and chances.index.equals(arm.index)):
            return False
    matches = {label: column == chances for label, chances in by_arm.items()}
    has_own = all(rows[arm == label].all() for label, rows in matches.items())
    return has_own and not any(rows.all() for rows in matches.values())


def unsettled(name: str, what: str) -> LeakingCovariateError:
    return LeakingCovariateError(
        f"{called(name)} {what}. A subgroup or policy must be settled before the unit's "
        "assignment. Build it from baseline covariates alone.",
        called(name).argument.partition("[")[0],
    )


def check_roles(
    settled: Mapping[str, object], arms: Sequence[object], outcomes: Mapping[str, object]
) -> None:
    """Refuse a subgroup or policy that is the very column of the arm, a factor or an outcome."""
    for name, values in settled.items():
        if any(_are_one_column(values, arm) for arm in arms):
            raise unsettled(name, "is the arm")
        if any(_are_one_column(values, outcome) for outcome in outcomes.values()):
            raise unsettled(name, "is the outcome")


def _are_one_column(one: object, other: object) -> bool:
    if not (isinstance(one, pd.Series) and isinstance(other, pd.Series)):
        return False
    return other.name is not None and one.name == other.name and one.equals(other)
