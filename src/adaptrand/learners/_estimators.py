"""Seeding, inspecting and calling one scikit-learn estimator."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from functools import partial
from types import MethodType
from typing import Any, TypeGuard

import numpy as np

from adaptrand._typing import FloatArray, Regressor
from adaptrand._warn import warn
from adaptrand.exceptions import PrefittedLearnerWarning


def is_estimator(candidate: object) -> TypeGuard[Regressor]:
    return all(hasattr(candidate, method) for method in ("fit", "predict", "get_params"))


def is_classifier(estimator: Any) -> bool:
    from sklearn import base

    return bool(base.is_classifier(estimator))


def check_estimator(estimator: Any) -> None:
    if isinstance(estimator, type):
        raise TypeError(f"Pass an estimator, {estimator.__name__}(), and not its class.")
    if not is_estimator(estimator):
        raise TypeError(
            f"estimator must have scikit-learn's fit, predict and get_params, unlike {estimator!r}."
        )
    if is_classifier(estimator) and not hasattr(estimator, "predict_proba"):
        raise TypeError(
            f"{type(estimator).__name__} is a classifier without predict_proba, so it cannot "
            "predict a mean. Use a regressor, or wrap it in CalibratedClassifierCV."
        )


def reads_raw_columns(estimator: Any) -> bool:
    """Whether some step selects columns or encodes categories itself."""
    from sklearn.compose import ColumnTransformer
    from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder

    readers = (ColumnTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder)
    return any(isinstance(part, readers) for part in estimator.get_params().values())


def _is_frozen(part: object) -> bool:
    # By name, because older versions of scikit-learn lack the class.
    return any(kind.__name__ == "FrozenEstimator" for kind in type(part).__mro__)


def _parts(root: Any, *, within_frozen: bool) -> Iterator[Any]:
    """Every estimator, splitter and mapping in ``root``, in whatever container, outermost first."""
    waiting, seen = [root], {}
    while waiting:
        part = waiting.pop()
        if id(part) in seen or isinstance(part, type) or (not within_frozen and _is_frozen(part)):
            continue
        seen[id(part)] = part
        if isinstance(part, Mapping):
            yield part
            waiting.extend(part.values())
        elif isinstance(part, list | tuple) or (
            isinstance(part, np.ndarray) and part.dtype == object
        ):
            waiting.extend(part.flat if isinstance(part, np.ndarray) else part)
        elif isinstance(part, MethodType):
            waiting.append(part.__self__)
        elif isinstance(part, partial):
            waiting += [part.func, part.args, part.keywords]
        elif hasattr(part, "get_params") or hasattr(part, "get_n_splits"):
            yield part
            waiting.extend(getattr(part, "__dict__", {}).values())


def _has_learnt(part: Any) -> bool:
    """Whether it holds something from a fit that a new one with its settings would not."""

    def signs(model: Any) -> set[str]:
        state = getattr(model, "__dict__", {})
        found = {name for name in state if name.endswith("_") and state[name] is not None}
        says_so = getattr(model, "__sklearn_is_fitted__", bool)()
        return found | {"fitted"} if says_so else found

    if not (found := signs(part)):
        return False
    try:
        return bool(found - signs(type(part)(**part.get_params(deep=False))))
    except TypeError:
        return True


def _reads_outcomes(part: Any) -> bool:
    """False for scikit-learn's scalers and the like, which are known to ignore them."""
    if not type(part).__module__.startswith("sklearn.") or not hasattr(part, "__sklearn_tags__"):
        return True
    tags = part.__sklearn_tags__()
    return bool(tags.target_tags.required or tags.estimator_type in ("regressor", "classifier"))


def prefitted_part(estimator: Any) -> str | None:
    """The name of a model in ``estimator`` that was fitted to outcomes and survives cloning."""
    from sklearn.base import clone

    for part in _parts(clone(estimator), within_frozen=True):
        is_model = hasattr(part, "get_params") and not _is_frozen(part)
        # A pipeline only passes on what its last step says.
        if is_model and not hasattr(part, "steps") and _has_learnt(part) and _reads_outcomes(part):
            return type(part).__name__
    return None


def warn_prefitted(name: str) -> None:
    """Warn of the model that :func:`prefitted_part` found."""
    warn(
        f"The learner holds a {name} that arrived fitted, and that cloning does not reset. The "
        "analysis is valid only if it was trained on other units than these. If it was not, "
        "pass an unfitted estimator.",
        PrefittedLearnerWarning,
    )


def seeded_clone(estimator: Any, seed: int | np.random.SeedSequence) -> Any:
    """An unfitted copy in which every ``random_state`` left at None has its own fixed seed."""
    from sklearn.base import clone

    model = clone(estimator)
    theirs = {id(part) for part in _parts(estimator, within_frozen=False)}
    if any(id(part) in theirs for part in _parts(model, within_frozen=False)):
        model = deepcopy(model)  # a __sklearn_clone__ handed back the user's own object
    rng = np.random.default_rng(seed)
    _seed_parameters(model, rng)
    _seed_other_parts(model, rng)  # last, so as not to move the parameters' seeds
    return model


def _next_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def _names_random_state(name: object) -> bool:
    return str(name).rpartition("__")[2] == "random_state"


def _seed_parameters(model: Any, rng: np.random.Generator) -> None:
    for name, value in sorted(model.get_params().items()):
        if _names_random_state(name) and value is None:
            model.set_params(**{name: _next_seed(rng)})
        elif hasattr(value, "get_n_splits") and getattr(value, "random_state", 0) is None:
            # A splitter has no set_params, and clone has copied it.
            value.random_state = _next_seed(rng)


def _seed_other_parts(model: Any, rng: np.random.Generator) -> None:
    """Those that get_params does not reach, such as a grid and the estimators in it."""
    for part in _parts(model, within_frozen=False):
        if isinstance(part, dict):
            for name, options in part.items():
                if _names_random_state(name) and isinstance(options, list | tuple):
                    part[name] = [_next_seed(rng) if each is None else each for each in options]
        elif getattr(part, "__dict__", {}).get("random_state", 0) is None:
            part.random_state = _next_seed(rng)


def predict_mean(model: Any, x: Any) -> FloatArray:
    """The expected outcome of each row: for a classifier, the mean over its classes."""
    if is_classifier(model):
        return np.asarray(model.predict_proba(x) @ np.asarray(model.classes_, dtype=np.float64))
    return np.asarray(model.predict(x), dtype=np.float64).reshape(len(x))
