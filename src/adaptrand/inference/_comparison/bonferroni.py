"""Inference that holds however the folds' estimates depend on each other.

Each of G folds gets an interval at level alpha / G, and the intervals are averaged. That is a
standard error of sum w_g se_g, referred to a law whose tails are G times as heavy.
"""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from adaptrand._typing import FloatArray
from adaptrand.inference._estimate import Estimate
from adaptrand.inference._results import Results


@dataclass(frozen=True, eq=False, kw_only=True)
class BonferroniEstimate(Estimate):
    folds: tuple[Estimate, ...]
    shares: FloatArray

    def contrast_variances(self, matrix: FloatArray) -> FloatArray:
        errors = np.sqrt([fold.contrast_variances(matrix) for fold in self.folds])
        return np.asarray((self.shares @ errors) ** 2)

    def contrast_cov(self, matrix: FloatArray) -> FloatArray:
        """Bounds on the variances imply no covariances, so those are NaN."""
        return np.where(np.eye(len(matrix), dtype=bool), self.contrast_variances(matrix), np.nan)

    def contrast_df(self, matrix: FloatArray) -> FloatArray:
        """The least of the folds', so that one critical value serves them all."""
        return np.min([fold.contrast_df(matrix) for fold in self.folds], axis=0)


@dataclass(frozen=True)
class _UnionBound:
    """The upper tail of a scipy distribution, multiplied by the number of folds."""

    law: Any
    n_folds: int

    def sf(self, x: Any, *args: Any) -> Any:
        return np.minimum(self.n_folds * self.law.sf(x, *args), 0.5)

    def isf(self, q: float, *args: Any) -> Any:
        return self.law.isf(q / self.n_folds, *args)

    def ppf(self, q: float, *args: Any) -> Any:
        return self.isf(1 - q, *args)


class BonferroniResults(Results):
    """Results whose every interval and p-value carries the correction."""

    _estimate: BonferroniEstimate

    def _law(self) -> Any:
        return _UnionBound(super()._law(), len(self._estimate.folds))

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """As :meth:`Results.t_test`, with corrected p-values and intervals."""
        test = super().t_test(r_matrix, use_t=use_t)
        test.dist = _UnionBound(test.dist, len(self._estimate.folds))
        test.pvalue = np.minimum(test.dist.n_folds * test.pvalue, 1)
        return test

    def wald_test(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: the correction covers one contrast at a time."""
        _refuse_joint("wald_test")

    def conf_region(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: the correction covers one contrast at a time."""
        _refuse_joint("conf_region")


def _refuse_joint(method: str) -> NoReturn:
    raise ValueError(
        f"{method} needs a covariance, and bonferroni=True bounds one contrast at a time. Use "
        "t_test or conf_int, dividing alpha by the number of contrasts, or bonferroni=False."
    )
