"""A class for each covariance."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from adaptrand._kernels.moments import cross_moments
from adaptrand._typing import FloatArray
from adaptrand._validation import first_true, spell
from adaptrand.exceptions import InputError
from adaptrand.inference.core.estimate import Estimate, Reduction
from adaptrand.inference.core.scores import Points, Scores, Sums
from adaptrand.inference.data import Log, no_chance_remedy

#: What a covariance keeps of the data. Two merge by adding the values under equal keys.
Tally: TypeAlias = dict[Any, Any]


class Refusal(InputError):
    """A covariance does not suit these data. The caller adds the ones that do."""


class Shape(NamedTuple):
    """What is known of the data apart from their values."""

    grouped: bool
    weighted: bool
    adjusted: bool
    whole: bool  # all the rows are here at once
    by_subgroup: bool = False


class Noise(NamedTuple):
    """For each mean, how its variance estimate would vary under equal, independent errors."""

    expected: FloatArray
    spread: FloatArray  # half its variance, so that it has expected^2 / spread degrees of freedom

    def degrees(self) -> FloatArray:
        spread = self.spread
        return np.divide(self.expected**2, spread, out=np.ones_like(spread), where=spread > 0)


@dataclass(frozen=True, eq=False)
class Moments:
    """Of pairs of points: their mass, each side's mean, and the cross-products about those."""

    mass: float
    means: FloatArray
    products: FloatArray
    counts: Any = 0  # of the points on each axis, in the first replication

    def about(self, left: FloatArray, right: FloatArray) -> FloatArray:
        left, right = self.means[..., 0, :] - left, self.means[..., 1, :] - right
        return self.products + self.mass * left[..., None] * right[..., None, :]

    def __add__(self, other: "Moments") -> "Moments":
        mass = self.mass + other.mass
        means = self.means + other.mass / mass * (other.means - self.means)
        return Moments(
            mass, means, self.about(*means) + other.about(*means), self.counts + other.counts
        )


class Covariance(ABC):
    """An estimator of the covariance of all panels' means."""

    name: str
    description: str
    #: Whether its precision rests on the number of groups, and not of units.
    across_groups = False
    #: Whether an arm that saw one outcome only gets a variance from the others.
    pools_arms = False

    @abstractmethod
    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        """Raises Refusal if these groups do not suit it."""

    @abstractmethod
    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate: ...

    def simplest(self, shape: Shape) -> "Covariance":
        """One that gives the same numbers for such data, with less work."""
        return self

    def amend(
        self, estimate: Estimate, reduction: Reduction | None, sums: Sequence[Sums], tally: Tally
    ) -> Estimate:
        """A last step, once policies are summed and outcomes divided by their denominators."""
        return estimate

    @abstractmethod
    def roots(
        self, panel: int, scores: Scores, tally: Tally, shape: Shape, loadings: FloatArray
    ) -> Points:
        """A number for each piece, whose square is its own part of a contrast's variance."""

    def noise(self, tally: Tally, n_arms: int) -> Noise | None:
        """``None`` if it follows from the units' weights alone."""
        return None


def overlapping(panels: Sequence[Scores]) -> Iterator[tuple[int, int]]:
    """Each two panels that may share units, and each panel with itself."""
    by_subgroup = defaultdict(list)
    for p, scores in enumerate(panels):
        labels = scores.log.subgroup
        by_subgroup[labels[0] if labels is not None and len(labels) else None].append(p)
    for members in by_subgroup.values():
        yield from combinations_with_replacement(members, 2)


def assemble(sums: Sequence[Sums], cov: FloatArray, df: Sequence[float], **more: Any) -> Estimate:
    """The estimate whose means are the scores'."""
    parts = np.concatenate([each.mean() for each in sums], axis=-1)
    sizes = [np.sqrt(each.added[..., 2, :].astype(float)) / (each.weight or 1) for each in sums]
    return Estimate(parts, cov, np.array(df, dtype=float), np.concatenate(sizes, axis=-1), **more)


class SumOfSquares(Covariance):
    """sum_t mass_t (u_t - c)(u_t - c)' / divisor, over independent pieces with points u_t."""

    fewest_groups = 1

    @abstractmethod
    def points(self, scores: Scores, shape: Shape) -> Points: ...

    @abstractmethod
    def standard(self, sums: Sums, cells: dict[float, Moments]) -> tuple[FloatArray, float]:
        """A panel's c and divisor, given the moments of each kind of its points."""

    def late_mass(self, kind: float, sums: Sums) -> float:
        return 1.0

    def kept(self, moments: Moments, points: Points) -> Moments:
        return moments

    def _pairs(self, panels: Sequence[Scores], shape: Shape) -> Iterator[tuple[Any, ...]]:
        """For each two panels, their points at the pieces that both have."""
        points = {p: self.points(s, shape) for p, s in enumerate(panels) if s.sums.n_groups}
        keys = {
            p: panels[p].log.keys(points[p].rows, self.across_groups)
            for p in points
            if len(points) > 1
        }
        pairs: Iterable[tuple[int, int]] = combinations_with_replacement(points, 2)
        if not (shape.grouped and self.across_groups):  # only a group can lie in two subgroups
            pairs = (pair for pair in overlapping(panels) if set(pair) <= points.keys())
        for p, q in pairs:
            left, right = points[p], points[q]
            if p != q and not keys[p].equals(keys[q]):
                place = keys[q].get_indexer(keys[p])
                left, right = left.take(place >= 0), right.take(place[place >= 0])
            if (left.axis is None) != (right.axis is None):
                left, right = (each.dense(panels[0].log.n_arms + 1) for each in (left, right))
            if left.kind is None or right.kind is None:
                yield (p, q, 0, 0), left, right
                continue
            for kinds in pd.unique(left.kind + 1j * right.kind):
                kept = np.flatnonzero((left.kind == kinds.real) & (right.kind == kinds.imag))
                yield (p, q, kinds.real, kinds.imag), left.take(kept), right.take(kept)

    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        tally: Tally = {}
        d = panels[0].log.n_arms + 1
        for key, left, right in self._pairs(panels, shape):
            mass = None if left.mass is None else np.sqrt(left.mass) * np.sqrt(right.mass)
            if total := len(left.rows) if mass is None else mass.sum():
                found = cross_moments(left.values, right.values, mass, left.axis, d)
                tally[key] = self.kept(Moments(total, *found), left)
        return tally

    def _standard(self, p: int, sums: Sums, tally: Tally, shape: Shape) -> tuple[FloatArray, float]:
        """A subgroup that is too small has an infinite divisor."""
        own = {key[2]: cell for key, cell in tally.items() if key[:2] == (p, p) and len(key) == 4}
        if shape.by_subgroup and (not own or sums.n_groups < self.fewest_groups):
            return np.zeros_like(sums.mean()), np.inf
        return self.standard(sums, own)

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        standards = (self._standard(p, each, tally, shape) for p, each in enumerate(sums))
        centres, divisors = zip(*standards, strict=True)
        *leading, d = centres[0].shape
        cov = np.zeros((*leading, len(sums), d, len(sums), d))
        for (p, q, left, right), moments in tally.items():
            if divisors[p] + divisors[q] == np.inf:
                continue
            scale = np.sqrt(self.late_mass(left, sums[p]) / divisors[p])
            scale *= np.sqrt(self.late_mass(right, sums[q]) / divisors[q])
            cov[..., p, :, q, :] += scale * moments.about(centres[p], centres[q])
            cov[..., q, :, p, :] = cov[..., p, :, q, :].swapaxes(-1, -2)
        df = [(s.n_groups - 1) * (div < np.inf) for s, div in zip(sums, divisors, strict=True)]
        return assemble(sums, cov.reshape(*leading, *2 * [len(sums) * d]), df)

    def roots(
        self, panel: int, scores: Scores, tally: Tally, shape: Shape, loadings: FloatArray
    ) -> Points:
        points = self.points(scores, shape)
        centre, divisor = self._standard(panel, scores.sums, tally, shape)
        roots = (points.along(loadings) - (centre @ loadings)[..., None]) / np.sqrt(divisor)
        return Points(points.rows, roots if points.mass is None else roots * np.sqrt(points.mass))


class AcrossGroups(SumOfSquares):
    """V = the sample covariance of T pi_t S_t, with divisor T - 1, and cov = V / T.

    S_t is group t's mean score (Theorems 3 and 6), or its mean of s - m (Theorem 5).
    """

    across_groups, fewest_groups = True, 2

    def __init__(self, name: str, description: str, with_predictions: bool) -> None:
        self.name, self.description, self.with_predictions = name, description, with_predictions

    def simplest(self, shape: Shape) -> Covariance:
        return self if shape.adjusted else SCORE

    def points(self, scores: Scores, shape: Shape) -> Points:
        return scores.by_group(self.with_predictions)

    def standard(self, sums: Sums, cells: dict[float, Moments]) -> tuple[FloatArray, float]:
        if sums.n_groups < 2:
            raise Refusal(
                "A covariance across groups needs two groups of positive weight, but there is "
                f"{sums.n_groups}. If the units were drawn independently, leave out "
                f"{spell('groups')}. For one block of units or clusters, use FullSampleAdjustment "
                "or DifferenceInMeans."
            )
        return cells[0].means[..., 0, :], sums.weight**2 * (1 - 1 / sums.n_groups)


class BWeighted(AcrossGroups):
    """V = sum_t b_t (S_t - mu)(S_t - mu)', and cov = V / T (Proposition 6).

    b_t = T c_t / (1 + sum_s c_s), and c_t = pi_t^2 / (1 - 2 pi_t).
    """

    fewest_groups = 3

    def simplest(self, shape: Shape) -> Covariance:
        scored = self.with_predictions or not shape.adjusted
        if not (shape.grouped or shape.weighted):  # equal groups have equal b weights
            return SCORE if scored else RESIDUAL
        return self

    def late_mass(self, kind: Any, sums: Sums) -> Any:
        share = kind / sums.weight
        return np.where(kind == 0, 1.0, share**2 / (1 - 2 * share))

    def _require_minorities(self, sums: Sums, name: str, of: str) -> None:
        if sums.largest_group >= sums.weight * (0.5 - 1e-12):
            raise Refusal(
                f"{spell('cov_type', self.name)} needs every group to hold less than half the "
                f"{of}, but {name} holds {sums.largest_group / sums.weight:.1%}."
            )

    def points(self, scores: Scores, shape: Shape) -> Points:
        if shape.weighted and not shape.whole:
            raise Refusal(
                f"{spell('cov_type', self.name)} with weights needs the total weight before the "
                "first group, and a stream learns it last."
            )
        points, weights = super().points(scores, shape), scores.log.group_weights()
        sizes = weights[weights > 0]
        means = points.values / (sizes if points.axis is not None else sizes[:, None])
        if not shape.whole:
            return replace(points, values=means, kind=sizes)
        largest = scores.log.name_group(int(weights.argmax()))
        self._require_minorities(scores.sums, largest, "weight" if shape.weighted else "units")
        return replace(points, values=means, mass=self.late_mass(sizes, scores.sums))

    def standard(self, sums: Sums, cells: dict[float, Moments]) -> tuple[FloatArray, float]:
        self._require_minorities(sums, "one", "units")
        mass = sum(self.late_mass(kind, sums) * cell.mass for kind, cell in cells.items())
        return sums.mean(self.with_predictions), 1 + mass


class Within(SumOfSquares):
    """Neyman's cov = sum_t pi_t^2 diag_z(v_tz / n_tz), for completely randomized groups.

    v_tz is the sample variance of w (Y - m(z)) over the n_tz units of group t in arm z.
    """

    name = "within"

    def __init__(self, description: str) -> None:
        self.description = description

    def points(self, scores: Scores, shape: Shape) -> Points:
        log = scores.log
        if not (shape.grouped or shape.whole):
            raise Refusal(
                f"{spell('cov_type', 'within')} without groups takes the whole sample as one "
                "group, which a stream does not keep."
            )
        rows = np.arange(log.n_units)
        if log.grouped and log.weights is not None:
            counted = log.group_weights() > 0
            rows, log = rows[counted.repeat(np.diff(log.group_starts))], log.take(counted)
        cell, counts = self._cells(log)
        values = log.weighted(log.residuals()).ravel()
        for _ in range(2):  # the second pass removes the rounding error of the first
            values = values - (np.bincount(cell, values) / counts)[cell]
        sizes = counts.reshape(-1, log.n_arms).sum(axis=1).repeat(log.n_arms)
        values *= (sizes / np.sqrt(counts * (counts - 1.0)))[cell]
        return Points(rows, values.reshape(log.arm.shape), log.arm)

    def kept(self, moments: Moments, points: Points) -> Moments:
        """Raw products, in which different arms have exactly no covariance."""
        origin = np.zeros(d := moments.means.shape[-1])
        counts = np.bincount(np.atleast_2d(points.axis)[0], minlength=d - 1)  # type: ignore[arg-type]
        return Moments(
            moments.mass, 0 * moments.means, moments.about(origin, origin) * np.eye(d), counts
        )

    def _cells(self, log: Log) -> tuple[Any, Any]:
        """Each unit's cell of group and arm, and the cells' counts, which must give e."""
        needs, name = spell("cov_type", "within"), log.name_group
        if not log.grouped:
            name = lambda _: "the sample"  # type: ignore[assignment]  # noqa: E731
        cell, counts = log.cells(at_least=2)
        if (counts < 2).any():
            t, z = divmod(first_true(counts < 2), log.n_arms)
            if log.is_clustered():
                remedy = "Each group lies wholly in one arm: the groups are clusters."
            elif not log.grouped:
                remedy = f"Leave that arm out of the data and of {spell('arms')}."
            elif counts[t * log.n_arms + z] == 0:
                remedy = no_chance_remedy()
            else:
                remedy = (
                    f"Pool small groups, by giving them one label in {spell('groups')} with "
                    f"{spell('propensity', 'shares')}; or leave out {spell('groups')} and adjust "
                    "for them as a covariate of AIPW."
                )
            raise Refusal(
                f"{needs} needs two units in each arm of each group, but "
                f"{name(t)} has {counts[t * log.n_arms + z]} in arm "
                f"{log.arms[z]!r}. {remedy}"
            )
        sizes = counts.reshape(-1, log.n_arms).sum(axis=1)
        shares, given = (counts / sizes.repeat(log.n_arms))[cell], log.propensity.ravel()
        if (differs := np.abs(given - shares) > 1e-6 * shares).any():
            t, z = divmod(int(cell[i := first_true(differs)]), log.n_arms)
            among = "" if log.dropped is None else " among the units that have an outcome"
            raise Refusal(
                f"{needs} needs each propensity to be its arm's share of the group, but "
                f"{log.name_row(i % log.n_units)} has {given[i]:.7g} where arm {log.arms[z]!r} is "
                f"{counts[cell[i]]}/{sizes[t]} of {name(t)}. If "
                f"groups were completely randomized, pass {spell('propensity', 'shares')}, for "
                f"the unrounded shares{among}."
            )
        return cell, counts

    def standard(self, sums: Sums, cells: dict[float, Moments]) -> tuple[FloatArray, float]:
        return np.zeros_like(sums.mean()), sums.weight**2

    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        """The degrees of freedom are N - T K or, with one group, each arm's own."""
        cells = (tally.get((p, p, 0, 0)) for p in range(len(sums)))
        counts = np.array([cell.counts if cell else 0 * sums[0].counts for cell in cells])
        groups = np.array([each.n_groups if shape.grouped else 1 for each in sums])
        arm_df = np.where(groups[:, None] <= 1, (counts - 1.0).clip(1), np.nan)
        return replace(
            super().estimate(sums, tally, shape),
            df=(counts.sum(axis=1) - groups * counts.shape[1]).clip(0).astype(float),
            arm_df=arm_df.ravel() if (groups <= 1).any() else None,
        )


SCORE = AcrossGroups("score", "sample covariance of the scores", True)
RESIDUAL = AcrossGroups("residual", "sample covariance of the scores less their predictions", False)
WITHIN = Within("Neyman's variance within completely randomized groups")
SCORE_B = BWeighted(
    "score-b", "covariance of the groups' mean scores, weighted for their sizes", True
)
RESIDUAL_B = BWeighted(
    "residual-b", "covariance of the groups' mean residuals, weighted for their sizes", False
)
