"""Neyman's variance, for groups that were each completely randomized."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import first_true, spell
from adaptrand.inference.core.covariances.base import Covariance, Refusal, Shape, mean_scores
from adaptrand.inference.core.covariances.pairs import ByPair, Pair, from_blocks, paired_moments
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.points import Pieces, Points
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.stacks import flattened, sum_by
from adaptrand.inference.core.sums import Sums
from adaptrand.inference.data import Log, no_chance_remedy

# A propensity is its arm's share of the group if it is off by less than this part of it.
_SAME_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class WithinTally:
    products: ByPair[FloatArray]  # of two panels' deviations, summed in each arm
    counts: ByPair[IntArray]  # of the units in each arm, for each panel with itself

    def __add__(self, other: "WithinTally") -> "WithinTally":
        return WithinTally(self.products + other.products, self.counts + other.counts)

    def moved(self, places: Sequence[int]) -> "WithinTally":
        return WithinTally(self.products.moved(places), self.counts.moved(places))


class Within(Covariance[WithinTally]):
    r"""``"within"``. Different arms' means get no covariance, and each has the variance

    .. math:: \sum_t \pi_t^2 \frac{v_{tz}}{n_{tz}} = \frac{1}{W^2} \sum_{i : Z_i = z} d_i^2.

    :math:`v_{tz}` is the sample variance of :math:`w (Y - m(z))` over the :math:`n_{tz}` units of
    group :math:`t` in arm :math:`z`, and :math:`d_i` is from ``deviations``. Without groups, the
    sample is one group.

    The degrees of freedom are :math:`N - T K` or, with one group, Welch's.
    """

    name = "within"

    def __init__(self, description: str) -> None:
        self.description = description

    def tally(self, panels: Sequence[Scores], shape: Shape) -> WithinTally:
        present = {p: scores for p, scores in enumerate(panels) if scores.sums.n_groups}
        if present and not (shape.grouped or shape.whole):
            raise Refusal(
                f"{spell('cov_type', 'within')} without groups takes the whole sample as one "
                "group, which a stream does not keep."
            )
        n_arms = panels[0].log.n_arms
        points = {p: deviations(scores.log) for p, scores in present.items()}
        products = ByPair[FloatArray]()
        for pair, moments in paired_moments(panels, points, of_groups=False).items():
            # The identity clears the rounding error that centring leaves between arms.
            products[pair] = moments.about(0, 0) * np.eye(n_arms + 1)
        counts = ByPair[IntArray]()
        for p, own in points.items():
            counts[Pair(p, p)] = _count_units(panels[p], own)
        return WithinTally(products, counts)

    def estimate(self, sums: Sequence[Sums], tally: WithinTally, shape: Shape) -> Estimate:
        blocks = {
            pair: products / sums[pair.left].weight / sums[pair.right].weight
            for pair, products in tally.products.items()
        }
        n_arms = sums[0].n_arms
        nobody = np.zeros_like(sums[0].counts)
        by_panel = [tally.counts.get(Pair(p, p), nobody) for p in range(len(sums))]
        counts = np.stack(by_panel, axis=-2)
        n_groups = np.array([panel.n_groups if shape.grouped else 1 for panel in sums])
        df = (counts.sum(axis=-1) - n_groups * n_arms).clip(0)
        estimate = mean_scores(sums, from_blocks(blocks, sums), df)

        is_one_group = n_groups <= 1
        if not is_one_group.any():
            return estimate
        arm_df = np.where(is_one_group[:, None], (counts - 1.0).clip(1), np.nan)
        return replace(estimate, arm_df=flattened(arm_df))

    def roots(
        self, panel: int, scores: Scores, tally: WithinTally, shape: Shape, loadings: FloatArray
    ) -> Pieces:
        return neyman_roots(scores, loadings)


def _count_units(scores: Scores, points: Points) -> IntArray:
    """In each arm. A unit of weight 0 counts if its group does."""
    if scores.log.weights is None:
        return scores.sums.counts
    ones = np.ones(len(points.rows))
    return sum_by(np.asarray(points.axis), ones, scores.log.n_arms).astype(np.intp)


def neyman_roots(scores: Scores, loadings: FloatArray) -> Pieces:
    points = deviations(scores.log)
    return Pieces(points.rows, points.along(loadings) / scores.sums.weight)


def deviations(log: Log) -> Points:
    r"""For each unit of a group of positive weight, with :math:`x_i = w_i (Y_i - m_i(Z_i))`,

    .. math:: d_i = \frac{n_t (x_i - \bar x_{tz})}{\sqrt{n_{tz} (n_{tz} - 1)}}.

    A *cell* is one arm of one group. :math:`\bar x_{tz}` is the mean of the unit's cell.
    """
    rows = np.arange(log.n_units)
    if log.grouped and log.weights is not None:
        counted = log.group_weights() > 0
        rows = rows[counted.repeat(log.group_sizes())]
        log = log.take(counted)
    cell, counts = log.cells(at_least=2)
    _require_two_in_each_cell(log, counts)
    group_sizes = counts.reshape(-1, log.n_arms).sum(axis=1).repeat(log.n_arms)  # by cell
    _require_shares(log, cell, counts, group_sizes)

    values = log.weighted(log.residuals()).ravel()
    for _ in range(2):  # the second pass removes the rounding error of the first
        cell_means = np.bincount(cell, values) / counts
        values = values - cell_means[cell]
    scales = group_sizes / np.sqrt(counts * (counts - 1.0))
    values *= scales[cell]
    return Points(rows, values.reshape(log.arm.shape), axis=log.arm)


def _name(log: Log, group: int) -> str:
    return log.name_group(group) if log.grouped else "the sample"


def _require_two_in_each_cell(log: Log, counts: IntArray) -> None:
    if (counts >= 2).all():
        return
    cell = first_true(counts < 2)
    group, arm = divmod(cell, log.n_arms)
    if log.is_clustered():
        remedy = "Each group lies wholly in one arm: the groups are clusters."
    elif not log.grouped:
        remedy = f"Leave that arm out of the data and of {spell('arms')}."
    elif counts[cell] == 0:
        remedy = no_chance_remedy()
    else:
        remedy = (
            f"Pool small groups, by giving them one label in {spell('groups')} with "
            f"{spell('propensity', 'shares')}; or leave out {spell('groups')} and adjust "
            "for them as a covariate of AIPW."
        )
    raise Refusal(
        f"{spell('cov_type', 'within')} needs two units in each arm of each group, but "
        f"{_name(log, group)} has {counts[cell]} in arm {log.arms[arm]!r}. {remedy}"
    )


def _require_shares(log: Log, cell: IntArray, counts: IntArray, group_sizes: IntArray) -> None:
    shares = (counts / group_sizes)[cell]
    given = log.propensity.ravel()
    differs = np.abs(given - shares) > _SAME_SHARE * shares
    if not differs.any():
        return
    unit = first_true(differs)
    own = int(cell[unit])
    group, arm = divmod(own, log.n_arms)
    among = "" if log.dropped is None else " among the units that have an outcome"
    raise Refusal(
        f"{spell('cov_type', 'within')} needs each propensity to be its arm's share of the group, "
        f"but {log.name_row(unit % log.n_units)} has {given[unit]:.7g} where arm "
        f"{log.arms[arm]!r} is {counts[own]}/{group_sizes[own]} of {_name(log, group)}. If groups "
        f"were completely randomized, pass {spell('propensity', 'shares')}, for the unrounded "
        f"shares{among}."
    )


WITHIN = Within("Neyman's variance within completely randomized groups")
