"""The threads that run the enumeration kernel."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from adaptrand._validation import whole_number

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_cap: int | None = None


def set_num_threads(n: int | None) -> None:
    """Cap the threads that enumerate a block. Results do not depend on their number.

    Parameters
    ----------
    n : int or None
        ``None`` restores the default: ``OMP_NUM_THREADS`` if it is set, as it is in joblib's
        workers, and otherwise every core that the process may use.

    Examples
    --------
    >>> import adaptrand as ar
    >>> ar.set_num_threads(1)
    >>> ar.get_num_threads()
    1
    >>> ar.set_num_threads(None)
    """
    global _cap
    _cap = None if n is None else whole_number(n, "n")


def get_num_threads() -> int:
    """The number of threads that enumerate a rerandomized block.

    Examples
    --------
    >>> import adaptrand as ar
    >>> ar.get_num_threads() >= 1
    True
    """
    if _cap is not None:
        return _cap
    if (shared := os.environ.get("OMP_NUM_THREADS", "")).isdigit() and int(shared):
        return int(shared)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    function: Callable[[_Task], _Result], tasks: Sequence[_Task], n_threads: int
) -> Iterator[_Result]:
    """Like ``map``. The caller's thread only waits, so it answers Ctrl-C at once."""
    pool = ThreadPoolExecutor(n_threads)
    try:
        futures = [pool.submit(function, task) for task in tasks][::-1]
        while futures:
            # A wait without a timeout cannot be interrupted on Windows.
            if wait(futures[-1:], timeout=0.2).done:
                yield futures.pop().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
