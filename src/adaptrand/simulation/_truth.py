"""The true values of what an estimator chose to estimate."""

from collections.abc import Sequence

import numpy as np

from adaptrand._typing import FloatArray, IntArray
from adaptrand.designs import Histories
from adaptrand.inference import Results
from adaptrand.inference.core import Estimand, Fit
from adaptrand.inference.data import Layout, Log
from adaptrand.simulation._population import Population


def truth_of(
    fit: Fit, layout: Layout, panels: Sequence[Log], potential: Sequence[FloatArray]
) -> FloatArray:
    """The terms' true values, over the units that the panels kept.

    ``potential`` has a table for each outcome, followed by its denominator's if it has one. Their
    units are those that the model was given, before it moved or dropped any.
    """
    runs = potential[0].shape[:-2]
    means = np.zeros((*runs, len(panels), panels[0].n_arms))
    unknown = np.zeros(means.shape[-2:], dtype=bool)
    for panel, part in enumerate(panels):
        table = potential[layout.place(panel).column].take(part.unit_keys(), axis=-2)
        if part.policies is not None:
            table = table * part.policies
        weights = part.unit_weights()
        if weights.any():
            means[..., panel, :] = weights @ table / weights.sum()
        unknown[panel] = part.n_units == 0
    return Estimand.of(layout, fit.contrasts, fit.effect).value_at(means, unknown)


def find_truth(results: Results, population: Population, run: Histories, path: int) -> FloatArray:
    """Work out which units and columns were analysed, or refuse."""
    basis = results.basis
    facts = basis.description
    log = basis.log
    n_units = len(population.outcomes)
    arms = [population.design.arms.index(arm) for arm in facts.arms]
    if log is None or log.index is None:
        whole = results.nobs == n_units and "weighted" not in facts.population
        plain = facts.layout.is_plain and results.effect == "difference"
        if not (whole and plain and facts.outcome in population.potential):
            raise ValueError(
                "An estimator returned Results that do not keep their units, as a stream's do "
                "not, so its estimand is unknown. Fit IPW or AIPW in memory."
            )
        return basis.fit.contrasts.matrix @ population.potential[facts.outcome].mean(axis=0)[arms]
    if len(log.index) != n_units:
        raise ValueError(
            f"An estimator analysed {len(log.index)} of the {n_units} units, so its "
            "estimand is unknown. For a subgroup pass by=, or weights= of 0 and 1."
        )
    # Each row of the user's log is a unit of the population: by its label, or by its place.
    index = population.units.covariates.index
    rows = slice(None) if log.rows is None else log.rows
    by_label = [index.get_indexer(log.index)] if index.is_unique else []
    for units in (*by_label, run.order):
        kept = units[rows]
        if (kept >= 0).all() and (tables := _match(log, population, kept, run.arm[path, kept])):
            potential = [table[units][:, arms] for table in tables]
            return truth_of(basis.fit, facts.layout, basis.panels("truth"), potential)
    raise ValueError(
        "An estimator analysed other outcomes than the trial's, so its estimand is unknown. "
        "Transform the table of outcomes instead, and keep the trial's index if you reorder it. "
        "A further outcome, or a denominator that depends on the arm, goes in other_outcomes=; "
        "a baseline denominator is a column of exog."
    )


def _match(log: Log, population: Population, units: IntArray, arm: IntArray) -> list[FloatArray]:
    """The potential values of each of the log's columns, or none if one of them is unknown."""
    layout = log.layout
    found = []
    for column, values in enumerate([log.y] if log.outcomes is None else log.outcomes.T):
        outcome, is_denominator = divmod(column, layout.depth)
        name = layout.outcomes[outcome]
        known = population.potential
        if is_denominator and layout.per is not None:
            name = layout.per
            known = population.baseline | known
        elif is_denominator:
            known = {name: np.ones_like(population.outcomes)}
        seen = ~np.isnan(values)
        same = {
            label: table
            for label, table in known.items()
            if np.array_equal(table[units, arm][seen], values[seen])
        }
        if not same:
            return []
        found.append(same.get(name, next(iter(same.values()))))
        chosen = found[-1][units]
        if name not in same and not all(np.array_equal(chosen, t[units]) for t in same.values()):
            raise ValueError(
                f"An estimator's column {name!r} could be any of {list(same)}, so its estimand "
                "is unknown. Pass the trial's own column, which has its name."
            )
    return found
