"""The state of a stream: totals of the groups that have closed, and those that must wait."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import IntArray
from adaptrand._warn import diverting_warnings, warn
from adaptrand.exceptions import AdaptrandWarning
from adaptrand.inference.core import Totals, first_predictions
from adaptrand.inference.data import Log
from adaptrand.inference.guards import Needs, Rows, WeightSums, run_guards
from adaptrand.learners import LearnerState, ResumableLearner

_MOST_ROWS = 2**14
_MOST_PROBABILITIES = 2**19


@dataclass(frozen=True, eq=False)
class Sample:
    """A bounded sample of whole groups from all along a stream, for the guards.

    Groups are chosen by a hash of their label or position, never by arm or outcome, so the sample
    of a valid log is a valid log and the guards keep their false-alarm rates.
    """

    log: Log | None = None
    halvings: int = 0

    def add(self, log: Log | None, halvings: int = 0) -> "Sample":
        """The sample with later rows, which may already have been halved so many times."""
        if log is None:
            return self
        log = replace(log, exog=None, predictions=None, weights=None, order="stream")
        halvings, most = max(halvings, self.halvings), _MOST_ROWS
        if log.probabilities is not None:
            most = min(most, _MOST_PROBABILITIES // log.n_arms)
        # Start near the final thinning, so that a large chunk is not copied again and again.
        halvings = max(halvings, (log.n_units // most // 2).bit_length() * (not log.grouped))
        log = Log.join([_thin(each, halvings) for each in (self.log, log) if each is not None])
        while log.n_units > most:
            halvings += 1
            log = _thin(log, halvings)
        return Sample(log, halvings)


def _thin(log: Log, halvings: int) -> Log:
    hashes = pd.util.hash_array(
        np.asarray(log.rows if log.group_labels is None else log.group_labels)
    )
    # Setting the last bit keeps a hash of 0 from surviving every halving.
    return log.take(np.flatnonzero(hashes | np.uint64(1) <= np.uint64((2**64 - 1) >> halvings)))


@dataclass(eq=False)
class Backlog:
    """Work on a ``copy``, so that a failure changes nothing.

    The last group stays ``open``, because the next chunk may continue it. The first group of each
    merged part is ``held`` until the fit: it has no past, and it may continue another part's last.
    """

    learner: ResumableLearner | None
    dropped: IntArray
    state: LearnerState | None = None
    totals: Any = None
    weight_sums: Any = None
    held: tuple[Log, ...] = ()
    open: Log | None = None
    open_is_first: bool = True
    sample: Sample = field(default_factory=Sample)
    n_parts: int = 0
    warnings: dict[type[AdaptrandWarning], str] = field(default_factory=dict)

    def copy(self) -> "Backlog":
        return replace(self, state=copy.deepcopy(self.state), warnings=dict(self.warnings))

    def push(self, log: Log) -> None:
        if log.dropped is not None:
            self.dropped = self.dropped + log.dropped
        if log.n_units == 0:
            return
        self.sample = self.sample.add(log)
        if self.open is not None:
            log = Log.join([self.open, log])
        else:
            self.n_parts += 1
            if self.learner is not None:
                self.state = self.learner.begin(log.n_arms, len(log.exog_names))
        if log.n_groups > 1:
            self._close(log.span(0, log.n_groups - 1))
        self.open = log.take(np.array([log.n_groups - 1]))

    def _close(self, log: Log) -> None:
        if self.state is not None:
            log = replace(
                log, predictions=self.state.run(log.exog, log.arm, log.y, log.group_starts)
            )
        if self.open_is_first:
            self._hold(log.take(np.array([0])))
            log, self.open_is_first = log.span(1, log.n_groups), False
        if log.n_units:
            self._add(log)

    def _hold(self, group: Log) -> None:
        logged = group.predictions if self.learner is None else None
        self.held += (replace(group, exog=None, predictions=logged),)

    def _add(self, log: Log) -> None:
        with diverting_warnings(
            lambda message, category: self.warnings.setdefault(category, message)
        ):
            run_guards(Rows(log), Needs.GROUPS)
        totals = Totals.of([log], whole=False)
        if not np.isfinite(totals.sums[0].added[:2]).all():
            raise ValueError(
                f"The scores overflow from {log.name_row(0)} on. Rescale the outcome and the "
                "weights, and check the smallest propensities."
            )
        self.totals, self.weight_sums = self.totals + totals, WeightSums.of(log) + self.weight_sums

    def extend(self, later: "Backlog") -> None:
        """Take in another stream, and carry on from where that one stopped."""
        self.dropped = self.dropped + later.dropped
        if later.open is None:
            return
        if self.open is not None:
            straddles = (*later.held, later.open)[0].continues(self.open)
            (self._hold if straddles else self._close)(self.open)
        if later.totals is not None:
            self.totals, self.weight_sums = (
                self.totals + later.totals,
                later.weight_sums + self.weight_sums,
            )
        self.sample = self.sample.add(later.sample.log, later.sample.halvings)
        self.held, self.n_parts = self.held + later.held, self.n_parts + later.n_parts
        self.open, self.open_is_first = later.open, later.open_is_first
        self.state, self.warnings = copy.deepcopy(later.state), later.warnings | self.warnings

    def finish(self, start: float | str) -> Totals:
        """The totals of every row so far, after the guards on the rows."""
        done = self.copy()
        if done.open is not None:
            done._close(done.open)
        if done.held:
            log = Log.join(done.held)
            if self.learner is not None:
                # Each scored group either precedes a held one or has a fixed expectation given it,
                # so this is unbiased however the parts lie in time. Held groups fill no others.
                first = first_predictions(done.totals and done.totals.sums[0], start)
                log = replace(log, predictions=np.full((log.n_units, log.n_arms), first))
            done._add(log)
        if done.totals is None or done.totals.sums[0].n_groups == 0:
            raise ValueError("The stream has no unit with an outcome and a positive weight.")
        if self.sample.log is not None and self.sample.log.n_units:
            sample = replace(self.sample.log, dropped=self.dropped if self.dropped.any() else None)
            run_guards(
                Rows(sample, self.learner is not None, weight_sums=done.weight_sums), Needs.SAMPLE
            )
        for category, message in done.warnings.items():
            warn(message, category)
        return done.totals
