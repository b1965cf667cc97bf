"""A simulation's two tables: a row for each term of each trial, and a row for each trial."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._typing import IntArray
from adaptrand.monitoring import InterimPlan
from adaptrand.simulation._batch import Batch
from adaptrand.simulation._fits import Fits
from adaptrand.simulation._question import Question

#: From the most hopeful. A trial's decision is the first of these that any of its arms has.
DECISIONS = ("efficacy", "inconclusive", "futility", "harm")
_EFFICACY = DECISIONS.index("efficacy")
_CROSSINGS = [_EFFICACY, DECISIONS.index("harm")]


def table_of_draws(name: str, batch: Batch) -> pd.DataFrame:
    fits = batch.fits
    by_term = {
        "truth": fits.truth,
        "estimate": fits.estimate,
        "std.error": fits.error,
        "conf.low": fits.low,
        "conf.high": fits.high,
    }
    count = len(fits.truth)
    columns = {
        "estimator": name,
        "term": np.repeat(fits.terms, count),
        "replication": np.tile(np.arange(count), len(fits.terms)),
        **{column: values.T.ravel() for column, values in by_term.items()},
    }
    if batch.endings is not None:
        columns["look"] = batch.endings.look.T.ravel()
        columns["n"] = batch.endings.analysed.T.ravel()
        columns["decision"] = pd.Categorical(batch.endings.decision.T.ravel(), DECISIONS)
    return pd.DataFrame(columns)


def table_of_trials(
    name: str, batch: Batch, question: Question, plan: InterimPlan | None
) -> pd.DataFrame:
    enrolled = batch.enrolled
    count = len(enrolled.outcome)
    decision = np.full(count, -1)
    selected = np.full(count, -1)
    crossed = np.zeros(count, dtype=bool)
    if (of_arms := _decisions_of_arms(batch, question)) is not None:
        decision = of_arms.min(axis=1)
        crossed[:] = np.isin(of_arms, _CROSSINGS).any(axis=1)
        higher_is_better = plan is None or plan.higher_is_better
        selected = _selected(batch.fits, of_arms == _EFFICACY, higher_is_better)
    arms = pd.Index(question.arms, tupleize_cols=False)
    columns = {
        "estimator": name,
        "replication": np.arange(count),
        "look": 1 if batch.endings is None else batch.endings.look.max(axis=1),
        "n": enrolled.counts.sum(axis=1),
        "decision": pd.Categorical.from_codes(decision, DECISIONS),
        "crossed": crossed,
        "selected": pd.Categorical.from_codes(selected, arms),
        **{f"n_{arm}": enrolled.counts[:, z] for z, arm in enumerate(question.arms)},
        "outcome": enrolled.outcome,
        "gain": enrolled.outcome - enrolled.if_equal,
    }
    return pd.DataFrame(columns)


def _decisions_of_arms(batch: Batch, question: Question) -> IntArray | None:
    """Trials x later arms, as places in ``DECISIONS``. Without a plan, the intervals decide."""
    fits = batch.fits
    if batch.endings is not None:
        is_decision = [batch.endings.decision == decision for decision in DECISIONS]
        return np.select(is_decision, range(len(DECISIONS)))
    has_intervals = not np.isnan(fits.low).all()
    if not (has_intervals and question.compares_with_first):
        return None
    if fits.terms != question.contrasts.names:
        return None
    return np.select([fits.low > 0, fits.high < 0], _CROSSINGS, DECISIONS.index("inconclusive"))


def _selected(fits: Fits, beat_first: NDArray[np.bool_], higher_is_better: bool) -> IntArray:
    """Of the arms that beat the first, the one with the best estimate. Or else the first."""
    merit = fits.estimate if higher_is_better else -fits.estimate
    best = np.where(beat_first, merit, -np.inf).argmax(axis=1)
    return np.where(beat_first.any(axis=1), 1 + best, 0)
