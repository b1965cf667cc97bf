"""Running estimates, with a band that holds at all times at once (Ham et al. 2023)."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import Contrasts, number_in, spell, whole_number
from adaptrand._warn import warn
from adaptrand.exceptions import FewEventsWarning, FewGroupsWarning
from adaptrand.inference.core import Profile, Scores, backfill
from adaptrand.inference.data import Log
from adaptrand.inference.guards import ENOUGH_EVENTS

# Until an arm has been drawn often, its squared scores understate its variance. No fixed number
# of units ensures that: a bandit's trailing arm may get one unit in twenty.
_LEAST_EFFECTIVE_SIZE = 30


def confidence_sequence(
    log: Log,
    backfilled: bool,
    pooled: bool,
    contrasts: Contrasts,
    alpha: float,
    burn_in: int | None,
    tightest: int | None,
    q_star: float | None,
) -> pd.DataFrame:
    burn_in = None if burn_in is None else whole_number(burn_in, "burn_in", 2)
    if q_star is not None and tightest is not None:
        raise ValueError("tightest and q_star both say where the band is tightest. Pass one.")
    q_star = None if q_star is None else number_in(q_star, "q_star", "(0, inf)")
    tightest = None if tightest is None else whole_number(tightest, "tightest")
    counted = log.group_weights() > 0
    weight = np.cumsum(log.group_weights())[counted]
    nobs = np.cumsum(log.group_totals(np.sign(log.weighted(np.ones(len(log.y))))))[counted]
    least_size = _LEAST_EFFECTIVE_SIZE if burn_in is None else 1
    first_ready = {
        z: max(_time_to_reach(log, z, counted, least_size), (burn_in or 2) - 1)
        for z in np.flatnonzero(contrasts.matrix.any(axis=0)).tolist()
    }
    frames, early = [], {}
    running = _running_sums(Scores(log), backfilled, contrasts.matrix)
    for name, contrast, (total, squares) in zip(
        contrasts.names, contrasts.matrix, running, strict=True
    ):
        start = max(first_ready[z] for z in np.flatnonzero(contrast).tolist())
        if pooled:
            squares = squares + _shortfall(log, backfilled, contrast)[counted]
        width = _half_widths(squares, alpha, start, tightest, q_star) / weight
        if not pooled and (started := np.flatnonzero(~np.isnan(width))).size:
            past = log.span(0, np.flatnonzero(counted)[started[0]] + 1)
            early[name] = _lacks_events(past, contrast)
        estimate = total / weight
        columns = {"term": name, "t": np.arange(1, len(weight) + 1), "nobs": nobs.astype(int)}
        limits = {"conf.low": estimate - width, "conf.high": estimate + width}
        frames.append(pd.DataFrame({**columns, "estimate": estimate, **limits}))
    band = pd.concat(frames, ignore_index=True)
    if band["conf.low"].isna().all():
        warn(
            f"The band has not started after {len(weight)} groups, so its limits are NaN. Gather "
            "more, or set burn_in= lower at some cost in coverage.",
            FewGroupsWarning,
        )
    if doubtful := [name for name, lacks in early.items() if lacks]:
        warn(
            f"The band for {doubtful[:5]} starts before each arm has {ENOUGH_EVENTS} events, so it "
            f"may miss far more often than it says. Fit with {spell('cov_type', 'pooled')}, or set "
            "burn_in= to a number of units at which each arm can be expected to have that many.",
            FewEventsWarning,
        )
    return band


def _lacks_events(past: Log, contrast: FloatArray) -> bool:
    """Whether most units of some arm share one outcome, and few have another."""
    arms = Profile.of(past)
    return bool((arms.events < np.minimum(ENOUGH_EVENTS, arms.count / 2))[contrast != 0].any())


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


def _running_sums(
    scores: Scores, backfilled: bool, matrix: FloatArray
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """For each contrast, after each group: its total score, and its sum of squared residuals."""
    log, full, residual = scores.log, scores.by_group(True), scores.by_group(False)
    weights, means = log.group_weights(), None
    if backfilled and weights[0] > 0:
        # The fit's back-fill saw every later group. At each time, redo it from the groups so far.
        first, level, weights = log.span(0, 1), log.y[0], weights[weights > 0]
        later = full.values[1:] - np.outer(weights[1:], np.eye(log.n_arms + 1)[-1] * level)
        means = backfill(later.cumsum(axis=0) / weights[1:].cumsum()[:, None])
        means = np.vstack([np.full(log.n_arms, np.nan), means])
    for contrast in matrix:
        loadings = np.append(contrast, contrast.sum())
        totals, errors = full.along(loadings), residual.along(loadings)
        if means is None:
            yield totals.cumsum(), (errors**2).cumsum()
            continue
        totals[0] = errors[0] = 0
        loads = contrast[first.arm] * first.weighted(1 / first.propensity)
        error = loads @ (first.y - level) - means @ np.bincount(first.arm, loads, log.n_arms)
        predicted = weights[0] * (means @ contrast + level * contrast.sum())
        yield totals.cumsum() + predicted + error, (errors**2).cumsum() + error**2


def _half_widths(
    squares: FloatArray, alpha: float, earliest: int, tightest: int | None, q_star: float | None
) -> FloatArray:
    """On the scale of totals. The burn-in goes on until the scores have varied."""
    widths = np.full(len(squares), np.nan)
    started = (np.arange(len(squares)) >= earliest) & (squares > 0)
    if started.any():
        start = int(started.argmax())
        if q_star is None:
            q_star = squares[start] * (10 if tightest is None else tightest / (start + 1))
        h = (-2 * math.log(alpha) + math.log(1 - 2 * math.log(alpha))) / q_star
        spread = squares[start:] * h + 1
        widths[start:] = np.sqrt(spread / h * np.log(spread / alpha**2))
    return widths
