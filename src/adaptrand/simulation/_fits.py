"""What an estimator gives on the paths of a run."""

from typing import NamedTuple

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.inference import Results


class Fits(NamedTuple):
    """One estimator on many paths. Each array is paths x terms, with NaN for no interval."""

    terms: list[str]
    truth: FloatArray
    estimate: FloatArray
    error: FloatArray
    low: FloatArray
    high: FloatArray

    @classmethod
    def blank(cls, terms: list[str], n_paths: int) -> "Fits":
        """All NaN, to be filled in."""
        shape = (n_paths, len(terms))
        return cls(terms, *(np.full(shape, np.nan) for _ in cls._fields[1:]))

    def record_results(
        self, path: int, results: Results, truth: FloatArray, alpha: float | None
    ) -> None:
        """With no ``alpha``, there is only an estimate."""
        fit = results.basis.fit
        facts = results.basis.description
        self.truth[path] = truth
        self.estimate[path] = results.params
        if facts.scored and not facts.layout.has_denominator and fit.effect.is_linear:
            # A mean of scores is defined, and unbiased, even on a path that leaves an arm empty.
            estimate = fit.estimate.contrast(fit.contrasts.matrix)
            self.estimate[path] = np.where(np.isnan(truth), np.nan, estimate)
        if alpha is not None:
            self.error[path] = results.bse
            self.low[path], self.high[path] = results.conf_int(alpha).to_numpy().T
