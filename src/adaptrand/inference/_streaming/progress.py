"""Scores groups as they close, and holds back those that cannot be scored yet."""

import copy
from dataclasses import replace

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.inference._guards.sample import outcome_extremes
from adaptrand.inference._streaming.pieces import all_but_last, continues, join, n_groups, take
from adaptrand.inference._streaming.sample import Sample
from adaptrand.inference._streaming.tally import Tally
from adaptrand.inference.data import Log
from adaptrand.learners import LearnerState, ResumableLearner


class Progress:
    """The state of a stream. Work on a ``copy``, so that a failure changes nothing.

    The last group stays ``open``, because the next chunk may continue it. The first group of each
    merged part is ``held`` until the fit: it has no past, and it may continue another part's last.
    """

    def __init__(self, tally: Tally, learner: ResumableLearner | None) -> None:
        self.tally, self.learner = tally, learner
        self.state: LearnerState | None = None
        self.held: tuple[Log, ...] = ()
        self.open: Log | None = None
        self.open_is_first = True
        self.sample = Sample()
        self.dropped = np.zeros_like(tally.counts)
        self.extremes = np.full((2, len(tally.counts)), -np.inf)
        self.n_parts = 0

    def copy(self) -> "Progress":
        twin = copy.copy(self)
        twin.tally, twin.state = copy.deepcopy((self.tally, self.state))
        return twin

    def push(self, log: Log) -> None:
        if log.dropped is not None:
            self.dropped = self.dropped + log.dropped
        if len(log.y) == 0:
            return
        self.sample = self.sample.add(log)
        self.extremes = np.maximum(self.extremes, outcome_extremes(log))
        if self.open is not None:
            log = join([self.open, log])
        else:
            self.n_parts += 1
            if self.learner is not None:
                width = 0 if log.exog is None else log.exog.shape[1]
                self.state = self.learner.begin(log.n_arms, width)
        if n_groups(log) > 1:
            self._close(all_but_last(log))
        self.open = take(log, np.array([n_groups(log) - 1]))

    def _close(self, log: Log) -> None:
        if self.state is not None:
            predictions = self.state.run(log.exog, log.arm, log.y, log.group_starts)
            log = replace(log, predictions=predictions)
        log = replace(log, exog=None)
        if self.open_is_first:
            self._hold(take(log, np.array([0])))
            log = take(log, np.arange(1, n_groups(log)))
            self.open_is_first = False
        self.tally.add(log, log.predictions)

    def _hold(self, group: Log) -> None:
        logged = group.predictions if self.learner is None else None
        self.held += (replace(group, exog=None, predictions=logged),)

    def extend(self, later: "Progress") -> None:
        """Take in another stream, and carry on from where that one stopped."""
        self.dropped = self.dropped + later.dropped
        if later.open is None:
            return
        if self.open is not None:
            if continues(self.open, (*later.held, later.open)[0]):
                self._hold(self.open)
            else:
                self._close(self.open)
        self.tally.merge(later.tally)
        self.sample = self.sample.add(later.sample.log, later.sample.halvings)
        self.extremes = np.maximum(self.extremes, later.extremes)
        self.held += later.held
        self.n_parts += later.n_parts
        self.open, self.open_is_first = later.open, later.open_is_first
        self.state = copy.deepcopy(later.state)

    def finish(self, start: float | str) -> Tally:
        """The tally of every row so far."""
        done = self.copy()
        if done.open is not None:
            done._close(done.open)
        if done.held:
            log = join(done.held)
            predictions = log.predictions
            if self.learner is not None:
                predictions = np.full((len(log.y), log.n_arms), _start(done.tally, start))
            done.tally.add(log, predictions)
        return done.tally


def _start(scored: Tally, start: float | str) -> float | FloatArray:
    if not isinstance(start, str):
        return float(start)
    # Each scored group either precedes a held one or has a fixed expectation given it, so this
    # is unbiased however the parts lie in time. Held groups must not fill one another.
    if scored.n_groups == 0:
        raise ValueError(
            "start='backfill' needs a group of positive weight after the first of some part. "
            "Pass a number as start, or use IPW."
        )
    return scored.arm_means()
