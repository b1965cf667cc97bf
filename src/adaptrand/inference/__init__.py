"""From a log of assignments and outcomes to estimates, tests and intervals.

``__all__`` lists what users see. Simulations also use ``core``, ``data`` and ``guards``.
"""

from adaptrand._public import publish as _publish
from adaptrand.inference.core import COV_TYPES as COV_TYPES
from adaptrand.inference.core import COVARIANCES as COVARIANCES
from adaptrand.inference.models import (
    AIPW,
    IPW,
    AdaptiveWeights,
    Choice,
    CrossFit,
    DifferenceInMeans,
    FullSampleAdjustment,
    StreamingAIPW,
    StreamingIPW,
    model,
)
from adaptrand.inference.models import Model as Model
from adaptrand.inference.models import Recipe as Recipe
from adaptrand.inference.models import fit_bare as fit_bare
from adaptrand.inference.models import made_by as made_by
from adaptrand.inference.results import ConfidenceRegion, Diagnostics, InterimReport, Results
from adaptrand.inference.results import register_stargazer as register_stargazer

__all__ = [
    "AIPW",
    "IPW",
    "AdaptiveWeights",
    "Choice",
    "ConfidenceRegion",
    "CrossFit",
    "Diagnostics",
    "DifferenceInMeans",
    "FullSampleAdjustment",
    "InterimReport",
    "Results",
    "StreamingAIPW",
    "StreamingIPW",
    "model",
]

_publish("adaptrand", [Results])
