"""What every covariance must do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.exceptions import InputError
from adaptrand.inference.core import parts
from adaptrand.inference.core.estimate import Estimate
from adaptrand.inference.core.points import Pieces
from adaptrand.inference.core.scores import Scores
from adaptrand.inference.core.stacks import end_to_end
from adaptrand.inference.core.sums import Sums

#: What a covariance keeps of the units. Each has its own kind.
Tally = TypeVar("Tally")


class Refusal(InputError):
    """A covariance does not suit these data. The caller adds the ones that do."""


class Shape(NamedTuple):
    """What is known of the data apart from their values."""

    grouped: bool
    weighted: bool
    adjusted: bool  # they have predictions
    whole: bool  # all the rows are here at once
    by_subgroup: bool = False  # or by concurrent population: a panel may be too small


class Noise(NamedTuple):
    """For each mean, how its variance estimate would vary under equal, independent errors."""

    expected: FloatArray
    spread: FloatArray  # half its variance

    @classmethod
    def side_by_side(cls, panels: Sequence["Noise"]) -> "Noise":
        expected = end_to_end([panel.expected for panel in panels])
        spread = end_to_end([panel.spread for panel in panels])
        return cls(expected, spread)

    def degrees(self) -> FloatArray:
        """Those of the scaled chi-square that has this expectation and variance."""
        least = np.ones_like(self.spread)
        return np.divide(self.expected**2, self.spread, out=least, where=self.spread > 0)


class Covariance(ABC, Generic[Tally]):
    """An estimator of the covariance of all panels' means.

    It works in two stages, so that a stream can forget its units between them. ``tally`` reads the
    units, and ``estimate`` finishes the formula.
    """

    name: str  # its cov_type
    description: str
    #: Whether its precision rests on the number of groups, and not of units.
    across_groups = False
    #: Whether an arm that saw one outcome only gets a variance from the others.
    pools_arms = False

    @abstractmethod
    def tally(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        """Raises Refusal if these groups do not suit it."""

    @abstractmethod
    def estimate(self, sums: Sequence[Sums], tally: Tally, shape: Shape) -> Estimate:
        """The panels' own means, with their covariance."""

    def tally_sparing_subgroups(self, panels: Sequence[Scores], shape: Shape) -> Tally:
        """A tiny subgroup goes without an interval, and does not cost the others theirs.

        Replications may differ in which are tiny, so those are refused and fitted apart.
        """
        try:
            return self.tally(panels, shape)
        except Refusal:
            if not (shape.by_subgroup and shape.whole) or panels[0].log.runs:
                raise
        without_tiny = [
            Scores(scores.given.emptied()) if _is_tiny(scores) else scores for scores in panels
        ]
        return self.tally(without_tiny, shape)

    def amend(self, estimate: Estimate, sums: Sequence[Sums], tally: Tally) -> Estimate:
        """A last correction, once policies are summed and outcomes are over their denominators."""
        return estimate

    def simplest(self, shape: Shape) -> "AnyCovariance":
        """One that gives the same numbers for such data, with less work."""
        return self

    # The rest serves the guards and the diagnostics, and changes no estimate or interval.

    @abstractmethod
    def roots(
        self, panel: int, scores: Scores, tally: Tally, shape: Shape, loadings: FloatArray
    ) -> Pieces:
        """A number for each piece, whose square is its own part of one contrast's variance."""

    def noise(self, tally: Tally, n_arms: int) -> Noise | None:
        """``None`` if it follows from the units' weights alone."""
        return None


AnyCovariance: TypeAlias = Covariance[Any]


def _is_tiny(scores: Scores) -> bool:
    compared = scores.given.compared
    counts = scores.sums.counts if compared is None else scores.sums.counts[list(compared)]
    return bool(counts.min() < 2)


def mean_scores(
    sums: Sequence[Sums], cov: FloatArray, df: Sequence[float] | FloatArray
) -> Estimate:
    """The estimate whose means are the panels' mean scores, given their covariance."""
    means = [panel.mean() for panel in sums]
    magnitudes = [parts.from_means(np.sqrt(panel.arms.squares) / panel.divisor) for panel in sums]
    return Estimate(
        parts=np.concatenate(means, axis=-1),
        parts_cov=cov,
        df=np.array(df, dtype=float),
        magnitude=np.concatenate(magnitudes, axis=-1),
    )
