"""Which means an analysis estimates: of which outcomes, subgroups and policies."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from adaptrand._typing import Contrast, FloatArray, Label
from adaptrand._validation import Contrasts, input_error, read_contrasts
from adaptrand.inference.data.factorial import Factor, factorial_contrasts

_MAX_LEVELS = 200
# Of the joint covariance, whose side has a column more than the arms for each panel.
_MAX_SIDE = 4096
_MAX_COEFFICIENTS = 2**26

#: Some arms, by position. It stands for the units to which they were all open.
Population: TypeAlias = tuple[int, ...]


class Place(NamedTuple):
    """Where a panel lies in its layout."""

    outcome: int
    column: int  # among all the outcomes and their denominators
    level: int
    population: int
    policy: int


@dataclass(frozen=True)
class Layout:
    """A panel of K means for each outcome, its denominator, subgroup, population and policy.

    They nest in that order. The estimand then sums each policy over the arms, and divides outcomes
    by their denominators.
    """

    outcomes: tuple[str, ...] = ("y",)
    per: str | None = None  # the name of the user's denominator
    normalize: bool = False  # the denominator is 1 for every unit, as in Hajek's estimator
    by: str | None = None
    levels: tuple[Label, ...] = (None,)
    policies: tuple[Label, ...] = ()
    factors: tuple[Factor, ...] = ()  # of a factorial design, whose combinations are the arms
    populations: tuple[Population, ...] = ()  # those of a fit's terms, if arms were closed to some

    @property
    def has_denominator(self) -> bool:
        return self.per is not None or self.normalize

    @property
    def depth(self) -> int:
        """The number of columns of data that each outcome has: itself, and any denominator."""
        return 2 if self.has_denominator else 1

    @property
    def n_columns(self) -> int:
        return len(self.outcomes) * self.depth

    @property
    def n_populations(self) -> int:
        return max(len(self.populations), 1)

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """The numbers of outcomes, of columns for each, and of the three that follow."""
        n_policies = max(len(self.policies), 1)
        return len(self.outcomes), self.depth, len(self.levels), self.n_populations, n_policies

    @property
    def n_panels(self) -> int:
        return math.prod(self.shape)

    def place(self, panel: int) -> Place:
        rest, policy = divmod(panel, max(len(self.policies), 1))
        rest, population = divmod(rest, self.n_populations)
        column, level = divmod(rest, len(self.levels))
        return Place(column // self.depth, column, level, population, policy)

    @property
    def is_linear(self) -> bool:
        """Whether the means to be contrasted are the panels' own."""
        return not self.has_denominator and not self.policies

    @property
    def splits_units(self) -> bool:
        """Whether a panel may have few of the units, or none."""
        return self.by is not None or bool(self.populations)

    @property
    def is_plain(self) -> bool:
        return self.is_linear and not self.splits_units and len(self.outcomes) == 1

    def __or__(self, other: "Layout") -> "Layout":
        """The layout of two chunks, whose subgroups may differ."""
        if self.levels == other.levels:
            return self
        levels = in_order({*self.levels, *other.levels})
        if any(list(each.levels) != in_order(each.levels) for each in (self, other)):
            raise input_error(
                "by", "has other categories in one chunk than in another. Give all the same."
            )
        return replace(self, levels=tuple(levels))

    def places(self, narrower: "Layout") -> Sequence[int]:
        """Where each panel of a layout with fewer subgroups lies in this one."""
        if narrower.levels == self.levels:
            return range(self.n_panels)
        panels = np.arange(self.n_panels).reshape(self.shape)
        levels = [self.levels.index(level) for level in narrower.levels]
        return list(panels[:, :, levels].ravel().tolist())

    def name(self, term: str, outcome: int, level: int | None) -> str:
        if len(self.outcomes) > 1:
            term = f"{self.outcomes[outcome]}: {term}"
        if self.by is not None and level is not None:
            term = f"{term} | {self.by}={self.levels[level]}"
        return term

    def name_panel(self, outcome: int, level: int) -> str:
        """For a message: whichever of the outcome and the subgroup tells panels apart."""
        names = [self.outcomes[outcome]] if len(self.outcomes) > 1 else []
        if self.by is not None:
            names.append(f"{self.by}={self.levels[level]}")
        return " in ".join(names)

    def name_columns(self) -> list[str]:
        names = []
        for outcome in self.outcomes:
            names.append(outcome)
            if self.has_denominator:
                names.append(f"{outcome}: {1 if self.normalize else self.per}")
        return names

    def _outcomes_and_levels(self) -> list[tuple[int, int]]:
        """The panels that are left once the estimand has formed its means."""
        return list(product(range(len(self.outcomes)), range(len(self.levels))))

    def name_means(self, arms: Sequence[Label]) -> list[str]:
        return [
            self.name(str(label), outcome, level)
            for outcome, level in self._outcomes_and_levels()
            for label in (*(self.policies or arms),) * self.n_populations
        ]

    def own_contrasts(
        self, contrast: Contrast | None, reference: Label | None, arms: Sequence[Label]
    ) -> Contrasts:
        """The user's contrasts, of the arms or of the policies."""
        if len(self.policies) == 1 and contrast is None and reference is None:
            contrast = "means"
        if isinstance(contrast, str) and contrast == "factorial":
            own = factorial_contrasts(() if self.policies else self.factors, reference)
        else:
            own = read_contrasts(contrast, reference, self.policies or arms)
        if len(self.policies) == 1 and not own.names:
            problem = "compares policies, but there is only one. Add another, or leave it out."
            raise input_error("contrast" if reference is None else "reference", problem)
        return replace(own, estimand=self._word(own.estimand))

    def contrasts(
        self, contrast: Contrast | None, reference: Label | None, arms: Sequence[Label]
    ) -> Contrasts:
        """The same, for each outcome in each subgroup."""
        own = self.own_contrasts(contrast, reference, arms)
        if self.is_plain:
            return own
        if self.populations:
            own = replace(own, matrix=self._in_populations(own.matrix))
        panels = self._outcomes_and_levels()
        if len(panels) ** 2 * own.matrix.size > _MAX_COEFFICIENTS:
            n_terms = len(panels) * len(own.names)
            remedy = "Ask for fewer contrasts, subgroups or outcomes."
            raise input_error("contrast", f"has too many terms, {n_terms:,}. {remedy}")
        names = [self.name(term, outcome, level) for outcome, level in panels for term in own.names]
        stems = [self.name(term, outcome, None) for outcome, _ in panels for term in own.names]
        matrix = np.kron(np.eye(len(panels)), own.matrix) + 0.0  # which clears the sign of -0
        return Contrasts(matrix, names, own.estimand, None if self.by is None else stems)

    def _in_populations(self, matrix: FloatArray) -> FloatArray:
        """With columns for each population's means. A term uses the widest that has its arms."""
        placed = np.zeros((len(matrix), len(self.populations), matrix.shape[1]))
        for term, row in enumerate(matrix):
            suitable = [arms for arms in self.populations if {*np.flatnonzero(row)} <= {*arms}]
            placed[term, self.populations.index(min(suitable, key=len))] = row
        return placed.reshape(len(matrix), -1)

    def _word(self, estimand: str) -> str:
        """The words for a contrast of the arms, as they apply to this layout."""
        if self.policies:
            estimand = estimand.replace("arms", "policies").replace("arm ", "policy ")
            estimand = estimand.replace("each arm", "each policy")
        if self.per is not None:
            estimand += f", per {self.per}"
        if self.normalize:
            estimand += ", normalised"
        if self.by is not None:
            estimand += f", by {self.by}"
        return estimand

    def require_small(self, n_arms: int) -> None:
        if len(self.levels) > _MAX_LEVELS:
            raise input_error(
                "by",
                f"has {len(self.levels):,} different values, and the limit is {_MAX_LEVELS} "
                "subgroups. Cut a number into ranges, or pool levels.",
            )
        if self.n_panels > 1 and self.n_panels * (n_arms + 1) > _MAX_SIDE:
            inner = "concurrent terms" if self.populations else "policies"
            raise ValueError(
                f"The outcomes, denominators, subgroups and {inner} make {self.n_panels:,} sets "
                f"of {n_arms:,} arm means, and their joint covariance may have {_MAX_SIDE:,} rows. "
                "Fit fewer of them at a time."
            )


def in_order(levels: Iterable[Any]) -> list[Label]:
    try:
        return sorted(levels)
    except TypeError:
        raise input_error("by", "mixes labels that cannot be sorted. Recode it.") from None
