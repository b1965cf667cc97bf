"""A live experiment and its store."""

from adaptrand.experiment._experiment import Experiment, Recorded
from adaptrand.experiment._verify import Verification

__all__ = ["Experiment", "Recorded", "Verification"]
