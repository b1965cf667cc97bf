"""What is kept of some replications, for one estimator. It does not grow with their units."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adaptrand._kernels.moments import received
from adaptrand._typing import FloatArray, IntArray
from adaptrand.inference.core import sum_by
from adaptrand.simulation._fits import Fits
from adaptrand.simulation._population import Population


class Enrolled(NamedTuple):
    """For each trial."""

    counts: IntArray  # of the units in each arm
    outcome: FloatArray  # their total
    if_equal: FloatArray  # the total to be expected, had they all had equal chances

    @classmethod
    def of(cls, population: Population, arm: IntArray, sizes: IntArray | None = None) -> "Enrolled":
        """Of the first so many units in each trial: by default, all."""
        potential = population.outcomes
        n_arms = potential.shape[-1]
        is_in = np.ones(arm.shape[1])
        if sizes is not None:
            is_in = (np.arange(arm.shape[1]) < sizes[:, None]).astype(float)

        def total(values: FloatArray) -> FloatArray:
            return np.broadcast_to(np.einsum("...i,...i->...", values, is_in), len(arm))

        counts = sum_by(arm, is_in, n_arms).astype(np.intp)
        average_over_arms = potential @ np.full(n_arms, 1 / n_arms)
        return cls(counts, total(received(arm, potential)), total(average_over_arms))


class Endings(NamedTuple):
    """Trials x terms, under a plan: each term's last look."""

    look: IntArray  # counted from 1
    analysed: IntArray
    decision: NDArray[np.object_]


class Batch(NamedTuple):
    fits: Fits  # at each term's last look
    enrolled: Enrolled
    endings: Endings | None = None
    warnings: Counter[str] = Counter()  # noqa: RUF012

    @classmethod
    def joined(cls, parts: Sequence["Batch"]) -> "Batch":
        enrolled = zip(*(part.enrolled for part in parts), strict=True)
        endings = [part.endings for part in parts if part.endings is not None]
        return cls(
            Fits.joined([part.fits for part in parts]),
            Enrolled(*map(np.concatenate, enrolled)),
            Endings(*map(np.concatenate, zip(*endings, strict=True))) if endings else None,
            sum((part.warnings for part in parts), Counter[str]()),
        )
