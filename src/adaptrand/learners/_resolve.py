"""From the ``learner=`` argument to a learner."""

from typing import Any

from adaptrand._input import suggest
from adaptrand.learners._base import Learner
from adaptrand.learners._mean import RunningMean

_BY_NAME = {"mean": RunningMean}


def resolve(learner: Any, has_exog: bool) -> Learner:
    """The learner that ``learner`` names, or the default if it is ``None``."""
    if learner is None:
        return RunningMean()
    if isinstance(learner, Learner):
        return learner
    if not isinstance(learner, str):
        raise TypeError(
            f"learner must be a name or an object from adaptrand.learners, not {learner!r}."
        )
    if learner not in _BY_NAME:
        raise ValueError(f"learner: {learner!r} is unknown. {suggest(learner, list(_BY_NAME))}")
    return _BY_NAME[learner]()
