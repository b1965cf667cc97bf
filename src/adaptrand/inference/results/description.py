"""What a result says about its data and method, apart from the estimates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptrand._typing import IntArray
from adaptrand._validation import Contrasts, spell
from adaptrand.designs import Traits
from adaptrand.inference.core import COVARIANCES, AnyCovariance, Sums, Totals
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

    def with_notes(self, *notes: str) -> "Description":
        """With more notes, for a manuscript's readers too."""
        reported = None if self.reported is None else (*self.reported, *notes)
        return replace(self, notes=(*self.notes, *notes), reported=reported)


def describe(
    estimator: str,
    arms: tuple[Hashable, ...],
    totals: Totals,
    covariance: AnyCovariance,
    *,
    dropped: IntArray | None,
    method: Sequence[str],
    backfilled: bool,
    exog_names: Sequence[str],
    traits: Traits | None = None,
    source: Log | None = None,
) -> Description:
    """``method`` has the model's own notes, and ``source`` is the whole log, if it was kept."""
    sums = totals.overall
    of_covariance = f"Covariance: {covariance.description}."
    losses = _describe_losses(totals, arms, dropped, source)
    of_units = [*losses, *_describe_subgroups(totals, source)]

    notes = [of_covariance, *method, *of_units, *totals.problems]
    if weightless := sums.n_rows - sums.counts.sum():
        notes.append(f"N leaves out {weightless} units of weight 0.")
    if sums.least_offered <= 1:
        arm = "open arm" if totals.layout.populations else "arm"
        notes.append(
            f"The smallest probability of any {arm}, assigned or not, is {sums.least_offered:.4g}."
        )
    if covariance in COVARIANCES.values() and not totals.layout.populations:
        notes += _cost_of_weights(sums, traits)

    reported = [of_covariance, *of_units]
    if covariates := dict.fromkeys(name.partition("[")[0] for name in exog_names):
        reported.insert(0, f"Adjusted for {', '.join(covariates)}.")

    population = "the units that have an outcome" if losses else "the units in the experiment"
    if totals.shape.weighted:
        population += ", weighted"
    if totals.layout.populations:
        population += "; for each term, those to which its arms were all open"
    return Description(
        estimator=estimator,
        outcome=", ".join(totals.layout.outcomes),
        arms=arms,
        arm_counts=tuple(sums.counts.tolist()),
        ngroups=sums.n_groups if totals.shape.grouped or covariance.across_groups else 1,
        cov_type=covariance.name,
        min_propensity=sums.rarest.propensity,
        population=population,
        notes=tuple(notes),
        backfilled=backfilled,
        layout=totals.layout,
        reported=tuple(reported),
    )


def _counts(totals: Totals) -> IntArray:
    """Outcomes x subgroups x arms, in a stream."""
    return _counts_by_population(totals)[:, :, 0]


def _counts_by_population(totals: Totals) -> IntArray:
    """Outcomes x subgroups x populations x arms. Denominators and policies add no units."""
    by_place = np.array([sums.counts for sums in totals.sums]).reshape(*totals.layout.shape, -1)
    return by_place[:, 0, :, :, 0]


def _gaps(totals: Totals, source: Log | None) -> IntArray:
    """Outcomes x arms: the units that were kept for other outcomes, and lack this one."""
    if source is None:
        return totals.overall.counts - _counts(totals).sum(axis=1)
    # Its panels may have left out more: a subgroup that could not be fitted, or some strata.
    table = source.y[:, None] if source.outcomes is None else source.outcomes
    is_gap = np.isnan(table[:, :: totals.layout.depth]) & (source.unit_weights() > 0)[:, None]
    return np.array([np.bincount(source.arm[rows], minlength=source.n_arms) for rows in is_gap.T])


def _describe_losses(
    totals: Totals, arms: tuple[Hashable, ...], dropped: IntArray | None, source: Log | None
) -> list[str]:
    """A line for each outcome that some units lack. The ``dropped`` lack them all."""
    outcomes = totals.layout.outcomes
    lines = []
    for name, lost in zip(outcomes, _gaps(totals, source), strict=True):
        if dropped is not None:
            lost = lost + dropped
        if lost.any():
            what = name if len(outcomes) > 1 else "an outcome"
            by_arm = ", ".join(f"{arm}: {n}" for arm, n in zip(arms, lost, strict=True))
            lines.append(
                f"Dropped {lost.sum()} units without {what} ({by_arm}). The estimate is unbiased "
                "only if treatment does not affect who has an outcome."
            )
    return lines


def _describe_subgroups(totals: Totals, source: Log | None) -> list[str]:
    layout = totals.layout
    if layout.by is None:
        return []
    if source is None:
        sizes = _counts(totals).sum(axis=2).max(axis=0)
    else:  # a subgroup that could not be fitted has its units all the same
        counted = source.subgroup_codes()[source.unit_weights() > 0]
        sizes = np.bincount(counted, minlength=len(layout.levels))
    listed = ", ".join(f"{level}: {n}" for level, n in zip(layout.levels, sizes, strict=True))
    return [f"Units by {layout.by}: {listed}."]


def count_concurrent(totals: Totals, terms: Contrasts, arms: tuple[Hashable, ...]) -> list[str]:
    """A line for each term, with the units to which its arms were all open."""
    counts = _counts_by_population(totals).reshape(-1, len(arms))
    lines = []
    for name, row in zip(terms.names, terms.matrix, strict=True):
        panels, used = row.reshape(counts.shape).nonzero()
        own = counts[panels[0]]
        by_arm = ", ".join(f"{arms[z]}: {own[z]}" for z in used)
        lines.append(f"Concurrent units for {name}: {own.sum()} ({by_arm}).")
    return lines


def _cost_of_weights(sums: Sums, traits: Traits | None) -> list[str]:
    """A line if the mean of 1 / e(z) is over a quarter above its value under even allocation."""
    if not sums.counts.all():
        return []
    cost = (1 / sums.harmonic_chances).sum() / sums.n_arms**2
    if cost <= 1.25:
        return []
    regression = f"FullSampleAdjustment with {spell('cov_type', 'HC2-BM')} is shorter"
    with_two_errors = sums.counts + 2 * np.sqrt(sums.counts)
    is_uneven = (with_two_errors < sums.counts.mean()).any()
    if traits is not None and traits.reads_history and not traits.reads_outcomes:
        remedy = f"This design reads no outcome, so {regression}."
    elif is_uneven or np.isnan(sums.inverse).any():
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
