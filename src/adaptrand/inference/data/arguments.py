"""A model's arguments, as the user gave them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from adaptrand._typing import Column, Label, PerArm, Policies, Seed, Table
from adaptrand._validation import (
    as_frame,
    either,
    input_error,
    policy_inputs,
    row_inputs,
    shared_index,
    spell,
)
from adaptrand.designs import Design
from adaptrand.exceptions import InputError
from adaptrand.inference.data.shares import is_shares

#: The probability of the arm assigned or of each arm, the design to replay, or "shares".
Propensity: TypeAlias = PerArm | Design | str
#: Times of assignment, or "random".
Order: TypeAlias = Column | str


def is_random(order: object) -> bool:
    return isinstance(order, str) and order == "random"


@dataclass(frozen=True, eq=False, kw_only=True)
class Arguments:
    """Those that say what the data are. The docstrings of IPW and AIPW describe them."""

    endog: Table
    arm: Column | Table  # a table has a column for each factor
    #: Without one, each arm's share stands for it, and an arm may be empty.
    propensity: Propensity | None
    exog: Table | None = None
    predictions: PerArm | None = None
    groups: Column | None = None
    #: Sets to estimate within. They become the log's groups, once ``groups`` has served a replay.
    strata: Column | Table | None = None
    clusters: Column | None = None
    order: Order | None = None
    weights: Column | None = None
    arms: Sequence[Label] | None = None
    missing: str = "raise"
    missing_exog: str = "raise"
    rng: Seed = None  # for a random order
    design_exog: Table | None = None
    by: Column | None = None
    per: Column | None = None
    normalize: bool = False
    policies: Policies | None = None
    concurrent: bool = False

    @property
    def design(self) -> Design | None:
        return self.propensity if isinstance(self.propensity, Design) else None

    @property
    def is_shuffled(self) -> bool:
        return is_random(self.order)

    def check_settings(self) -> None:
        """Refuse what is wrong whatever the data are."""
        if self.missing not in ("raise", "drop"):
            raise input_error("missing", f"must be 'raise' or 'drop', not {self.missing!r}.")
        if self.missing_exog not in ("raise", "fill"):
            problem = f"must be 'raise' or 'fill', not {self.missing_exog!r}."
            raise input_error("missing_exog", problem)
        for name, value in ("endog", self.endog), ("arm", self.arm):
            if value is None:
                raise TypeError(f"{name} is required, but it is None.")
        if not isinstance(self.concurrent, bool | np.bool_):
            raise TypeError(f"concurrent must be True or False, not {self.concurrent!r}.")
        if self.concurrent and self.policies is not None:
            problem = f"cannot go with {spell('concurrent', True)}, which compares arms"
            remedy = "Keep the units to which every arm was open, and leave it out."
            raise input_error("policies", f"{problem}. {remedy}")
        if self.design is not None and self.is_shuffled:
            instead = either(
                "design.propensities(...) as propensity.", "its probabilities as --propensity."
            )
            raise InputError(
                f"A design is replayed in the order of assignment, so {spell('order', 'random')} "
                f"cannot go with it. If the design is not adaptive, pass {instead}",
                "order",
            )

    def with_frames(self) -> "Arguments":
        """With each table that is a mapping of columns made a DataFrame."""
        tables = {"exog": self.exog, "endog": self.endog, "design_exog": self.design_exog}
        frames = {
            name: as_frame(table, name)
            for name, table in tables.items()
            if isinstance(table, Mapping)
        }
        return replace(self, **frames) if frames else self

    def index(self) -> pd.Index:
        """The rows' labels. Everything that has a value for each unit must agree on them."""
        is_logged = self.design is None and not is_shares(self.propensity)
        index = shared_index(
            {
                "endog": self.endog,
                "arm": self.arm,
                **row_inputs(self.propensity if is_logged else None, "propensity"),
                **row_inputs(self.predictions, "predictions"),
                "exog": self.exog,
                "design_exog": self.design_exog,
                "groups": self.groups,
                "strata": self.strata,
                "order": None if self.is_shuffled else self.order,
                "weights": self.weights,
                "clusters": self.clusters,
                "by": self.by,
                "per": self.per,
                **policy_inputs(self.policies),
            }
        )
        if len(index) == 0:
            raise input_error("endog", "has no rows.")
        return index
