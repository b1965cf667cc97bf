"""What a result is made of, and what follows from its units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand._validation import Contrasts
from adaptrand.inference.core import Fit, reduce_panels
from adaptrand.inference.data import Log
from adaptrand.inference.results.description import Description


class Basis(NamedTuple):
    """``log`` is ``None`` if the units were not kept. A plain one has no other ``parts``."""

    fit: Fit
    description: Description
    log: Log | None
    parts: Sequence[Log] = ()

    def units(self, wanted: str) -> Log:
        if self.log is None:
            raise AttributeError(f"This result does not keep its units, so it has no {wanted}.")
        return self.log

    def panels(self, wanted: str) -> Sequence[Log]:
        return self.parts or [self.units(wanted)]

    @property
    def is_linear(self) -> bool:
        """Whether each term is a contrast of the arms' mean scores."""
        return self.description.layout.is_linear and self.fit.effect.function is None

    def by_panel(self, wanted: str) -> Iterator[tuple[Log, Contrasts]]:
        """Of a linear result, each part that has units, with the terms that are about it."""
        panels, every = self.panels(wanted), self.fit.contrasts
        for log, matrix in zip(panels, np.hsplit(every.matrix, len(panels)), strict=True):
            if log.n_units and len(rows := np.flatnonzero(matrix.any(axis=1))):
                yield log, replace(every, matrix=matrix[rows], names=[every.names[j] for j in rows])

    def by_unit(self, wanted: str, of: Callable[[Log], FloatArray]) -> pd.DataFrame:
        """A table with a column for each arm or policy, under each outcome and denominator."""
        log, layout = self.units(wanted), self.description.layout
        if not self.parts:
            return log.frame(of(log))
        labels = pd.Index(layout.policies or log.arms, tupleize_cols=False)
        table = np.full((log.n_units, *layout.shape[:2], len(labels)), np.nan)
        for (outcome, depth, _, j), part in zip(np.ndindex(layout.shape), self.parts, strict=True):
            rows = part.shared_rows(log)[1]
            if layout.policies:
                table[rows, outcome, depth, j] = of(part).sum(axis=1)
            else:
                table[rows, outcome, depth] = of(part)
        if layout.n_columns > 1:
            names = [
                n
                for y in layout.outcomes
                for n in (y, f"{y}: {layout.per or 1}")[: layout.shape[1]]
            ]
            labels = pd.MultiIndex.from_product([names, labels])
        return log.frame(table.reshape(log.n_units, -1), labels)

    def truth(self, potential: Sequence[FloatArray]) -> FloatArray:
        """The terms' true values, from the N x K potential outcomes of the log's rows.

        There is a table for each outcome, followed by its denominator's if it has one.
        """
        log, layout, panels = self.units("truth"), self.description.layout, self.panels("truth")
        means = np.zeros((len(panels), log.n_arms))
        for p, part in enumerate(panels):
            table = potential[p * len(potential) // len(panels)][part.shared_rows(log)[1]]
            table = table if part.policies is None else table * part.policies
            if (weights := part.weighted(np.ones(part.n_units))).any():
                means[p] = np.average(table, axis=0, weights=weights)
        values, unknown = means.ravel(), np.repeat([not p.n_units for p in panels], log.n_arms)
        if not layout.is_linear:
            reduction = reduce_panels(values, layout)
            values = reduction.values
            unknown = (reduction.sources @ unknown > 0) | ~reduction.jacobian.any(axis=1)
        if self.fit.effect.function is not None:
            change, outside = self.fit.effect.of(values, 1)
            values, unknown = change.values, unknown | outside
        matrix = self.fit.contrasts.matrix
        return np.where((matrix != 0) @ unknown, np.nan, matrix @ values)
