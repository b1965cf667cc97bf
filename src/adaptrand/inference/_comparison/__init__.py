"""The estimators that Li and Zhao (2026) compare adaptive adjustment with."""

from adaptrand.inference._comparison.adaptive_weights import AdaptiveWeights
from adaptrand.inference._comparison.fixed_design import (
    CrossFit,
    DifferenceInMeans,
    FullSampleAdjustment,
)

__all__ = ["AdaptiveWeights", "CrossFit", "DifferenceInMeans", "FullSampleAdjustment"]
