"""The state of a stream: totals of the groups that have closed, and those that must wait."""

import copy
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TypeVar

import numpy as np
import pandas as pd

from adaptrand._typing import IntArray
from adaptrand._warn import diverting_warnings, warn
from adaptrand.exceptions import AdaptrandWarning
from adaptrand.inference.core import Scores, Totals, first_predictions
from adaptrand.inference.data import Attrition, Layout, Log
from adaptrand.inference.guards import Needs, Rows, WeightSums, run_guards
from adaptrand.learners import LearnerState, ResumableLearner

_MOST_ROWS = 2**14
_MOST_PROBABILITIES = 2**19

Summed = TypeVar("Summed", Totals, WeightSums, Attrition)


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
        log = replace(log, exog=None, predictions=None, weights=None, policies=None, order="stream")
        most = _MOST_ROWS
        if log.probabilities is not None:
            most = min(most, _MOST_PROBABILITIES // log.n_arms)
        halvings = max(halvings, self.halvings)
        if not log.grouped:
            # Start near the final thinning, so that a large chunk is not copied again and again.
            halvings = max(halvings, (log.n_units // most // 2).bit_length())
        log = Log.join([_thin(each, halvings) for each in (self.log, log) if each is not None])
        while log.n_units > most:
            halvings += 1
            log = _thin(log, halvings)
        return Sample(log, halvings)


def _thin(log: Log, halvings: int) -> Log:
    keys = log.rows if log.group_labels is None else log.group_labels
    # Setting the last bit keeps a hash of 0 from surviving every halving.
    hashes = pd.util.hash_array(np.asarray(keys)) | np.uint64(1)
    largest_kept = np.uint64((2**64 - 1) >> halvings)
    return log.take(np.flatnonzero(hashes <= largest_kept))


def _added(earlier: Summed | None, later: Summed | None) -> Summed | None:
    if earlier is None or later is None:
        return later if earlier is None else earlier
    return earlier + later


def _split(log: Log) -> list[Log]:
    """A log for each outcome or denominator, in each subgroup."""
    return [part for column in log.columns() for part in column.subgroups()]


def _totals(log: Log) -> Totals:
    panels = [panel for part in _split(log) for panel in part.under_each_policy()]
    return Totals.of_chunk(panels, source=log)


def _columns_and_levels(layout: Layout) -> Iterable[tuple[int, Hashable]]:
    """In the order of ``_split``."""
    return product(range(layout.n_columns), layout.levels)


def _present(log: Log, column: int) -> IntArray:
    if log.outcomes is None:
        return np.arange(log.n_units)
    return np.flatnonzero(~np.isnan(log.outcomes[:, column]))


@dataclass(eq=False)
class Backlog:
    """Work on a ``copy``, so that a failure changes nothing.

    The last group stays ``open``, because the next chunk may continue it. The first group of each
    merged part is ``held`` until the fit: it has no past, and it may continue another part's last.
    So is the first that has each outcome. Predictions that must wait are NaN.
    """

    learner: ResumableLearner | None
    dropped: IntArray
    states: dict[int, LearnerState] = field(default_factory=dict)  # by column, once it is seen
    totals: Totals | None = None
    weight_sums: WeightSums | None = None
    attrition: Attrition | None = None
    #: For the back-fill under policies: the same totals for the arms themselves.
    of_arms: Totals | None = None
    held: tuple[Log, ...] = ()
    open: Log | None = None
    open_is_first: bool = True
    sample: Sample = field(default_factory=Sample)
    n_parts: int = 0
    warnings: dict[type[AdaptrandWarning], str] = field(default_factory=dict)

    def copy(self) -> "Backlog":
        return replace(self, states=copy.deepcopy(self.states), warnings=dict(self.warnings))

    def push(self, log: Log) -> None:
        if log.dropped is not None:
            self.dropped = self.dropped + log.dropped
        self.attrition = _added(self.attrition, log.attrition)
        if log.n_units == 0:
            return
        self.sample = self.sample.add(log)
        if self.open is not None:
            log = Log.join([self.open, log])
        else:
            self.n_parts += 1
        if log.n_groups > 1:
            self._close(log.span(0, log.n_groups - 1))
        self.open = log.take(np.array([log.n_groups - 1]))

    def _close(self, log: Log) -> None:
        """Score whole groups, apart from those that must wait."""
        waits = [0] if self.open_is_first else []
        if self.learner is not None:
            log, pastless = self._predict(self.learner, log)
            waits = sorted({*waits, *pastless})
        self.open_is_first = False
        if waits:
            self.held += (replace(log.take(np.array(waits)), exog=None),)
            others = np.delete(np.arange(log.n_groups), waits)
            log = log.span(1, log.n_groups) if waits == [0] else log.take(others)
        if log.n_units:
            self._add(log)

    def _predict(self, learner: ResumableLearner, log: Log) -> tuple[Log, list[int]]:
        """The log with every column's predictions, and the groups that are some column's first."""
        tables = []
        pastless = []
        for column, part in enumerate(log.columns()):
            rows = _present(log, column)
            made = np.empty((0, log.n_arms))
            if part.n_units:
                is_new = column not in self.states
                if is_new:
                    self.states[column] = learner.begin(log.n_arms, len(log.exog_names))
                made = self.states[column].run(part.exog, part.arm, part.y, part.group_starts)
                if is_new:
                    made[: part.group_starts[1]] = np.nan
                    pastless.append(int(log.group_starts.searchsorted(rows[0], "right")) - 1)
            table = made
            if part.n_units < log.n_units:  # some rows lack this outcome
                table = np.zeros((log.n_units, log.n_arms))
                table[rows] = made
            tables.append(table)
        predictions = tables[0] if len(tables) == 1 else np.hstack(tables)
        return replace(log, predictions=predictions), pastless

    def _hold(self, group: Log) -> None:
        if self.learner is not None:
            shape = group.n_units, group.layout.n_columns * group.n_arms
            group = replace(group, predictions=np.full(shape, np.nan))
        self.held += (replace(group, exog=None),)

    def _add(self, log: Log) -> None:
        with diverting_warnings(
            lambda message, category: self.warnings.setdefault(category, message)
        ):
            run_guards(Rows(log), Needs.GROUPS)
        totals = _totals(log)
        if not all(sums.is_finite for sums in totals.sums):
            raise ValueError(
                f"The scores overflow from {log.name_row(0)} on. Rescale the outcome and the "
                "weights, and check the smallest propensities."
            )
        self.totals = _added(self.totals, totals)
        self.weight_sums = _added(self.weight_sums, WeightSums.of(log))
        if self.learner is not None and log.policies is not None:
            self.of_arms = _added(self.of_arms, _totals(log.without_policies()))

    def _filled(self, log: Log, start: float | str) -> Log:
        """The held groups, with ``start`` in place of the predictions that waited.

        Each scored group either precedes a held one or has a fixed expectation given it, so this
        is unbiased however the parts lie in time. Groups that wait fill no others.
        """
        scored = self.totals if log.policies is None else self.of_arms
        known = {}
        if scored is not None:
            known = dict(zip(_columns_and_levels(scored.layout), scored.sums, strict=True))
        table = np.array(log.predictions)
        parts = _split(log.without_policies())
        for (column, level), part in zip(_columns_and_levels(log.layout), parts, strict=True):
            waits = np.isnan(np.asarray(part.predictions)[:, 0])
            later = known.get((column, level))
            if not waits.all():
                more = Scores(part.where(~waits)).sums
                later = more if later is None else later + more
            if waits.any():
                _, rows = part.shared_rows(log)
                arms = slice(column * log.n_arms, (column + 1) * log.n_arms)
                table[rows[waits], arms] = first_predictions(later, start, level is not None)
        return replace(log, predictions=table)

    def extend(self, later: "Backlog") -> None:
        """Take in another stream, and carry on from where that one stopped."""
        self.dropped = self.dropped + later.dropped
        self.attrition = _added(self.attrition, later.attrition)
        if later.open is None:
            return
        if self.open is not None:
            first_group = later.held[0] if later.held else later.open
            if first_group.continues(self.open):
                self._hold(self.open)
            else:
                self._close(self.open)
        self.totals = _added(self.totals, later.totals)
        self.weight_sums = _added(self.weight_sums, later.weight_sums)
        self.of_arms = _added(self.of_arms, later.of_arms)
        self.sample = self.sample.add(later.sample.log, later.sample.halvings)
        self.held += later.held
        self.n_parts += later.n_parts
        self.open = later.open
        self.open_is_first = later.open_is_first
        self.states = copy.deepcopy(later.states)
        self.warnings = later.warnings | self.warnings

    def finish(self, start: float | str) -> Totals:
        """The totals of every row so far, after the guards on the rows."""
        done = self.copy()
        if done.open is not None:
            done._close(done.open)
        if done.held:
            log = Log.join(done.held)
            if not log.layout.is_plain:  # merged streams may have counted their rows alike
                log = replace(log, rows=np.arange(log.n_units))
            done._add(log if self.learner is None else done._filled(log, start))
        if done.totals is None or done.totals.overall.n_groups == 0:
            raise ValueError("The stream has no unit with an outcome and a positive weight.")
        if self.sample.log is not None and self.sample.log.n_units:
            dropped = self.dropped if self.dropped.any() else None
            sample = replace(self.sample.log, dropped=dropped, attrition=self.attrition)
            rows = Rows(sample, learns=self.learner is not None, weight_sums=done.weight_sums)
            run_guards(rows, Needs.SAMPLE)
        for category, message in done.warnings.items():
            warn(message, category)
        return done.totals
