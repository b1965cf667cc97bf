"""Seeding, inspecting and calling one scikit-learn estimator."""

from typing import Any

import numpy as np

from adaptrand._typing import FloatArray


def is_estimator(candidate: Any) -> bool:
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


def seeded_clone(estimator: Any, seed: int | np.random.SeedSequence) -> Any:
    """An unfitted copy in which every ``random_state`` left at None has its own fixed seed."""
    from sklearn.base import clone

    model, rng = clone(estimator), np.random.default_rng(seed)
    for name, value in sorted(model.get_params().items()):
        if name.rpartition("__")[2] == "random_state" and value is None:
            model.set_params(**{name: int(rng.integers(2**31))})
        elif hasattr(value, "get_n_splits") and getattr(value, "random_state", 0) is None:
            # A splitter has no set_params, and clone has copied it.
            value.random_state = int(rng.integers(2**31))
    return model


def predict_mean(model: Any, x: Any) -> FloatArray:
    """The expected outcome of each row: for a classifier, the mean over its classes."""
    if is_classifier(model):
        return np.asarray(model.predict_proba(x) @ np.asarray(model.classes_, dtype=np.float64))
    return np.asarray(model.predict(x), dtype=np.float64).reshape(len(x))
