"""From a log of assignments and outcomes to estimates, tests and intervals."""

from adaptrand.inference._comparison import (
    AdaptiveWeights,
    CrossFit,
    DifferenceInMeans,
    FullSampleAdjustment,
)
from adaptrand.inference._diagnostics import Diagnostics
from adaptrand.inference._models import AIPW, IPW
from adaptrand.inference._pipeline import COV_TYPES as COVARIANCES
from adaptrand.inference._region import ConfidenceRegion
from adaptrand.inference._results import Results
from adaptrand.inference._streaming import StreamingAIPW, StreamingIPW

__all__ = [
    "AIPW",
    "COVARIANCES",
    "IPW",
    "AdaptiveWeights",
    "ConfidenceRegion",
    "CrossFit",
    "Diagnostics",
    "DifferenceInMeans",
    "FullSampleAdjustment",
    "Results",
    "StreamingAIPW",
    "StreamingIPW",
]
