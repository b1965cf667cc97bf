"""Threads take turns with an experiment, and a fork waits until no call is under way.

SQLite keeps its table of locks in the process's memory, so a child that is forked during a
transaction would wait for ever on a lock that nobody holds.
"""

# Hooks run in reverse order of registration. A call may need the locks that these two modules
# take before a fork, so their hooks must run after the wait.
import concurrent.futures.thread  # noqa: F401
import logging  # noqa: F401
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

from adaptrand.exceptions import ExperimentFileError


class _Turns:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._users: dict[Hashable, int] = {}
        self._forking: set[int] = set()
        self._inherited: set[Hashable] = set()

    @contextmanager
    def take(self, resource: Hashable) -> Iterator[None]:
        """Have ``resource`` to this thread alone, and hold back other threads' forks."""
        if resource in self._inherited:
            raise ExperimentFileError(
                "This process was forked from inside a call on the experiment, and cannot use it. "
                "Start the process before or after the call, or with the 'spawn' method."
            )
        me = threading.get_ident()

        def is_free() -> bool:
            # A thread that a fork is waiting for must be able to finish.
            may_start = not self._forking or me in self._users.values()
            return may_start and resource not in self._users

        try:
            with self._changed:
                self._wait_until(is_free)
                self._users[resource] = me
            yield
        finally:
            with self._changed:
                if self._users.get(resource) == me:
                    del self._users[resource]
                self._changed.notify_all()

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        # A wait without a timeout cannot be interrupted on Windows.
        while not condition():
            self._changed.wait(timeout=0.2)

    def before_fork(self) -> None:
        with self._changed:
            self._forking.add(threading.get_ident())
            self._changed.notify_all()
            self._wait_until(lambda: self._forking.issuperset(self._users.values()))

    def in_parent(self) -> None:
        with self._changed:
            self._forking.discard(threading.get_ident())
            self._changed.notify_all()

    def in_child(self) -> None:
        self._inherited.update(self._users)
        self._changed, self._users, self._forking = threading.Condition(), {}, set()


_TURNS = _Turns()
turn = _TURNS.take
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_TURNS.before_fork, after_in_parent=_TURNS.in_parent, after_in_child=_TURNS.in_child
    )
