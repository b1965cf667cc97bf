"""Arms that saw too few events for their spread to be known.

No covariance can know of a rare value that an arm never showed, so this guard serves them all.
"""

import numpy as np

from adaptrand._typing import BoolArray
from adaptrand._warn import warn
from adaptrand.exceptions import FewEventsWarning
from adaptrand.inference.core import Profile
from adaptrand.inference.guards.fitted import Fitted

#: An event is an outcome that differs from the one which the rest of its arm shares.
ENOUGH_EVENTS = 5
# More frequent events than this are few only because the arm is small, which t allows for.
_RARE = 0.25
# A term relies on arms that hold this share of its squared weights.
_RELIED_ON = 0.05
# Rare events matter if having enough of them would add this share to the term's variance.
_MATERIAL = 0.25


@np.errstate(over="ignore", invalid="ignore")
def check_events(fitted: Fitted) -> None:
    arms = fitted.profile
    blank = (arms.events == 0) & (arms.target > 0)
    rare = (arms.events > 0) & (arms.events < np.minimum(ENOUGH_EVENTS, _RARE * arms.count))
    if not (blank | rare).any():
        return
    variances = fitted.fit.terms.variances
    units = np.maximum(arms.count, 1)
    # An arm that a policy chooses, and that no such unit got, counts as if one had.
    loads = np.maximum(arms.v2, arms.target**2 / units)
    of_blank = fitted.through_slopes(loads * blank, 2)
    relied_on = of_blank > _RELIED_ON * fitted.through_slopes(loads, 2)
    one_event = np.where(rare, arms.highest - arms.lowest, 0) ** 2 * arms.v2 / units
    missed = fitted.through_slopes((ENOUGH_EVENTS - arms.events) * one_event, 2)
    material = missed > _MATERIAL * variances
    doubtful = np.atleast_2d((relied_on | material) & (variances > 0))
    if not doubtful.any():
        return
    run, term = np.argwhere(doubtful)[0]
    is_used = fitted.outcome_slopes[..., term, :] != 0
    culprits = np.atleast_2d((blank | rare) & is_used)[run]
    others = doubtful[run].sum() - 1
    more = f" and {others} more" if others else ""
    warn(
        f"{_describe(fitted, arms.of_run(run), culprits)}, so its spread is unknown and the "
        f"interval for {fitted.fit.contrasts.names[term]!r}"
        f"{more} may be far too short. Gather more units, or pool "
        "arms or subgroups. A randomization test holds in any sample.",
        FewEventsWarning,
        doubtful.any(axis=1).sum(),
    )


def _describe(fitted: Fitted, arms: Profile, culprits: BoolArray) -> str:
    cell = int(np.where(culprits, arms.events, np.inf).argmin())
    count = int(arms.count[cell])
    events = int(arms.events[cell])
    subject = fitted.name_cell(cell)
    if count <= 1:
        return f"{subject} has {'one unit' if count else 'no unit'}"
    at_top = arms.at_highest[cell] > arms.at_lowest[cell]
    usual = arms.highest[cell] if at_top else arms.lowest[cell]
    some = f"all but {events}" if events else "all"
    return f"{subject} has the outcome {usual:g} in {some} of its {count:,} units"
