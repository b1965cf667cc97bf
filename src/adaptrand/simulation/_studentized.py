"""Welch's t under a sharp null, of the outcomes or of their residuals on covariates."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray
from adaptrand._validation import name_column, read_exog, require_finite
from adaptrand.exceptions import InputError
from adaptrand.simulation._null import TIES, Null, Verdict, arm_sums, rough_error

# An arm's least variance, as a share of all units': above rounding error, so that ties stay ties.
_LEAST_VARIANCE = 1e-12
# With this many units to spare, covariates do not fit an arm or an outcome exactly by chance.
_BEYOND_CHANCE = 30


def covariate_basis(exog: Any, index: pd.Index, y: FloatArray, arm: IntArray) -> FloatArray:
    """Orthonormal columns that span the centred covariates."""
    from scipy import linalg

    matrix, names = read_exog(exog, index, np.ones(len(y), dtype=bool), allow_missing=True)
    if matrix is None:
        raise InputError(
            "statistic='adjusted' needs covariates that vary. Pass them as exog, or use "
            "'studentized'.",
            "exog",
        )
    for name, values in zip(names, matrix.T, strict=True):
        require_finite(values, name_column(name), index, "Fill it in, or leave the column out.")
    shifted = matrix - matrix[0]  # a constant column becomes exactly 0
    scaled = shifted / np.where(shifted.any(axis=0), np.abs(shifted).max(axis=0), 1)
    basis: FloatArray = linalg.orth(scaled - scaled.mean(axis=0), rcond=1e-10)
    spare = len(y) - 1 - basis.shape[1]
    if spare < 2:
        raise InputError(
            f"exog has {basis.shape[1]} independent columns, too many to adjust for with {len(y)} "
            "units. Use fewer covariates, or statistic='studentized'.",
            "exog",
        )
    for name, column in [("endog", y), ("arm", arm.astype(float))]:
        fitted_exactly = _residuals(column, basis).std() < 1e-9 * np.ptp(column)
        if fitted_exactly and spare >= _BEYOND_CHANCE:
            raise InputError(
                f"exog determines {name}, and statistic='adjusted' adjusts for every column. "
                "Pass only covariates that were known before assignment.",
                "exog",
            )
    return basis


def _residuals(values: FloatArray, basis: FloatArray) -> FloatArray:
    centred: FloatArray = values - values.mean()
    return centred - basis @ (basis.T @ centred)


class _Moments(NamedTuple):
    """Of some columns, on each path and in each arm. They give t for any mix of the columns."""

    counts: FloatArray  # paths x arms
    means: FloatArray  # paths x arms x columns
    products: FloatArray  # paths x arms x columns x columns, about the arm's means

    @classmethod
    def of(cls, columns: FloatArray, arm: IntArray, n_arms: int) -> "_Moments":
        counts = arm_sums(arm, np.ones(arm.shape[1]), n_arms)
        means = [arm_sums(arm, column, n_arms) / np.maximum(counts, 1) for column in columns]
        gaps = [c - np.take_along_axis(m, arm, 1) for c, m in zip(columns, means, strict=True)]
        products = np.array([[arm_sums(arm, a * b, n_arms) for a in gaps] for b in gaps])
        return cls(counts, np.stack(means, axis=-1), products.transpose(2, 3, 0, 1))

    def welch(self, mix: FloatArray, overall_variance: float) -> FloatArray:
        """Welch's t or, with more arms, the root of the Wald statistic for equal means.

        Arm z has mean m_z and precision w_z = n_z / s_z^2. With m = sum(w_z m_z) / sum(w_z),

            t = (m_1 - m_0) / sqrt(1 / w_0 + 1 / w_1),    Wald = sum(w_z (m_z - m)^2).
        """
        means = self.means @ mix
        squares = np.einsum("paij,i,j->pa", self.products, mix, mix)
        # It must be defined on every path: a lone unit borrows a variance; an empty arm drops out.
        variances = squares / np.maximum(self.counts - 1, 1)
        variances[self.counts < 2] = overall_variance
        precisions = self.counts / np.maximum(variances, _LEAST_VARIANCE * overall_variance)
        total = precisions.sum(axis=1)
        if means.shape[1] == 2:
            difference = means[:, 1] - means[:, 0]
            return np.asarray(difference * np.sqrt(precisions.prod(axis=1) / total))
        pooled_mean = (precisions * means).sum(axis=1) / total
        gaps = means - pooled_mean[:, None]
        return np.asarray(np.sqrt((precisions * gaps**2).sum(axis=1)))


@dataclass(eq=False, kw_only=True)
class StudentizedNull(Null):
    """The regression leaves the arm out, so under a null its residuals are the same on any path."""

    basis: FloatArray  # units x covariates, from covariate_basis; no columns for no adjustment
    _moments: tuple[FloatArray, _Moments] | None = None

    @property
    def reuses_paths(self) -> bool:
        return self.n_arms == 2 and not self.population.design.traits.reads_outcomes

    @cached_property
    def _line(self) -> tuple[float, FloatArray]:
        """The least-squares effect, and the residuals under it and of the arm; for two arms.

        Any other effect's residuals are a mix of these, which are orthogonal and do not cancel.
        """
        y = _residuals(self.population.outcomes[:, 0], self.basis)
        arm = _residuals(self.arm.astype(float), self.basis)
        effect = 0.0
        if arm.std() > 1e-9:  # otherwise the covariates determine the arm
            effect = float(y @ arm / (arm @ arm))
        return effect, np.array([y - effect * arm, arm])

    def search_start(self) -> tuple[float, float]:
        effect, (residuals, _) = self._line
        return effect, rough_error(residuals)

    def test(self, effects: FloatArray) -> Verdict:
        y = self.population.outcomes[:, 0]
        adjusted = y - effects[self.arm]
        if self.reuses_paths:
            fitted_effect, columns = self._line
            mix = np.array([1, fitted_effect - effects[1]])
        else:
            columns = _residuals(adjusted, self.basis)[None]
            mix = np.ones(1)
        if self._moments is None or not self.reuses_paths:
            parts = self._on_paths(
                adjusted, effects, lambda arm, _: _Moments.of(columns, arm, self.n_arms)
            )
            moments = map(np.concatenate, zip(*(m for _, m in parts), strict=True))
            self._moments = np.concatenate([w for w, _ in parts]), _Moments(*moments)
        weights, redrawn = self._moments
        residuals = mix @ columns
        rounding = self._rounding(effects)
        if residuals.std() <= rounding:  # the null fits exactly, and t would be 0 / 0
            return Verdict(0.0, self._pvalue(0.0, weights, np.zeros(len(weights)), 0.0), 0.0)
        variance = float(residuals.var(ddof=1))
        observed = float(_Moments.of(columns, self.arm[None], self.n_arms).welch(mix, variance)[0])
        values = redrawn.welch(mix, variance)
        rounding_of_t = rounding * math.sqrt(len(y) / variance)
        slack = TIES * max(abs(observed), 1) + rounding_of_t
        spread = math.sqrt(weights @ values**2 / weights.sum())
        return Verdict(observed, self._pvalue(observed, weights, values, slack), spread)
