"""Limits on sizes. They are checked from counts, before anything of that size is allocated."""

import os
import sys

MAX_ARMS = 5000
#: Columns that one covariate's levels, or all covariates together, may expand to.
MAX_COLUMNS = 10_000
# Tables smaller than this are never worth asking the system about.
_SMALL_CELLS = 2**22


def _memory() -> float:
    """The bytes that this process may use, or infinity where the system does not say."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return installed if cap == resource.RLIM_INFINITY else min(installed, cap)


def require_room(cells: int, what: str, remedy: str) -> None:
    """Refuse work that holds this many 8-byte numbers at once, if they cannot fit in memory."""
    # The rest is for the interpreter, the libraries and the user's own data.
    if cells > _SMALL_CELLS and 8 * cells > 0.75 * (memory := _memory()):
        raise ValueError(
            f"{what} would need about {8 * cells / 1e9:,.1f} GB, and this process may use "
            f"{memory / 1e9:,.1f} GB in all. {remedy}"
        )
