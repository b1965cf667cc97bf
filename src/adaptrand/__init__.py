"""Design, run and analyse adaptive experiments with design-based inference."""

from adaptrand import designs, exceptions, learners
from adaptrand._version import __version__
from adaptrand.inference import (
    AIPW,
    IPW,
    AdaptiveWeights,
    CrossFit,
    DifferenceInMeans,
    FullSampleAdjustment,
    Results,
)
from adaptrand.simulation import exact_distribution, randomization_test, simulate

__all__ = [
    "AIPW",
    "IPW",
    "AdaptiveWeights",
    "CrossFit",
    "DifferenceInMeans",
    "FullSampleAdjustment",
    "Results",
    "__version__",
    "designs",
    "exact_distribution",
    "exceptions",
    "learners",
    "randomization_test",
    "simulate",
]
