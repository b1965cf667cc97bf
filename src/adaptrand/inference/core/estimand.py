"""What a fit estimates: a chain of steps from the panels' means to the terms that users see."""

from dataclasses import dataclass

import numpy as np

from adaptrand._typing import BoolArray, FloatArray
from adaptrand._validation import Contrasts
from adaptrand.inference.core.stacks import flattened, matvec
from adaptrand.inference.core.steps import (
    Logarithm,
    Logit,
    Quotient,
    Step,
    SumOverArms,
    evaluate,
)
from adaptrand.inference.core.support import Support
from adaptrand.inference.data import Layout


@dataclass(frozen=True)
class Effect:
    """The scale on which means are compared: the steps that lead to it, and words for it."""

    name: str
    steps: tuple[Step, ...] = ()
    ratio: str | None = None  # on a log scale, what the exponential of a difference is called
    outside: str | None = None  # where the means lie that have no value on this scale

    @property
    def is_linear(self) -> bool:
        return not self.steps


DIFFERENCE = Effect("difference")
LOG_RATIO = Effect("log-ratio", (Logarithm(),), ratio="ratio", outside="at or below 0")
LOG_ODDS_RATIO = Effect("log-odds-ratio", (Logit(),), ratio="odds ratio", outside="outside (0, 1)")
#: The scales of a fit, by ``effect``.
EFFECTS = {effect.name: effect for effect in (DIFFERENCE, LOG_RATIO, LOG_ODDS_RATIO)}


@dataclass(frozen=True, eq=False)
class Estimand:
    r"""The terms :math:`\tau = C \, g(f(\mu))`, for the panels' means :math:`\mu`.

    - :math:`f`, the ``mean_steps``, gives what users call a mean: a policy's value, or an outcome
      over its denominator. A covariance makes any correction of its own after these.
    - :math:`g`, the steps of the ``effect``, puts those means on the scale of the comparison.
    - :math:`C` is the ``contrasts``. A fit keeps them apart, so that it can test others later.

    Most fits have no steps at all.
    """

    contrasts: Contrasts
    mean_steps: tuple[Step, ...] = ()
    effect: Effect = DIFFERENCE

    @classmethod
    def of(cls, layout: Layout, contrasts: Contrasts, effect: Effect) -> "Estimand":
        steps: list[Step] = []
        if layout.policies:
            steps.append(SumOverArms(len(layout.policies)))
        if layout.has_denominator:
            n_inner = len(layout.levels) * layout.n_populations
            panels = np.arange(layout.n_columns * n_inner).reshape(-1, 2, n_inner)
            steps.append(Quotient(panels[:, 0].ravel(), panels[:, 1].ravel()))
        return cls(contrasts, tuple(steps), effect)

    @property
    def steps(self) -> tuple[Step, ...]:
        return self.mean_steps + self.effect.steps

    def carry(self, support: Support) -> Support:
        """The data behind the values that are contrasted, from those behind the panels' means."""
        for step in self.steps:
            support = step.carry(support)
        return support

    def value_at(self, means: FloatArray, unknown: BoolArray) -> FloatArray:
        """The terms, for tables of panels x means. One that is undefined or unknown is NaN."""
        values = flattened(means)
        unknown = flattened(unknown)
        if self.steps:
            chain = evaluate(self.steps, means)
            values = flattened(chain.values)
            unknown = matvec(chain.sources, unknown) | chain.undefined
        matrix = self.contrasts.matrix
        return np.where(matvec(matrix != 0, unknown), np.nan, matvec(matrix, values))
