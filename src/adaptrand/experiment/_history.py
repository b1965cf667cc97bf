"""Carries a design through an experiment's events, live or in a replay."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand.designs import Design, Runner, State, Uniforms, Units
from adaptrand.experiment._roster import Roster
from adaptrand.experiment._store import Change, Event, Outcome, Tables, Unit
from adaptrand.experiment._units import Types, covariate_frame


class _Hashed(Uniforms):
    """A hash, so that past draws do not reveal later ones and no library can change them."""

    def __init__(self, seed: bytes, state: State) -> None:
        self._seed, self._state, self._calls = seed, state, Counter[int]()

    def _numbers(self, keys: Iterable[tuple[int, int, int]]) -> FloatArray:
        digests = (
            hashlib.shake_256(self._seed + f"{at}:{call}".encode()).digest(8 * k)
            for at, call, k in keys
        )
        return ((np.frombuffer(b"".join(digests), dtype=">u8") >> np.uint64(11)) / 2.0**53)[None]

    def __call__(self, k: int) -> FloatArray:
        self._calls[at := self._state.n_drawn] += 1
        return self._numbers([(at, self._calls[at], k)])

    def for_steps(self, counts: IntArray, sizes: IntArray) -> FloatArray:
        starts = self._state.n_drawn + sizes.cumsum() - sizes
        return self._numbers(
            (at, 1, k) for at, k in zip(starts.tolist(), counts.tolist(), strict=True)
        )


@dataclass
class Course:
    """A design with its seed, at some point in the experiment."""

    roster: Roster
    seed: bytes
    types: Types
    state: State

    @property
    def design(self) -> Design:
        """For the arms that are open. Its state counts those alone."""
        return self.roster.design

    def change(self, change: Change) -> None:
        before = self.roster.open
        self.roster = self.roster.after(change)
        places = [before.index(z) if z in before else None for z in self.roster.open]
        Runner(self.design).carry_over(self.state, places)

    def _units(self, records: Sequence[dict[str, Any]], ids: Sequence[str | int]) -> Units:
        frame = covariate_frame(records, self.types, pd.Index(ids, dtype=object))
        exog = frame if self.types else None
        return Runner(self.design).stored_units(exog, id=frame.index.to_series())

    def assign(
        self,
        event: int,
        ids: Sequence[str | int],
        records: Sequence[dict[str, Any]],
        stored: Sequence[Unit] = (),
    ) -> list[Unit]:
        """Draw these units. In a replay, ``stored`` is what was drawn at the time."""
        state = self.state
        first = state.n_units
        units = self._units(records, ids)
        offered = self.roster.open
        recorded = [[chance for chance in unit.probabilities if chance != 0] for unit in stored]
        run = Runner(self.design).assign(state, units, _Hashed(self.seed, state), recorded=recorded)
        positions = range(first, state.n_units)
        groups = positions if run.group is None else run.group[0].tolist()
        arms = np.take(offered, run.arm[0]).tolist()
        laws = np.zeros((len(ids), len(self.roster.arms)))
        laws[:, offered] = run.marginals[0]
        events = [event] * len(ids)
        rows = zip(positions, events, ids, records, groups, arms, laws.tolist(), strict=True)
        return [Unit(*row) for row in rows]

    def learn(
        self, units: Sequence[Unit], y: Sequence[float | None], previous: Sequence[float | None]
    ) -> None:
        if not self.design.traits.reads_outcomes:
            return
        # In order of assignment, so that the sums round the same way in a replay.
        order = np.argsort([unit.position for unit in units]).tolist()
        order = [i for i in order if self.roster.teaches(units[i].arm, units[i].position)]
        if not order:
            return
        units = [units[i] for i in order]
        Runner(self.design).learn(
            self.state,
            self._units([u.covariates for u in units], [u.id for u in units]),
            np.array([unit.position for unit in units]),
            np.searchsorted(self.roster.open, [[unit.arm for unit in units]]),
            np.array([y], dtype=float)[:, order],
            np.array([previous], dtype=float)[:, order],
        )


@dataclass
class Record:
    """Everything that an experiment has stored, read in one transaction."""

    events: list[Event]
    units: list[Unit]
    outcomes: list[Outcome]
    changes: dict[int, Change]  # by event
    types: Types

    @classmethod
    def read(cls, tables: Tables) -> "Record":
        types = tables.get("types") or {}
        return cls(tables.events(), tables.units(), tables.outcomes(), tables.changes(), types)

    def replay(self, course: Course) -> Iterator[tuple[Event, int, list[tuple[Unit, Unit]]]]:
        """For each event: how many rows it has, and each unit as stored and as drawn again."""
        units, outcomes = defaultdict(list), defaultdict(list)
        for unit in self.units:
            units[unit.event].append(unit)
        for outcome in self.outcomes:
            outcomes[outcome.event].append(outcome)
        drawn: dict[int, Unit] = {}
        latest: dict[int, float | None] = {}
        for event in self.events:
            stored, again = units[event.event], []
            if change := self.changes.get(event.event):
                if (change.position, change.is_open) != (
                    course.state.n_units,
                    event.kind == "open",
                ):
                    raise ValueError(f"event {event.event} disagrees with its change of arms.")
                course.change(change)
            if stored:
                ids, records = [u.id for u in stored], [u.covariates for u in stored]
                again = course.assign(event.event, ids, records, stored)
                drawn |= {old.position: new for old, new in zip(stored, again, strict=True)}
            known = [outcome for outcome in outcomes[event.event] if outcome.position in drawn]
            if known:
                previous = [latest.get(outcome.position) for outcome in known]
                course.learn([drawn[o.position] for o in known], [o.y for o in known], previous)
                latest |= {outcome.position: outcome.y for outcome in known}
            size = len(stored) + len(known) + (change is not None)
            yield event, size, list(zip(stored, again, strict=True))
