"""From the ``learner=`` argument to a learner."""

from collections.abc import Callable
from typing import TypeAlias

from adaptrand._typing import Regressor
from adaptrand._validation import require_choice, spell
from adaptrand.learners._base import Learner, needs_covariates
from adaptrand.learners._custom import Custom, Predictor
from adaptrand.learners._estimators import is_estimator
from adaptrand.learners._linear import Linear
from adaptrand.learners._mean import RunningMean
from adaptrand.learners._sklearn import Sklearn
from adaptrand.learners._tracking import Tracking

#: What ``learner=`` takes.
LearnerLike: TypeAlias = str | Learner | Predictor | Regressor

_BY_NAME: dict[str, Callable[[], Learner]] = {
    "mean": RunningMean,
    "linear": Linear,
    "tracking": Tracking,
}


def resolve(learner: object, has_exog: bool) -> Learner:
    """The learner that ``learner`` names, or the default if it is ``None``."""
    if learner is None:
        return Linear() if has_exog else RunningMean()
    resolved = _as_learner(learner)
    if isinstance(resolved, Linear | Sklearn) and not has_exog:
        raise needs_covariates(spell("learner", learner))
    return resolved


def _as_learner(learner: object) -> Learner:
    if isinstance(learner, Learner):
        return learner
    if isinstance(learner, str):
        require_choice(learner, "learner", list(_BY_NAME))
        return _BY_NAME[learner]()
    if isinstance(learner, type):
        raise TypeError(f"learner must be an instance, {learner.__name__}(), and not its class.")
    if isinstance(learner, Predictor):
        return Custom(learner)
    if is_estimator(learner):
        return Sklearn(learner)
    raise TypeError(
        "learner must be 'mean', 'linear', 'tracking', a scikit-learn estimator, an object from "
        f"adaptrand.learners or one with a predict_arms method, not {learner!r}."
    )
