"""What is known of how the units were assigned. No outcome's value is read here."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, IntArray
from adaptrand._validation import as_frame
from adaptrand.designs import Design, Traits
from adaptrand.inference.data import (
    Arguments,
    FormulaColumns,
    Grouping,
    Log,
    Logged,
    Replications,
    agreed,
    is_random,
    is_shares,
    look_up,
    read_log,
)
from adaptrand.inference.guards import first_change
from adaptrand.inference.models.base import design_columns

_OF_ASSIGNMENT = ("arm", "propensity", "groups", "strata", "clusters", "arms", "design_exog")
# Strata's shares are taken to differ by design if chance would seldom give the like.
_SELDOM = 0.01
_HARDLY_EVER = 0.001
_LARGE = 20  # units or clusters in a stratum
_SLIGHT = 0.1  # a difference in an arm's share, or a share of all the units


@dataclass(frozen=True, eq=False)
class Assignment:
    """``options`` are as the user gave them, with columns by name."""

    options: Mapping[str, Any]
    data: pd.DataFrame
    sides: FormulaColumns

    def changed(self, **changes: object) -> "Assignment":
        """An option that becomes ``None`` is removed."""
        merged = {**self.options, **changes}
        return replace(self, options={k: v for k, v in merged.items() if v is not None})

    @cached_property
    def columns(self) -> dict[str, Any]:
        """The options, with each name replaced by its column."""
        return look_up(self.options, self.data)

    @property
    def design(self) -> Design | None:
        propensity = self.options.get("propensity")
        if isinstance(propensity, Logged):
            return propensity.design
        return propensity if isinstance(propensity, Design) else None

    @property
    def traits(self) -> Traits | None:
        return None if self.design is None else self.design.traits

    @property
    def states_chances(self) -> bool:
        propensity = self.columns.get("propensity")
        return propensity is not None and not is_shares(propensity)

    @cached_property
    def log(self) -> Log:
        """With every outcome 0. Its groups are the strata, if there are any."""
        given: dict[str, Any] = {name: self.columns.get(name) for name in _OF_ASSIGNMENT}
        is_replayed = isinstance(given["propensity"], Design)
        if not self.states_chances or (self.traits is not None and self.traits.reads_history):
            given |= {"propensity": None, "design_exog": None}
            if is_replayed:
                given["arms"] = self.columns["propensity"].arms
        elif is_replayed and given["design_exog"] is None:
            given["design_exog"] = design_columns(given["propensity"], self.sides, self.data)
        if not is_replayed:
            given["groups"] = None
        order = None if self.is_shuffled else self.columns.get("order")
        zeros = pd.Series(0.0, self.data.index)
        if given["propensity"] is not None and self.options.get("missing") == "drop":
            # A row that the model will drop need not have a probability.
            zeros = zeros.where(pd.DataFrame(self.sides.outcome()).notna().any(axis=1).to_numpy())
        log = read_log(Arguments(endog=zeros, order=order, missing="drop", **given), fixed=True)
        return log if "strata" in self.options else log.without_groups()

    @property
    def is_shuffled(self) -> bool:
        return is_random(self.options.get("order"))

    def chances_vary(self, within_strata: bool = True) -> bool:
        """Moves that only steer the arms towards one ratio do not count."""
        if not self.states_chances or (self.traits is not None and self.traits.balances):
            return False
        return first_change(self.log if within_strata else self.log.without_groups()) is not None

    def codes(self, name: str) -> pd.Series:
        """Each row's group or cluster, as a number."""
        return pd.Series(Grouping.read(self.columns[name], self.data.index, name).codes)

    def lie_in_one_arm(self, name: str) -> bool:
        """Whether each of the groups or clusters does."""
        arm = self.columns["arm"]
        if isinstance(arm, Replications):  # a design assigns its clusters whole in every one
            arm = arm.first_arms
        arms = as_frame(arm, "arm").reset_index(drop=True)
        return bool((arms.groupby(self.codes(name)).nunique() <= 1).all(axis=None))

    def design_clusters(self) -> str | None:
        """The column of the clusters that the design assigned, if the table has it."""
        name = None if self.traits is None else self.traits.cluster
        return name if isinstance(name, str) and name in self.data else None

    def design_strata(self) -> object:
        """The columns within whose levels a stratified design drew its blocks, if it did."""
        design = self.design
        if design is None or not design.traits.stratified:
            return None
        names = design.covariates
        given = self.columns.get("design_exog")
        if given is not None:
            table = as_frame(given, "design_exog")
            table = table if names is None else table[list(names)]
            table = table.drop(columns=design.traits.cluster or [], errors="ignore")
            return table if table.shape[1] else None
        listed = [name for name in names or () if name != design.traits.cluster]
        if not all(isinstance(name, str) for name in listed):
            return self.data[listed]
        return listed[0] if len(listed) == 1 else listed or None

    def strata_look_alike(self) -> bool:
        """Whether every unit may have had the same chances, whatever its stratum."""
        if self.chances_vary(within_strata=False):
            return False
        draws = self.log.draws()
        draws = draws[..., agreed(draws.any(axis=-2), ndim=1)]
        if agreed(_lack_an_arm_beyond_chance(draws)):
            return False
        return self.states_chances or _have_the_same_shares(draws)


def _lack_an_arm_beyond_chance(draws: IntArray) -> BoolArray:
    """From strata x arms, if all strata had the same chances."""
    n_strata, n_arms = draws.shape[-2:]
    sizes = draws.sum(axis=-1, keepdims=True)
    shares = draws.sum(axis=-2, keepdims=True) / sizes.sum(axis=-2, keepdims=True)
    chance_of_lack = np.where(draws == 0, (1 - shares) ** sizes, 1)
    return np.asarray(chance_of_lack.min(axis=(-2, -1)) * n_strata * n_arms < _HARDLY_EVER)


def _have_the_same_shares(draws: IntArray) -> bool:
    """From strata x arms. Large strata may differ by chance, and small ones must hardly differ.

    No test can tell small strata of several ratios from those of one coin.
    """
    from scipy import special

    sizes = draws.sum(axis=1)
    shares = draws.sum(axis=0) / draws.sum()
    expected = np.outer(sizes, shares)
    is_off = np.abs(draws - expected).max(axis=1) > _SLIGHT * sizes
    is_doubtful = is_off & (sizes < _LARGE) & draws.all(axis=1)
    if sizes[is_doubtful].sum() > _SLIGHT * sizes.sum():
        return False
    pearson = np.sum((draws - expected) ** 2 / expected)
    df = (len(sizes) - 1) * (len(shares) - 1)
    return bool(df == 0 or special.chdtrc(df, pearson) > _SELDOM)
