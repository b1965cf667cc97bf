"""Running estimates, with a band that holds at all times at once (Ham et al. 2023)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import Contrasts, number_in, spell, whole_number
from adaptrand._warn import warn
from adaptrand.exceptions import FewEventsWarning, FewGroupsWarning
from adaptrand.inference.core import Profile, Scores, loadings, to_means
from adaptrand.inference.data import Log
from adaptrand.inference.guards import ENOUGH_EVENTS

# Until an arm has been drawn often, its squared scores understate its variance. No fixed number
# of units ensures that: a bandit's trailing arm may get one unit in twenty.
_LEAST_EFFECTIVE_SIZE = 30
# By default the band is tightest at this many times the information that it starts with.
_TIGHTEST_AFTER = 10


@dataclass(frozen=True)
class Band:
    """The settings of ``Results.conf_seq``."""

    alpha: float
    burn_in: int | None
    tightest: int | None
    q_star: float | None

    @classmethod
    def read(
        cls, alpha: float, burn_in: int | None, tightest: int | None, q_star: float | None
    ) -> "Band":
        if burn_in is not None:
            burn_in = whole_number(burn_in, "burn_in", 2)
        if q_star is not None and tightest is not None:
            raise ValueError("tightest and q_star both say where the band is tightest. Pass one.")
        if q_star is not None:
            q_star = number_in(q_star, "q_star", "(0, inf)")
        if tightest is not None:
            tightest = whole_number(tightest, "tightest")
        return cls(alpha, burn_in, tightest, q_star)

    def first_time(self, log: Log, arm: int, counted: BoolArray) -> int:
        """The position, among the counted groups, from which an arm may have a band."""
        if self.burn_in is None:
            return max(_time_to_reach(log, arm, counted, _LEAST_EFFECTIVE_SIZE), 1)
        return max(_time_to_reach(log, arm, counted, 1), self.burn_in - 1)

    def half_widths(self, squares: FloatArray, earliest: int) -> FloatArray:
        r"""On the scale of totals, from the running sum of squares :math:`Q_t`.

        .. math::

            \sqrt{\frac{Q_t h + 1}{h} \log \frac{Q_t h + 1}{\alpha^2}}, \qquad
            h = \frac{-2 \log \alpha + \log(1 - 2 \log \alpha)}{Q^*}

        The band is tightest near :math:`Q^*`. It waits until the scores have varied.
        """
        widths = np.full(len(squares), np.nan)
        started = (np.arange(len(squares)) >= earliest) & (squares > 0)
        if not started.any():
            return widths
        start = int(started.argmax())
        q_star = self.q_star
        if q_star is None:
            growth = _TIGHTEST_AFTER if self.tightest is None else self.tightest / (start + 1)
            q_star = squares[start] * growth
        log_alpha = math.log(self.alpha)
        h = (-2 * log_alpha + math.log(1 - 2 * log_alpha)) / q_star
        spread = squares[start:] * h + 1
        widths[start:] = np.sqrt(spread / h * np.log(spread / self.alpha**2))
        return widths


def confidence_sequence(
    log: Log, contrasts: Contrasts, band: Band, *, backfilled: bool, pooled: bool
) -> pd.DataFrame:
    """For one panel: a row for each contrast, after each group of positive weight."""
    counted = log.group_weights() > 0
    weight = np.cumsum(log.group_weights())[counted]
    nobs = np.cumsum(log.group_totals(np.sign(log.unit_weights())))[counted]
    used_arms = np.flatnonzero(contrasts.matrix.any(axis=0)).tolist()
    first_times = {arm: band.first_time(log, arm, counted) for arm in used_arms}

    frames = []
    too_early = []
    every_running = _running_sums(Scores(log), backfilled, contrasts.matrix)
    for name, contrast, running in zip(
        contrasts.names, contrasts.matrix, every_running, strict=True
    ):
        squares = running.squares
        if pooled:
            squares = squares + _shortfall(log, backfilled, contrast)[counted]
        earliest = max(first_times[arm] for arm in np.flatnonzero(contrast).tolist())
        width = band.half_widths(squares, earliest) / weight
        has_band = ~np.isnan(width)
        if not pooled and has_band.any():
            first_group = np.flatnonzero(counted)[has_band.argmax()]
            if _lacks_events(log.span(0, first_group + 1), contrast):
                too_early.append(name)
        estimate = running.total / weight
        columns = {
            "term": name,
            "t": np.arange(1, len(weight) + 1),
            "nobs": nobs.astype(int),
            "estimate": estimate,
            "conf.low": estimate - width,
            "conf.high": estimate + width,
        }
        frames.append(pd.DataFrame(columns))

    table = pd.concat(frames, ignore_index=True)
    if table["conf.low"].isna().all():
        warn(
            f"The band has not started after {len(weight)} groups, so its limits are NaN. Gather "
            "more, or set burn_in= lower at some cost in coverage.",
            FewGroupsWarning,
        )
    if too_early:
        warn(
            f"The band for {too_early[:5]} starts before each arm has {ENOUGH_EVENTS} events, so "
            f"it may miss far more often than it says. Fit with {spell('cov_type', 'pooled')}, or "
            "set burn_in= to a number of units at which each arm can be expected to have that "
            "many.",
            FewEventsWarning,
        )
    return table


def _lacks_events(past: Log, contrast: FloatArray) -> bool:
    """Whether most units of some arm share one outcome, and few have another."""
    arms = Profile.of(past)
    are_few = arms.events < np.minimum(ENOUGH_EVENTS, arms.count / 2)
    return bool(are_few[contrast != 0].any())


def _shortfall(log: Log, backfilled: bool, contrast: FloatArray) -> FloatArray:
    """After each unit, what pooling adds to the sum of squares.

    That is sum_z c_z^2 max(0, sum_i r_i^2 / e_i(z) - sum_{i in z} r_i^2 / e_i^2): every unit's
    residual r_i stands in for an arm whose own are smaller.
    """
    squares = log.weighted(log.residuals()) ** 2
    if backfilled:  # the first unit's prediction saw later units
        squares[0] = 0
    table = log.every_probability()
    added = np.zeros(log.n_units)
    for z in np.flatnonzero(contrast):
        chances = log.propensity if table is None else table[:, z]
        implied = np.cumsum(squares / chances)
        own = np.cumsum(squares * (log.arm == z) / log.propensity**2)
        added += contrast[z] ** 2 * np.maximum(implied - own, 0)
    return added


def _time_to_reach(log: Log, arm: int, counted: BoolArray, size: float) -> int:
    """The first position at which the arm's effective number of groups is ``size``."""
    weights = log.group_totals(log.weighted((log.arm == arm) / log.propensity))[counted]
    totals = np.cumsum(weights)
    reached = (totals > 0) & (totals**2 >= size * (1 - 1e-9) * np.cumsum(weights**2))
    return int(reached.argmax()) if reached.any() else len(reached)


class _Running(NamedTuple):
    """One contrast's sums, after each group."""

    total: FloatArray  # of the scores
    squares: FloatArray  # of the groups' residual scores


def _running_sums(scores: Scores, backfilled: bool, matrix: FloatArray) -> Iterator[_Running]:
    first = None
    if backfilled and scores.log.group_weights()[0] > 0:
        first = _FirstGroup(scores)
    for contrast in matrix:
        of_parts = loadings(contrast)
        totals = scores.by_group(with_predictions=True).along(of_parts)
        errors = scores.by_group(with_predictions=False).along(of_parts)
        if first is None:
            yield _Running(totals.cumsum(), (errors**2).cumsum())
            continue
        totals[0] = errors[0] = 0
        first_error = first.error(contrast)
        yield _Running(
            total=totals.cumsum() + first.predicted(contrast) + first_error,
            squares=(errors**2).cumsum() + first_error**2,
        )


class _FirstGroup:
    """The fit's back-fill saw every later group. Here it is redone from the groups up to each time.

    Outcomes and predictions are measured from the first outcome, so that they keep their digits.
    """

    def __init__(self, scores: Scores) -> None:
        log = scores.log
        weights = log.group_weights()
        later_weights = weights[weights > 0][1:]
        self._log = log.span(0, 1)
        self._weight = weights[0]
        self._origin = log.y[0]
        later = scores.by_group(with_predictions=True).values[1:].copy()
        later[:, -1] -= later_weights * self._origin  # from the level, which is the last part
        means = to_means(later.cumsum(axis=0) / later_weights.cumsum()[:, None])
        # Times x arms. At the first time there is nothing to fill from.
        self._predictions = np.vstack([np.full(log.n_arms, np.nan), means])

    def predicted(self, contrast: FloatArray) -> FloatArray:
        return self._weight * (self._predictions @ contrast + self._origin * contrast.sum())

    def error(self, contrast: FloatArray) -> FloatArray:
        log = self._log
        loads = contrast[log.arm] * log.weighted(1 / log.propensity)
        loads_by_arm = np.bincount(log.arm, loads, log.n_arms)
        return loads @ (log.y - self._origin) - self._predictions @ loads_by_arm
