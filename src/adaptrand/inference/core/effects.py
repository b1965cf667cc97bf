"""Functions of the panels' means: policies' values, quotients, and the scales of effects."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand.inference.core.estimate import Reduction
from adaptrand.inference.data import Layout


def reduce_panels(means: FloatArray, layout: Layout) -> Reduction:
    """A policy's value is sum_z mean(q(z) s(z)), and a ratio metric is mean(s_Y) / mean(s_D)."""
    n_outcomes, depth, n_levels, n_policies = layout.shape
    picks = np.eye(len(means)).reshape(*layout.shape, -1, len(means))
    picks = picks.sum(axis=4) if layout.policies else picks[:, :, :, 0]
    top, bottom = (picks[:, j].reshape(-1, len(means)) for j in (0, -1))
    panels = np.arange(n_outcomes * depth * n_levels).reshape(layout.shape[:3])[:, 0].ravel()
    if depth == 1:
        return Reduction(top @ means, top, top, panels * n_policies)
    below = np.where(bottom @ means == 0, np.inf, bottom @ means)
    values = top @ means / below
    jacobian = (top - values[:, None] * bottom) / below[:, None]
    return Reduction(values, jacobian, top, panels * n_policies)


def of_columns(flags: BoolArray, layout: Layout) -> BoolArray:
    """A value for each panel's arm, as outcome or denominator x final mean x the arms in it."""
    cells = flags.reshape(*layout.shape, -1).swapaxes(0, 1)
    return cells.reshape(len(cells), -1, cells.shape[-1] if layout.policies else 1)


@dataclass(frozen=True)
class Effect:
    """Contrasts of f(mean), for an f that is smooth on (0, ``upper``), with its derivative."""

    name: str
    ratio: str = ""  # what the exponential of a difference is called
    function: Callable[[FloatArray], tuple[FloatArray, FloatArray]] | None = None
    upper: float = np.inf

    def of(self, means: FloatArray, n_panels: int) -> tuple[Reduction, BoolArray]:
        """The map, and the means that lie outside its domain."""
        assert self.function is not None
        outside, each = ~((means > 0) & (means < self.upper)), np.eye(len(means))
        values, slopes = self.function(np.where(outside, 0.5, means))
        return Reduction(values, each * slopes, each, np.arange(n_panels)), outside


def _log(means: FloatArray) -> tuple[FloatArray, FloatArray]:
    return np.log(means), 1 / means


def _logit(means: FloatArray) -> tuple[FloatArray, FloatArray]:
    return np.log(means) - np.log1p(-means), 1 / (means * (1 - means))


DIFFERENCE = Effect("difference")
#: The scales of a fit, by ``effect``.
EFFECTS = {
    each.name: each
    for each in (
        DIFFERENCE,
        Effect("log-ratio", "ratio", _log),
        Effect("log-odds-ratio", "odds ratio", _logit, 1),
    )
}
