"""The largest blocks that are taken on."""

from collections.abc import Sequence
from decimal import Decimal

from adaptrand._input import plain
from adaptrand.designs._allocation import Counts, n_assignments
from adaptrand.designs._protocol import Step
from adaptrand.designs._rerandomization.block import table_bytes
from adaptrand.exceptions import BlockTooLargeError

MAX_ASSIGNMENTS = 150_000_000_000  # just above a 1:1 block of 40
MAX_TABLE_BYTES = 4 * 2**30
MAX_UNITS = 2000
MAX_CANDIDATE_CELLS = 200_000_000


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
    count = f"{total:,}" if total < 10**21 else f"{Decimal(total):.2e}"
    raise BlockTooLargeError(
        f"Block {plain(step.label)!r} has {size} units and {count} assignments; the limit on "
        f"exact enumeration is {limit}. Split it into smaller blocks with groups=, or pass "
        "candidates= to choose among a random set of assignments."
    )


def check_candidates(step: Step, listed: int) -> None:
    if listed * len(step.rows) > MAX_CANDIDATE_CELLS:
        raise BlockTooLargeError(
            f"Block {plain(step.label)!r} has {len(step.rows)} units and {listed:,} candidates; "
            f"the limit on their product is {MAX_CANDIDATE_CELLS:.0e}. Use fewer candidates, or "
            "smaller blocks."
        )
