"""Learners predict each group's outcomes from the groups before it."""

from adaptrand._public import publish as _publish
from adaptrand.learners._base import Learner
from adaptrand.learners._custom import Custom, Predictor
from adaptrand.learners._linear import Linear
from adaptrand.learners._mean import RunningMean
from adaptrand.learners._sklearn import Sklearn
from adaptrand.learners._window import Window

__all__ = ["Custom", "Learner", "Linear", "Predictor", "RunningMean", "Sklearn", "Window"]

_publish(__name__, [globals()[name] for name in __all__])
