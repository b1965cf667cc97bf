"""Design, run and analyse adaptive experiments with design-based inference."""

from adaptrand import designs, exceptions, learners
from adaptrand._threads import get_num_threads, set_num_threads
from adaptrand._version import __version__
from adaptrand.experiment import Experiment
from adaptrand.inference import (
    AIPW,
    IPW,
    AdaptiveWeights,
    CrossFit,
    DifferenceInMeans,
    FullSampleAdjustment,
    Results,
    StreamingAIPW,
    StreamingIPW,
)
from adaptrand.simulation import exact_distribution, randomization_test, simulate

__all__ = [
    "AIPW",
    "IPW",
    "AdaptiveWeights",
    "CrossFit",
    "DifferenceInMeans",
    "Experiment",
    "FullSampleAdjustment",
    "Results",
    "StreamingAIPW",
    "StreamingIPW",
    "__version__",
    "designs",
    "exact_distribution",
    "exceptions",
    "get_num_threads",
    "learners",
    "randomization_test",
    "set_num_threads",
    "simulate",
]
