"""What a result says about its data and method, apart from the estimates."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Facts:
    """Descriptive facts. Units and groups of weight 0 are not counted."""

    estimator: str
    outcome: str
    arms: tuple[Hashable, ...]
    arm_counts: tuple[int, ...]
    ngroups: int
    cov_type: str
    min_propensity: float | None = None  # of the arms received
    population: str = "the units in the experiment"
    notes: tuple[str, ...] = ()
    backfilled: bool = False
    constant_arms: tuple[int, ...] = ()  # positions of arms whose outcomes never varied


class ModelNames(NamedTuple):
    """The names that statsmodels' ``summary_col`` looks for under ``results.model``."""

    endog_names: str
    exog_names: list[str]
