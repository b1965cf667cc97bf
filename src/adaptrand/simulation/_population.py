"""Units under a design, and the experiments that it can produce on them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._kernels.moments import received
from adaptrand._typing import FloatArray, IntArray, Seed
from adaptrand._validation import (
    as_frame,
    input_error,
    read_exog,
    require_room,
    row_inputs,
    shared_index,
)
from adaptrand.designs import Design, Histories, Runner, Uniforms, Units
from adaptrand.exceptions import InputError
from adaptrand.inference.data import Log

# Paths x units x arms held at once.
_MAX_CELLS = 2**23
_MAX_REPLICATIONS = 2**40


def root_seed(rng: Seed) -> list[int]:
    return np.random.default_rng(rng).integers(2**63, size=2).tolist()


def require_design(design: Any) -> None:
    if not isinstance(design, Design):
        raise TypeError(f"design must be an object from adaptrand.designs, not {design!r}.")


def without_clusters(design: Design, exog: Any) -> Any:
    """The covariates to adjust for, which the clusters' labels are not."""
    by = design.traits.cluster
    return exog if by is None else as_frame(exog, "exog").drop(columns=[by])


def of_paths(table: FloatArray, paths: IntArray | int) -> FloatArray:
    """Their potential outcomes, which may be the same for all paths."""
    return table if table.ndim == 2 else table[paths]


class _Stream(Uniforms):
    """Uniform numbers for some replications: the same ones, however they are shared out."""

    def __init__(self, seed: list[int], replications: range) -> None:
        self._bits, self._replications = np.random.PCG64DXSM(seed), replications
        self._generator = np.random.Generator(self._bits)

    def __call__(self, k: int) -> FloatArray:
        self._bits.advance(self._replications.start * k)
        uniforms = self._generator.random((len(self._replications), k))
        # The odd stride keeps one replication's numbers off a power-of-two lattice.
        self._bits.advance((_MAX_REPLICATIONS - self._replications.stop) * k + 0x9E3779B97F4A7C15)
        return uniforms


@dataclass(frozen=True, eq=False)
class Population:
    design: Design
    units: Units
    outcomes: FloatArray  # units x arms; from a scenario, paths x units x arms
    exog: pd.DataFrame | None  # all the covariates, whether or not the design uses them
    others: dict[str, FloatArray] = field(default_factory=dict)  # outcomes that no design reads

    @classmethod
    def read(
        cls, design: Design, outcomes: Any, exog: Any, groups: Any, others: Any = None
    ) -> "Population":
        require_design(design)
        units, table = Runner(design).read_population(outcomes, exog, groups)
        if table is None:
            raise TypeError("outcomes is required: a table with a column for each arm.")
        frame = None if exog is None else as_frame(exog, "exog").set_axis(units.covariates.index)
        if others is None:
            return cls(design, units, table, frame)
        if not (isinstance(others, Mapping) and all(isinstance(name, str) for name in others)):
            raise TypeError("other_outcomes must map names to tables, as in {'visits': table}.")
        taken = {"y", "group", "arm", "propensity", *(f"p_{arm}" for arm in design.arms)}
        tables: dict[str, Any] = {}
        for name, other in others.items():
            if name in taken or (frame is not None and name in frame.columns):
                problem = f"has the name {name!r}, which a column of each trial has. Rename it."
                raise input_error("other_outcomes", problem)
            if other is None:
                raise TypeError(f"other_outcomes[{name!r}] must be a table, not None.")
            label = f"other_outcomes[{name!r}]"
            shared_index(row_inputs(outcomes, "outcomes") | row_inputs(other, label))
            try:
                tables[name] = Runner(design).read_population(other, exog, groups)[1]
            except ValueError as error:
                error.args = (f"In {label}: {error}",)
                raise
        return cls(design, units, table, frame, tables)

    @property
    def n_units(self) -> int:
        return len(self.units.covariates)

    def of_path(self, path: int) -> "Population":
        return self if self.outcomes.ndim == 2 else replace(self, outcomes=self.outcomes[path])

    def head(self, paths: IntArray, size: int) -> "Population":
        """The first units, on some of the paths."""
        outcomes = of_paths(self.outcomes[..., :size, :], paths)
        exog = None if self.exog is None else self.exog.iloc[:size]
        return Population(self.design, self.units_between(0, size), outcomes, exog)

    def units_between(self, first: int, end: int) -> Units:
        """The rows of each group must be together."""
        covariates, group, labels = self.units
        covariates = covariates.iloc[first:end]
        if group is None or labels is None or first == end:
            return Units(covariates, None, None)
        own_labels = labels[group[first] : group[end - 1] + 1]
        return Units(covariates, group[first:end] - group[first], own_labels)

    @property
    def potential(self) -> dict[str, FloatArray]:
        """Every outcome's table, by its name in a trial."""
        return {"y": self.outcomes, **self.others}

    @cached_property
    def baseline(self) -> dict[str, FloatArray]:
        """The numeric covariates, as tables that are the same under every arm."""
        numbers = {} if self.exog is None else self.exog.select_dtypes(["number", "bool"])
        return {
            str(name): np.broadcast_to(
                column.to_numpy(float, na_value=np.nan)[:, None], self.outcomes.shape
            )
            for name, column in numbers.items()
        }

    def batches(self, replications: int, most: int = 10_000) -> list[range]:
        """The replications in sets that are run together. Workers have no say in the sets."""
        at_once = Runner(self.design).paths_at_once(self.units)
        size = min(most, at_once, _MAX_CELLS // self.outcomes.size or 1)
        # Each keeps some numbers for every arm, and each set is an object of its own.
        require_room(
            min(replications, 10**18) * len(self.design.arms)
            + min(replications // size, 10**18) * 16,
            "So many runs of the design",
            "Ask for fewer replications or draws.",
        )
        return [range(r, min(r + size, replications)) for r in range(0, replications, size)]

    def draw(self, seed: list[int], replications: range) -> Histories:
        uniforms = _Stream(seed, replications)
        return Runner(self.design).draw(self.units, len(replications), uniforms, self.outcomes)

    def enumerate(self, max_paths: int) -> tuple[Histories, FloatArray]:
        return Runner(self.design).enumerate(self.units, self.outcomes, max_paths)

    @cached_property
    def covariate_matrix(self) -> FloatArray | None:
        index = self.units.covariates.index
        return read_exog(
            without_clusters(self.design, self.exog), index, np.ones(len(index), dtype=bool)
        )[0]

    def logs(
        self, run: Histories, with_exog: bool, grouped: bool = True
    ) -> Iterator[tuple[IntArray, Log]]:
        """The paths as the analysis sees them: those with the same groups together, in one log."""
        group, sets = run.group if grouped else None, [np.arange(len(run.arm))]
        if group is not None and group.strides[0]:  # not one row broadcast over the paths
            kind = np.unique(group, axis=0, return_inverse=True)[1].ravel()
            sets = np.split(kind.argsort(kind="stable"), np.bincount(kind).cumsum()[:-1])
        for paths in sets:
            rows, starts = _time_order(run.order, None if group is None else group[paths[0]])
            as_drawn = len(sets) == 1 and (rows[1:] > rows[:-1]).all()
            cells: Any = slice(None) if as_drawn else np.ix_(paths, rows)
            arm, marginals = run.arm[cells], run.marginals[cells]
            exog = self.covariate_matrix if with_exog else None
            more: Any = {"exog": None if exog is None else exog[rows], "probabilities": marginals}
            yield (
                paths,
                Log(
                    received(arm, of_paths(self.outcomes, paths).take(rows, axis=-2)),
                    arm,
                    received(arm, marginals),
                    starts,
                    tuple(self.design.arms),
                    group is not None,
                    rows=rows,
                    **more,
                ),
            )

    def trial(self, run: Histories, path: int) -> pd.DataFrame:
        """One path as a table in time order: the design's columns, outcomes and covariates."""
        plan = Runner(self.design).plan(self.units, run, self.outcomes, path)
        plan["arm"] = pd.Categorical.from_codes(run.arm[path], list(self.design.arms))
        for name, table in self.others.items():
            plan[name] = table[np.arange(len(table)), run.arm[path]]
        if self.exog is not None:
            clashes = [label for label in self.exog.columns if label in plan.columns]
            if clashes:
                raise InputError(
                    f"exog has a column {clashes[0]!r}, a name that each trial needs. Rename it.",
                    "exog",
                )
            plan = pd.concat([plan, self.exog], axis=1)
        return plan.iloc[run.order]


def _time_order(order: IntArray, group: IntArray | None) -> tuple[IntArray, IntArray]:
    if group is None:
        return order, np.arange(len(order) + 1)
    rows = order[np.argsort(group[order], kind="stable")]
    return rows, np.flatnonzero(np.diff(group[rows], prepend=-1, append=-1))
