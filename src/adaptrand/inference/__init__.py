"""From a log of assignments and outcomes to estimates, tests and intervals."""

from adaptrand.inference._models import AIPW, IPW
from adaptrand.inference._region import ConfidenceRegion
from adaptrand.inference._results import Results

__all__ = ["AIPW", "IPW", "ConfidenceRegion", "Results"]
