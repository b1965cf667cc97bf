"""Units' scores, their sums, and the predictions that go into them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from adaptrand._kernels import moments
from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand._validation import called, require_room, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.data import Log
from adaptrand.learners import Learner


@dataclass(frozen=True, eq=False)
class Sums:
    """What any number of whole groups add up to. Units and groups of weight 0 count for nothing."""

    added: FloatArray  # long doubles, by part: w m, w (y - m) / e, (w y / e)^2 and the count
    maxima: FloatArray  # by arm: y and -y where a policy counts them, |w (y - m) / e| and -e
    inverse: FloatArray  # by arm, w^2 / e(arm) over all units; NaN if that is unknown
    n_rows: int
    n_groups: int
    weight: float
    squared_weight: float
    largest_group: float  # by weight
    least_offered: float  # of any arm's probability; infinite if only the assigned arm's is known
    rarest: tuple[float, str]  # the least propensity, with its row

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.added + other.added,
            np.maximum(self.maxima, other.maxima),
            self.inverse + other.inverse,
            self.n_rows + other.n_rows,
            self.n_groups + other.n_groups,
            self.weight + other.weight,
            self.squared_weight + other.squared_weight,
            max(self.largest_group, other.largest_group),
            min(self.least_offered, other.least_offered),
            min(self.rarest, other.rarest),
        )

    @cached_property
    def counts(self) -> IntArray:
        return self.added[..., 3, :-1].astype(np.intp)

    @cached_property
    def harmonic_chances(self) -> FloatArray:
        """Each arm's harmonic mean probability or, where that is unknown, its share."""
        chances = self.squared_weight / np.maximum(self.inverse, 1e-300)
        if not (unknown := np.isnan(chances)).any():
            return chances
        shares = self.counts / np.maximum(self.counts.sum(axis=-1, keepdims=True), 1)
        return np.where(unknown, shares, chances)

    def mean(self, with_predictions: bool = True) -> FloatArray:
        """mu = sum_t pi_t S_t = sum_i w_i s_i / sum_i w_i, in parts; or that of s - m."""
        total = self.added[..., 1, :] + with_predictions * self.added[..., 0, :]
        return (total / (self.weight or 1)).astype(float)


@dataclass(frozen=True, eq=False)
class Points:
    """A vector of parts for each independent piece of the data: a group, or else a unit."""

    rows: IntArray  # each piece's first
    values: FloatArray  # pieces x parts; given an axis, the one coordinate that is not 0
    axis: IntArray | None = None
    mass: FloatArray | None = None
    kind: FloatArray | None = None  # pieces of one kind get their mass later

    def take(self, kept: BoolArray | IntArray) -> "Points":
        axis = None if self.axis is None else self.axis[..., kept]
        values = self.values[..., kept, :] if axis is None else self.values[..., kept]
        mass, kind = (None if a is None else a[kept] for a in (self.mass, self.kind))
        return Points(self.rows[kept], values, axis, mass, kind)

    def dense(self, d: int) -> "Points":
        if self.axis is None:
            return self
        return replace(self, values=np.eye(d)[self.axis] * self.values[..., None], axis=None)

    def along(self, loadings: FloatArray) -> FloatArray:
        return self.values @ loadings if self.axis is None else self.values * loadings[self.axis]


def over_probabilities(log: Log, values: FloatArray | None) -> FloatArray:
    """For each arm z, sum_i values_i / e_i(z); NaN if only the assigned arm's e is known."""
    if log.probabilities is not None or log.n_arms == 2:
        arguments = log.arm, log.propensity, log.probabilities, values, log.n_arms
        return moments.over_probabilities(*arguments)
    total = log.n_units if values is None else values.sum(axis=-1, keepdims=True)
    shared = log.propensity[..., :1] if log.source == "number" and log.n_units else np.nan
    return np.broadcast_to(total / shared, (*log.y.shape[:-1], log.n_arms))


class Scores:
    """s_i(z) = m_i(z) + 1{Z_i = z} (Y_i - m_i(z)) / e_i(z), for one outcome on one set of units.

    The K scores are held as K + 1 parts: s(z) - m(0) for each arm, then the level m(0), which
    contrasts cancel exactly. IPW has no predictions. Under a policy with chances q_i(z) the
    scores are q_i(z) s_i(z): ``log`` has that outcome, and ``given`` the user's.
    """

    def __init__(self, log: Log) -> None:
        self.given, self._points = log, dict[bool, Points]()
        if (chances := log.policies) is not None:
            own = chances[np.arange(log.n_units), log.arm]
            predictions = None if log.predictions is None else log.predictions * chances
            log = replace(log, y=log.y * own, predictions=predictions)
        self.log = log
        self.residual, self._added, self._maxima = moments.score(
            log.arm, log.y, log.propensity, log.weights, log.predictions, log.n_arms
        )
        if chances is not None:
            counted = log.arm, self.given.y, log.propensity, log.weighted(np.sign(own))
            self._maxima[:2] = moments.score(*counted, None, log.n_arms)[2][:2]

    @cached_property
    def sums(self) -> Sums:
        log, offered = self.log, np.inf
        if log.probabilities is not None:
            counted = slice(None) if log.weights is None else log.weights > 0
            offered = float(log.probabilities[..., counted, :].min(initial=np.inf))
        least, row = -self._maxima[..., 3, :].max(), ""
        if log.y.ndim == 1 and least < 1e-3:
            row = log.name_row(int(np.argmax(log.weighted(log.propensity == least) > 0)))
        squared, squares = float(log.n_units), None
        groups = log.n_groups, squared, squared, min(squared, 1.0)
        if log.weights is not None:
            squared = float(log.weights @ log.weights)
            squares = np.broadcast_to(log.weights**2, log.y.shape)
        if log.grouped or log.weights is not None:
            sizes = log.group_weights()
            groups = int(np.count_nonzero(sizes)), float(sizes.sum()), squared, sizes.max(initial=0)
        inverse, rarest = over_probabilities(log, squares), (float(least), row)
        return Sums(self._added, self._maxima, inverse, log.n_units, *groups, offered, rarest)

    def table(self) -> FloatArray:
        """Every unit's score for every arm, without its weight."""
        log = self.log
        received = log.arm[..., None] == np.arange(log.n_arms)
        own = np.where(received, (log.residuals() / log.propensity)[..., None], 0.0)
        return own if log.predictions is None else own + log.predictions

    def by_group(self, with_predictions: bool) -> Points:
        """Each counted group's total of w s, or of w (s - m)."""
        if with_predictions not in self._points:
            self._points[with_predictions] = self._by_group(with_predictions)
        return self._points[with_predictions]

    def _by_group(self, with_predictions: bool) -> Points:
        log, starts = self.log, self.log.group_starts
        predictions = log.predictions if with_predictions else None
        if predictions is None and len(starts) > log.n_units:
            points = Points(starts[:-1], self.residual, log.arm)
        else:
            arguments = log.arm, self.residual, log.weights, predictions, starts, log.n_arms
            points = Points(starts[:-1], moments.group_totals(*arguments))
        return points if log.weights is None else points.take(log.group_weights() > 0)


def backfill(later_means: FloatArray) -> FloatArray:
    """The first group's predictions: m(z) = the mean of the later groups' scores s(z).

    That mean has a fixed expectation given the first group, so the estimate stays unbiased.
    """
    return later_means[..., :-1] + later_means[..., -1:]


def first_predictions(later: Sums | None, start: float | str, of_subgroup: bool) -> FloatArray:
    """The predictions of groups that have no past, from the sums of those that have one."""
    if not isinstance(start, str):
        return np.array([start], dtype=float)
    if later is None or later.n_groups == 0:
        if of_subgroup:  # it will get no interval
            return np.zeros(1)
        raise InputError(
            f"{spell('start', 'backfill')} needs a group of positive weight after the first, and "
            "a learner needs earlier groups. For one block of clusters, use FullSampleAdjustment "
            f"with {spell('clusters')}. For one completely randomized trial of units, pass "
            f"{spell('propensity', 'shares')} with {spell('order', 'random')} and no groups. "
            f"Otherwise use IPW, or a number as {called('start')}.",
            "start",
        )
    return backfill(later.mean())


def learn(log: Log, learner: Learner, frame: pd.DataFrame | None = None) -> Log:
    """The log with m_i(z) = f(z, X_i; the groups before i's), in every group but the first."""
    what = f"Predicting {log.n_arms:,} values of arm for {log.n_units:,} units"
    require_room(2 * log.y.size * log.n_arms, what, "Check that arm is no identifier, or use IPW.")
    rows = log.exog, log.arm, log.y, log.group_starts, log.n_arms
    predict = learner.predict if log.y.ndim == 1 else learner.predict_paths
    return replace(log, predictions=predict(*rows, frame=frame))


def start_predictions(log: Log, start: float | str) -> Log:
    """Give ``start`` to the first group of a log that has just been learnt, if it has no past."""
    if log.opens and log.predictions is not None:
        later = None
        if isinstance(start, str):
            rest = log.span(1, log.n_groups)
            later = Scores(rest if rest.policies is None else replace(rest, policies=None)).sums
        first = first_predictions(later, start, log.subgroup is not None)
        log.predictions[..., : log.group_starts[1], :] = first[..., None, :]
    return log


def predict(
    log: Log, learner: Learner, start: float | str = "backfill", frame: pd.DataFrame | None = None
) -> Log:
    return start_predictions(learn(log, learner, frame), start)
