"""What a result says about its data and method, apart from the estimates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from adaptrand._typing import IntArray
from adaptrand._validation import spell
from adaptrand.designs import Traits
from adaptrand.inference.core import COVARIANCES, Covariance, Sums, Totals
from adaptrand.inference.data import Layout, Log
from adaptrand.learners import Learner


@dataclass(frozen=True)
class Description:
    """Units and groups of weight 0 are not counted."""

    estimator: str
    outcome: str
    arms: tuple[Hashable, ...]
    arm_counts: tuple[int, ...]
    ngroups: int
    cov_type: str
    min_propensity: float | None = None  # of the arms assigned
    population: str = "the units in the experiment"
    notes: tuple[str, ...] = ()
    backfilled: bool = False
    scored: bool = True  # the estimate is the plain mean of scores that the paper's theory covers
    layout: Layout = Layout()  # noqa: RUF009
    grouping: str = "Groups (T)"  # what ngroups counts
    #: The notes for a manuscript's readers, without the advice to its author. If unknown, all.
    reported: tuple[str, ...] | None = None


def describe(
    estimator: str,
    arms: tuple[Hashable, ...],
    totals: Totals,
    covariance: Covariance,
    dropped: IntArray | None,
    notes: Sequence[str],
    backfilled: bool,
    exog_names: Sequence[str],
    traits: Traits | None = None,
    source: Log | None = None,
) -> Description:
    """``source`` is the whole log, if it was kept."""
    sums, layout, population = totals.overall, totals.layout, "the units in the experiment"
    method, notes = notes, [f"Covariance: {covariance.description}."]
    by_panel = np.array([each.counts for each in totals.sums]).reshape(*layout.shape, -1)[
        :, 0, :, 0
    ]
    for name, counts in zip(layout.outcomes, by_panel, strict=True):
        lost = 0 * sums.counts if dropped is None else dropped
        if len(layout.outcomes) > 1 and not any(s.log.problem for s in totals.panels):
            lost = lost + sums.counts - counts.sum(axis=0)
        if lost.any():
            population = "the units that have an outcome"
            by_arm = ", ".join(f"{a}: {n}" for a, n in zip(arms, lost, strict=True))
            notes.append(
                f"Dropped {lost.sum()} units without {name if len(by_panel) > 1 else 'an outcome'} "
                f"({by_arm}). The estimate is unbiased only if treatment does not affect who has "
                "an outcome."
            )
    if layout.by is not None:
        totals_by_level = by_panel.sum(axis=2).max(axis=0)
        if source is not None:  # a subgroup that could not be fitted has its units all the same
            counted = source.weighted(np.ones(source.n_units)) > 0
            levels = pd.Index(layout.levels, tupleize_cols=False).get_indexer(source.subgroup)
            totals_by_level = np.bincount(levels[counted], minlength=len(layout.levels))
        sizes = zip(layout.levels, totals_by_level, strict=True)
        notes.append(f"Units by {layout.by}: {', '.join(f'{g}: {n}' for g, n in sizes)}.")
    reported, notes = tuple(notes), [notes[0], *method, *notes[1:]]
    notes += filter(None, dict.fromkeys(scores.log.problem for scores in totals.panels))
    if covariates := dict.fromkeys(name.partition("[")[0] for name in exog_names):
        reported = (f"Adjusted for {', '.join(covariates)}.", *reported)
    if weightless := sums.n_rows - sums.counts.sum():
        notes.append(f"N leaves out {weightless} units of weight 0.")
    if (least := sums.least_offered) <= 1:
        notes.append(f"The smallest probability of any arm, assigned or not, is {least:.4g}.")
    if covariance in COVARIANCES.values():
        notes += _cost_of_weights(sums, traits)
    ngroups = sums.n_groups if totals.shape.grouped or covariance.across_groups else 1
    data = (
        ", ".join(layout.outcomes),
        arms,
        tuple(sums.counts.tolist()),
        ngroups,
        covariance.name,
        sums.rarest[0],
    )
    population += ", weighted" * totals.shape.weighted
    return Description(
        estimator, *data, population, tuple(notes), backfilled, layout=layout, reported=reported
    )


def _cost_of_weights(sums: Sums, traits: Traits | None) -> list[str]:
    """A line if the mean of 1 / e(z) is over a quarter above its value under even allocation."""
    if not sums.counts.all():
        return []
    cost = (1 / sums.harmonic_chances).sum() / len(sums.counts) ** 2
    if cost <= 1.25:
        return []
    regression = f"FullSampleAdjustment with {spell('cov_type', 'HC2-BM')} is shorter"
    if traits is not None and traits.reads_history and not traits.reads_outcomes:
        remedy = f"This design reads no outcome, so {regression}."
    elif (sums.counts * (1 + 2 / np.sqrt(sums.counts)) < sums.counts.mean()).any() or np.isnan(
        sums.inverse
    ).any():
        remedy = "That is the price of unequal allocation, and only the design can lower it."
    elif traits is None:
        remedy = f"If the design balanced arms or covariates and read no outcome, {regression}."
    else:
        remedy = "Only the design can lower that, by probabilities nearer to even."
    return [f"Inverse weights cost {cost - 1:.0%} more variance than even allocation. {remedy}"]


def describe_predictions(learner: Learner | None, start: float | str) -> str:
    if learner is None:
        return "Predictions: as logged, assumed made before each assignment."
    first = "a back-filled start" if start == "backfill" else f"start={start}"
    return f"Predictions: {learner}, with {first}."
