"""The paper's covariances, from how the scores vary between groups."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand._validation import spell
from adaptrand.inference.core.covariances.base import (
    AnyCovariance,
    Covariance,
    Refusal,
    Shape,
    mean_scores,
)
from adaptrand.inference.core.covariances.pairs import (
    ByPair,
    Ledger,
    Moments,
    Pair,
    from_blocks,
    paired_moments,
    shared_pieces,
)
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.points import Pieces, Points
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.sums import Sums


class Standard(NamedTuple):
    """What one panel's points are centred on, and what their sum of squares is divided by."""

    centre: FloatArray
    divisor: float

    def roots(self, points: Points, loadings: FloatArray) -> FloatArray:
        centre = (self.centre * loadings).sum(axis=-1, keepdims=True)
        return (points.along(loadings) - centre) / np.sqrt(self.divisor)


def sum_of_squares(
    sums: Sequence[Sums], moments: Mapping[Pair, Moments], standards: Mapping[int, Standard]
) -> Estimate:
    r"""The estimate whose covariance, between panels with points :math:`u` and :math:`v`, is

    .. math::

        \frac{\sum_t c_t (u_t - \text{centre}_u)(v_t - \text{centre}_v)^\top}
             {\sqrt{\text{divisor}_u \, \text{divisor}_v}}.

    A panel has :math:`T - 1` degrees of freedom. One that has no standard gets no variance.
    """
    blocks = {}
    for pair, own in moments.items():
        if pair.left in standards and pair.right in standards:
            left = standards[pair.left]
            right = standards[pair.right]
            scale = np.sqrt(1 / left.divisor) * np.sqrt(1 / right.divisor)
            blocks[pair] = scale * own.about(left.centre, right.centre)
    df = [panel.n_groups - 1 if p in standards else 0 for p, panel in enumerate(sums)]
    return mean_scores(sums, from_blocks(blocks, sums), df)


def _large_enough(
    sums: Sequence[Sums], tally: Mapping[Pair, object], shape: Shape, fewest_groups: int
) -> list[int]:
    """The panels that must have a variance. A subgroup that is too small goes without."""
    if not shape.by_subgroup:
        return list(range(len(sums)))
    return [
        p for p, panel in enumerate(sums) if Pair(p, p) in tally and panel.n_groups >= fewest_groups
    ]


class AcrossGroups(Covariance[ByPair[Moments]]):
    r"""``"score"`` (Theorems 3 and 6) and ``"residual"`` (Theorem 5).

    :math:`\hat V` is the sample covariance of :math:`T \pi_t S_t`. For ``"residual"``, :math:`S_t`
    is the group's mean of :math:`s - m`. The points here are the groups' totals,
    :math:`u_t = W \pi_t S_t`, which a stream can form before it knows :math:`T` or :math:`W`:

    .. math::

        \frac{\hat V}{T} = \frac{\sum_t (u_t - \bar u)(u_t - \bar u)^\top}{W^2 (1 - 1 / T)}.
    """

    across_groups = True

    def __init__(self, name: str, description: str, with_predictions: bool) -> None:
        self.name = name
        self.description = description
        self.with_predictions = with_predictions

    def simplest(self, shape: Shape) -> AnyCovariance:
        return self if shape.adjusted else SCORE

    def tally(self, panels: Sequence[Scores], shape: Shape) -> ByPair[Moments]:
        totals = {
            p: scores.by_group(self.with_predictions)
            for p, scores in enumerate(panels)
            if scores.sums.n_groups
        }
        return paired_moments(panels, totals, of_groups=shape.grouped)

    def estimate(self, sums: Sequence[Sums], tally: ByPair[Moments], shape: Shape) -> Estimate:
        panels = _large_enough(sums, tally, shape, fewest_groups=2)
        for p in panels:
            _require_two_groups(sums[p])
        standards = {p: self.standard(sums[p], tally[Pair(p, p)]) for p in panels}
        return sum_of_squares(sums, tally, standards)

    def standard(self, sums: Sums, own: Moments) -> Standard:
        return Standard(centre=own.left_mean, divisor=sums.weight**2 * (1 - 1 / sums.n_groups))

    def roots(
        self, panel: int, scores: Scores, tally: ByPair[Moments], shape: Shape, loadings: FloatArray
    ) -> Pieces:
        totals = scores.by_group(self.with_predictions)
        standard = self.standard(scores.sums, tally[Pair(panel, panel)])
        return Pieces(totals.rows, standard.roots(totals, loadings))


def _require_two_groups(sums: Sums) -> None:
    if sums.n_groups < 2:
        raise Refusal(
            "A covariance across groups needs two groups of positive weight, but there is "
            f"{sums.n_groups}. If the units were drawn independently, leave out "
            f"{spell('groups')}. For one block of units or clusters, use FullSampleAdjustment "
            "or DifferenceInMeans."
        )


class Sizes(NamedTuple):
    """A group's number of units in the left panel, and in the right."""

    left: float
    right: float


#: A whole experiment's moments have their masses, and lie under the key ``None``. A stream cannot
#: know those masses until it ends, so it keeps apart the moments of each size of group.
BySizes = Ledger[Sizes | None, Moments]


def b_mass(share: FloatArray | float) -> FloatArray:
    r""":math:`c_t = \pi_t^2 / (1 - 2 \pi_t)`, for a group's share :math:`\pi_t < 1/2`."""
    return np.asarray(share**2 / (1 - 2 * share))


class BWeighted(Covariance[ByPair[BySizes]]):
    r"""``"score-b"`` and ``"residual-b"``, for groups of unequal sizes (Proposition 6).

    :math:`\hat V = \sum_t b_t (S_t - \hat\mu)(S_t - \hat\mu)^\top`, with
    :math:`b_t = T c_t / (1 + \sum_s c_s)` and the masses :math:`c_t` of ``b_mass``. That is

    .. math::

        \frac{\hat V}{T} = \frac{\sum_t c_t (S_t - \hat\mu)(S_t - \hat\mu)^\top}{1 + \sum_t c_t}.

    For ``"residual-b"``, :math:`S_t` and :math:`\hat\mu` are means of :math:`s - m`. Between two
    panels, a group's mass is the geometric mean of its masses in each.
    """

    across_groups = True

    def __init__(self, name: str, description: str, with_predictions: bool) -> None:
        self.name = name
        self.description = description
        self.with_predictions = with_predictions

    def simplest(self, shape: Shape) -> AnyCovariance:
        if shape.grouped or shape.weighted:
            return self
        # Groups of one size all have b_t = 1 / (T - 1).
        return (SCORE if self.with_predictions else RESIDUAL).simplest(shape)

    def tally(self, panels: Sequence[Scores], shape: Shape) -> ByPair[BySizes]:
        present = {p: scores for p, scores in enumerate(panels) if scores.sums.n_groups}
        for scores in present.values():
            self._require_suitable(scores, shape)
        sizes = {p: _sizes(scores) for p, scores in present.items()}
        means = {p: self._group_means(scores) for p, scores in present.items()}

        n_parts = panels[0].log.n_arms + 1
        tally = ByPair[BySizes]()
        for pair, in_left, in_right in shared_pieces(panels, means, of_groups=shape.grouped):
            p, q = pair
            left = means[p].take(in_left)
            right = means[q].take(in_right)
            left_sizes = sizes[p][in_left]
            right_sizes = sizes[q][in_right]
            if not shape.whole:
                tally[pair] = _by_sizes(left, right, left_sizes, right_sizes, n_parts)
                continue
            masses = _joint_mass(left_sizes, right_sizes, panels[p].sums, panels[q].sums)
            if masses.any():  # a negligible weight's square can round to 0
                tally[pair] = Ledger({None: Moments.of(left, right, n_parts, masses)})
        return tally

    def estimate(self, sums: Sequence[Sums], tally: ByPair[BySizes], shape: Shape) -> Estimate:
        panels = _large_enough(sums, tally, shape, fewest_groups=3)
        for p in panels:
            self._require_minorities(sums[p], "one", "units")
        moments = {
            pair: _with_masses(by_sizes, sums[pair.left], sums[pair.right])
            for pair, by_sizes in tally.items()
            if pair.left in panels and pair.right in panels
        }
        standards = {p: self.standard(sums[p], moments[Pair(p, p)]) for p in panels}
        return sum_of_squares(sums, moments, standards)

    def standard(self, sums: Sums, own: Moments) -> Standard:
        return Standard(centre=sums.mean(self.with_predictions), divisor=1 + own.mass)

    def roots(
        self, panel: int, scores: Scores, tally: ByPair[BySizes], shape: Shape, loadings: FloatArray
    ) -> Pieces:
        means = self._group_means(scores)
        masses = b_mass(_sizes(scores) / scores.sums.weight)
        standard = self.standard(scores.sums, tally[Pair(panel, panel)][None])
        return Pieces(means.rows, standard.roots(means, loadings) * np.sqrt(masses))

    def _group_means(self, scores: Scores) -> Points:
        return scores.by_group(self.with_predictions).over(_sizes(scores))

    def _require_suitable(self, scores: Scores, shape: Shape) -> None:
        if shape.whole:
            largest = scores.log.name_group(int(scores.log.group_weights().argmax()))
            self._require_minorities(scores.sums, largest, "weight" if shape.weighted else "units")
        elif shape.weighted:
            raise Refusal(
                f"{spell('cov_type', self.name)} with weights needs the total weight before the "
                "first group, and a stream learns it last."
            )

    def _require_minorities(self, sums: Sums, largest: str, measure: str) -> None:
        if sums.largest_group >= sums.weight * (0.5 - 1e-12):
            raise Refusal(
                f"{spell('cov_type', self.name)} needs every group to hold less than half the "
                f"{measure}, but {largest} holds {sums.largest_group / sums.weight:.1%}."
            )


def _sizes(scores: Scores) -> FloatArray:
    """The weights of the groups that have any."""
    weights = scores.log.group_weights()
    return weights[weights > 0]


def _joint_mass(
    left_size: FloatArray | float, right_size: FloatArray | float, left: Sums, right: Sums
) -> FloatArray:
    return np.sqrt(b_mass(left_size / left.weight)) * np.sqrt(b_mass(right_size / right.weight))


def _by_sizes(
    left: Points, right: Points, left_sizes: FloatArray, right_sizes: FloatArray, n_parts: int
) -> BySizes:
    both = left_sizes + 1j * right_sizes  # one number for two, so that they can be hashed
    found = BySizes()
    for sizes in pd.unique(both):
        alike = np.flatnonzero(both == sizes)
        found[Sizes(sizes.real, sizes.imag)] = Moments.of(
            left.take(alike), right.take(alike), n_parts
        )
    return found


def _with_masses(by_sizes: BySizes, left: Sums, right: Sums) -> Moments:
    """The moments of all the groups, now that the panels' total weights are known."""
    weighted = []
    for sizes, moments in by_sizes.items():
        if sizes is not None:
            moments = moments.scaled(float(_joint_mass(sizes.left, sizes.right, left, right)))
        weighted.append(moments)
    return reduce(add, weighted)


SCORE = AcrossGroups("score", "sample covariance of the scores", with_predictions=True)
RESIDUAL = AcrossGroups(
    "residual", "sample covariance of the scores less their predictions", with_predictions=False
)
SCORE_B = BWeighted(
    "score-b",
    "covariance of the groups' mean scores, weighted for their sizes",
    with_predictions=True,
)
RESIDUAL_B = BWeighted(
    "residual-b",
    "covariance of the groups' mean residuals, weighted for their sizes",
    with_predictions=False,
)
