"""Checks a stored experiment against a replay of its design."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._progress import ProgressBar
from adaptrand.designs import State
from adaptrand.experiment._history import Course, Record
from adaptrand.experiment._store import Unit
from adaptrand.experiment._turns import turn

_Problem = tuple[Any, str, Any, Any]
# Another processor may round a probability differently.
_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """Whether a stored experiment agrees with a replay of its design.

    :meth:`Experiment.verify` returns one. It is true if nothing disagrees.

    Attributes
    ----------
    n_units : int
        The number of stored units.
    mismatches : DataFrame
        A row for each disagreement: ``id`` (``None`` if it is not about one unit), ``field``,
        and its ``stored`` and ``replayed`` values.

    Examples
    --------
    >>> import adaptrand as ar
    >>> experiment = ar.Experiment.create(ar.designs.Efron())
    >>> plan = experiment.assign(["ann", "bob"])
    >>> experiment.verify().ok
    True
    """

    n_units: int
    mismatches: pd.DataFrame

    @property
    def ok(self) -> bool:
        """Whether every row agrees with the replay."""
        return bool(self.mismatches.empty)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.ok:
            return f"All {self.n_units} units agree with a replay of the design."
        return f"The record disagrees with a replay of the design:\n{self.mismatches}"


def verify(record: Record, course: Course, stored_state: State | None) -> Verification:
    problems: list[_Problem] = []
    try:
        # A child that was forked during the replay could inherit a lock on an import.
        with turn(object()), ProgressBar(len(record.events), "Verifying", "event") as bar:
            for event, size, pairs in record.replay(course):
                if size != event.size:
                    problems.append((None, f"rows of event {event.event}", size, event.size))
                for stored, again in pairs:
                    problems += _differences(stored, again, course.roster.arms)
                bar.update()
    except (ValueError, LookupError, TypeError) as error:
        problems.append((None, "replay", None, f"stopped: {error}"))
    else:
        events = {event.event for event in record.events}
        problems += [(u.id, "event", u.event, None) for u in record.units if u.event not in events]
        problems += [
            (None, f"event of the outcome at position {outcome.position}", outcome.event, None)
            for outcome in record.outcomes
            if outcome.event not in events
        ]
        problems += [
            (None, f"event of the change of arm {change.arm!r}", event, None)
            for event, change in record.changes.items()
            if event not in events
        ]
        if not problems and stored_state and not _same_state(stored_state, course.state):
            kept, found = (f"after {state.n_units} units" for state in (stored_state, course.state))
            problems.append((None, "the design's running totals", kept, found))
    columns = ["id", "field", "stored", "replayed"]
    return Verification(len(record.units), pd.DataFrame(problems, columns=columns, dtype=object))


def _close(first: Any, second: Any) -> bool:
    if np.shape(first) != np.shape(second):
        return False
    scale = np.abs(second).max(initial=0)
    return bool(np.allclose(first, second, rtol=0, atol=_TOLERANCE * scale, equal_nan=True))


def _differences(stored: Unit, again: Unit, arms: Sequence[Hashable]) -> Iterator[_Problem]:
    if stored.arm != again.arm:
        yield stored.id, "arm", dict(enumerate(arms)).get(stored.arm, stored.arm), arms[again.arm]
    for name in ("position", "group"):
        if getattr(stored, name) != getattr(again, name):
            yield stored.id, name, getattr(stored, name), getattr(again, name)
    # Equality is the usual case, and far quicker to test.
    if stored.probabilities != again.probabilities and not _close(
        stored.probabilities, again.probabilities
    ):
        yield stored.id, "probabilities", stored.probabilities, again.probabilities


def _same_state(stored: State, again: State) -> bool:
    if (stored.n_units, stored.vocabulary) != (again.n_units, again.vocabulary):
        return False
    if stored.inner and again.inner and not _same_state(stored.inner, again.inner):
        return False
    # Rounding errors, and the shared arrays' triangular factors, need not be reproducible.
    names = [name for name in again.paths if not name.endswith("_rounding")]
    return all(_close(stored.paths.get(name), again.paths[name]) for name in names)
