"""AIPW scores averaged with variance-stabilising weights (Hadad et al. 2021)."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._typing import FloatArray, Seed
from adaptrand._validation import is_number, require_choice, spell
from adaptrand.inference.core import (
    Covariance,
    Estimate,
    Points,
    Scores,
    Shape,
    Sums,
    Tally,
    Totals,
)
from adaptrand.inference.data import Log, remedy_for_empty_arms
from adaptrand.inference.guards import check_order
from adaptrand.inference.models.front import given
from adaptrand.inference.models.weighting import AIPW
from adaptrand.inference.results import Description

_ALLOCATIONS = ["constant", "two-point"]
_DEFAULT_DECAY = 0.7


class _Weighted(Covariance):
    """mu(z) = sum_i h_i(z) s_i(z), for h that sums to 1; cov is the cross-product of h (s - mu)."""

    name = "score"
    description = "weighted covariance of the scores, across arms as well as within them"
    across_groups = True

    def __init__(self, weigh: Callable[[Log], FloatArray]) -> None:
        self._weigh = weigh

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        logs = [scores.log for scores in panels]
        units = pd.Index(
            np.concatenate([x.keys(np.arange(x.n_units), False) for x in logs])
        ).unique()
        means, sizes = np.zeros((2, len(logs), logs[0].n_arms + 1))
        terms = np.zeros((len(units), *means.shape))
        for p, log in (each for each in enumerate(logs) if each[1].n_units):
            weights, table = self._weigh(log), panels[p].table()
            weights = weights / weights.sum(axis=0)
            means[p, :-1] = (weights * table).sum(axis=0)
            sizes[p, :-1] = np.linalg.norm(weights * table, axis=0)
            rows = units.get_indexer(log.keys(np.arange(log.n_units), False))
            terms[rows, p, :-1] = weights * (table - means[p, :-1])
        terms, df = terms.reshape(len(units), -1), [max(log.n_units - 1.0, 0) for log in logs]
        return {"whole": Estimate(means.ravel(), terms.T @ terms, np.array(df), sizes.ravel())}

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        return cast(Estimate, tally["whole"])

    def roots(
        self, panel: int, scores: Scores, tally: Tally, shape: Shape, loadings: FloatArray
    ) -> Points:
        weights, table = self._weigh(scores.log), scores.table()
        weights = weights / weights.sum(axis=0)
        terms = weights * (table - (weights * table).sum(axis=0))
        return Points(np.arange(len(table)), terms @ loadings[:-1])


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

    def __init__(
        self,
        endog: Any,
        arm: Any,
        propensity: Any,
        exog: Any = None,
        *,
        allocation: str = "constant",
        decay: float = _DEFAULT_DECAY,
        learner: Any = None,
        predictions: Any = None,
        start: float | str = "backfill",
        groups: Any = None,
        order: Any = None,
        arms: Sequence[Hashable] | None = None,
        missing: str = "raise",
        rng: Seed = None,
        design_exog: Any = None,
        missing_exog: str = "raise",
        by: Any = None,
        per: Any = None,
        policies: Mapping[Hashable, Any] | None = None,
    ) -> None:
        require_choice(allocation, "allocation", _ALLOCATIONS)
        if not (isinstance(decay, Real) and 0 <= decay < 1):
            raise ValueError(f"decay must be at least 0 and below 1, not {decay!r}.")
        if allocation == "constant" and decay != _DEFAULT_DECAY:
            raise ValueError(
                f"decay is used only with {spell('allocation', 'two-point')}. Leave it out."
            )
        super().__init__(**given(locals(), "allocation", "decay"))
        if self._log.grouped:
            raise ValueError(
                "AdaptiveWeights needs units that were drawn independently, not in groups. "
                "For batches of independent draws leave out groups; otherwise use AIPW."
            )
        if len(self._log.y) < 2:
            raise ValueError("AdaptiveWeights needs two units with an outcome, but there is one.")
        _every_probability(self._log, is_number(propensity))
        rule = "constant allocation"
        if allocation == "two-point":
            if predictions is not None:  # a learner has checked already
                check_order(self._log, "Two-point allocation")
            rule = f"two-point allocation, for probabilities that fall no faster than t^-{decay:g}"
        fading = float(decay) if allocation == "two-point" else None
        self._covariances = {"score": _Weighted(partial(_weights, is_number(propensity), fading))}
        self._notes.append(
            f"Weights: {rule}. Assumes that units are exchangeable over time: if outcomes drift, "
            "the estimate is biased for the mean of the units, and AIPW is not."
        )

    def _describe(self, totals: Totals, covariance: Covariance) -> Description:
        plain = super()._describe(totals, covariance)
        return replace(plain, population=f"{plain.population}, if exchangeable", scored=False)


def _weights(constant: bool, decay: float | None, log: Log) -> FloatArray:
    table = _every_probability(log, constant)
    return np.sqrt(table) if decay is None else _two_point(table, decay)


def _every_probability(log: Log, constant: bool) -> FloatArray:
    if constant:
        return np.repeat(log.propensity[:, None], log.n_arms, axis=1)
    if (table := log.every_probability()) is not None:
        return table
    raise ValueError(
        f"AdaptiveWeights needs the probability of each of the {log.n_arms} arms for every unit, "
        "but propensity has only that of the arm assigned. Pass a column for each arm, or the "
        f"design.{remedy_for_empty_arms(log.arms, np.bincount(log.arm, minlength=log.n_arms))}"
    )


def _two_point(table: FloatArray, decay: float) -> FloatArray:
    """Each unit takes a share of the variance that earlier units left, and the last takes all."""
    n = len(table)
    time = np.arange(1.0, n + 1)[:, None]
    if_likely = 1 / (n - time + 1)
    if_fading = (1 - decay) / (1 - decay + n * (time / n) ** decay - time)
    share = np.clip(table * if_likely + (1 - table) * if_fading, 0, 1)
    left = np.ones_like(share)
    left[1:] = np.cumprod(1 - share[:-1], axis=0)
    return np.sqrt(table * share * left)
