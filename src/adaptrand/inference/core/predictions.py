"""The predictions that go into AIPW's scores."""

from dataclasses import replace

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand._validation import called, require_room, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.core import parts
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.sums import Sums
from adaptrand.inference.data import Log
from adaptrand.learners import Learner


def predict(
    log: Log, learner: Learner, start: float | str = "backfill", frame: pd.DataFrame | None = None
) -> Log:
    """The log with a prediction for every unit and arm."""
    return start_predictions(learn(log, learner, frame), start)


def learn(log: Log, learner: Learner, frame: pd.DataFrame | None = None) -> Log:
    r"""The log with predictions from the past alone, in every group but the first.

    .. math:: m_i(z) = f(z, X_i; \text{the groups before that of } i)
    """
    what = f"Predicting {log.n_arms:,} values of arm for {log.n_units:,} units"
    require_room(2 * log.y.size * log.n_arms, what, "Check that arm is no identifier, or use IPW.")
    run = learner.predict if log.y.ndim == 1 else learner.predict_paths
    predictions = run(log.exog, log.arm, log.y, log.group_starts, log.n_arms, frame=frame)
    return replace(log, predictions=predictions)


def start_predictions(log: Log, start: float | str) -> Log:
    """Give ``start`` to the first group of a log that has just been learnt, if it has no past.

    The log's predictions are changed in place.
    """
    if not log.opens or log.predictions is None:
        return log
    later = None
    if start == "backfill":
        later = Scores(log.span(1, log.n_groups).without_policies()).sums
    first = first_predictions(later, start, of_subgroup=log.subgroup is not None)
    log.predictions[..., : log.group_starts[1], :] = first[..., None, :]
    return log


def first_predictions(later: Sums | None, start: float | str, of_subgroup: bool) -> FloatArray:
    """The predictions of groups that have no past: a number, or else a back-fill.

    The back-fill for an arm is the mean of the ``later`` groups' scores for it. Whatever the first
    group was assigned, that mean's expectation is the later units' true mean. A prediction enters
    a score times 1 - 1{Z = z} / e, whose expectation is 0, so the back-fill adds no bias.
    """
    if not isinstance(start, str):
        return np.array([start], dtype=float)
    if later is not None and later.n_groups > 0:
        return parts.to_means(later.mean())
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
