"""Randomization tests of a sharp null, and the intervals that invert them."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from adaptrand._escape import notebook_html
from adaptrand._typing import Column, FloatArray, Seed, Table
from adaptrand._validation import (
    arm_codes,
    as_floats,
    as_series,
    number_in,
    require_choice,
    require_finite,
    suggest,
    whole_number,
)
from adaptrand.designs import Design, Runner
from adaptrand.exceptions import InputError, TooManyPathsError
from adaptrand.simulation._exact import MAX_PATHS
from adaptrand.simulation._null import ARM_MEANS, Null, Statistic
from adaptrand.simulation._population import Population, require_design, root_seed, without_clusters
from adaptrand.simulation._studentized import StudentizedNull, covariate_basis

_ALTERNATIVES = ["two-sided", "greater", "less"]
_MAX_LISTED_CELLS = 2**26
# A limit is infinite if the test accepts an effect this many standard errors away.
_FARTHEST = 2.0**24


@dataclass(frozen=True, eq=False)
class RandomizationTest:
    """The p-value from running a design again, as :func:`randomization_test` returns it.

    Attributes
    ----------
    statistic, pvalue : float
        The observed statistic, and the probability under the null of one as extreme.
    exact : bool
        Whether every path was listed. If not, the p-value is (1 + hits) / (1 + draws), which
        keeps the test's level.
    mc_error : float
        The Monte Carlo standard error of the p-value; 0 if it is exact.
    n_paths : int
        The number of paths listed or drawn.

    Examples
    --------
    >>> import adaptrand as ar
    >>> design = ar.designs.CompleteRandomization()
    >>> test = ar.randomization_test(design, [1, 2, 3, 7, 8, 9], [0, 0, 0, 1, 1, 1])
    >>> test.n_paths, round(test.pvalue, 12)
    (20, 0.1)
    """

    statistic: float
    pvalue: float
    exact: bool
    mc_error: float
    n_paths: int
    _null: Null = field(repr=False)

    def _repr_html_(self) -> str:
        rows = {"Statistic": f"{self.statistic:.4g}", "p-value": f"{self.pvalue:.4g}"}
        rows["Alternative"] = self._null.alternative
        if self.exact:
            rows["Paths listed (exact)"] = f"{self.n_paths:,}"
        else:
            rows["Monte Carlo error"] = f"{self.mc_error:.2g}"
            rows["Paths drawn"] = f"{self.n_paths:,}"
        body = "".join(f"<tr><th>{name}</th><td>{value}</td></tr>" for name, value in rows.items())
        return notebook_html(f"<table><caption>Randomization test</caption>{body}</table>")

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The least and greatest constant effect that the test does not reject; for two arms.

        A limit is infinite if the test is one-sided, or if the design has too few paths to
        reject at this level. The search covers a grid and then bisects its ends, so an
        accepted stretch narrower than the grid, far from the rest, can be missed.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        alpha, null = number_in(alpha, "alpha", "(0, 1)"), self._null
        if null.n_arms != 2:
            raise ValueError("conf_int needs two arms. With more, test given effects with effect=.")
        if np.ptp(null.arm) == 0:
            return -math.inf, math.inf
        centre, scale = null.search_start()
        scale = max(scale, 1e-9 * abs(centre)) or 1.0

        def accepts(effect: float) -> bool:
            return null.test(np.array([0, effect])).pvalue > alpha * (1 + 1e-12)

        tolerance = scale * (1e-9 if null.reuses_paths else 1e-3)
        low, high = (_limit(accepts, centre, side * scale, tolerance) for side in (-1, 1))
        if math.isnan(low) and math.isnan(high):
            raise ValueError(f"The test rejects every constant effect near {centre:.4g}.")
        # Otherwise a limit is NaN only if every accepted effect lies on the other side.
        if math.isnan(low):
            low = _near_limit(accepts, centre, high, scale, tolerance)
        elif math.isnan(high):
            high = _near_limit(accepts, centre, low, scale, tolerance)
        return low, high


def _limit(accepts: Callable[[float], bool], centre: float, step: float, tolerance: float) -> float:
    """The farthest accepted effect in one direction, or NaN if there is none."""
    multiples = [_FARTHEST, 4096, 256, 64, 32, 16, 12, 8, 6, 5, 4, 3, 2.5, 2, 1, 0]
    rejected = math.nan
    for multiple in multiples:
        effect = centre + multiple * step
        if accepts(effect):
            if math.isnan(rejected):
                return math.copysign(math.inf, step)
            return _bisect(accepts, effect, rejected, tolerance)
        rejected = effect
    return math.nan


def _near_limit(
    accepts: Callable[[float], bool], centre: float, far: float, scale: float, tolerance: float
) -> float:
    """The accepted effect nearest to a rejected centre, on the side of the ``far`` limit."""
    if not math.isfinite(far):
        far = centre + math.copysign(scale * _FARTHEST, far)
    return _bisect(accepts, far, centre, tolerance)


def _bisect(accepts: Callable[[float], bool], inside: float, outside: float, gap: float) -> float:
    for _ in range(max(0, math.ceil(math.log2(abs(outside - inside) / gap)))):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
    return inside


def _read_effects(effect: Any, arms: Sequence[Hashable]) -> FloatArray:
    if not isinstance(effect, Mapping):
        effect = dict.fromkeys(arms[1:], effect)
    for arm in effect:
        if arm not in arms:
            raise InputError(f"effect: {arm!r} is not an arm. {suggest(arm, arms)}", "effect")
    effects = np.array([number_in(effect.get(arm, 0), "effect", "(-inf, inf)") for arm in arms])
    return effects - effects[0]


def randomization_test(
    design: Design,
    endog: Column,
    arm: Column,
    exog: Table | None = None,
    *,
    groups: Column | None = None,
    effect: float | Mapping[Any, float] = 0,
    statistic: str | Statistic = "ipw",
    alternative: str = "two-sided",
    exact: bool | None = None,
    draws: int = 9999,
    max_paths: int = MAX_PATHS,
    rng: Seed = None,
    progress: bool | None = None,
) -> RandomizationTest:
    r"""Test that every unit has the same, given effect, by running the design again.

    The test keeps its level in any sample, a single rerandomized block included.

    Parameters
    ----------
    design : Design
        The design that assigned the arms.
    endog, arm : array_like
        The outcomes and the arms assigned, in order of assignment.
    exog : table, optional
        The covariates that the design was given, one row a unit.
    groups : column, optional
        The block of each unit, as the design was given it.
    effect : float or mapping
        The null: each other arm's effect against the first, or a mapping from arm to effect.
    statistic : {"ipw", "dim", "studentized", "adjusted"} or callable
        ``"ipw"`` is the IPW estimate for outcomes centred at their mean, and ``"dim"`` the
        difference in means; with more than two arms, the standard deviation of those arm means.
        ``"studentized"`` is Welch's t; with more arms, the root of the Wald statistic for equal
        means. ``"adjusted"`` is the same for the residuals of one least-squares fit of ``y`` on
        every column of ``exog``, whether or not the design uses it. A function takes arrays
        ``(y, arm, propensity)`` and returns a number. In each case, ``y`` has the null's effect
        taken out.
    alternative : {"two-sided", "greater", "less"}
        A two-sided test compares absolute values.
    exact : bool, optional
        Whether to list every path or to sample. By default, list them if there are few enough.
    draws : int
        The number of paths to sample.
    max_paths : int
        The most paths to list.
    rng : int or Generator, optional
        The source of randomness.
    progress : bool, optional
        Show a progress bar. By default, only if the run is long.

    Returns
    -------
    RandomizationTest

    Notes
    -----
    With :math:`T` the statistic, and :math:`P(a)` the design's chance of assignment :math:`a` under
    the null, the exact two-sided p-value is

    .. math::

        p = \sum_a P(a) \, 1\{|T(a)| \ge |T(\text{observed})|\}.

    Examples
    --------
    >>> import adaptrand as ar
    >>> design = ar.designs.CompleteRandomization()
    >>> test = ar.randomization_test(design, [1, 2, 3, 7, 8, 9], [0, 0, 0, 1, 1, 1])
    >>> round(test.pvalue, 12), test.exact
    (0.1, True)
    """
    require_design(design)
    require_choice(alternative, "alternative", _ALTERNATIVES)
    if not callable(statistic):
        require_choice(statistic, "statistic", [*ARM_MEANS, "studentized", "adjusted"])
        if len(design.arms) > 2 and alternative != "two-sided":
            raise InputError(
                "With more than two arms, a one-sided test needs your own statistic.", "alternative"
            )
    effects = _read_effects(effect, design.arms)
    runner = Runner(design)
    units = runner.read_units(exog, groups, arm=arm, endog=endog)
    index = units.covariates.index
    y = as_floats(as_series(endog, "endog"), "endog", index)
    require_finite(y, "endog", index, "The design is run again on every unit, so each needs one.")
    codes = arm_codes(arm, design.arms, index)
    marginals = design.propensities(arm, exog, groups=groups, endog=endog).to_numpy()

    table = np.repeat(y[:, None], len(design.arms), axis=1)
    max_paths = whole_number(max_paths, "max_paths")
    make_null: Callable[..., Null] = Null
    if statistic == "studentized":
        make_null = partial(StudentizedNull, basis=np.empty((len(y), 0)))
    elif statistic == "adjusted":
        make_null = partial(
            StudentizedNull, basis=covariate_basis(without_clusters(design, exog), index, y, codes)
        )
    null = make_null(
        Population(design, runner.redrawn(units), table, None),
        codes,
        marginals[np.arange(len(y)), codes],
        statistic,
        alternative,
        max_paths if exact else min(max_paths, _MAX_LISTED_CELLS // table.size or 1),
        whole_number(draws, "draws"),
        seed=root_seed(rng) if exact is False else None,
        progress=progress,
    )
    try:
        verdict = null.test(effects)
    except TooManyPathsError:
        if exact:
            raise
        null.seed = root_seed(rng)
        verdict = null.test(effects)
    listed, p = null.seed is None, verdict.pvalue
    error = 0.0 if listed else math.sqrt(p * (1 - p) / null.n_paths)
    return RandomizationTest(verdict.statistic, p, listed, error, null.n_paths, null)
