"""What an estimator gives on the paths of a run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptrand._typing import BoolArray, FloatArray, IntArray
from adaptrand.inference.core import Fit


class Fits(NamedTuple):
    """One estimator on many paths. Each array is paths x terms, with NaN for no interval."""

    terms: list[str]
    truth: FloatArray
    estimate: FloatArray
    error: FloatArray
    low: FloatArray
    high: FloatArray
    z: FloatArray

    @classmethod
    def blank(cls, terms: list[str], n_paths: int) -> "Fits":
        """All NaN, to be filled in."""
        shape = (n_paths, len(terms))
        return cls(terms, *(np.full(shape, np.nan) for _ in cls._fields[1:]))

    @classmethod
    def joined(cls, parts: Sequence["Fits"]) -> "Fits":
        """The paths of all of them."""
        terms = parts[0].terms
        if any(fits.terms != terms for fits in parts):
            raise ValueError("An estimator must return the same terms for every trial.")
        by_field = zip(*(fits.arrays for fits in parts), strict=True)
        return cls(terms, *map(np.concatenate, by_field))

    @property
    def arrays(self) -> tuple[FloatArray, ...]:
        return self[1:]

    def put(self, cells: Any, other: "Fits") -> None:
        """Fill some of the cells with all of the other's."""
        for own, theirs in zip(self.arrays, other.arrays, strict=True):
            own[cells] = theirs

    def copy_from(self, other: "Fits", where: BoolArray) -> None:
        for own, theirs in zip(self.arrays, other.arrays, strict=True):
            np.copyto(own, theirs, where=where)

    def record_estimates(
        self, paths: IntArray, fit: Fit, truth: FloatArray, of_scores: bool
    ) -> None:
        """``of_scores`` says whether the fit's means are plain means of IPW's or AIPW's scores."""
        self.truth[paths] = truth
        self.estimate[paths] = fit.terms.values
        if of_scores and fit.effect.is_linear:
            # A mean of scores is defined, and unbiased, even on a path that leaves an arm empty.
            estimate = fit.estimate.contrast(fit.contrasts.matrix)
            self.estimate[paths] = np.where(np.isnan(truth), np.nan, estimate)

    def record_intervals(self, paths: IntArray, fit: Fit, alpha: float, use_t: bool) -> None:
        self.error[paths] = np.sqrt(fit.terms.variances)
        self.low[paths], self.high[paths] = fit.interval(alpha, use_t)
        self.z[paths] = fit.z_scores(use_t)
