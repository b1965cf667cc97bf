"""Terms that have no estimate or no interval, and why."""

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import spell
from adaptrand._warn import warn
from adaptrand.exceptions import (
    EmptyArmWarning,
    SmallSubgroupWarning,
    UndefinedEffectWarning,
    ZeroVarianceWarning,
)
from adaptrand.inference.data import remedy_for_empty_arms
from adaptrand.inference.guards.fitted import Fitted


def _named(fitted: Fitted, means: BoolArray) -> list[object]:
    layout = fitted.totals.layout
    names = fitted.arms if layout.is_plain else layout.name_means(fitted.arms)
    return list(dict.fromkeys(names[z] for z in np.unique(np.nonzero(means)[-1])[:12]))


def _count_runs(flags: BoolArray) -> int:
    """The replications that have any flag. One experiment counts as one."""
    return int(np.count_nonzero(flags.any(axis=-1)))


def _remedy_for_empty_arms(fitted: Fitted) -> str:
    fewest = np.atleast_2d(fitted.totals.overall.counts).min(axis=0)
    return remedy_for_empty_arms(fitted.arms, fewest)


def check_estimable(fitted: Fitted) -> None:
    fit = fitted.fit
    totals = fitted.totals
    if totals.layout.policies and (times := _count_runs(totals.overall.counts == 0)):
        warn(
            f"{_remedy_for_empty_arms(fitted).strip()} Otherwise a "
            "policy that chooses one is valued without bias only if its units had a chance of it.",
            EmptyArmWarning,
            times,
        )
    times = _count_runs(fit.empty)
    if times and not totals.layout.splits_units:
        if totals.layout.policies:
            what = "an arm chosen for it by the policies"
            remedy = "Leave those out."
        else:
            what = "the arms"
            remedy = f"If they were not in the experiment, leave them out of {spell('arms')}."
        warn(
            f"No unit with an outcome and a positive weight was assigned {what} "
            f"{_named(fitted, fit.empty)}, so contrasts that involve them are NaN. {remedy}",
            EmptyArmWarning,
            times,
        )
    warn_of_zero_variance(fit.terms.variances, fit.contrasts.names)


def check_subgroups(fitted: Fitted) -> None:
    thin = fitted.fit.thin & fitted.fit.contrasts.matrix.any(axis=0)
    if thin.any() and fitted.totals.layout.by is None:
        warn(
            f"The arms {_named(fitted, thin)} have under two units among those to which a term's "
            "arms were all open, so that term has no interval. Gather more units, or leave it out.",
            SmallSubgroupWarning,
        )
    elif thin.any():
        remedy = _remedy_for_empty_arms(fitted) or f" Pool levels of {spell('by')}."
        warn(
            f"The subgroups of {_named(fitted, thin)} are empty or have too few units, so their "
            f"terms have no interval.{remedy} {' '.join(fitted.totals.problems)}".strip(),
            SmallSubgroupWarning,
            _count_runs(thin),
        )


def check_defined(fitted: Fitted) -> None:
    fit = fitted.fit
    per = fitted.totals.layout.per
    undefined = fit.undefined & fit.contrasts.matrix.any(axis=0)
    if not undefined.any():
        return
    reasons = [] if per is None else [f"have a denominator {per!r} of 0"]
    remedy = ""
    if fit.effect.outside is not None:
        reasons.append(f"are {fit.effect.outside}, as estimated or for every unit of the arm")
        remedy = f", or use {spell('effect', 'difference')}"
    warn(
        f"The means of {_named(fitted, undefined)} {' or '.join(reasons)}, so their "
        f"{fit.effect.ratio or 'ratio'} has no estimate or interval. Pool arms or subgroups that "
        f"have too few events{remedy}.",
        UndefinedEffectWarning,
        _count_runs(undefined),
    )


def warn_of_zero_variance(variances: FloatArray, names: list[str]) -> None:
    if times := _count_runs(variances == 0):
        zero = [names[j] for j in np.unique(np.nonzero(variances == 0)[-1])]
        more = f" and {len(zero) - 5} more" if len(zero) > 5 else ""
        warn(
            f"The variance estimate is 0 for {zero[:5]}{more}, so there is no p-value or "
            "interval. The outcomes or scores do not vary: check them, or pool arms with no "
            "events. IPW also loses a variance to rounding if outcomes are far from 0.",
            ZeroVarianceWarning,
            times,
        )
