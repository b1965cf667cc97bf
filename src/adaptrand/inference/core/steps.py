"""The steps that an estimand is made of. Each takes a table of panels x means to another.

A step says two things. ``at`` gives its values and its Jacobian, for the delta method. ``carry``
says what data lie behind each new mean, so that one without enough of them gets no interval.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand.inference.core.stacks import diagonal_matrix, flattened, matvec
from adaptrand.inference.core.support import Support


class Map(NamedTuple):
    """A function of the means, at one point. Its matrices are new means x old, panel by panel."""

    values: FloatArray  # panels x means
    jacobian: FloatArray
    #: Whether a new mean takes its degrees of freedom from an old one. A denominator gives none.
    sources: BoolArray
    undefined: BoolArray  # for each new mean; its value is then only a finite stand-in

    def then(self, later: "Map") -> "Map":
        """The chain rule."""
        depends = later.sources | (later.jacobian != 0)
        return Map(
            values=later.values,
            jacobian=later.jacobian @ self.jacobian,
            sources=later.sources.astype(float) @ self.sources > 0,
            undefined=later.undefined | matvec(depends, self.undefined),
        )


class Step(ABC):
    @abstractmethod
    def at(self, means: FloatArray) -> Map: ...

    @abstractmethod
    def carry(self, support: Support) -> Support: ...


def evaluate(steps: Sequence[Step], means: FloatArray) -> Map:
    """One or more steps in a row, as one map."""
    first, *rest = steps
    chain = first.at(means)
    for step in rest:
        chain = chain.then(step.at(chain.values))
    return chain


def _linear(values: FloatArray, matrix: FloatArray) -> Map:
    undefined = np.zeros(flattened(values).shape, dtype=bool)
    return Map(values, matrix, sources=matrix != 0, undefined=undefined)


@dataclass(frozen=True)
class SumOverArms(Step):
    r"""A policy's value, from its panel of the means of :math:`q_i(z) s_i(z)`.

    .. math:: V = \sum_z \mu(z)

    The values of ``n_policies`` panels in a row become the means of one new panel.
    """

    n_policies: int

    def at(self, means: FloatArray) -> Map:
        n_panels, n_arms = means.shape[-2:]
        values = self._regrouped(means.sum(axis=-1))
        return _linear(values, np.eye(n_panels).repeat(n_arms, axis=1))

    def carry(self, support: Support) -> Support:
        is_chosen = support.highest > -np.inf  # for some unit that was assigned it
        highest = self._regrouped(support.highest.max(axis=-1))
        lowest = self._regrouped(support.lowest.min(axis=-1))
        return Support(
            count=self._regrouped((support.count * is_chosen).sum(axis=-1)),
            highest=highest,
            lowest=lowest,
            one_outcome=highest == lowest,
            sizeable=self._regrouped(support.sizeable.all(axis=-1)),
            undefined=self._regrouped(support.undefined.any(axis=-1)),
        )

    def _regrouped(self, of_panels: NDArray[Any] | np.generic) -> NDArray[Any]:
        """A value for each old panel, as a table of the new panels x their policies."""
        return np.reshape(of_panels, (*of_panels.shape[:-1], -1, self.n_policies))


@dataclass(frozen=True, eq=False)
class Quotient(Step):
    r"""Each mean of some panels, over the same mean of others. It is undefined where b is 0.

    .. math::

        f = \frac{a}{b}, \qquad \frac{\partial f}{\partial a} = \frac{1}{b}, \qquad
        \frac{\partial f}{\partial b} = -\frac{f}{b}
    """

    numerators: IntArray  # the panels of a
    denominators: IntArray  # those of b

    def at(self, means: FloatArray) -> Map:
        is_zero = means[..., self.denominators, :] == 0
        below = np.where(is_zero, np.inf, means[..., self.denominators, :])
        values = means[..., self.numerators, :] / below

        *runs, n_panels, n_arms = means.shape
        old = np.arange(n_panels * n_arms).reshape(-1, n_arms)
        new = np.arange(len(self.numerators) * n_arms).reshape(-1, n_arms)
        jacobian = np.zeros((*runs, new.size, old.size))
        jacobian[..., new, old[self.numerators]] = 1 / below
        jacobian[..., new, old[self.denominators]] = -values / below
        sources = np.zeros((new.size, old.size), dtype=bool)
        sources[new, old[self.numerators]] = True
        return Map(values, jacobian, sources, undefined=flattened(is_zero))

    def carry(self, support: Support) -> Support:
        above = support.take(self.numerators)
        below = support.take(self.denominators)
        # Dividing by anything but 1 keeps nothing of the outcomes' range but, at most, its sign.
        keeps_range = below.all_are(1)
        never_positive = (above.highest <= 0) & (below.lowest >= 0)
        ceiling = np.where(never_positive, 0, np.inf)
        return replace(
            above,
            highest=np.where(keeps_range, above.highest, ceiling),
            lowest=np.where(keeps_range, above.lowest, -np.inf),
            one_outcome=above.one_outcome & below.one_outcome,
            # A denominator that is 0 for every unit has no mean but that of its predictions.
            undefined=above.undefined | below.undefined | below.all_are(0),
        )


class Link(Step):
    """A smooth, rising function of each mean. It is defined between 0 and ``upper``."""

    upper: ClassVar[float]

    @abstractmethod
    def value(self, mean: FloatArray) -> FloatArray: ...

    @abstractmethod
    def slope(self, mean: FloatArray) -> FloatArray: ...

    def at(self, means: FloatArray) -> Map:
        inside = (means > 0) & (means < self.upper)
        means = np.where(inside, means, 0.5)
        slopes = flattened(self.slope(means))
        return Map(
            values=self.value(means),
            jacobian=diagonal_matrix(slopes),
            sources=np.eye(slopes.shape[-1], dtype=bool),
            undefined=~flattened(inside),
        )

    def carry(self, support: Support) -> Support:
        """Predictions can put an estimate inside the domain, though every outcome is outside."""
        outside = (support.highest <= 0) | (support.lowest >= self.upper)
        unbounded = np.full(outside.shape, np.inf)
        return replace(
            support, highest=unbounded, lowest=-unbounded, undefined=support.undefined | outside
        )


class Logarithm(Link):
    r""":math:`\log \mu`, whose differences are the logs of ratios."""

    upper = np.inf

    def value(self, mean: FloatArray) -> FloatArray:
        return np.log(mean)

    def slope(self, mean: FloatArray) -> FloatArray:
        return 1 / mean


class Logit(Link):
    r""":math:`\log \mu - \log(1 - \mu)`, whose differences are the logs of odds ratios."""

    upper = 1

    def value(self, mean: FloatArray) -> FloatArray:
        return np.log(mean) - np.log1p(-mean)

    def slope(self, mean: FloatArray) -> FloatArray:
        return 1 / (mean * (1 - mean))


@dataclass(frozen=True, eq=False)
class Combination(Step):
    r"""The contrasts :math:`C \mu` within each panel, for further steps to work on."""

    matrix: FloatArray  # C

    def at(self, means: FloatArray) -> Map:
        in_each_panel = np.kron(np.eye(means.shape[-2]), self.matrix).astype(float)
        return _linear(means @ self.matrix.T, in_each_panel)

    def carry(self, support: Support) -> Support:
        uses = self.matrix != 0
        counts = np.where(uses, support.count[..., None, :], np.iinfo(np.intp).max)
        unbounded = np.full(counts.shape[:-1], np.inf)
        return Support(
            count=counts.min(axis=-1),  # a contrast is as thin as its thinnest mean
            highest=unbounded,
            lowest=-unbounded,
            one_outcome=~(~support.one_outcome @ uses.T),
            sizeable=support.sizeable @ uses.T,
            undefined=support.undefined @ uses.T,
        )
