"""Where each replication's units come from: one table, or a scenario."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from adaptrand._typing import IntArray
from adaptrand._validation import called, either, input_error, require_room, spell, whole_number
from adaptrand.designs import Design
from adaptrand.exceptions import InputError
from adaptrand.scenarios import Sample, Sampler, Scenario
from adaptrand.simulation._population import Population, require_design

# Designs and regressions are fast only for replications that have the same covariates. So a set of
# them shares those, and draws its own outcomes.
_MOST_SHARING = 100


@dataclass(frozen=True, eq=False)
class Fixed:
    """The same units in every replication."""

    example: Population

    def population(self, count: int, generator: np.random.Generator) -> Population:
        return self.example

    def most_sharing(self) -> int | None:
        return None


@dataclass(frozen=True, eq=False)
class Drawn:
    """``n`` new units for each replication."""

    design: Design
    sampler: Sampler
    n: int
    groups: Any
    block_size: int | None

    def population(self, count: int, generator: np.random.Generator) -> Population:
        return self._read(self.sampler.sample(self.n, count, generator))

    @cached_property
    def example(self) -> Population:
        """For checks and sizes. No replication uses it."""
        return self._read(self._example_sample)

    @cached_property
    def _example_sample(self) -> Sample:
        return self.sampler.sample(self.n, 1, np.random.default_rng(0))

    def most_sharing(self) -> int | None:
        """How many replications may have the same covariates, if there are any."""
        if self.sampler.is_drawn_alone(self._example_sample):
            return 1
        if self._example_sample.covariates.columns.empty:
            return None
        return _MOST_SHARING

    def _read(self, sample: Sample) -> Population:
        exog = _with_clusters(self.design, sample)
        _require_columns(self.design, exog)
        given = None if exog.columns.empty else exog
        first = Population.read(self.design, sample.outcomes[0], given, self.groups)
        first = _in_blocks(first, self.block_size)
        return first if len(sample.outcomes) == 1 else replace(first, outcomes=sample.outcomes)


Source = Fixed | Drawn


def read_source(
    design: Design,
    outcomes: Any,
    *,
    n: Any,
    block_size: Any,
    exog: Any = None,
    groups: Any = None,
    other_outcomes: Any = None,
) -> Source:
    require_design(design)
    block_size = read_block_size(design, block_size)
    if block_size is not None and groups is not None:
        raise input_error("block_size", f"and {called('groups')} both give blocks. Pass one.")
    if not isinstance(outcomes, Scenario):
        population = Population.read(design, outcomes, exog, groups, other_outcomes)
        if n is not None and whole_number(n, "n") != population.n_units:
            problem = f"is {n:,}, but outcomes has {population.n_units:,} rows"
            raise input_error("n", f"{problem}. Leave it out, or pass a scenario.")
        return Fixed(_in_blocks(population, block_size))

    for name, given in ("exog", exog), ("other_outcomes", other_outcomes):
        if given is not None:
            remedy = "A scenario draws its own covariates, and has one outcome. Leave it out."
            raise input_error(name, f"goes with a table of outcomes. {remedy}")
    if n is None:
        raise InputError(f"A scenario needs the number of units. Pass {spell('n')}.", "n")
    n = whole_number(n, "n", 2)
    require_room(16 * min(n, 10**18) * len(design.arms), f"A trial of {n:,} units", "Lower n.")
    return Drawn(design, Sampler(outcomes, design.arms), n, groups, block_size)


def read_block_size(design: Design, block_size: Any) -> int | None:
    if block_size is None:
        return None
    if not design.traits.blocked:
        raise InputError(
            f"{called('block_size')} is for a design that draws a whole block at once, and "
            f"{type(design).__name__} does not. Leave it out. Permuted blocks take their size as "
            f"{either('a setting of the design', '--set block_size=N')}.",
            "block_size",
        )
    return whole_number(block_size, "block_size", 2)


def draw_numbers(population: Population) -> IntArray:
    """For each unit, the number of its cluster or else its own, in order of arrival."""
    by = population.design.traits.cluster
    if by is None:
        return np.arange(population.n_units)
    return np.asarray(pd.factorize(population.units.covariates[by])[0])


def _in_blocks(population: Population, block_size: int | None) -> Population:
    """Of so many units, or clusters if the design assigns those."""
    if block_size is None:
        return population
    group = draw_numbers(population) // min(block_size, population.n_units)
    units = population.units._replace(group=group, labels=pd.RangeIndex(group.max() + 1))
    return replace(population, units=units)


def _with_clusters(design: Design, sample: Sample) -> pd.DataFrame:
    """The covariates, and any clusters under the name that the design has for them."""
    if sample.clusters is None:
        return sample.covariates
    exog = sample.covariates.copy()
    if design.traits.cluster is not None:
        exog[design.traits.cluster] = sample.clusters
    elif "cluster" in (design.covariates or ()):
        exog["cluster"] = pd.Categorical(sample.clusters)
    else:
        raise InputError(
            f"The scenario has clusters, but {type(design).__name__} assigns single units. To "
            "assign them whole, use Clustered(design, by='cluster'). To stratify by them, give the "
            "design covariates=['cluster'].",
            "design",
        )
    return exog


def _require_columns(design: Design, exog: pd.DataFrame) -> None:
    by = design.traits.cluster
    if by is not None and by not in exog:
        remedy = f"Give it {spell('cluster_size')}, or a column {by!r}."
        raise InputError(f"The design assigns clusters, and the scenario has none. {remedy}", "by")
    absent = [label for label in design.covariates or () if label not in exog]
    if absent or (design.traits.needs_exog and exog.columns.empty):
        wanted = f"the covariate {absent[0]!r}" if absent else "covariates"
        raise InputError(
            f"{type(design).__name__} assigns by {wanted}, which the scenario lacks. Add to the "
            "scenario's covariates.",
            "covariates",
        )
