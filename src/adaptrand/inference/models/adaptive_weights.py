"""AIPW scores averaged with variance-stabilising weights (Hadad et al. 2021)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from adaptrand._docstrings import borrows
from adaptrand._typing import Column, Label, PerArm, Policies, Seed, Table
from adaptrand._validation import require_choice, spell
from adaptrand.inference.core import AdaptivelyWeighted, AnyCovariance, Totals
from adaptrand.inference.data import Log, Order, Propensity, remedy_for_empty_arms
from adaptrand.inference.guards import check_order
from adaptrand.inference.models.recipe import remembered
from adaptrand.inference.models.weighting import AIPW
from adaptrand.inference.results import Description
from adaptrand.learners import LearnerLike

_ALLOCATIONS = ["constant", "two-point"]
_DEFAULT_DECAY = 0.7


@borrows(AIPW)
class AdaptiveWeights(AIPW):
    r"""Estimate effects after a bandit, giving less weight to the times when an arm was unlikely.

    It reweights the scores of augmented inverse-propensity weighting (:class:`AIPW`), and trades
    bias for variance: if outcomes drift, it does not estimate the units' mean.

    Parameters
    ----------
    endog, arm
        As in :class:`AIPW`.
    propensity
        As in :class:`AIPW`. With three or more arms, every arm's is needed here.
    exog, learner, start, missing_exog
        As in :class:`AIPW`.
    allocation : {"constant", "two-point"}
        ``"constant"`` weights by the root of the probability. ``"two-point"`` allows for an arm
        either staying likely or fading away.
    decay : float
        For ``"two-point"``: the exponent a, in [0, 1), of the design's floor c t^-a on the
        probabilities.
    predictions
        As in :class:`AIPW`. ``predictions=0`` weights plain IPW scores.
    groups : array_like, optional
        Batches on which to replay a design. Units must be drawn independently within them.
    order, arms, missing, rng, design_exog, by, per, policies
        As in :class:`AIPW`.

    Notes
    -----
    With :math:`s_i` the AIPW score of unit :math:`i` for an arm, and :math:`e_i` its probability
    of that arm, the arm's mean and its variance are

    .. math::

        \hat\mu = \frac{\sum_i h_i s_i}{\sum_i h_i}, \qquad
        \hat v = \frac{\sum_i h_i^2 (s_i - \hat\mu)^2}{(\sum_i h_i)^2}.

    ``"constant"`` has :math:`h_i = \sqrt{e_i}`. ``"two-point"``, with :math:`a` the ``decay``, has

    .. math::

        \frac{h_i^2}{e_i} = \lambda_i \prod_{j < i} (1 - \lambda_j), \qquad
        \lambda_i = \frac{e_i}{N - i + 1} + \frac{(1 - e_i)(1 - a)}{1 - a + N (i / N)^a - i}.

    References
    ----------
    Hadad, Hirshberg, Zhan, Wager and Athey (2021), PNAS 118(15).

    Examples
    --------
    >>> import numpy as np
    >>> import adaptrand as ar
    >>> y = np.random.default_rng(0).binomial(1, [0.4, 0.6], size=(300, 2))  # simulated
    >>> design = ar.designs.Thompson(floor=0.2)
    >>> log = design.assign(outcomes=y, rng=1)
    >>> ar.AdaptiveWeights(log["y"], log["arm"], design).fit().params.round(2).to_dict()
    {'1 vs 0': 0.08}
    """

    default_cov_type = "score"
    _stream = None

    @remembered
    def __init__(
        self,
        endog: Table,
        arm: Column,
        propensity: Propensity,
        exog: Table | None = None,
        *,
        allocation: str = "constant",
        decay: float = _DEFAULT_DECAY,
        learner: LearnerLike | None = None,
        predictions: PerArm | None = None,
        start: float | str = "backfill",
        groups: Column | None = None,
        order: Order | None = None,
        arms: Sequence[Label] | None = None,
        missing: str = "raise",
        rng: Seed = None,
        design_exog: Table | None = None,
        missing_exog: str = "raise",
        by: Column | None = None,
        per: Column | None = None,
        policies: Policies | None = None,
    ) -> None:
        require_choice(allocation, "allocation", _ALLOCATIONS)
        if not (isinstance(decay, Real) and 0 <= decay < 1):
            raise ValueError(f"decay must be at least 0 and below 1, not {decay!r}.")
        if allocation == "constant" and decay != _DEFAULT_DECAY:
            raise ValueError(
                f"decay is used only with {spell('allocation', 'two-point')}. Leave it out."
            )
        super().__init__(
            endog,
            arm,
            propensity,
            exog,
            learner=learner,
            predictions=predictions,
            start=start,
            groups=groups,
            order=order,
            arms=arms,
            missing=missing,
            rng=rng,
            design_exog=design_exog,
            missing_exog=missing_exog,
            by=by,
            per=per,
            policies=policies,
        )
        _require_suitable(self._log)
        if allocation == "two-point":
            if predictions is not None:  # a learner has checked already
                check_order(self._log, "Two-point allocation")
            rule = f"two-point allocation, for probabilities that fall no faster than t^-{decay:g}"
            self._covariances = {"score": AdaptivelyWeighted(float(decay))}
        else:
            rule = "constant allocation"
            self._covariances = {"score": AdaptivelyWeighted(decay=None)}
        self._notes.append(
            f"Weights: {rule}. Assumes that units are exchangeable over time: if outcomes drift, "
            "the estimate is biased for the mean of the units, and AIPW is not."
        )

    def _describe(self, totals: Totals, covariance: AnyCovariance) -> Description:
        plain = super()._describe(totals, covariance)
        return replace(plain, population=f"{plain.population}, if exchangeable", scored=False)


def _require_suitable(log: Log) -> None:
    if log.grouped:
        raise ValueError(
            "AdaptiveWeights needs units that were drawn independently, not in groups. "
            "For batches of independent draws leave out groups; otherwise use AIPW."
        )
    if log.n_units < 2:
        raise ValueError("AdaptiveWeights needs two units with an outcome, but there is one.")
    if log.source != "number" and log.every_probability() is None:
        unused = remedy_for_empty_arms(log.arms, np.bincount(log.arm, minlength=log.n_arms))
        raise ValueError(
            f"AdaptiveWeights needs the probability of each of the {log.n_arms} arms for every "
            "unit, but propensity has only that of the arm assigned. Pass a column for each arm, "
            f"or the design.{unused}"
        )
