"""The covariance of a blocked difference, where some strata have a lone draw in an arm."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray
from adaptrand.inference.core.covariances import Covariance, Noise, Shape, Tally, assemble
from adaptrand.inference.core.estimate import Estimate, Share
from adaptrand.inference.core.sandwich import Draws, cluster_draws, sandwich, unit_draws
from adaptrand.inference.core.scores import Points, Scores, Sums
from adaptrand.inference.core.terms import Terms, cross_products

# Small strata are compared with each other if they are so many, and none holds this share of them.
_ENOUGH_SMALL = 6
_DOMINANT_SHARE = 1 / 3


class _Panel(NamedTuple):
    within: Draws
    across: Terms
    across_df: float  # 0 if no strata are compared
    arm_df: FloatArray  # NaN unless Welch's rule applies


class Hybrid(Covariance):
    """Neyman's variance in strata with two draws in every arm. The others are *small*.

    Many small strata are compared with each other, by the weights b_t (Pashley and Miratrix 2021).
    In a few, a lone draw borrows its arm's variance, pooled within strata. If all strata are small
    the covariance is ``"score"``. Each panel follows its own strata.

    The degrees of freedom follow Satterthwaite's rule, over each arm and the compared strata. With
    ``count_df``, a panel that has no small stratum counts its draws less its cells instead, as
    its own default fit would.
    """

    name = "hybrid"
    description = (
        "Neyman's within blocks, with Satterthwaite's degrees of freedom. Any blocks with one draw "
        "in an arm are compared with each other or, if they are few, borrow that arm's variance"
    )

    def __init__(self, count_df: bool) -> None:
        self._count_df = count_df

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        labels = [scores.log.group_labels for scores in panels]
        strata = pd.Index(np.concatenate([np.asarray(each, object) for each in labels])).unique()
        return {"panels": [_split(scores, strata, self._count_df) for scores in panels]}

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        panels: Sequence[_Panel] = tally["panels"]
        n_arms = len(sums[0].counts)
        within = sandwich([each.within for each in panels], n_arms)
        across = cross_products([each.across for each in panels], n_arms + 1)
        return assemble(
            sums,
            within + across,
            [each.within.df or each.across_df for each in panels],
            arm_df=np.concatenate([each.arm_df for each in panels]),
            share=Share(across, np.array([each.across_df or np.inf for each in panels])),
        )

    def roots(
        self, panel: int, scores: Scores, tally: Tally, shape: Shape, loadings: FloatArray
    ) -> Points:
        own: _Panel = tally["panels"][panel]
        within = own.within.own.along(loadings)
        across = own.across.along(loadings)
        return Points(np.append(within.rows, across.rows), np.append(within.values, across.values))

    def noise(self, tally: Tally, n_arms: int) -> Noise:
        """Where strata are compared, the degrees of freedom need no check."""
        found = []
        for each in tally["panels"]:
            expected, spread = each.within.noise(n_arms)
            found.append(Noise(expected, spread * (each.across_df == 0)))
        return Noise(*np.concatenate(found, axis=-1))


def _split(scores: Scores, strata: pd.Index, count_df: bool) -> _Panel:
    log = scores.given
    not_welch = np.full(log.n_arms, np.nan)
    if not log.n_units:
        return _Panel(Draws.none(log.n_arms), Terms.none(), 0, not_welch)
    small = log.draws().min(axis=1) == 1
    if small.all():
        terms = _compare(scores, small, strata, weighted=False)
        return _Panel(Draws.none(log.n_arms), terms, log.n_groups - 1, not_welch)

    draws = unit_draws(log) if log.clusters is None else cluster_draws(log)
    is_neyman = log.weights is None and log.clusters is None and log.policies is None
    if count_df and not small.any() and not (is_neyman and log.n_groups == 1):
        return _Panel(draws, Terms.none(), 0, not_welch)
    sizes = log.group_weights()[small]
    if len(sizes) < _ENOUGH_SMALL or sizes.max() >= _DOMINANT_SHARE * sizes.sum():
        return _Panel(draws, Terms.none(), 0, draws.noise(log.n_arms).degrees())

    in_large = ~small.repeat(np.diff(log.group_starts))
    large = replace(draws.take(in_large[draws.own.rows]), df=(log.draws()[~small] - 1).sum())
    # Kish's effective number of strata, for variances that grow with their sizes.
    across_df = sizes.sum() ** 2 / (sizes @ sizes) - 1
    across = _compare(scores, small, strata, weighted=True)
    return _Panel(large, across, across_df, large.noise(log.n_arms).degrees())


def _compare(scores: Scores, small: BoolArray, strata: pd.Index, weighted: bool) -> Terms:
    """The terms of T small strata, with mean scores S_t and shares pi_t of their own total.

    Weighted, they are sqrt(c_t / (1 + sum c)) (S_t - mu), with c_t = pi_t^2 / (1 - 2 pi_t).
    Otherwise they are sqrt(T / (T - 1)) (pi_t S_t - mu / T). Both are then scaled by these strata's
    share of the whole.
    """
    log = scores.log
    totals = scores.by_group(True).dense(log.n_arms + 1).values[small]
    sizes = log.group_weights()[small]
    if weighted:
        shares = sizes / sizes.sum()
        c = shares**2 / (1 - 2 * shares)
        deviations = totals / sizes[:, None] - totals.sum(axis=0) / sizes.sum()
        terms = np.sqrt(c / (1 + c.sum()))[:, None] * deviations * sizes.sum()
    else:
        terms = (totals - totals.mean(axis=0)) / np.sqrt(1 - 1 / len(sizes))
    stratum, part = np.indices(terms.shape).reshape(2, -1)
    keys = strata.get_indexer(log.group_labels)[small]
    rows = log.group_starts[:-1][small]
    return Terms(keys[stratum], rows[stratum], part, terms.ravel() / scores.sums.weight)
