"""Which means an analysis estimates: of which outcomes, subgroups and policies."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import (
    Contrasts,
    Named,
    as_frame,
    as_series,
    input_error,
    is_foreign_table,
    label_codes,
    plain,
    read_contrasts,
    read_outcome,
    read_policy,
    spell,
    standardise_labels,
    without_blanks,
)

_MAX_LEVELS = 200
# Of the joint covariance, whose side has a column more than the arms for each panel.
_MAX_SIDE = 4096


@dataclass(frozen=True)
class Layout:
    """A panel of K means for each outcome, its denominator, subgroup and policy, in that nesting.

    Policies are then summed over the arms, and outcomes divided by their denominators.
    """

    outcomes: tuple[str, ...] = ("y",)
    per: str | None = None  # the denominator's name; "" for Hajek's constant
    by: str | None = None
    levels: tuple[Hashable, ...] = (None,)
    policies: tuple[Hashable, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int, int]:
        depth = 1 + (self.per is not None)
        return len(self.outcomes), depth, len(self.levels), max(len(self.policies), 1)

    @property
    def n_columns(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_linear(self) -> bool:
        """Whether the means to be contrasted are the panels' own."""
        return self.per is None and not self.policies

    @property
    def is_plain(self) -> bool:
        return self.is_linear and self.by is None and len(self.outcomes) == 1

    def __or__(self, other: "Layout") -> "Layout":
        """The layout of two chunks, whose subgroups may differ."""
        if self.levels == other.levels:
            return self
        levels = _in_order({*self.levels, *other.levels})
        if any(list(each.levels) != _in_order(each.levels) for each in (self, other)):
            raise input_error(
                "by", "has other categories in one chunk than in another. Give all the same."
            )
        return replace(self, levels=tuple(levels))

    def places(self, narrower: "Layout") -> list[int]:
        """Where each panel of a layout with fewer subgroups lies in this one."""
        every = np.arange(np.prod(self.shape)).reshape(self.shape)
        return list(every[:, :, list(map(self.levels.index, narrower.levels))].ravel().tolist())

    def name(self, term: str, outcome: int, level: int | None) -> str:
        before = f"{self.outcomes[outcome]}: " * (len(self.outcomes) > 1)
        return (
            before
            + term
            + ("" if self.by is None or level is None else f" | {self.by}={self.levels[level]}")
        )

    def name_means(self, arms: Sequence[Hashable]) -> list[str]:
        cells = np.ndindex(len(self.outcomes), len(self.levels))
        return [self.name(str(a), o, g) for o, g in cells for a in self.policies or arms]

    def contrasts(self, contrast: Any, reference: Any, arms: Sequence[Hashable]) -> Contrasts:
        """The user's contrasts, for each outcome in each subgroup."""
        if len(self.policies) == 1 and contrast is None and reference is None:
            contrast = "means"
        own = read_contrasts(contrast, reference, self.policies or arms)
        if self.is_plain:
            return own
        estimand = own.estimand
        if self.policies:
            estimand = estimand.replace("arms", "policies").replace("arm ", "policy ")
            estimand = estimand.replace("each arm", "each policy")
        estimand += "" if self.per is None else f", per {self.per}" if self.per else ", normalised"
        estimand += "" if self.by is None else f", by {self.by}"
        cells = list(np.ndindex(len(self.outcomes), len(self.levels)))
        if len(cells) ** 2 * own.matrix.size > 2**26:
            remedy = "Ask for fewer contrasts, subgroups or outcomes."
            raise input_error(
                "contrast", f"has too many terms, {len(cells) * len(own.names):,}. {remedy}"
            )
        names = [self.name(term, o, g) for o, g in cells for term in own.names]
        stems = [self.name(term, o, None) for o, _ in cells for term in own.names]
        matrix = np.kron(np.eye(len(cells)), own.matrix) + 0.0
        return Contrasts(matrix, names, estimand, None if self.by is None else stems)

    def require_small(self, n_arms: int) -> None:
        n_panels = math.prod(self.shape)
        if len(self.levels) > _MAX_LEVELS:
            raise input_error(
                "by",
                f"has {len(self.levels):,} different values, and the limit is {_MAX_LEVELS} "
                "subgroups. Cut a number into ranges, or pool levels.",
            )
        if n_panels > 1 and n_panels * (n_arms + 1) > _MAX_SIDE:
            raise ValueError(
                f"The outcomes, denominators, subgroups and policies make {n_panels:,} sets of "
                f"{n_arms:,} arm means, and their joint covariance may have {_MAX_SIDE:,} rows. "
                "Fit fewer of them at a time."
            )


def _in_order(levels: Any) -> list[Hashable]:
    try:
        return sorted(levels)
    except TypeError:
        raise input_error("by", "mixes labels that cannot be sorted. Recode it.") from None


def _name(series: pd.Series, default: str) -> str:
    return default if series.name is None else str(series.name)


def split_outcomes(endog: Any) -> dict[str, Any]:
    """Each outcome under its name. Columns that have none are y0, y1, ..."""
    if isinstance(endog, Mapping | pd.DataFrame) or is_foreign_table(endog):
        if len(columns := dict(as_frame(endog, "endog").items())) == 0:
            raise input_error("endog", "has no columns.")
        return {str(label): series for label, series in columns.items()}
    if isinstance(endog, list | tuple) and endog and isinstance(endog[0], list | tuple):
        endog = pd.DataFrame(endog).to_numpy()
    if getattr(endog, "ndim", 1) == 2 and endog.shape[1] > 1:
        return {f"y{j}": endog[:, j] for j in range(endog.shape[1])}
    if type(endog) is np.ndarray and endog.ndim == 1:
        return {"y": endog}
    return {_name(series := as_series(endog, "endog"), "y"): series}


def read_columns(
    outcomes: Mapping[str, Any], per: Any, normalize: bool, index: pd.Index, missing: str
) -> tuple[FloatArray, Layout]:
    """Each outcome, followed by its denominator. Where either is missing, both are NaN."""
    if not isinstance(normalize, bool | np.bool_):
        raise TypeError(f"normalize must be True or False, not {normalize!r}.")
    if normalize and per is not None:
        problem = f"divides by the weights' sum, which {spell('per')} already cancels"
        raise input_error("normalize", f"{problem}. Leave it out.")
    names = (
        ["endog"] if len(outcomes) == 1 else [Named.of(n, f"The outcome {n!r}") for n in outcomes]
    )
    columns = [
        read_outcome(y, index, missing, n)[0] for y, n in zip(outcomes.values(), names, strict=True)
    ]
    if per is None and not normalize:
        table = columns[0][:, None] if len(columns) == 1 else np.column_stack(columns)
        return table, Layout(tuple(outcomes))
    below = np.ones(len(index)) if normalize else read_outcome(per, index, missing, "per")[0]
    table = np.stack([np.column_stack((y, below)) for y in columns], axis=1)
    table[np.isnan(table).any(axis=2)] = np.nan
    label = "" if normalize else _name(as_series(per, "per"), "denominator")
    return table.reshape(len(index), -1), Layout(tuple(outcomes), label)


def read_subgroups(by: Any, layout: Layout, index: pd.Index, kept: BoolArray) -> tuple[Any, Layout]:
    """Each row's label, which later chunks can be compared with, and the levels in order."""
    if by is None:
        return None, layout
    series = standardise_labels(as_series(by, "by"))
    remedy = "Give such units a level of their own."
    seen = label_codes(series[kept], "by", index[kept], remedy)[1]
    series = without_blanks(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = list(series.cat.categories)
    else:
        levels = _in_order(seen)
    layout = replace(layout, by=_name(series, "by"), levels=tuple(map(plain, levels)))
    return series.to_numpy(dtype=None if series.dtype.kind in "biuf" else object), layout


def name_policy(label: Hashable) -> Named:
    return Named.of("policies", f"The policy {plain(label)!r}")


def read_policies(
    policies: Any, layout: Layout, arms: Sequence[Hashable], index: pd.Index
) -> tuple[FloatArray | None, Layout]:
    """N x JK: each policy's chance of each arm."""
    if policies is None:
        return None, layout
    tables = [
        read_policy(rule, name_policy(label), arms, index) for label, rule in policies.items()
    ]
    return np.hstack(tables), replace(layout, policies=tuple(map(plain, policies)))
