"""Learners predict each group's outcomes from the groups before it."""

from adaptrand._public import publish as _publish
from adaptrand.learners._base import Learner
from adaptrand.learners._base import LearnerState as LearnerState
from adaptrand.learners._base import ResumableLearner as ResumableLearner
from adaptrand.learners._custom import Custom, Predictor
from adaptrand.learners._estimators import prefitted_part as prefitted_part
from adaptrand.learners._estimators import warn_prefitted as warn_prefitted
from adaptrand.learners._linear import MAX_COVARIATES as MAX_COVARIATES
from adaptrand.learners._linear import Linear
from adaptrand.learners._mean import RunningMean
from adaptrand.learners._resolve import LearnerLike as LearnerLike
from adaptrand.learners._resolve import resolve as resolve
from adaptrand.learners._sklearn import Sklearn
from adaptrand.learners._sklearn import fit_predict as fit_predict
from adaptrand.learners._tracking import Tracking
from adaptrand.learners._window import Window

__all__ = [
    "Custom",
    "Learner",
    "Linear",
    "Predictor",
    "RunningMean",
    "Sklearn",
    "Tracking",
    "Window",
]

_publish(__name__, [globals()[name] for name in __all__])
