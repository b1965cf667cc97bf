"""What a stream remembers of the groups that it has scored."""

from fractions import Fraction

import numpy as np

from adaptrand._kernels.moments import Moments
from adaptrand._typing import FloatArray
from adaptrand.inference._estimate import Estimate
from adaptrand.inference._guards.weights import WeightSums
from adaptrand.inference._pipeline import from_moments, usable_cov_types
from adaptrand.inference._within import CovarianceRefusal, with_alternatives, within_terms
from adaptrand.inference.data import Log

_WEIGHT_RANGE = 1e-100, 1e100


class Tally:
    """Sums from which every covariance that a stream can serve follows."""

    def __init__(self, n_arms: int, grouped: bool, weighted: bool) -> None:
        self.grouped, self.weighted = grouped, weighted
        kinds = ["score", "residual"]
        if grouped and not weighted:  # with groups of one, the b weights change nothing
            kinds += ["score-b", "residual-b"]
        self.moments = {
            kind: Moments(n_arms, residual="residual" in kind, b_weighted=kind.endswith("-b"))
            for kind in kinds
        }
        # The level is summed exactly, or its rounding would grow with the number of chunks.
        self.level = self.weight = Fraction()
        self.counts = np.zeros(n_arms, dtype=np.intp)
        self.n_units = 0
        self.weight_sums: WeightSums | None = None
        self.least_received = self.least_offered = np.inf
        self.within_squares = np.zeros(n_arms)
        self.within_sizes = np.zeros(n_arms, dtype=np.intp)
        self.within_refusal: str | None = None

    @property
    def n_groups(self) -> int:
        return self.moments["score"].n_groups

    def add(self, log: Log, predictions: FloatArray | None) -> None:
        """Add whole groups."""
        self.n_units += len(log.y)
        if len(log.y):
            self.weight_sums = WeightSums.of(log).merged(self.weight_sums)
        counted = slice(None) if log.weights is None else log.weights > 0
        received = log.propensity[counted]
        if len(received) == 0:
            return
        for moments in self.moments.values():
            new = Moments(log.n_arms, residual=moments.residual, b_weighted=moments.b_weighted)
            new.add(log.arm, log.y, log.propensity, log.group_starts, log.weights, predictions)
            moments.merge(new)
        if not np.isfinite(new.mean()).all():
            raise ValueError(
                f"The scores overflow from {log.name_row(0)} on. Rescale the outcome and the "
                "weights, and check the smallest propensities."
            )
        self.level += Fraction(new.mean()[-1]) * Fraction(new.weight)
        self.weight += Fraction(new.weight)
        self.counts += log.arm_counts()
        self.least_received = min(self.least_received, received.min())
        if log.probabilities is not None:
            self.least_offered = min(self.least_offered, log.probabilities[counted].min())
        if self.grouped and self.within_refusal is None:
            self._add_within(log, predictions, new.weight)

    def _add_within(self, log: Log, predictions: FloatArray | None, weight: float) -> None:
        try:
            terms, rows, _ = within_terms(log, predictions)
        except ValueError as error:  # an error only if this covariance is asked for
            self.within_refusal = str(error)
            return
        self.within_squares += np.bincount(log.arm[rows], terms, log.n_arms) * weight * weight
        self.within_sizes += np.bincount(log.arm[rows], minlength=log.n_arms)

    def merge(self, other: "Tally") -> None:
        for kind, moments in self.moments.items():
            moments.merge(other.moments[kind])
        if other.weight_sums is not None:
            self.weight_sums = other.weight_sums.merged(self.weight_sums)
        self.level += other.level
        self.weight += other.weight
        self.counts += other.counts
        self.n_units += other.n_units
        self.least_received = min(self.least_received, other.least_received)
        self.least_offered = min(self.least_offered, other.least_offered)
        self.within_squares += other.within_squares
        self.within_sizes += other.within_sizes
        self.within_refusal = self.within_refusal or other.within_refusal

    def arm_means(self) -> FloatArray:
        return self.moments["residual"].mean()[:-1] + float(self.level / self.weight)

    def estimate(self, cov_type: str, is_ipw: bool) -> Estimate:
        try:
            return self._estimate(cov_type)
        except CovarianceRefusal as refusal:
            raise with_alternatives(refusal, usable_cov_types(self._estimate, is_ipw)) from None

    def _estimate(self, cov_type: str) -> Estimate:
        if self.n_groups == 0:
            raise ValueError("The stream has no unit with an outcome and a positive weight.")
        moments = self.moments["residual"]
        if not _WEIGHT_RANGE[0] < moments.weight < _WEIGHT_RANGE[1]:
            raise ValueError(
                f"weights sums to {moments.weight:g}. A stream cannot rescale them: multiply them "
                f"by a constant that brings the sum within {_WEIGHT_RANGE}."
            )
        if cov_type == "within":
            return self._within(moments)
        plain_type = cov_type.removesuffix("-b")
        if cov_type != plain_type and self.weighted:
            raise CovarianceRefusal(
                f"cov_type={cov_type!r} with weights needs the total weight before the first "
                f"group, and a stream learns it last."
            )
        if cov_type != plain_type and 2 * moments.largest_weight >= moments.weight:
            raise CovarianceRefusal(
                f"cov_type={cov_type!r} needs every group to hold less than half the units, but "
                f"one holds {moments.largest_weight / moments.weight:.1%}."
            )
        return from_moments(self.moments[cov_type if self.grouped else plain_type])

    def _within(self, moments: Moments) -> Estimate:
        if not self.grouped:
            raise CovarianceRefusal(
                "cov_type='within' without groups takes the whole sample as one group, which a "
                "stream does not keep."
            )
        if self.within_refusal is not None:
            raise CovarianceRefusal(self.within_refusal)
        cov = np.diag(np.append(self.within_squares / moments.weight**2, 0.0))
        df = int(self.within_sizes.sum()) - self.n_groups * moments.n_arms
        arm_df = (self.within_sizes - 1).astype(float) if self.n_groups == 1 else None
        return Estimate(moments.mean(), cov, df, True, moments.magnitude(), arm_df)
