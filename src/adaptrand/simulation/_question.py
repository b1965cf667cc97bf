"""What a simulation's estimators are asked to estimate."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import Contrasts, require_choice
from adaptrand.inference.core import EFFECTS, matvec
from adaptrand.inference.data import Arguments, Layout, look_up, read_log
from adaptrand.simulation._population import Population, of_paths


@dataclass(frozen=True, eq=False)
class Question:
    """The checked settings, with rows in the population's order."""

    arms: tuple[Any, ...]
    contrast: Any
    effect: str
    layout: Layout
    outcomes: dict[str, FloatArray]  # potential ones, as in a Population; so is the denominator
    denominator: FloatArray | None = None
    subgroup: Any = None
    policies: dict[Any, FloatArray] = field(default_factory=dict)
    weights: FloatArray | None = None
    normalize: bool = False
    clusters: Any = None  # each unit's, if the design assigns them whole

    @classmethod
    def read(
        cls,
        population: Population,
        contrast: Any = None,
        *,
        effect: str = "difference",
        by: Any = None,
        per: Any = None,
        policies: Any = None,
        weights: Any = None,
        normalize: bool = False,
    ) -> "Question":
        require_choice(effect, "effect", list(EFFECTS))
        arms = tuple(population.design.arms)
        index = population.units.covariates.index
        outcomes = population.potential.copy()
        denominator = None
        if isinstance(per, str) and per in population.others:
            denominator = outcomes.pop(per)
            per = pd.Series(denominator[:, 0], index, name=per)
        columns = pd.DataFrame(index=index) if population.exog is None else population.exog
        given = look_up({"by": by, "per": per, "policies": policies, "weights": weights}, columns)
        # The models' own reader checks them once, on a stand-in for an assignment.
        first = {name: of_paths(table, 0)[:, 0] for name, table in outcomes.items()}
        endog = pd.DataFrame(first, index)
        arm = pd.Categorical.from_codes(np.zeros(len(index), dtype=int), list(arms))
        log = read_log(
            Arguments(
                endog=endog, arm=arm, propensity=None, arms=arms, normalize=normalize, **given
            )
        )
        if per is not None and denominator is None and log.outcomes is not None:
            baseline = log.outcomes[:, 1]  # the first outcome's denominator, which no arm changes
            denominator = np.column_stack([baseline] * len(arms))
        parts = zip(log.layout.policies, log.under_each_policy(), strict=False)
        rules = {name: part.policies for name, part in parts if part.policies is not None}
        cluster = population.design.traits.cluster
        return cls(
            arms=arms,
            contrast=contrast,
            effect=effect,
            layout=log.layout,
            outcomes=outcomes,
            denominator=denominator,
            subgroup=log.subgroup,
            policies=rules,
            weights=log.weights,
            normalize=bool(normalize),
            clusters=None if cluster is None else columns[cluster].to_numpy(),
        )

    @cached_property
    def contrasts(self) -> Contrasts:
        return self.layout.contrasts(self.contrast, None, self.arms)

    @property
    def is_plain(self) -> bool:
        """Whether the terms are contrasts of the arms' means of ``y``, over all units alike."""
        if self.weights is not None:
            return False
        return self.effect == "difference" and self.denominator is None and not self._is_split

    @property
    def _is_split(self) -> bool:
        layout = self.layout
        return layout.by is not None or bool(layout.policies) or len(layout.outcomes) > 1

    @property
    def plain_truth(self) -> FloatArray:
        y = self.outcomes["y"]
        n_units = y.shape[-2]
        return matvec(self.contrasts.matrix, np.ones(n_units) @ y / n_units)

    @property
    def compares_with_first(self) -> bool:
        """Whether there is just one term for each later arm, which compares it with the first."""
        return self.contrast is None and not self._is_split

    def observe(self, path: int, units: IntArray, arm: IntArray) -> dict[str, Any]:
        """A model's arguments, for these units in these arms."""
        endog = {name: of_paths(y, path)[units, arm] for name, y in self.outcomes.items()}
        seen: dict[str, Any] = {
            "endog": pd.DataFrame(endog),
            "arm": pd.Categorical.from_codes(arm, list(self.arms)),
            "arms": self.arms,
            "policies": {name: table[units] for name, table in self.policies.items()} or None,
        }
        if self.denominator is not None:
            seen["per"] = pd.Series(self.denominator[units, arm], name=self.layout.per)
        if self.weights is not None:
            seen["weights"] = self.weights[units]
        if self.subgroup is not None:
            labels = pd.Categorical(self.subgroup[units], list(self.layout.levels))
            seen["by"] = pd.Series(labels, name=self.layout.by)
        return seen

    def tables(self, units: IntArray, normalised: bool) -> list[FloatArray]:
        """These units' potential values of each outcome, followed by its denominator's."""
        below = np.ones_like(self.outcomes["y"]) if normalised else self.denominator
        tables = (t for y in self.outcomes.values() for t in (y, below) if t is not None)
        return [table.take(units, axis=-2) for table in tables]
