"""What a result is made of, and what follows from its units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray
from adaptrand._validation import Contrasts
from adaptrand.inference.core import Fit
from adaptrand.inference.data import Log
from adaptrand.inference.results.description import Description


class Basis(NamedTuple):
    """``log`` is ``None`` if the units were not kept. ``parts`` has several panels' logs."""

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
        return self.description.layout.is_linear and self.fit.effect.is_linear

    def by_panel(self, wanted: str) -> Iterator[tuple[Log, Contrasts]]:
        """Of a linear result, each part that has units, with the terms that are about it."""
        panels = self.panels(wanted)
        every = self.fit.contrasts
        for log, matrix in zip(panels, np.hsplit(every.matrix, len(panels)), strict=True):
            rows = np.flatnonzero(matrix.any(axis=1))
            if log.n_units and len(rows):
                yield log, replace(every, matrix=matrix[rows], names=[every.names[j] for j in rows])

    def by_unit(self, wanted: str, of: Callable[[Log], FloatArray]) -> pd.DataFrame:
        """A table with a column for each arm or policy, under each outcome and denominator."""
        log = self.units(wanted)
        if not self.parts:
            return log.frame(of(log))
        layout = self.description.layout
        labels = pd.Index(layout.policies or log.arms, tupleize_cols=False)
        table = np.full((log.n_units, layout.n_columns, len(labels)), np.nan)
        for panel, part in enumerate(self.parts):
            place = layout.place(panel)
            _, rows = part.shared_rows(log)
            if layout.policies:
                table[rows, place.column, place.policy] = of(part).sum(axis=1)
            elif layout.populations:
                arms = layout.populations[place.population]
                table[rows[:, None], place.column, arms] = of(part)[:, arms]
            else:
                table[rows, place.column] = of(part)
        if layout.n_columns > 1:
            labels = pd.MultiIndex.from_product([layout.name_columns(), labels])
        return log.frame(table.reshape(log.n_units, -1), labels)
