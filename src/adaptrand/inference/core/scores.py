"""Units' scores, from which IPW and AIPW take their means."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from adaptrand._kernels import moments
from adaptrand._typing import FloatArray
from adaptrand.inference.core.points import Points
from adaptrand.inference.core.sums import ArmTotals, Rarest, Sums
from adaptrand.inference.data import Log

# No warning names the row of a larger propensity, so it is not looked for.
_WORTH_NAMING = 1e-3


class Scores:
    r"""One panel's scores.

    .. math::

        s_i(z) = m_i(z) + 1\{Z_i = z\} \frac{Y_i - m_i(z)}{e_i(z)}

    IPW has no predictions, so :math:`m = 0`. Under a policy with chances :math:`q_i(z)` the scores
    are :math:`q_i(z) s_i(z)`: those of the outcome :math:`q_i(Z_i) Y_i` with the predictions
    :math:`q_i(z) m_i(z)`.

    The loop over the units is ``ar_score``, in csrc/moments.c. ``table`` is the formula as written.
    """

    def __init__(self, log: Log) -> None:
        #: With the user's outcome and predictions.
        self.given = log
        #: With those that are scored. It differs only under a policy.
        self.log = _under_policy(log)
        scored = self.log
        #: Each unit's weighted correction to its own arm's prediction: w (Y - m) / e.
        self.corrections, self._totals = moments.score(
            scored.arm, scored.y, scored.propensity, scored.weights, scored.predictions, log.n_arms
        )

    def table(self) -> FloatArray:
        """Every unit's score for every arm, without its weight."""
        log = self.log
        is_assigned = log.arm[..., None] == np.arange(log.n_arms)
        correction = log.residuals() / log.propensity
        table = np.where(is_assigned, correction[..., None], 0.0)
        return table if log.predictions is None else table + log.predictions

    @cached_property
    def sums(self) -> Sums:
        log = self.log
        arms = self._arm_totals()
        squared_weight = float(log.n_units)
        squares = None
        if log.weights is not None:
            squared_weight = float(log.weights @ log.weights)
            squares = np.broadcast_to(log.weights**2, log.y.shape)
        n_groups, weight, largest_group = _weigh_groups(log)
        return Sums(
            arms=arms,
            predicted=self._totals.predicted,
            inverse=over_probabilities(log, squares),
            n_rows=log.n_units,
            n_groups=n_groups,
            weight=weight,
            squared_weight=squared_weight,
            largest_group=largest_group,
            least_offered=_least_offered(log),
            rarest=_rarest(log, float(arms.least_propensity.min())),
        )

    def _arm_totals(self) -> ArmTotals:
        totals = self._totals
        outcomes = totals
        log = self.given
        if log.policies is not None:  # the range is that of the user's outcome, where it counts
            counted = log.weighted(np.sign(log.policy_chances()))
            _, outcomes = moments.score(log.arm, log.y, log.propensity, counted, None, log.n_arms)
        return ArmTotals(
            count=totals.counts,
            residual=totals.residual,
            squares=totals.squares,
            highest=outcomes.highest,
            lowest=outcomes.lowest,
            largest_residual=totals.largest,
            least_propensity=totals.rarest,
        )

    def by_group(self, with_predictions: bool) -> Points:
        """The total of w s, or of w (s - m), in each group of positive weight."""
        return self._scores_by_group if with_predictions else self._residuals_by_group

    @cached_property
    def _scores_by_group(self) -> Points:
        return self._group_totals(self.log.predictions)

    @cached_property
    def _residuals_by_group(self) -> Points:
        return self._group_totals(None)

    def _group_totals(self, predictions: FloatArray | None) -> Points:
        log = self.log
        first_rows = log.group_starts[:-1]
        if predictions is None and log.n_groups == log.n_units:
            points = Points(first_rows, self.corrections, axis=log.arm)
        else:
            totals = moments.group_totals(
                log.arm, self.corrections, log.weights, predictions, log.group_starts, log.n_arms
            )
            points = Points(first_rows, totals)
        return points if log.weights is None else points.take(log.group_weights() > 0)


def over_probabilities(log: Log, values: FloatArray | None) -> FloatArray:
    r"""For each arm, :math:`\sum_i v_i / e_i(z)` over all units. No ``values`` are all 1.

    It is NaN where the log has only the probability of each unit's own arm.
    """
    if log.probabilities is not None or log.n_arms == 2:
        return moments.over_probabilities(
            log.arm, log.propensity, log.probabilities, values, log.n_arms
        )
    shape = (*log.y.shape[:-1], log.n_arms)
    if log.n_units == 0:
        return np.zeros(shape)
    if log.source != "number":
        return np.full(shape, np.nan)
    total = log.n_units if values is None else values.sum(axis=-1, keepdims=True)
    return np.broadcast_to(total / log.propensity[..., :1], shape)


def _under_policy(log: Log) -> Log:
    if log.policies is None:
        return log
    predictions = None if log.predictions is None else log.predictions * log.policies
    return replace(log, y=log.y * log.policy_chances(), predictions=predictions)


def _weigh_groups(log: Log) -> tuple[int, float, float]:
    """The number of groups of positive weight, their total weight, and the largest one's."""
    if not log.grouped and log.weights is None:
        return log.n_units, float(log.n_units), float(log.n_units > 0)
    weights = log.group_weights()
    return int(np.count_nonzero(weights)), float(weights.sum()), weights.max(initial=0)


def _least_offered(log: Log) -> float:
    if log.probabilities is None:
        return np.inf
    counted = slice(None) if log.weights is None else log.weights > 0
    return float(log.probabilities[..., counted, :].min(initial=np.inf))


def _rarest(log: Log, least: float) -> Rarest:
    if log.y.ndim > 1 or least >= _WORTH_NAMING:
        return Rarest(least, None)
    has_it = log.weighted(log.propensity == least) > 0
    return Rarest(least, log.name_row(int(has_it.argmax())))
