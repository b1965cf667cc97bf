"""The IPW and AIPW models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from adaptrand._docstrings import borrows
from adaptrand._typing import Column, Contrast, Label, PerArm, Policies, Seed, Table
from adaptrand._validation import as_frame, called, require_room, spell, whole_number, widest
from adaptrand.exceptions import InputError
from adaptrand.inference.core import AnyCovariance, Totals, learn, start_predictions
from adaptrand.inference.data import (
    Arguments,
    Layout,
    Log,
    Order,
    Propensity,
    find_populations,
    read_log,
)
from adaptrand.inference.models.base import Model
from adaptrand.inference.models.recipe import remembered
from adaptrand.inference.models.streams import (
    Stream,
    StreamingAIPW,
    StreamingIPW,
    read_start,
    refuse_normalize,
)
from adaptrand.inference.results import describe_predictions
from adaptrand.learners import MAX_COVARIATES, Learner, LearnerLike, Linear, Tracking, resolve


class Weighting(Model):
    """An estimator that weights by the propensity, and so can compare concurrent units."""

    _orders: Sequence[Log] = ()  # if the estimate is a mean over several

    def _totals_for(self, contrast: Contrast | None, reference: Label | None) -> Totals:
        log = self._log
        if not log.has_closed_arms:
            return self._totals()
        terms = log.layout.own_contrasts(contrast, reference, self.arms)
        layout = replace(log.layout, populations=find_populations(log, terms))
        if self._kept is None or self._kept.layout != layout:
            layout.require_small(log.n_arms)
            self._kept = self._over_orders(layout)
        return self._kept

    def _add_up(self) -> Totals:
        return self._over_orders(self._log.layout)

    def _over_orders(self, layout: Layout) -> Totals:
        orders = self._orders or [self._log]
        if layout.populations:
            orders = [replace(log, layout=layout) for log in orders]
        return Totals.over_orders([self._panel_logs(log) for log in orders], orders[0])

    def _covariance(self, cov_type: str) -> AnyCovariance:
        if cov_type == "within" and self._log.has_closed_arms:
            problem = "needs every arm in every group, and some were closed. Leave it out."
            raise InputError(f"{spell('cov_type', cov_type)} {problem}", "cov_type")
        return super()._covariance(cov_type)


class IPW(Weighting):
    r"""Estimate treatment effects by inverse-propensity weighting (IPW).

    Use it when you know the probability with which each unit got its arm, even if that changed
    as the experiment ran. It is unbiased and needs no model of the outcome. :class:`AIPW` usually
    gives a shorter interval.

    Parameters
    ----------
    endog : array_like
        The outcome, or a table of several. Each is analysed on the rows that have it.
    arm : array_like
        The label of the arm that each unit was assigned.
    propensity : float, array_like, mapping or design
        A number or a column is the probability of **the arm assigned**. A mapping from arm to
        a number or a column gives those arms' probabilities, and one arm may be left to take the
        remainder. An N x K array or frame gives every arm's. A design is replayed on the data.
        ``"shares"`` takes each arm's share of its group, for complete randomization.
    groups : array_like, optional
        Labels of the blocks whose units were assigned jointly. Batches of independent draws are
        not groups.
    order : array_like or "random", optional
        Times of assignment. By default, row order. ``"random"`` suits a nonadaptive design.
    weights : array_like, optional
        Non-negative weights for a target population or subgroup. They must not depend on
        assignments or outcomes.
    arms : sequence, optional
        The arms in order. By default a design's or a categorical's own, else sorted.
    missing : {"raise", "drop"}
        What to do with units that have no outcome.
    rng : int or Generator, optional
        Draws the order when ``order="random"``.
    design_exog : table, optional
        The covariates on which a design is replayed.
    by : array_like, optional
        A baseline factor. Each contrast is estimated in each of its levels.
    per : array_like, optional
        A denominator, such as visits. Each arm's mean becomes its total outcome over its total
        denominator.
    policies : mapping, optional
        Rules to be valued and contrasted in place of the arms. Each name maps to an arm, an arm
        for each unit, an N x K table of chances, or a mapping from arm to its chance.
    normalize : bool
        Divide by the sum of the inverse weights, not by N: Hajek's estimator.
    concurrent : bool
        Read a probability of 0 as an arm that was closed, or a unit that was ineligible for it.
        Each term then uses the units to which its arms were all open. ``propensity`` must give
        every arm's probability.

    Notes
    -----
    Unit :math:`i` has outcome :math:`Y_i`, arm :math:`Z_i`, and probability :math:`e_i(z)` of arm
    :math:`z` given the past. Its score, and the arm's mean over the :math:`N` units, are

    .. math::

        s_i(z) = \frac{1\{Z_i = z\} Y_i}{e_i(z)}, \qquad \hat\mu(z) = \frac{1}{N} \sum_i s_i(z).

    Effects are contrasts of these means. Their default covariance is the sample covariance of the
    scores over :math:`N`. With ``groups``, each group's total score counts as one observation.

    References
    ----------
    Li and Zhao (2026), arXiv:2602.21998.

    Examples
    --------
    >>> import adaptrand as ar
    >>> res = ar.IPW([1.0, 4.0, 2.0, 5.0], ["a", "b", "a", "b"], 0.5).fit(use_t=True)
    >>> res.params.round(6).to_dict()
    {'b vs a': 3.0}
    """

    default_cov_type = "score"
    _takes_exog = False
    _stream = StreamingIPW

    @remembered
    def __init__(
        self,
        endog: Table,
        arm: Column,
        propensity: Propensity,
        *,
        groups: Column | None = None,
        order: Order | None = None,
        weights: Column | None = None,
        arms: Sequence[Label] | None = None,
        missing: str = "raise",
        rng: Seed = None,
        design_exog: Table | None = None,
        by: Column | None = None,
        per: Column | None = None,
        policies: Policies | None = None,
        normalize: bool = False,
        concurrent: bool = False,
    ) -> None:
        given = Arguments(
            endog=endog,
            arm=arm,
            propensity=propensity,
            groups=groups,
            order=order,
            weights=weights,
            arms=arms,
            missing=missing,
            rng=rng,
            design_exog=design_exog,
            by=by,
            per=per,
            policies=policies,
            normalize=normalize,
            concurrent=concurrent,
        )
        super().__init__(given)


@borrows(IPW)
class AIPW(Weighting):
    r"""Estimate treatment effects by augmented inverse-propensity weighting (AIPW).

    It is the usual choice after a bandit, or any design whose probabilities change. It predicts
    each unit's outcome from earlier units and weights only the errors. Good predictions shorten
    the interval, and bad ones cause no bias.

    Parameters
    ----------
    endog, arm, propensity
        As in :class:`IPW`.
    exog : table, optional
        Covariates for the learner, measured before assignment.
    learner : str, scikit-learn estimator or learner, optional
        ``"linear"`` (the default with covariates), ``"mean"`` (the default without),
        ``"tracking"`` (for outcomes that drift, with covariates or without), a scikit-learn
        estimator or pipeline, or an object from :mod:`adaptrand.learners`.
    predictions : array_like or mapping, optional
        Logged predictions for every arm, used as given in place of a learner: an N x K array,
        a frame with columns ``b`` or ``m_b``, or a mapping from arm to a number or a column.
    start : "backfill" or float
        The first group's predictions: the later groups' estimated arm means, or this number.
        Both are unbiased; only the first makes contrasts independent of the outcome's origin.
    groups, order, weights, arms, missing, rng, by, per, policies, concurrent
        As in :class:`IPW`.
    design_exog
        As in :class:`IPW`. By default, ``exog``.
    missing_exog : {"raise", "fill"}
        ``"fill"`` gives a missing covariate the mean of its earlier values, and adds an indicator.
    n_orders : int
        With ``order="random"``, average the estimate and its covariance over this many orders.
        With 16, the seed hardly matters.
    normalize : bool
        Refused: the predictions already do what normalising does for :class:`IPW`.

    Notes
    -----
    Unit :math:`i` has outcome :math:`Y_i`, arm :math:`Z_i`, and probability :math:`e_i(z)` of arm
    :math:`z` given the past. Its prediction :math:`m_i(z)` uses earlier groups alone. Its score,
    and the arm's mean over the :math:`N` units, are

    .. math::

        s_i(z) = m_i(z) + 1\{Z_i = z\} \frac{Y_i - m_i(z)}{e_i(z)}, \qquad
        \hat\mu(z) = \frac{1}{N} \sum_i s_i(z).

    Effects are contrasts of these means. Their default covariance is the sample covariance of
    :math:`s_i - m_i` over :math:`N`. With ``groups``, each group's total counts as one observation.

    Examples
    --------
    >>> import adaptrand as ar
    >>> res = ar.AIPW([1.0, 4.0, 2.0, 5.0], ["a", "b", "a", "b"], 0.5, start=0).fit(use_t=True)
    >>> res.predictions["b"].tolist()
    [0.0, 1.0, 4.0, 4.0]
    """

    default_cov_type = "residual"
    _stream: ClassVar[type[Stream] | None] = StreamingAIPW

    @remembered
    def __init__(
        self,
        endog: Table,
        arm: Column,
        propensity: Propensity,
        exog: Table | None = None,
        *,
        learner: LearnerLike | None = None,
        predictions: PerArm | None = None,
        start: float | str = "backfill",
        groups: Column | None = None,
        order: Order | None = None,
        weights: Column | None = None,
        arms: Sequence[Label] | None = None,
        missing: str = "raise",
        rng: Seed = None,
        design_exog: Table | None = None,
        missing_exog: str = "raise",
        n_orders: int = 1,
        by: Column | None = None,
        per: Column | None = None,
        policies: Policies | None = None,
        normalize: bool = False,
        concurrent: bool = False,
    ) -> None:
        refuse_normalize(normalize)
        given = Arguments(
            endog=endog,
            arm=arm,
            propensity=propensity,
            exog=exog,
            predictions=predictions,
            groups=groups,
            order=order,
            weights=weights,
            arms=arms,
            missing=missing,
            rng=rng,
            design_exog=design_exog,
            missing_exog=missing_exog,
            by=by,
            per=per,
            policies=policies,
            concurrent=concurrent,
        )
        n_orders = whole_number(n_orders, "n_orders")
        if n_orders > 1 and (predictions is not None or not given.is_shuffled):
            raise InputError(
                f"{called('n_orders')} averages a learner over random orders. Pass "
                f"{spell('order', 'random')} and no predictions, or leave it out.",
                "n_orders",
            )
        backfill = read_start(start, learner, predictions)
        super().__init__(given, learns=predictions is None)

        self._start = start
        self._exog = None if missing_exog == "fill" else exog  # for a learner that wants a frame
        self._learner: Learner | None = None
        if predictions is None:
            self._learner = resolve(learner, has_exog=self._log.exog is not None)
            self._backfilled = backfill
        if n_orders > 1:
            self._orders = [self._log, *_further_orders(given, self._log, n_orders)]
            self._notes.append(f"Estimates and covariances are averaged over {n_orders} orders.")
        if isinstance(self._learner, Linear | Tracking):
            _require_few_covariates(self._learner, self._log.exog_names)
        self._notes.append(describe_predictions(self._learner, start))

    def _learn(self, log: Log) -> Log:
        if self._learner is None:
            return log
        frame = None
        if self._learner.wants_frame and log.exog is not None:
            frame = log.exog_frame(None if self._exog is None else as_frame(self._exog, "exog"))
        return learn(log, self._learner, frame)

    def _adjust(self, log: Log) -> Log:
        log = super()._adjust(log)
        return log if self._learner is None else start_predictions(log, self._start)


def _further_orders(given: Arguments, first: Log, n_orders: int) -> list[Log]:
    """All but the first, which is the one that this seed gives alone."""
    numbers_each = first.n_units * (len(first.exog_names) + 3 * first.n_arms + 8)
    require_room(n_orders * numbers_each, f"{n_orders:,} orders", f"Lower {called('n_orders')}.")
    seeds = np.random.default_rng(given.rng).integers(2**63, size=(n_orders - 1, 2))
    return [read_log(replace(given, rng=seed)) for seed in seeds]


def _require_few_covariates(learner: Linear | Tracking, names: tuple[str, ...]) -> None:
    if len(names) > MAX_COVARIATES:
        label, count = widest(names)
        name = "tracking" if isinstance(learner, Tracking) else "linear"
        raise InputError(
            f"{spell('learner', name)} takes at most {MAX_COVARIATES} covariates, not "
            f"{len(names)}, and the column {label!r} makes {count} of them. Leave out "
            "any identifier, or pass a scikit-learn estimator as learner.",
            label,
        )
