"""Signs that chances varied, in an experiment that is analysed as if they had not."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation import spell
from adaptrand._warn import warn
from adaptrand.exceptions import VaryingPropensityWarning
from adaptrand.inference.data import Log

# The most often that each sign may appear by chance.
_FALSE_ALARM = 1e-4
_SURE_NAME = re.compile(r".*(propensit|p_?score).*", re.IGNORECASE)
NAME_OF_A_CHANCE = re.compile(r".*(prop|prob|chance|p_?score).*|p|ps|p_.*", re.IGNORECASE)
_ERRORS_ALLOWED = 4
# Whatever the chances, about half of all runs of one arm have a single unit. Sorting leaves few.
_SINGLES_IF_SORTED = 0.1


def check_unlogged(log: Log, data: pd.DataFrame) -> None:
    """``data`` is the user's table, without its outcomes. The log's groups are strata."""
    if log.draws().sum() > log.n_clusters:  # clusters that hold several arms are no draws
        log = replace(log, clusters=None)
    rows = np.arange(log.n_units) if log.rows is None else log.rows
    draws, _ = log.draw_of_each_unit()
    draws = draws[np.argsort(rows[draws])]  # in the user's order
    stratum = np.zeros(log.n_units, dtype=np.intp)
    if log.grouped:
        stratum = np.arange(log.n_groups).repeat(log.group_sizes())
    counts = log.draws()
    shares = (counts / counts.sum(axis=1, keepdims=True))[stratum[draws]]
    arm = log.arm[draws]

    remedy = (
        f"If the chances varied, this analysis is biased: pass them as {spell('propensity')}, or "
        f"pass {spell('strata')} if they differed only by site or period. If they moved only to "
        "balance the arms, the analysis stands: pass the design, or leave out such columns."
    )
    for label, values in data.select_dtypes("floating").items():
        chances = values.to_numpy(dtype=float, na_value=np.nan)[rows[draws]]
        if _holds_chances(str(label), chances, arm, stratum[draws], shares):
            problem = f"The column {label!r} looks like probabilities of assignment that vary"
            warn(f"{problem}, but none were given. {remedy}", VaryingPropensityWarning)
            return
    if _is_sorted(arm, log.y[draws]):
        return
    cut = _change_point(arm, shares)
    if cut is not None:
        z, end = cut
        warn(
            f"Arm {log.arms[z]!r} has {np.mean(arm[:end] == z):.0%} of the units before "
            f"{log.name_row(int(draws[end]))} and {np.mean(arm[end:] == z):.0%} from there on, "
            f"which is far beyond chance. {remedy}",
            VaryingPropensityWarning,
        )


def _holds_chances(
    name: str, chances: FloatArray, arm: IntArray, stratum: IntArray, shares: FloatArray
) -> bool:
    """Whether a column varies, and is either called a propensity or fits the arms as chances would.

    A risk score or an adherence does not fit. One that does must also have a name like that of a
    chance, or else explain the arms far better than their shares do.
    """
    n_arms = shares.shape[1]
    if not ((chances > 0) & (chances <= 1)).all():
        return False
    by_cell = pd.Series(chances).groupby(stratum * n_arms + arm)
    if (by_cell.max() < 1.01 * by_cell.min()).all():
        return False
    if _SURE_NAME.fullmatch(name):
        return True
    is_named = NAME_OF_A_CHANCE.fullmatch(name) is not None
    for z in range(n_arms):
        got_it = arm == z
        is_suspect = is_named or _explains(chances, got_it, shares[:, z])
        if is_suspect and _is_calibrated(chances, got_it):
            return True
    # It may be the chance of the arm assigned. With two arms, that gives the second arm's.
    of_second = np.where(arm == 1, chances, 1 - chances)
    return is_named and n_arms == 2 and _is_calibrated(of_second, arm == 1)


def _is_calibrated(chances: FloatArray, got_it: BoolArray) -> bool:
    """Whether the errors have a mean of 0, and no slope in the chances."""
    variances = chances * (1 - chances)
    return all(
        abs(loads @ (got_it - chances)) < _ERRORS_ALLOWED * math.sqrt(loads**2 @ variances)
        for loads in (np.ones(len(chances)), chances - chances.mean())
    )


def _explains(chances: FloatArray, got_it: BoolArray, shares: FloatArray) -> bool:
    """A likelihood ratio reaches r by chance with a probability below 1 / r."""
    with np.errstate(divide="ignore"):
        ratios = np.where(got_it, chances / shares, (1 - chances) / (1 - shares))
        return bool(np.log(ratios).sum() > -math.log(_FALSE_ALARM))


def _is_sorted(arm: IntArray, y: FloatArray) -> bool:
    """By arm, throughout or in stretches, or by outcome. The rows then show no order in time."""
    lengths = np.diff(np.flatnonzero(np.diff(arm, prepend=-1, append=-1)))
    steps = np.diff(y)
    return bool(np.mean(lengths == 1) < _SINGLES_IF_SORTED or min(steps.max(), -steps.min()) <= 0)


def _change_point(arm: IntArray, shares: FloatArray) -> tuple[int, int] | None:
    r"""An arm and a row before which it has too many units, or too few, if there are any.

    The running excess, over its standard deviation, is near a Brownian bridge. That passes
    :math:`x` with a probability below :math:`2 e^{-2 x^2}`.
    """
    n_arms = shares.shape[1]
    limit = math.sqrt(math.log(2 * n_arms / _FALSE_ALARM) / 2)
    for z in range(n_arms):
        excess = np.abs(np.cumsum((arm == z) - shares[:, z]))
        # The extra unit allows for the steps, which matter to a small arm.
        if excess.max() > 1 + limit * math.sqrt(shares[:, z] @ (1 - shares[:, z])):
            return z, int(excess.argmax()) + 1
    return None
