"""The largest blocks that are taken on."""

import math
from collections.abc import Sequence

from adaptrand._validation import plain, require_room, spell
from adaptrand.designs._allocation import Counts, log10_assignments, n_assignments, spell_count
from adaptrand.designs._protocol import Step
from adaptrand.designs._rerandomization.block import table_bytes
from adaptrand.exceptions import BlockTooLargeError

MAX_ASSIGNMENTS = 150_000_000_000  # just above a 1:1 block of 40
MAX_TABLE_BYTES = 4 * 2**30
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


def check_enumerable(step: Step, roundings: Sequence[Counts]) -> None:
    size, width = step.features.shape
    total = sum(map(n_assignments, roundings))
    if total > MAX_ASSIGNMENTS:
        limit = f"{MAX_ASSIGNMENTS:.1e} assignments"
    elif size > MAX_UNITS:
        limit = f"{MAX_UNITS:,} units"
    elif table_bytes(roundings[0], width * (len(roundings[0]) - 1)) > MAX_TABLE_BYTES:
        limit = f"{MAX_TABLE_BYTES // 2**30} GB of tables, which {width} covariates exceed"
    else:
        return
    logs = [log10_assignments(counts) for counts in roundings]
    most = max(logs)
    count = spell_count(total, most + math.log10(sum(10 ** (each - most) for each in logs)))
    raise BlockTooLargeError(
        f"Block {plain(step.label)!r} has {size} units and {count} assignments; the limit on "
        f"exact enumeration is {limit}. Split it into smaller blocks with {spell('groups')}, or "
        f"pass {spell('candidates')} to choose among a random set of assignments."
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
