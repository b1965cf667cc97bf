"""Covariates that reveal a unit's own arm or outcome."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from adaptrand.exceptions import LeakingCovariateError
from adaptrand.inference.data.log import Log

# In fewer rows a binary covariate could equal the arm by chance.
_LEAST_MATCHES = 15
_RECEIVED = "depends on the arm received"


def _leak(label: Hashable, what: str) -> LeakingCovariateError:
    return LeakingCovariateError(
        f"The covariate {label!r} {what}. Covariates must be known before assignment, and each "
        "arm already gets its own model. Leave it out.",
        str(label),
    )


def check_formula(
    covariates: pd.DataFrame,
    outcome: Sequence[Hashable],
    arguments: Mapping[str, Any],
    data: pd.DataFrame,
) -> None:
    """Compare the columns on the right of a formula with those that play other parts."""
    # A change score may be adjusted for its baseline: I(post - pre) ~ pre.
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
    targets: list[tuple[Any, str]] = [(log.y, "equals the outcome")]
    if log.n_arms == 2:
        targets += [(log.arm, "equals the arm"), (1 - log.arm, "equals the arm")]
    for target, what in targets:
        for j in np.flatnonzero((log.exog[:64] == target[:64, None]).all(axis=0)):
            draws = target[log.group_starts[:-1]] if log.grouped else target
            informative = len(draws) - np.unique(draws, return_counts=True)[1].max()
            matches = np.array_equal(log.exog[:, j], target)
            if matches and informative >= _LEAST_MATCHES:
                raise _leak(log.exog_names[j], what)
