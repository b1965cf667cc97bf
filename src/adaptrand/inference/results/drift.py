"""A line in the summary of an AIPW fit whose predictions lag a drift.

It refits from the units that a result keeps, so it is worked out only for a summary.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand._validation import spell
from adaptrand.inference.core import COVARIANCES, Estimand, Totals, conclude, learn
from adaptrand.inference.data import Log
from adaptrand.inference.results.basis import Basis
from adaptrand.learners import MAX_COVARIATES, Tracking, resolve

_WORTH_SAYING = 0.15  # the share of an interval's length that tracking would save
_BEYOND_CHANCE = 2.5  # standard errors


@np.errstate(all="ignore")
def suggest_tracking(basis: Basis) -> list[str]:
    """A line if the outcomes drift, and tracking them would make some interval much shorter."""
    log = basis.log
    if log is None or not _could_track(basis, log):
        return []
    if not any(map(_errors_persist, basis.panels("summary"))):
        return []
    # As in the fit, each outcome is learnt from the units of every subgroup.
    tracked = [learn(column, Tracking()) for column in log.columns()]
    if not any(map(_drifts, tracked)):
        return []

    savings = 1 - np.sqrt(_variances_with(tracked, basis, log) / basis.fit.terms.variances)
    most = savings[savings < 1].max(initial=0)  # a term without an interval saves nothing
    if most < _WORTH_SAYING:
        return []
    what = "the interval by about" if len(savings) == 1 else "intervals by up to"
    proviso = " If the rows are in order of assignment," if log.order == "rows" else ""
    return [
        f"The outcomes drift, and the predictions lag.{proviso} {spell('learner', 'tracking')} "
        f"would shorten {what} {most:.0%}."
    ]


def _could_track(basis: Basis, log: Log) -> bool:
    """Whether the model could take the learner, and has its units in an order of time."""
    if basis.description.estimator != "AIPW" or log.order in ("random", "several"):
        return False
    return log.exog is None or log.exog.shape[1] <= MAX_COVARIATES


def _errors_persist(log: Log) -> bool:
    """Whether the fit's errors foretell later ones. This spares most summaries any regression."""
    if log.n_groups < 3:
        return False
    later = log.span(1, log.n_groups)
    errors = replace(later, y=later.residuals(), exog=None, predictions=None)
    return bool(_gains(errors, learn(errors, Tracking())).sum() > 0)


def _drifts(tracked: Log) -> bool:
    r"""Whether tracking beats the default learner, which it extends, by more than chance.

    With :math:`d_t` the fall in group :math:`t`'s squared error, the statistic is

    .. math:: \sum_t d_t \Big/ \sqrt{\sum_t d_t^2}.

    It is at most the root of the number of groups that count, so a few outliers cannot raise it.
    """
    steps = np.diff(tracked.y)
    if (steps >= 0).all() or (steps <= 0).all():  # rows sorted by outcome only look like a trend
        return False
    steady = learn(tracked, resolve(None, has_exog=tracked.exog is not None))
    gains = _gains(steady, tracked)
    return bool(gains.sum() > _BEYOND_CHANCE * np.hypot.reduce(gains, initial=0))


def _gains(before: Log, after: Log) -> FloatArray:
    """The fall in squared error in each group but the first, which has no past."""
    by_unit = before.residuals() ** 2 - after.residuals() ** 2
    return before.group_totals(by_unit)[1:]


def _variances_with(tracked: Sequence[Log], basis: Basis, log: Log) -> FloatArray:
    """Of the fit's terms, with these predictions for each outcome and denominator."""
    layout = basis.description.layout
    panels = [
        _predicted_by(tracked[layout.place(panel).column], part)
        for panel, part in enumerate(basis.panels("summary"))
    ]
    totals = Totals.of(panels, source=replace(log, layout=layout))
    estimand = Estimand.of(layout, basis.fit.contrasts, basis.fit.effect)
    return conclude(totals, COVARIANCES[basis.description.cov_type], estimand).terms.variances


def _predicted_by(column: Log, part: Log) -> Log:
    """A panel with its column's predictions. It keeps its start, which is not the learner's."""
    _, rows = part.shared_rows(column)
    has_past = rows >= column.group_starts[1]
    predictions = np.array(part.predictions)
    predictions[has_past] = np.asarray(column.predictions)[rows[has_past]]
    return replace(part, predictions=predictions)
