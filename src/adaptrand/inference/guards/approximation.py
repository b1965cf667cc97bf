"""Estimates whose law is too far from the normal or t that their intervals assume.

By an Edgeworth expansion (Hall 1992), a 95% interval misses more often than it says by about

    0.277 (1 / nu - 1 / df) + 0.247 g^2,

where the variance estimate has nu degrees of freedom, the interval assumes df, and the estimate has
skewness g. Neither nu nor g is taken from one arm's own outcomes: those look best in just the runs
that miss.
"""

from dataclasses import replace

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._validation import spell
from adaptrand._warn import warn
from adaptrand.exceptions import FewDegreesWarning, SkewedOutcomeWarning
from adaptrand.inference.core import Noise, Profile, contrast_df, matvec, pooling_weight
from adaptrand.inference.data import Log
from adaptrand.inference.guards.fitted import Fitted
from adaptrand.inference.guards.precision import has_extreme_weight, has_few_groups

_COST_OF_DEGREES = 0.277
_COST_OF_SKEWNESS = 0.247
_TOLERATED = 0.015
_ROUNDING = 1e-14  # of an outcome
# The covariances whose degrees of freedom allow for small arms and uneven weights.
_CAREFUL = ("HC2-BM", "CR2-IK", "hybrid")


@np.errstate(all="ignore")  # a term that has no interval gives NaN, and no warning
def check_approximation(fitted: Fitted) -> None:
    degrees = _degrees(fitted)
    skewness = _skewness(fitted)
    assumed = _assumed_degrees(fitted, degrees)
    of_degrees = _COST_OF_DEGREES * np.fmax(1 / degrees - 1 / assumed, 0)
    of_skewness = _COST_OF_SKEWNESS * np.fmax(skewness**2, 0)
    doubtful = (of_degrees + of_skewness > _TOLERATED) & (fitted.fit.terms.variances > 0)
    if not doubtful.any():
        return
    doubtful &= ~has_extreme_weight(fitted)[..., None]  # another guard names that
    doubtful = np.atleast_2d(doubtful)
    names = fitted.fit.contrasts.names
    skewed = doubtful & (of_skewness > of_degrees)
    if skewed.any():
        _, term = np.argwhere(skewed)[0]
        warn(
            f"The outcome is skewed, or its events are rare, and {names[term]!r} rests on too few "
            "units for that, so its interval may miss more often than it says. More units in the "
            "smallest arm would mend it, as would an outcome that is capped or on a log scale. A "
            "randomization test holds in any sample.",
            SkewedOutcomeWarning,
            skewed.any(axis=1).sum(),
        )
    unsteady = doubtful & ~skewed
    if unsteady.any():
        run, term = np.argwhere(unsteady)[0]
        count = np.broadcast_to(degrees, doubtful.shape)[run, term]
        warn(
            f"The variance of {names[term]!r} has about {count:.3g} degrees of freedom, since "
            "an arm is small or some units or groups weigh much more than others. Its interval "
            f"assumes more, and is too short. {_remedy(fitted)}",
            FewDegreesWarning,
            unsteady.any(axis=1).sum(),
        )


def _degrees(fitted: Fitted) -> FloatArray:
    """nu = (sum c^2 expected)^2 / sum c^4 spread, over the cells, by Satterthwaite's rule."""
    totals = fitted.totals
    squares = fitted.outcome_slopes**2
    noise = totals.noise(fitted.covariance)
    if noise is not None:
        # That noise is of means, and the slopes are in totals.
        weights = fitted.for_each_cell([sums.weight for sums in totals.sums])
        squares = squares * weights**2
    elif totals.shape.grouped and fitted.covariance.across_groups:
        noise = _noise_of_groups(fitted)
    else:
        noise = _noise_of_units(fitted)
    return matvec(squares, noise.expected) ** 2 / matvec(squares**2, noise.spread)


def _noise_of_units(fitted: Fitted) -> Noise:
    """Each arm loses a degree of freedom to its mean, or to its mean in each group."""
    arms = fitted.profile
    means: FloatArray | int = 1
    if fitted.totals.shape.grouped:
        means = fitted.for_each_cell([sums.n_groups for sums in fitted.totals.sums])
    return Noise(arms.v2, arms.v4 * arms.count / np.maximum(arms.count - means, 1))


def _noise_of_groups(fitted: Fitted) -> Noise:
    """Groups that lie in one arm are clusters, whose units are taken to move together.

    Blocks that hold every arm need no check: their errors are symmetric, and for those t stays
    valid under unequal variances (Ibragimov and Mueller 2010). A stream does not keep its groups.
    """
    logs = [scores.given for scores in fitted.totals.panels]
    units = fitted.profile
    are_clusters = np.asarray(bool(logs))
    for log in logs:
        if log.n_groups > 1:
            are_clusters = are_clusters & ~log.has_mixed_groups()
    if not are_clusters.any():
        return Noise(units.v2, 0 * units.v4)
    arms = Profile.side_by_side([Profile.of(_one_row_each(log)) for log in logs])
    spread = arms.v4 * arms.count / np.maximum(arms.count - 1, 1)
    return Noise(arms.v2, np.where(are_clusters[..., None], spread, 0))


def _one_row_each(log: Log) -> Log:
    """A row for each group, with the group's weight."""
    firsts = log.select(log.group_starts[:-1], slice(None), np.arange(log.n_groups + 1))
    return replace(firsts, weights=log.group_weights())


def _assumed_degrees(fitted: Fitted, degrees: FloatArray) -> FloatArray:
    """Or ``degrees`` itself, where they need no check."""
    estimate = fitted.fit.estimate
    if fitted.covariance.pools_arms:  # a small arm's variance rests on all the units
        return degrees
    if not fitted.use_t:
        return np.where(has_few_groups(fitted)[..., None], degrees, np.inf)
    is_welch = estimate.arm_df is not None and not np.isnan(estimate.arm_df).any()
    is_plain_welch = is_welch and not fitted.totals.shape.weighted
    is_careful = fitted.covariance.name in _CAREFUL
    if fitted.covariance.name == "hybrid":  # but not for policies, or a panel with no small stratum
        is_careful = is_welch
    if is_careful or is_plain_welch:
        return degrees
    return contrast_df(estimate, fitted.fit.contrasts.matrix)


def _skewness(fitted: Fitted) -> FloatArray:
    """g = gamma sum a^3 / (sum a^2)^(3/2), for the units' loads a and their errors' skewness."""
    arms = fitted.profile
    gamma = _skewness_of_errors(fitted)
    if not gamma.any():
        return np.zeros(fitted.fit.terms.variances.shape)
    if fitted.covariance.pools_arms:
        # Skew does harm only as far as an arm's variance follows its own luck.
        gamma = gamma * (1 - pooling_weight(arms.v2 / arms.target.clip(1e-300) ** 2))
    return fitted.through_slopes(gamma * arms.v3, 3) / fitted.through_slopes(arms.v2, 2) ** 1.5


def _skewness_of_errors(fitted: Fitted) -> FloatArray:
    """For each cell, that of its outcome's residuals in all arms and subgroups.

    Chance alone gives n normal residuals a squared skewness of 6 / n, so thrice that is taken off.
    """
    arms = fitted.profile
    n_columns = fitted.totals.layout.n_columns

    def by_column(values: FloatArray) -> FloatArray:
        return values.reshape(*values.shape[:-1], n_columns, -1).sum(axis=-1)

    # A unit counts once for each policy that would have given it its arm, which does no harm.
    count = by_column(arms.count)
    squares = by_column(arms.squares)
    cubes = by_column(arms.cubes)
    gamma = cubes / count / (squares / count) ** 1.5
    excess = gamma**2 - 3 * 6 / count
    is_skewed = np.isfinite(gamma) & (excess > 0)
    if is_skewed.any():  # in pairs the fit leaves only rounding errors, which have any skewness
        sizes = np.where(arms.count > 0, np.maximum(arms.highest, -arms.lowest), 0)
        is_skewed &= squares > by_column(arms.count * (_ROUNDING * sizes) ** 2)
    beyond_chance = np.where(is_skewed, np.sign(gamma) * np.sqrt(excess), 0)
    return beyond_chance.repeat(arms.count.shape[-1] // n_columns, axis=-1)


def _remedy(fitted: Fitted) -> str:
    for name in _CAREFUL:
        if name in fitted.offered and name != fitted.covariance.name:
            return f"Pass {spell('cov_type', name)} with {spell('use_t', True)}."
    if fitted.totals.shape.grouped and "pooled" in fitted.offered:
        return (
            f"If units were drawn independently, leave out {spell('groups')}. If every cluster had "
            f"the same chances, use DifferenceInMeans or FullSampleAdjustment with "
            f"{spell('clusters')}, {spell('cov_type', 'CR2-IK')} and {spell('use_t', True)}."
        )
    if "pooled" in fitted.offered:
        return (
            f"Pass {spell('cov_type', 'pooled')} or, if every unit had the same chances, use "
            f"DifferenceInMeans or FullSampleAdjustment with {spell('use_t', True)}."
        )
    if not fitted.use_t:
        return f"Pass {spell('use_t', True)}."
    return "A randomization test holds in any sample."
