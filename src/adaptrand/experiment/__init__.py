"""A live experiment and its store."""

from adaptrand.experiment._analysis import ESTIMATORS as ESTIMATORS
from adaptrand.experiment._experiment import Experiment, Recorded
from adaptrand.experiment._json import BUILT_IN as BUILT_IN
from adaptrand.experiment._json import build_design as build_design
from adaptrand.experiment._units import Types as Types
from adaptrand.experiment._verify import Verification

__all__ = ["Experiment", "Recorded", "Verification"]
