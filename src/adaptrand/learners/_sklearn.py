"""Any scikit-learn estimator as a learner."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adaptrand._typing import FloatArray, IntArray, Regressor, Seed
from adaptrand._validation import first_true, spell, whole_number
from adaptrand._warn import warn
from adaptrand.exceptions import LearnerFallbackWarning
from adaptrand.learners._base import Learner, needs_covariates
from adaptrand.learners._estimators import (
    check_estimator,
    is_classifier,
    predict_mean,
    prefitted_part,
    reads_raw_columns,
    seeded_clone,
    warn_prefitted,
)
from adaptrand.learners._mean import RunningMean
from adaptrand.learners._schedule import (
    Stage,
    check_schedule,
    describe_schedule,
    stages,
    with_progress,
)
from adaptrand.learners._window import Window, check_window, describe_window

# Below this many training units, a ValueError is put down to there being too few.
_FEW = 50


def fit_predict(
    estimator: Regressor,
    x_train: FloatArray | pd.DataFrame,
    y_train: FloatArray,
    x_new: FloatArray | pd.DataFrame,
    seed: int | np.random.SeedSequence,
) -> FloatArray:
    """Expected outcomes at ``x_new`` from a seeded clone of ``estimator``.

    The covariates are arrays or frames, whichever the estimator takes. A classifier gives the
    mean of its classes by their probabilities.
    """
    if is_classifier(estimator) and np.ptp(y_train) == 0:
        return np.full(len(x_new), float(y_train[0]))
    return predict_mean(seeded_clone(estimator, seed).fit(x_train, y_train), x_new)


class _Fit(NamedTuple):
    """One model's job. ``arm`` is None if it serves all arms."""

    stage: Stage
    arm: int | None
    training: IntArray


@dataclass(frozen=True)
class Sklearn(Learner):
    """Predict with a scikit-learn regressor, classifier or pipeline, refitted on the past.

    An estimator passed directly as ``learner=`` is wrapped in this class with its defaults.

    Parameters
    ----------
    estimator : estimator
        It is cloned for each fit. A classifier is read through ``predict_proba``.
    pooled : bool
        Fit one model, with indicators ``arm_1``, ``arm_2``, ... of the arms after the first
        appended to the covariates. By default each arm has its own model.
    window : int or Window, optional
        Train only on units among this many of the latest, counted over all arms.
    growth : float
        Refit when the past has grown by this factor. With 1, refit for every group.
    every : int
        The least number of units between refits. A window may force them sooner.
    partial_fit : bool
        Pass only the new units to ``partial_fit``, on the same schedule, in one process.
    min_samples : int
        Use the running mean until a model has this many units to train on.
    as_frame : bool, optional
        Give the estimator the covariates as a DataFrame, with text columns intact. By default
        only a pipeline with a ``ColumnTransformer`` or a category encoder gets one.
    n_jobs : int, optional
        Parallel refits, as in joblib. The result does not depend on it.
    progress : bool, optional
        Show a progress bar. By default it appears after three seconds.
    rng : int or Generator
        Seeds every ``random_state`` that is None. The default is a fixed seed.

    Notes
    -----
    The running mean also stands in while a classifier has seen one class, and when a fit on
    fewer than 50 units (of its rarest class, for a classifier) raises ``ValueError``. Any
    other error is raised, and so is that one if no fit succeeds.

    Examples
    --------
    >>> import adaptrand as ar
    >>> from sklearn.linear_model import Ridge
    >>> print(ar.learners.Sklearn(Ridge(), growth=1, every=25))
    Ridge() for each arm, refitted every 25 units (running mean until it can be fitted)
    """

    estimator: Regressor
    _: KW_ONLY
    pooled: bool = False
    window: int | Window | None = None
    growth: float = 1.2
    every: int = 1
    partial_fit: bool = False
    min_samples: int = 10
    as_frame: bool | None = None
    n_jobs: int | None = None
    progress: bool | None = None
    rng: Seed = 0
    _entropy: int = field(init=False, repr=False)

    def __post_init__(self) -> None:
        check_estimator(self.estimator)
        check_window(self.window)
        check_schedule(self.growth, self.every)
        whole_number(self.min_samples, "min_samples")
        if self.partial_fit and not hasattr(self.estimator, "partial_fit"):
            raise TypeError(f"{self._name} has no partial_fit. Leave out partial_fit=True.")
        if self.partial_fit and self.window is not None:
            raise ValueError("partial_fit cannot forget units. Leave out it or window.")
        wants_frame = reads_raw_columns(self.estimator) if self.as_frame is None else self.as_frame
        object.__setattr__(self, "wants_frame", wants_frame)
        object.__setattr__(self, "_entropy", int(np.random.default_rng(self.rng).integers(2**63)))

    @property
    def _name(self) -> str:
        text = " ".join(repr(self.estimator).split())
        return text if len(text) <= 80 else type(self.estimator).__name__

    def __str__(self) -> str:
        if fitted := prefitted_part(self.estimator):
            return f"{self._name}, whose {fitted} was fitted beforehand"
        return (
            f"{self._name} {'pooled over arms' if self.pooled else 'for each arm'}"
            f"{describe_window(self.window)}, {'updated' if self.partial_fit else 'refitted'} "
            f"{describe_schedule(self.growth, self.every)} (running mean until it can be fitted)"
        )

    def predict(
        self,
        exog: FloatArray | None,
        arm: IntArray,
        y: FloatArray,
        group_starts: IntArray,
        n_arms: int,
        frame: pd.DataFrame | None = None,
    ) -> FloatArray:
        x = frame if self.wants_frame and frame is not None else exog
        if x is None:
            raise needs_covariates(self._name)
        if fitted := prefitted_part(self.estimator):
            warn_prefitted(fitted)
        predictions = RunningMean(self.window).predict(None, arm, y, group_starts, n_arms)
        fits = list(self._plan(arm, y, group_starts, n_arms))
        results = (self._update if self.partial_fit else self._refit)(fits, x, arm, y, n_arms)
        errors, n_failed = [], 0
        for fit, result in zip(fits, with_progress(results, len(fits), self.progress), strict=True):
            block = predictions[fit.stage.new, slice(None) if fit.arm is None else fit.arm]
            if isinstance(result, ValueError):
                errors.append(result)
                n_failed += block.size
            elif np.isfinite(result).all():
                block[...] = result.reshape(block.shape[::-1]).T
            else:
                raise ValueError(
                    f"{self._name} predicted a missing or infinite value after training on "
                    f"{len(fit.training)} units. Scale the covariates, or raise min_samples."
                )
        if errors and len(errors) == len(fits):
            errors[-1].add_note(f"Every fit of {self._name} failed; this is the last error.")
            raise errors[-1]
        if not fits or n_failed > predictions.size / 2:
            why = errors[-1] if fits else f"it needs {self.min_samples} units, and two classes"
            warn(
                f"The running mean stood in for {self._name} in most or all predictions ({why}). "
                f"The analysis is valid. Use {spell('learner', 'linear')}, or an estimator for "
                "fewer units.",
                LearnerFallbackWarning,
            )
        return predictions

    def _plan(
        self, arm: IntArray, y: FloatArray, group_starts: IntArray, n_arms: int
    ) -> Iterator[_Fit]:
        members: dict[int | None, IntArray] = (
            {None: np.arange(len(y))}
            if self.pooled
            else {z: np.flatnonzero(arm == z) for z in range(n_arms)}
        )
        classifies = is_classifier(self.estimator)
        for stage in stages(group_starts, self.growth, self.every, self.window):
            for z, rows in members.items():
                first, end = np.searchsorted(rows, [stage.past.start, stage.past.stop])
                training = rows[first:end]
                if len(training) >= self.min_samples and (not classifies or np.ptp(y[training])):
                    yield _Fit(stage, z, training)

    def _seed(self, fit: _Fit) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._entropy, spawn_key=(fit.stage.new.start, fit.arm or 0))

    def _refit(
        self, fits: list[_Fit], x: Any, arm: IntArray, y: FloatArray, n_arms: int
    ) -> Iterator[FloatArray | ValueError]:
        from joblib import Parallel, delayed

        yield from Parallel(self.n_jobs, return_as="generator")(
            delayed(_attempt)(
                self.estimator, *_inputs(fit, x, arm, n_arms), y[fit.training], self._seed(fit)
            )
            for fit in fits
        )

    def _update(
        self, fits: list[_Fit], x: Any, arm: IntArray, y: FloatArray, n_arms: int
    ) -> Iterator[FloatArray]:
        options = {}
        if is_classifier(self.estimator):
            # partial_fit wants the classes at the start, and the outcomes to come may not be read.
            options["classes"] = np.array([0.0, 1.0])
            other = (y != 0) & (y != 1)
            if other.any():
                raise ValueError(
                    "A classifier with partial_fit=True needs outcomes of 0 and 1, but one is "
                    f"{y[first_true(other)]:g}. Recode them, or leave out partial_fit."
                )
        models: dict[int | None, tuple[Any, int]] = {}
        for fit in fits:
            model, seen = models.get(fit.arm) or (seeded_clone(self.estimator, self._seed(fit)), 0)
            unseen = fit.training[seen:]
            x_train, x_new = _inputs(fit._replace(training=unseen), x, arm, n_arms)
            if len(unseen):
                model.partial_fit(x_train, y[unseen], **options)
            models[fit.arm] = model, len(fit.training)
            yield predict_mean(model, x_new)


def _inputs(fit: _Fit, x: Any, arm: IntArray, n_arms: int) -> tuple[Any, Any]:
    """Copies of the rows to train on and to predict; if pooled, the latter once for each arm."""
    new = np.arange(fit.stage.new.start, fit.stage.new.stop)
    if fit.arm is not None:
        return x.take(fit.training, axis=0), x.take(new, axis=0)
    as_if = np.repeat(np.arange(n_arms), len(new))
    return (
        _with_arm(x.take(fit.training, axis=0), arm[fit.training], n_arms),
        _with_arm(x.take(np.tile(new, n_arms), axis=0), as_if, n_arms),
    )


def _with_arm(x: Any, arm: IntArray, n_arms: int) -> Any:
    indicators = {f"arm_{z}": (arm == z).astype(np.float64) for z in range(1, n_arms)}
    if not isinstance(x, pd.DataFrame):
        return np.column_stack([x, *indicators.values()])
    for name in indicators:
        if name in x.columns:
            raise ValueError(f"pooled=True adds a column {name!r}. Rename that covariate.")
    return x.assign(**indicators)


def _attempt(
    estimator: Any, x_train: Any, x_new: Any, y_train: FloatArray, seed: np.random.SeedSequence
) -> FloatArray | ValueError:
    """The predictions, or the error if too few training units may explain it."""
    size = len(y_train)
    if is_classifier(estimator):
        size = np.unique(y_train, return_counts=True)[1].min()
    try:
        return fit_predict(estimator, x_train, y_train, x_new, seed)
    except ValueError as error:
        if size < _FEW:
            return error
        error.add_note(
            f"The learner was training on {len(y_train)} earlier units. If it needs more, pass "
            "learner=adaptrand.learners.Sklearn(estimator, min_samples=...)."
        )
        raise
