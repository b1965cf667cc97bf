"""The covariance of a blocked difference, where some strata have a lone draw in an arm."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand.inference.core.covariances.across_groups import b_mass
from adaptrand.inference.core.covariances.base import Covariance, Noise, Shape, mean_scores
from adaptrand.inference.core.covariances.draws import Draws, cr2_draws, hc2_draws
from adaptrand.inference.core.covariances.sandwich import sandwich
from adaptrand.inference.core.covariances.terms import Terms, cross_products
from adaptrand.inference.core.estimate import Apart, Estimate
from adaptrand.inference.core.points import Pieces
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.stacks import end_to_end, flattened, listed
from adaptrand.inference.core.sums import Sums
from adaptrand.inference.data import Log, agreed

# Small strata are compared with each other if they are so many, and none holds this share of them.
_ENOUGH_SMALL = 6
_DOMINANT_SHARE = 1 / 3


def small_blocks(log: Log) -> BoolArray:
    """Those that have a single draw in some arm."""
    return np.asarray(log.draws().min(axis=-1) == 1)


class Split(NamedTuple):
    """One panel's strata: those whose variance comes from within, and those that are compared."""

    within: Draws
    arm_df: FloatArray  # of ``within``; NaN unless Welch's rule applies
    n_pieces: IntArray | int  # the draws of the first kind of strata, and the strata of the second
    across: Terms = Terms.none()
    across_df: FloatArray | float = 0  # if any are compared


class Hybrid(Covariance[list[Split]]):
    """``"hybrid"``: Neyman's variance in strata with two draws in every arm. Others are *small*.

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

    def tally(self, panels: Sequence[Scores], shape: Shape) -> list[Split]:
        labels = [np.asarray(scores.log.group_labels, object) for scores in panels]
        strata = pd.Index(np.concatenate(labels)).unique()
        return [self._split(scores, strata) for scores in panels]

    def _split(self, scores: Scores, strata: pd.Index) -> Split:
        log = scores.given
        no_welch = np.full(log.n_arms, np.nan)
        if not log.n_units:
            return Split(Draws.none(log.n_arms), no_welch, n_pieces=0)
        small = small_blocks(log)
        if agreed(small.all(axis=-1)):
            across = _as_terms(_unweighted_deviations(scores), scores, strata)
            return Split(Draws.none(log.n_arms), no_welch, log.n_groups, across, log.n_groups - 1)

        draws = hc2_draws(log) if log.clusters is None else cr2_draws(log)
        is_neyman = log.weights is None and log.clusters is None and log.policies is None
        default_is_welch = is_neyman and log.n_groups == 1
        if self._count_df and not default_is_welch and not agreed(small.any(axis=-1)):
            return Split(draws, no_welch, log.n_clusters)
        sizes = log.group_weights() * small
        total = sizes.sum(axis=-1)
        are_few = small.sum(axis=-1) < _ENOUGH_SMALL
        if agreed(are_few | (sizes.max(axis=-1) >= _DOMINANT_SHARE * total)):
            return Split(draws, draws.noise(log.n_arms).degrees(), log.n_clusters)

        in_large = ~small.repeat(log.group_sizes(), axis=-1)[..., draws.own.rows]
        n_large_cells = (~small).sum(axis=-1) * log.n_arms
        large = draws.only(in_large, df=in_large.sum(axis=-1) - n_large_cells)
        return Split(
            within=large,
            arm_df=large.noise(log.n_arms).degrees(),
            n_pieces=in_large.sum(axis=-1) + small.sum(axis=-1),
            across=_as_terms(_b_weighted_deviations(scores, small), scores, strata),
            # Kish's effective number of strata, for variances that grow with their sizes.
            across_df=total**2 / (sizes**2).sum(axis=-1) - 1,
        )

    def estimate(self, sums: Sequence[Sums], tally: list[Split], shape: Shape) -> Estimate:
        n_arms = sums[0].n_arms
        within = sandwich([split.within for split in tally], n_arms)
        across = cross_products([split.across for split in tally], n_arms + 1)
        within_df = listed([split.within.df for split in tally])
        across_df = listed([split.across_df for split in tally])
        return replace(
            mean_scores(sums, within + across, np.where(within_df, within_df, across_df)),
            arm_df=end_to_end([split.arm_df for split in tally]),
            apart=Apart(across, np.where(across_df, across_df, np.inf)),
        )

    def roots(
        self, panel: int, scores: Scores, tally: list[Split], shape: Shape, loadings: FloatArray
    ) -> Pieces:
        within = tally[panel].within.own.along(loadings)
        across = tally[panel].across.along(loadings)
        rows = np.append(within.rows, across.rows)
        return Pieces(rows, end_to_end([within.values, across.values]), tally[panel].n_pieces)

    def noise(self, tally: list[Split], n_arms: int) -> Noise:
        by_panel = []
        for split in tally:
            noise = split.within.noise(n_arms)
            if np.any(split.across_df):  # compared strata need no check of their degrees of freedom
                noise = noise._replace(spread=np.zeros(n_arms))
            by_panel.append(noise)
        return Noise.side_by_side(by_panel)


def _stratum_totals(scores: Scores) -> FloatArray:
    return scores.by_group(with_predictions=True).dense(scores.log.n_arms + 1).values


def _unweighted_deviations(scores: Scores) -> FloatArray:
    r"""The terms of ``"score"``, for all :math:`T` strata.

    .. math:: \sqrt{\frac{T}{T - 1}} \left(\pi_t S_t - \frac{\hat\mu}{T}\right)
    """
    totals = _stratum_totals(scores)
    deviations = totals - totals.mean(axis=-2, keepdims=True)
    return deviations / np.sqrt(1 - 1 / totals.shape[-2]) / scores.sums.weight


def _b_weighted_deviations(scores: Scores, small: BoolArray) -> FloatArray:
    r"""The terms of ``"score-b"`` among the small strata, times their share :math:`p` of the whole.

    .. math:: p \sqrt{\frac{c_t}{1 + \sum_s c_s}} (S_t - \hat\mu_\text{small})
    """
    totals = _stratum_totals(scores)
    sizes = scores.log.group_weights()[:, None]
    is_small = small[..., None]
    weight = (sizes * is_small).sum(axis=-2, keepdims=True)
    masses = b_mass(sizes * is_small / weight)  # 0 for the other strata
    deviations = totals / sizes - (totals * is_small).sum(axis=-2, keepdims=True) / weight
    share = weight / scores.sums.weight
    return share * np.sqrt(masses / (1 + masses.sum(axis=-2, keepdims=True))) * deviations


def _as_terms(table: FloatArray, scores: Scores, strata: pd.Index) -> Terms:
    """From a table of a panel's strata x parts. Each stratum has one key in every panel."""
    log = scores.log
    keys = strata.get_indexer(log.group_labels)
    stratum, part = np.indices(table.shape[-2:]).reshape(2, -1)
    return Terms(keys[stratum], log.group_starts[stratum], part, flattened(table))
