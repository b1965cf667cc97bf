"""Learners predict each group's outcomes from the groups before it."""

from adaptrand.learners._base import Learner
from adaptrand.learners._mean import RunningMean
from adaptrand.learners._resolve import resolve as resolve

__all__ = ["Learner", "RunningMean"]
