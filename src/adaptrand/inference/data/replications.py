"""Many replications of one experiment, read and fitted as one.

A simulation gives every array that depends on the draw a leading axis of replications. Arithmetic
carries that axis along. A branch cannot, so a branch on the draw goes through ``agreed`` or
``rarely``. Where the replications would part ways those raise ``Diverged``, and the simulation
fits each kind again by itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptrand._kernels.moments import received
from adaptrand._typing import BoolArray, Column, FloatArray, IntArray
from adaptrand.inference.data.log import Log


class Diverged(Exception):
    """Replications take different ways through a fit. Those that have one of ``kinds`` may not."""

    def __init__(self, kinds: IntArray) -> None:
        super().__init__(kinds)
        self.kinds = kinds


def agreed(values: NDArray[Any] | np.generic, ndim: int = 0) -> Any:
    """What every replication has. One experiment's ``values`` have ``ndim`` axes."""
    values = np.asarray(values)
    if values.ndim == ndim:
        return values[()]
    if (values != values[0]).any():
        raise Diverged(np.unique(values, axis=0, return_inverse=True)[1].ravel())
    return values[0]


def rarely(flag: BoolArray | np.bool_) -> bool:
    """For a branch that is written for one experiment. A replication takes it alone."""
    if np.ndim(flag) == 0:
        return bool(flag)
    if flag.any():
        raise Diverged(flag * flag.cumsum())
    return False


@dataclass(frozen=True, eq=False)
class Replications:
    """What a model takes as its ``arm``, when its other arguments are the first replication's."""

    first_arms: Column
    arm: IntArray  # replications x units
    probabilities: FloatArray  # replications x units x arms
    #: The potential values of each outcome, followed by its denominator's: units x arms, for all
    #: the replications or for each.
    potential: Sequence[FloatArray]

    def widen(self, first: Log) -> Log:
        """The log of all the replications, from the checked log of the first."""
        rows = slice(None) if first.rows is None else first.rows
        arm = np.ascontiguousarray(self.arm[:, rows])
        observed = [received(arm, table[..., rows, :]) for table in self.potential]
        outcomes = None if first.outcomes is None else np.stack(observed, axis=-1)
        log = replace(first, arm=arm, y=observed[0], outcomes=outcomes)
        if first.probabilities is None:  # its shares are yet to be counted
            return replace(log, propensity=np.ones(arm.shape))

        probabilities = np.ascontiguousarray(self.probabilities[:, rows])
        rarely(probabilities.min(axis=(1, 2)) <= 0)  # the reader refuses such a replication
        propensity = received(arm, probabilities)
        stated = None if first.stated is None else propensity
        return replace(log, propensity=propensity, probabilities=probabilities, stated=stated)
