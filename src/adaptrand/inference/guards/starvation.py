"""Arms to which the design gave so little chance that their variance is understated."""

from functools import reduce
from operator import add

import numpy as np

from adaptrand._typing import BoolArray, IntArray
from adaptrand._validation import spell
from adaptrand._warn import warn
from adaptrand.exceptions import StarvedArmWarning
from adaptrand.inference.core import COVARIANCES, Sums
from adaptrand.inference.guards.fitted import Fitted

# Effective counts: below the first any starved arm is doubtful, and above the second none is.
_SCANT = 30
_AMPLE = 150
# In simulations, pooled intervals fell short where so large a lag met so low an effective count.
_LAG = 0.3
_SCARCE = 20


def is_starved(sums: Sums) -> BoolArray:
    """The arms that had little information, and much less than even allocation gives."""
    chances = sums.harmonic_chances
    effective = sums.effective_counts
    of_even = chances * sums.n_arms
    after_bandit = (effective < _AMPLE) & (of_even < 0.5 + 0.6 * _SCANT / (_SCANT + effective))
    if not after_bandit.any():  # the rule for other designs is stricter still
        return np.asarray(after_bandit)
    after_others = (effective < _SCANT) & (of_even < 0.3)

    # A fixed ratio or a balancing coin also lowers the count, but does not follow an arm's luck.
    are_known = ~np.isnan(sums.inverse).any(axis=-1)
    vary = (sums.arms.least_propensity < 0.99 * chances).any(axis=-1)
    are_uneven = sums.counts.min(axis=-1) < 0.9 * sums.counts.mean(axis=-1)
    is_bandit = are_known & vary & are_uneven
    return np.where(is_bandit[..., None], after_bandit, after_others)


def check_information(fitted: Fitted) -> None:
    totals = fitted.totals
    if fitted.covariance.pools_arms or fitted.covariance not in COVARIANCES.values():
        return
    if not totals.layout.populations:  # a subgroup is small by choice, and has its own guards
        _check_units(fitted, totals.overall, slice(None))
        return
    panels = np.arange(totals.layout.n_panels).reshape(totals.layout.shape)
    for population in range(totals.layout.n_populations):
        own = panels[..., population, 0]
        of_subgroups = (totals.sums[panel] for panel in own[0, 0])
        _check_units(fitted, reduce(add, of_subgroups), own.ravel())


def _check_units(fitted: Fitted, sums: Sums, panels: IntArray | slice) -> None:
    """For the terms that use these panels, whose units have these sums."""
    totals = fitted.totals
    independent = sums.n_groups == sums.counts.sum(axis=-1).max()
    if not independent or not (starved := is_starved(sums)).any():
        return
    uses_cell = fitted.fit.slopes.any(axis=-2)
    by_panel = uses_cell.reshape(*uses_cell.shape[:-1], -1, len(fitted.arms))
    used = by_panel[..., panels, :].any(axis=-2)
    if totals.layout.policies:
        used = used & np.any([panel.arms.highest > -np.inf for panel in totals.sums], axis=0)
    starved = starved & used & (sums.counts > 0)
    if times := np.count_nonzero(starved.any(axis=-1)):
        counts = sums.effective_counts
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


@np.errstate(all="ignore")
def check_lag(fitted: Fitted) -> None:
    """Pooling lends an arm the others' residuals, which are too small if its own lag more."""
    totals = fitted.totals
    if not (fitted.covariance.pools_arms and totals.shape.adjusted):
        return
    warned = np.zeros((), dtype=bool)  # each replication is warned of once
    for panel, (sums, arms) in enumerate(zip(totals.sums, totals.profiles, strict=True)):
        n = arms.count.sum(axis=-1)
        # The mean residual, in standard deviations. Predictions that keep up leave none.
        lag = np.abs((arms.count * arms.mean).sum(axis=-1)) / np.sqrt(n * arms.squares.sum(axis=-1))
        lags = (lag > _LAG) & (lag * np.sqrt(n) > 3)
        counts = sums.effective_counts
        cells = slice(panel * len(fitted.arms), (panel + 1) * len(fitted.arms))
        used = fitted.outcome_slopes[..., cells].any(axis=-2)
        scarce = (counts < _SCARCE) & (sums.harmonic_chances * len(fitted.arms) < 0.5) & used
        doubtful = np.atleast_2d(scarce & lags[..., None]) & ~warned[..., None]
        if doubtful.any():
            run, z = np.argwhere(doubtful)[0]
            warn(
                f"The outcomes drift away from their predictions, and arm {fitted.arms[z]!r} had "
                f"the information of only {np.atleast_2d(counts)[run, z]:.0f} units with which to "
                "follow them, so its intervals may be too short. Try "
                f"{spell('learner', 'tracking')} or the time as a covariate. In a new experiment, "
                "put a higher floor on the probabilities.",
                StarvedArmWarning,
                doubtful.any(axis=1).sum(),
            )
            warned = warned | doubtful.any(axis=1)
