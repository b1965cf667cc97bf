"""What every scenario does."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray, Label, Seed
from adaptrand._validation import (
    Named,
    arm_labels,
    called,
    input_error,
    is_sequence,
    number_in,
    require_room,
    spell,
    whole_number,
)
from adaptrand.exceptions import InputError

#: A number for each arm: by label, or in the order of the design's arms.
ByArm: TypeAlias = Mapping[Any, float] | Sequence[float]
#: The change from the first unit to the last, or a function of the time, which runs from 0 to 1.
Drift: TypeAlias = float | Callable[[FloatArray], FloatArray]
Arms: TypeAlias = Sequence[Hashable]
#: At which a drift is checked, before the number of units is known.
MANY_TIMES = 1001


class Sample(NamedTuple):
    """The units of some replications, which share their covariates and their clusters."""

    outcomes: FloatArray  # replications x units x arms
    covariates: pd.DataFrame  # which may have no columns
    clusters: IntArray | None = None


class Scenario(ABC):
    """The base class of scenarios, which :func:`adaptrand.simulate` takes in place of outcomes.

    For one of your own, use :class:`Custom`.

    Examples
    --------
    >>> import adaptrand as ar
    >>> ar.scenarios.Binary({"usual": 0.3, "new": 0.4}).draw(3, rng=1)
       y_usual  y_new
    0      0.0    1.0
    1      1.0    1.0
    2      0.0    1.0
    """

    #: Its own arms, if it says which they are.
    _arms: tuple[Hashable, ...] | None = None
    #: The number of units in a cluster, or its mean, if there are clusters and that is known.
    _cluster_size: int | None = None

    def draw(self, n: int, rng: Seed = None, arms: Sequence[Label] | None = None) -> pd.DataFrame:
        """One replication's units: a column ``y_<arm>`` for each arm, and any covariates.

        Parameters
        ----------
        n : int
            The number of units.
        rng : int or Generator, optional
            The source of randomness.
        arms : sequence, optional
            The arms, if the scenario does not name them. By default 0 and 1.
        """
        labels = arm_labels(arms if arms is not None else self._arms or (0, 1))
        n = whole_number(n, "n")
        require_room(2 * min(n, 10**18) * len(labels), f"Drawing {n:,} units", "Lower n.")
        sample = self._sample(labels, n, 1, np.random.default_rng(rng))
        table = pd.DataFrame(sample.outcomes[0], columns=[f"y_{arm}" for arm in labels])
        if sample.clusters is not None:
            table["cluster"] = sample.clusters
        return pd.concat([table, sample.covariates], axis=1)

    @abstractmethod
    def _sample(self, arms: Arms, n: int, count: int, generator: np.random.Generator) -> Sample:
        """``count`` replications."""

    @abstractmethod
    def _effects(self, arms: Arms) -> FloatArray:
        """Each arm's mean outcome less the first's."""

    @abstractmethod
    def _scaled(self, arms: Arms, scale: float) -> "Scenario":
        """The same, with those effects multiplied."""

    def _largest_scale(self, arms: Arms) -> float:
        """The most by which the effects can be multiplied."""
        return np.inf

    def _is_drawn_alone(self, example: Sample) -> bool:
        """Whether no two replications can share their covariates and clusters."""
        return False


def read_by_arm(values: Any, name: str, interval: str) -> dict[Hashable, float] | list[float]:
    entry = Named.of(name, f"Each entry of {called(name)}")
    if isinstance(values, Mapping | pd.Series):
        return {arm: number_in(value, entry, interval) for arm, value in values.items()}
    if not is_sequence(values):
        example = "such as {'usual': 0.3, 'new': 0.4}"
        raise input_error(name, f"must give a number for each arm, {example}, not {values!r}.")
    return [number_in(value, entry, interval) for value in values]


def arms_of(values: Mapping[Hashable, float] | Sequence[float]) -> tuple[Hashable, ...]:
    return arm_labels(list(values) if isinstance(values, Mapping) else range(len(values)))


def in_order(
    values: Mapping[Hashable, float] | Sequence[float], arms: Arms, name: str
) -> FloatArray:
    """A number for each of the design's arms."""
    theirs = f"but the design has the arms {list(arms)}"
    if not isinstance(values, Mapping):
        if len(values) != len(arms):
            raise input_error(name, f"has {len(values)} entries, {theirs}. Give one for each.")
        return np.array(values)
    if set(values) != set(arms):
        remedy = f"Use the same in both: a design takes {spell('arms', list(values))}."
        raise input_error(name, f"has the arms {list(values)}, {theirs}. {remedy}")
    return np.array([values[arm] for arm in arms])


def spread_out(values: FloatArray, arms: Arms, scale: float) -> dict[Hashable, float]:
    """With each arm's difference from the first multiplied."""
    moved = values[0] + scale * (values - values[0])
    return dict(zip(arms, moved.tolist(), strict=True))


def show(values: Mapping[Hashable, float] | Sequence[float] | float) -> str:
    if isinstance(values, Mapping):
        return ", ".join(f"{arm} {value:.4g}" for arm, value in values.items())
    return ", ".join(f"{value:.4g}" for value in np.ravel(values))


def read_drift(drift: Drift) -> Drift:
    if not callable(drift):
        return number_in(drift, "drift", "(-inf, inf)", "Or pass a function of the time.")
    shifts(drift, 3)
    return drift


def shifts(drift: Drift, n: int) -> FloatArray:
    """What the drift adds to each unit's mean, in every arm."""
    time = np.linspace(0, 1, n)
    if not callable(drift):
        return drift * time
    found = np.asarray(drift(time), dtype=float)
    if found.shape not in ((), (n,)) or not np.isfinite(found).all():
        raise input_error("drift", "must return a finite number for each time in its array.")
    return np.broadcast_to(found, n)


def largest_scale_of_rates(rates: FloatArray, drift: Drift) -> float:
    """The most that differences from the first rate can be multiplied by, within 0 and 1."""
    effects = rates - rates[0]
    moved = rates[0] + shifts(drift, MANY_TIMES)
    room = np.where(effects > 0, 1 - moved.max(), moved.min())
    return float(np.min(room[effects != 0] / np.abs(effects[effects != 0]), initial=np.inf))


def require_rates(rates: FloatArray, arms: Arms, blame: str) -> FloatArray:
    """``rates`` is times x arms. Rounding alone may take one past its limit."""
    outside = np.abs(rates - 0.5) > 0.5 + 1e-12
    if outside.any():
        time, z = divmod(int(np.abs(rates - 0.5).argmax()), len(arms))
        raise InputError(
            f"{called(blame)} takes the rate of arm {arms[z]!r} to {rates[time, z]:.4g}, outside "
            "0 to 1. Make it smaller.",
            blame,
        )
    return rates.clip(0, 1)
