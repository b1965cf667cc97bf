"""The largest blocks that are taken on."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from adaptrand._validation import plain, require_room, spell
from adaptrand.designs._allocation import Counts, log10_assignments, n_assignments, spell_count
from adaptrand.designs._protocol import Step
from adaptrand.designs._rerandomization.acceptance import Rule
from adaptrand.designs._rerandomization.block import halves, table_bytes
from adaptrand.exceptions import BlockTooLargeError

# Up to this many assignments, which is just above a 1:1 block of 40, any rule is taken on.
ALWAYS_TAKEN = 150_000_000_000
MAX_SECONDS = 1800  # of one core, as estimated
MAX_TABLE_BYTES = 4 * 2**30
# Seconds to put an assignment of half a block in its table, and to cross a pair in a dimension.
_PER_ENTRY, _PER_PAIR = 3e-7, 7e-11
MAX_UNITS = 2000
MAX_CANDIDATE_CELLS = 200_000_000
MAX_CONTRAST_CELLS = 100_000_000


def check_arms(step: Step, roundings: Sequence[Counts]) -> None:
    """Each rounding has its own contrasts between the arms, for every unit and covariate."""
    (size, width), n_arms = step.features.shape, len(roundings[0])
    if len(roundings) * n_arms**2 > MAX_CONTRAST_CELLS:
        raise BlockTooLargeError(
            f"Block {plain(step.label)!r} can round the counts of {n_arms:,} arms in "
            f"{len(roundings):,} ways, too many to balance. Use fewer arms, or a block size that "
            "the allocation ratio divides."
        )
    require_room(
        size * n_arms * (n_arms - 1) * min(width, int(step.rows[-1]) + 1),
        f"Balancing {size:,} units over {n_arms:,} arms and {width:,} columns",
        "Use fewer arms or covariates, or smaller blocks.",
    )


def _seconds(step: Step, counts: Counts, rule: Rule) -> float:
    """To build the tables, and cross the leaves that lie near enough to the cut to straddle it."""
    from scipy.stats import chi2

    x = step.features - step.features[0]
    rank = np.linalg.matrix_rank(x / np.abs(x).max(axis=0).clip(1e-300))
    dim, size, splits = max(int(rank), 1) * (len(counts) - 1), n_assignments(counts), halves(counts)
    # Whole numbers have few distinct sums, and tied assignments are crossed once.
    spans = np.log(np.abs(x).sum(axis=0) / 2 + 1).sum() * (len(counts) - 1)
    distinct = math.exp(min(spans, 100)) if (x == x.round()).all() else math.inf
    points = [(min(each.rows, distinct), min(each.columns, distinct)) for each in splits]
    leaf = 2 * math.sqrt(dim) * (16 / max(map(max, points))) ** (1 / dim)
    radius = math.sqrt(chi2.ppf(rule.best / size, dim) if rule.best else rule.threshold)
    crossed = chi2.cdf((radius + leaf) ** 2, dim) - chi2.cdf(max(radius - leaf, 0) ** 2, dim)
    building = _PER_ENTRY * (1 + dim / 20) * sum(each.rows + each.columns for each in splits)
    crossing = _PER_PAIR * (dim + 5) * crossed * sum(rows * columns for rows, columns in points)
    return float(building + crossing) * (2.5 if rule.best else 1)


def check_enumerable(step: Step, roundings: Sequence[Counts], rule: Callable[[int], Rule]) -> None:
    size, width = step.features.shape
    total, dim = sum(map(n_assignments, roundings)), width * (len(roundings[0]) - 1)
    stricter = ""
    if total > 2**53:
        problem = f"is beyond the {2**53:.0e} that can be counted"
    elif size > MAX_UNITS:
        problem = f"takes at most {MAX_UNITS:,} units"
    elif (memory := _bytes(roundings[0], dim)) > MAX_TABLE_BYTES:
        limit = MAX_TABLE_BYTES // 2**30
        problem = (
            f"would need {memory / 2**30:,.1f} GB for {width} covariates, and the limit is {limit}"
        )
    elif total <= ALWAYS_TAKEN:
        return
    else:
        seconds = sum(_seconds(step, counts, rule(n_assignments(counts))) for counts in roundings)
        if seconds <= MAX_SECONDS:
            return
        minutes, limit = seconds / 60, MAX_SECONDS // 60
        problem = f"would take about {minutes:,.0f} minutes of one core, and the limit is {limit}"
        stricter = (
            f" A stricter rule, such as {spell('best', 1000)}, or fewer covariates take less."
        )
    logs = [log10_assignments(counts) for counts in roundings]
    most = max(logs)
    count = spell_count(total, most + math.log10(sum(10 ** (each - most) for each in logs)))
    raise BlockTooLargeError(
        f"Block {plain(step.label)!r} has {size} units and {count} assignments; exact enumeration "
        f"{problem}.{stricter} Split it into smaller blocks with {spell('groups')}, or pass "
        f"{spell('candidates')} to choose among a random set of assignments."
    )


def _bytes(counts: Counts, dim: int) -> int:
    """One split's tables, and a count for every assignment of each half."""
    splits = halves(counts)
    return max(table_bytes(each, dim) for each in splits) + 4 * sum(
        s.rows + s.columns for s in splits
    )


def check_candidates(step: Step, listed: int, n_arms: int) -> None:
    if listed * len(step.rows) > MAX_CANDIDATE_CELLS:
        raise BlockTooLargeError(
            f"Block {plain(step.label)!r} has {len(step.rows)} units and "
            f"{spell_count(listed, math.log10(listed))} candidates; "
            f"the limit on their product is {MAX_CANDIDATE_CELLS:.0e}. Use fewer candidates, by "
            f"setting {spell('candidates')}, or smaller blocks."
        )
    width = min(step.features.shape[1], int(step.rows[-1]) + 1)
    require_room(
        listed * width * (n_arms - 1),
        f"Scoring {listed:,} candidates over {n_arms:,} arms and {width:,} columns",
        "Use fewer candidates or covariates.",
    )
