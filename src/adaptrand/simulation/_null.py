"""The distribution of a test statistic under a sharp null, redrawn from the design itself."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, SupportsFloat, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from adaptrand._progress import ProgressBar
from adaptrand._typing import FloatArray, IntArray
from adaptrand.designs import Histories
from adaptrand.exceptions import InputError
from adaptrand.simulation._population import Population

#: A function of the outcomes, the arms' labels and the propensities.
Statistic: TypeAlias = Callable[[FloatArray, NDArray[Any], FloatArray], SupportsFloat]

#: Statistics this close, relative to their size or spread, differ only by rounding.
TIES = 1e-9
_T = TypeVar("_T")


def arm_sums(arm: IntArray, values: FloatArray, n_arms: int) -> FloatArray:
    cells = (arm + n_arms * np.arange(len(arm))[:, None]).ravel()
    sums = np.bincount(cells, np.broadcast_to(values, arm.shape).ravel(), len(arm) * n_arms)
    return sums.reshape(-1, n_arms).astype(float)


def _ipw_means(y: FloatArray, arm: IntArray, propensity: FloatArray, n_arms: int) -> FloatArray:
    return arm_sums(arm, (y - y.mean()) / propensity, n_arms) / len(y)


def _plain_means(y: FloatArray, arm: IntArray, propensity: FloatArray, n_arms: int) -> FloatArray:
    counts = arm_sums(arm, np.ones(len(y)), n_arms)
    return arm_sums(arm, y - y.mean(), n_arms) / np.maximum(counts, 1)


# Paths x arms: each arm's mean less the overall mean. Both are linear in y.
ARM_MEANS = {"ipw": _ipw_means, "dim": _plain_means}


class Verdict(NamedTuple):
    statistic: float
    pvalue: float
    spread: float  # of the statistic under the null


@dataclass(eq=False)
class Null:
    """Sharp nulls that shift each arm by a constant. All of them use the same random numbers."""

    population: Population  # with the observed outcome under every arm
    arm: IntArray
    propensity: FloatArray
    statistic: str | Statistic
    alternative: str
    max_paths: int
    draws: int
    seed: list[int] | None  # None to list every path
    progress: bool | None = None
    n_paths: int = 0
    # Where the design ignores outcomes: the paths' weights, and their means of y and of each arm.
    _linear: tuple[FloatArray, FloatArray] | None = None

    @property
    def n_arms(self) -> int:
        return len(self.population.design.arms)

    @property
    def reuses_paths(self) -> bool:
        """Whether one run of the design serves every effect."""
        return isinstance(self.statistic, str) and not self.population.design.traits.reads_outcomes

    def search_start(self) -> tuple[float, float]:
        """For two arms, an estimate of the effect and roughly its standard error."""
        y = self.population.outcomes[:, 0]
        weights = [(self.arm == z) / self.propensity for z in (0, 1)]
        centre = float(np.average(y, weights=weights[1]) - np.average(y, weights=weights[0]))
        if isinstance(self.statistic, str):
            return centre, self.test(np.array([0, centre])).spread
        return centre, rough_error(y - centre * self.arm)

    def test(self, effects: FloatArray) -> Verdict:
        adjusted = self.population.outcomes[:, 0] - effects[self.arm]
        observed = self._statistics(adjusted, self.arm[None], self.propensity[None])[0]
        weights, values = self._distribution(adjusted, effects)
        if np.isnan(observed) or np.isnan(values).any():
            raise InputError(
                "statistic returned NaN. It must be defined on every assignment.", "statistic"
            )
        finite = np.isfinite(values)
        spread = math.sqrt(weights[finite] @ values[finite] ** 2 / weights.sum())
        # Rounding must not turn a tie into a miss.
        slack = TIES * max(abs(observed), spread) if np.isfinite(observed) else 0.0
        if isinstance(self.statistic, str):
            slack += self._rounding(effects)
        return Verdict(float(observed), self._pvalue(observed, weights, values, slack), spread)

    def _rounding(self, effects: FloatArray) -> float:
        """The error that rounding can leave in a mean of the outcomes less the effects."""
        largest = np.abs(self.population.outcomes[:, 0]).max() + abs(effects).max()
        return 1e-14 * float(largest)

    def _pvalue(
        self, observed: float, weights: FloatArray, values: FloatArray, slack: float
    ) -> float:
        """The chance of a value as extreme or, from draws, (1 + hits) / (1 + draws)."""
        self.n_paths = len(values)
        signed = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}
        extreme = signed[self.alternative]
        hits = float(weights[extreme(values) >= extreme(observed) - slack].sum())
        if self.seed is None:
            return min(hits, 1.0)
        return (1 + hits) / (1 + len(values))

    def _on_paths(
        self, adjusted: FloatArray, effects: FloatArray, find: Callable[[IntArray, FloatArray], _T]
    ) -> list[tuple[FloatArray, _T]]:
        """For each batch of paths under the null, their weights and ``find(arm, propensity)``."""
        try:
            return [
                (w, find(*_received(run))) for run, w in self._runs(adjusted[:, None] + effects)
            ]
        except ValueError as error:
            if effects.any() and not self.reuses_paths:
                error.add_note(
                    f"This arose for the outcomes that the effects {effects.tolist()} imply. "
                    "Bounded outcomes cannot have a constant effect other than 0."
                )
            raise

    def _distribution(
        self, adjusted: FloatArray, effects: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        if not self.reuses_paths:
            parts = self._on_paths(adjusted, effects, partial(self._statistics, adjusted))
            return np.concatenate([w for w, _ in parts]), np.concatenate([v for _, v in parts])
        if self._linear is None:
            means = ARM_MEANS[str(self.statistic)]
            columns = [self.population.outcomes[:, 0], *np.eye(self.n_arms)[1:, self.arm]]
            parts = []
            for run, weights in self._runs(self.population.outcomes):
                arm, propensity = _received(run)
                found = [means(column, arm, propensity, self.n_arms) for column in columns]
                parts.append((weights, np.stack(found, axis=-1)))
            self._linear = np.concatenate([w for w, _ in parts]), np.vstack([m for _, m in parts])
        # The means of y - effects[arm] are those of y less the effects times the indicators'.
        weights, column_means = self._linear
        return weights, _compare(column_means @ np.append(1, -effects[1:]))

    def _runs(self, outcomes: FloatArray) -> Iterator[tuple[Histories, FloatArray]]:
        population = replace(self.population, outcomes=outcomes)
        if self.seed is None:
            yield population.enumerate(self.max_paths)
            return
        with ProgressBar(self.draws, "Redrawing", "draw", self.progress) as bar:
            for batch in population.batches(self.draws):
                yield population.draw(self.seed, batch), np.ones(len(batch))
                bar.update(len(batch))

    def _statistics(self, y: FloatArray, arm: IntArray, propensity: FloatArray) -> FloatArray:
        if isinstance(self.statistic, str):
            return _compare(ARM_MEANS[self.statistic](y, arm, propensity, self.n_arms))
        labels, y = np.array(self.population.design.arms), y.copy()
        y.flags.writeable = False
        paths = zip(labels[arm], propensity, strict=True)
        return np.array([float(self.statistic(y, *path)) for path in paths])


def _received(run: Histories) -> tuple[IntArray, FloatArray]:
    return run.arm, np.take_along_axis(run.marginals, run.arm[..., None], axis=2)[..., 0]


def rough_error(residuals: FloatArray) -> float:
    """The standard error of a difference of two equal arms' means: 2 s / sqrt(n)."""
    return float(residuals.std()) * 2 / math.sqrt(len(residuals))


def _compare(means: FloatArray) -> FloatArray:
    """The second arm less the first or, with more arms, the standard deviation of the means."""
    if means.shape[1] == 2:
        return means[:, 1] - means[:, 0]
    return means.std(axis=1, ddof=1)
