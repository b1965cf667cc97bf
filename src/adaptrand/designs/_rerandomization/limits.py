"""The largest blocks that are taken on."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._validation import plain, require_room, spell
from adaptrand.designs._allocation import Counts, log10_assignments, n_assignments, spell_count
from adaptrand.designs._protocol import Step
from adaptrand.designs._rerandomization.acceptance import Rule
from adaptrand.designs._rerandomization.block import halves, table_bytes
from adaptrand.designs._rerandomization.candidate_costs import MAX_CANDIDATE_CELLS, Workload
from adaptrand.exceptions import BlockTooLargeError

# Up to this many assignments, which is just above a 1:1 block of 40, any rule is taken on.
ALWAYS_TAKEN = 150_000_000_000
MAX_SECONDS = 1800  # of one core, as estimated
MAX_TABLE_BYTES = 4 * 2**30
# Seconds to put an assignment of half a block in its table, and to cross a pair in a dimension.
_PER_ENTRY, _PER_PAIR = 3e-7, 7e-11
# Seconds to count, in one accepted candidate, whether two units are both in one arm.
_PER_COUNTED_PAIR = 2e-11
MAX_UNITS = 2000
MAX_CANDIDATES = 200_000_000  # their scores take about 4 GB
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
    n_contrasts = len(counts) - 1
    dim = max(int(rank), 1) * n_contrasts
    splits = halves(counts)
    entries = sum(each.rows + each.columns for each in splits)
    building = _PER_ENTRY * (1 + dim / 20) * entries

    # Tied assignments are crossed once.
    distinct = _most_distinct_sums(x, n_contrasts)
    points = [(min(each.rows, distinct), min(each.columns, distinct)) for each in splits]
    pairs = sum(rows * columns for rows, columns in points)
    # The imbalance is about chi-squared, and pairs within a leaf's width of the cut are crossed.
    largest_table = max(map(max, points))
    leaf_width = 2 * math.sqrt(dim) * (16 / largest_table) ** (1 / dim)
    cut = chi2.ppf(rule.best / n_assignments(counts), dim) if rule.best else rule.threshold
    inner = max(math.sqrt(cut) - leaf_width, 0)
    outer = math.sqrt(cut) + leaf_width
    share_crossed = chi2.cdf(outer**2, dim) - chi2.cdf(inner**2, dim)
    crossing = _PER_PAIR * (dim + 5) * share_crossed * pairs
    passes = 2.5 if rule.best else 1  # a threshold needs no search for its cut
    return float(building + crossing) * passes


def _most_distinct_sums(x: FloatArray, n_contrasts: int) -> float:
    """Roughly how many sums half of a block can have: few if its covariates are whole numbers."""
    if not (x == x.round()).all():
        return math.inf
    values_by_column = np.abs(x).sum(axis=0) / 2 + 1
    return math.exp(min(np.log(values_by_column).sum() * n_contrasts, 100))


def check_enumerable(step: Step, roundings: Sequence[Counts], rule: Callable[[int], Rule]) -> None:
    size, width = step.features.shape
    total = sum(map(n_assignments, roundings))
    dim = width * (len(roundings[0]) - 1)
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
    log_total = most + math.log10(sum(10 ** (each - most) for each in logs))
    count = spell_count(total, log_total)
    raise BlockTooLargeError(
        f"Block {plain(step.label)!r} has {size} units and {count} assignments; exact enumeration "
        f"{problem}.{stricter} Split it into smaller blocks with {spell('groups')}, or pass "
        f"{spell('candidates')} to choose among a random set of assignments."
    )


def _bytes(counts: Counts, dim: int) -> int:
    """One split's tables, and a count for every assignment of each half."""
    splits = halves(counts)
    entries = sum(each.rows + each.columns for each in splits)
    return max(table_bytes(each, dim) for each in splits) + 4 * entries


def check_candidates(
    step: Step, counts: Counts, listed: int, by_function: bool, n_roundings: int
) -> None:
    """Refuse one rounding's ``listed`` assignments, in a block that scores ``n_roundings``."""
    units, n_arms = len(step.rows), len(counts)
    width = min(step.features.shape[1], int(step.rows[-1]) + 1)
    work = Workload(listed, units, n_arms, max(width, 1) * (n_arms - 1))
    scoring = f"Scoring {_spell(listed)} candidates over {n_arms:,} arms and {width:,} columns"
    remedy = "Use fewer candidates or covariates."
    # A function reads a list, and a block with no more assignments than candidates lists them all.
    needs_list = by_function or listed == n_assignments(counts)
    if listed * units <= MAX_CANDIDATE_CELLS:
        if needs_list:
            require_room(listed * width * (n_arms - 1), scoring, remedy)
        return

    if needs_list:
        why = "a function as the metric" if by_function else "a block with no other assignments"
        problem = f"for {why}, the limit on their product is {MAX_CANDIDATE_CELLS:.0e}"
    elif listed > MAX_CANDIDATES:
        problem = f"the limit is {MAX_CANDIDATES:.0e} candidates"
    elif (seconds := n_roundings * work.transform_seconds(n_laws=1, best=listed)) > MAX_SECONDS:
        problem = (
            f"with {width:,} columns of covariates they would take about {seconds / 60:,.0f} "
            f"minutes of one core, and the limit is {MAX_SECONDS // 60}"
        )
    else:
        require_room(work.transform_bytes() // 8, scoring, remedy)
        return
    raise BlockTooLargeError(
        f"Block {plain(step.label)!r} has {units} units and {_spell(listed)} candidates; "
        f"{problem}. Use fewer candidates, by setting {spell('candidates')}, or smaller blocks."
    )


def check_pair_table(step: Step, n_arms: int) -> None:
    units = len(step.rows)
    require_room(
        8 * n_arms * units**2,
        f"Checking the pairs of {units:,} units",
        f"Check a sample of a few thousand, or split the block with {spell('groups')}. "
        "Assigning the whole block needs no table of pairs.",
    )


def check_pair_counting(step: Step, n_arms: int, n_accepted: int) -> None:
    """Refuse to count the pairs in more accepted candidates than there is time for."""
    units = len(step.rows)
    seconds = _PER_COUNTED_PAIR * n_accepted * n_arms * units**2
    if n_accepted * units > MAX_CANDIDATE_CELLS and seconds > MAX_SECONDS:
        raise BlockTooLargeError(
            f"Checking the pairs of {units:,} units in {n_accepted:,} accepted candidates would "
            f"take about {seconds / 60:,.0f} minutes of one core, and the limit is "
            f"{MAX_SECONDS // 60}. Check a sample of the units, or accept fewer candidates."
        )


def _spell(count: int) -> str:
    return spell_count(count, math.log10(count))
