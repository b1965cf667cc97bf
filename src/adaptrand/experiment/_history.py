"""Carries a design through an experiment's events, live or in a replay."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand.designs import Design, Runner, State, Units
from adaptrand.experiment._store import Event, Outcome, Tables, Unit
from adaptrand.experiment._units import Types, covariate_frame


@dataclass
class Course:
    """A design with its seed, at some point in the experiment."""

    design: Design
    seed: bytes
    types: Types
    state: State

    def _units(self, records: Sequence[dict[str, Any]], ids: Sequence[str | int]) -> Units:
        frame = covariate_frame(records, self.types, pd.Index(ids, dtype=object))
        exog = frame if self.types else None
        return Runner(self.design).read_units(exog, id=frame.index.to_series())

    def assign(
        self,
        event: int,
        ids: Sequence[str | int],
        records: Sequence[dict[str, Any]],
        stored: Sequence[Unit] = (),
    ) -> list[Unit]:
        """Draw these units. In a replay, ``stored`` is what was drawn at the time."""
        state, first, calls = self.state, self.state.n_units, Counter[int]()

        def uniforms(k: int) -> FloatArray:
            # A hash, so that past draws do not reveal later ones and no library can change them.
            calls[state.n_drawn] += 1
            key = self.seed + f"{state.n_drawn}:{calls[state.n_drawn]}".encode()
            bits = np.frombuffer(hashlib.shake_256(key).digest(8 * k), dtype=">u8")
            return ((bits >> np.uint64(11)) / 2.0**53).reshape(1, k)

        units, recorded = self._units(records, ids), [unit.probabilities for unit in stored]
        run = Runner(self.design).assign(state, units, uniforms, recorded=recorded)
        positions = range(first, state.n_units)
        groups = positions if run.group is None else run.group[0].tolist()
        drawn = ids, records, groups, run.arm[0].tolist(), run.marginals[0].tolist()
        return [Unit(at, event, *rest) for at, *rest in zip(positions, *drawn, strict=True)]

    def learn(
        self, units: Sequence[Unit], y: Sequence[float | None], previous: Sequence[float | None]
    ) -> None:
        if not self.design.traits.reads_outcomes:
            return
        # In order of assignment, so that the sums round the same way in a replay.
        order = np.argsort([unit.position for unit in units])
        units = [units[i] for i in order]
        Runner(self.design).learn(
            self.state,
            self._units([u.covariates for u in units], [u.id for u in units]),
            np.array([unit.position for unit in units]),
            np.array([[unit.arm for unit in units]]),
            np.array([y], dtype=float)[:, order],
            np.array([previous], dtype=float)[:, order],
        )


@dataclass
class Record:
    """Everything that an experiment has stored, read in one transaction."""

    events: list[Event]
    units: list[Unit]
    outcomes: list[Outcome]
    types: Types

    @classmethod
    def read(cls, tables: Tables) -> "Record":
        return cls(tables.events(), tables.units(), tables.outcomes(), tables.get("types") or {})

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
            if stored:
                ids, records = [u.id for u in stored], [u.covariates for u in stored]
                again = course.assign(event.event, ids, records, stored)
                drawn |= {old.position: new for old, new in zip(stored, again, strict=True)}
            known = [outcome for outcome in outcomes[event.event] if outcome.position in drawn]
            if known:
                previous = [latest.get(outcome.position) for outcome in known]
                course.learn([drawn[o.position] for o in known], [o.y for o in known], previous)
                latest |= {outcome.position: outcome.y for outcome in known}
            yield event, len(stored) + len(known), list(zip(stored, again, strict=True))
