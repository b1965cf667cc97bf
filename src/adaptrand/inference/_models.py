"""The IPW and AIPW models."""

import inspect
import math
from collections.abc import Hashable, Sequence
from numbers import Integral, Real
from typing import Any, ClassVar, Self, cast

import numpy as np

from adaptrand._typing import FloatArray, Seed
from adaptrand._validation import as_frame, as_series
from adaptrand.designs import Design
from adaptrand.inference._facts import Facts
from adaptrand.inference._guards.order import check_order
from adaptrand.inference._guards.sample import (
    check_dominance,
    check_group_count,
    check_origin,
    constant_arms,
    outcome_extremes,
)
from adaptrand.inference._guards.weights import check_positivity, check_weights
from adaptrand.inference._pipeline import COV_TYPES, check_cov_type, estimate, predict
from adaptrand.inference._results import Results
from adaptrand.inference._within import within_terms
from adaptrand.inference.data import (
    FormulaColumns,
    Log,
    check_exog,
    is_shares,
    look_up,
    read_contrasts,
    read_data,
    read_log,
    widest,
)
from adaptrand.learners import MAX_COVARIATES, Linear, resolve


class _Model:
    """What IPW and AIPW share: IPW is AIPW with every prediction 0."""

    _default_cov_type: ClassVar[str]
    _takes_exog: ClassVar[bool]
    _uses_propensity: ClassVar[bool] = True
    needs_propensity: ClassVar[bool] = True
    _backfilled = False

    def __init__(self, endog: Any, arm: Any, propensity: Any, **inputs: Any) -> None:
        self._notes: list[str] = []
        if isinstance(propensity, Design):
            exog = _design_exog(propensity, inputs["design_exog"], inputs["exog"])
            inputs["design_exog"] = exog
            self._notes.append(_describe_replay(propensity, exog))
        elif inputs["design_exog"] is not None:
            raise ValueError("design_exog is used only when propensity is a design. Leave it out.")
        self._log: Log = read_log(endog, arm, propensity, **inputs)
        if (
            isinstance(propensity, Design)
            and propensity._reads_history
            and self._log.replay_needs_ties
        ):
            check_order(self._log, "A replay of the design")
        check_exog(self._log)
        if self._uses_propensity:
            check_weights(self._log)
            check_positivity(self._log)
        if is_shares(propensity):
            self._notes.append("Propensities: arms' shares, which assumes complete randomization.")
        if inputs.get("missing_exog") == "fill":
            self._notes.append("Missing covariates were filled from earlier rows, with indicators.")
        if isinstance(inputs["order"], str):
            seed = f" (seed {inputs['rng']})" if isinstance(inputs["rng"], Integral) else ""
            self._notes.append(
                f"Units were put in random order{seed}, which assumes a fixed design. A learner's "
                "estimate varies with the seed, so fix it in advance."
            )
        name = as_series(endog, "endog").name
        self.endog_names = "y" if name is None else str(name)

    @property
    def arms(self) -> tuple[Hashable, ...]:
        """The arms, in the order that contrast vectors follow."""
        return self._log.arms

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, arm: Any, propensity: Any = None, **options: Any
    ) -> Self:
        """Make the model from a formula and a table, with strings naming its columns.

        Parameters
        ----------
        formula : str
            ``"y ~ age + sex"`` for AIPW, ``"y ~ 1"`` for IPW. The arm is not a term. If
            ``propensity`` is a design, IPW too takes covariates, for the design's use.
        data : DataFrame
            One row for each unit. A Dask DataFrame is fitted partition by partition.
        arm, propensity, **options
            As in the constructor. ``propensity``, ``predictions`` and ``design_exog`` may also
            be lists of column names.
        """
        if "exog" in options:
            raise TypeError("from_formula takes covariates in the formula, not as exog.")
        frame = inspect.currentframe()
        caller = frame.f_back if frame else None
        context = {**caller.f_globals, **caller.f_locals} if caller else {}
        named = {"arm": arm, "propensity": propensity, **options}
        if hasattr(type(data), "to_delayed"):
            from adaptrand.inference._streaming.partitions import PartitionedModel

            return cast(Self, PartitionedModel(cls, formula, data, context, named))
        data = read_data(data, list(named.values()))
        sides = FormulaColumns(formula, data, context)
        endog = sides.outcome()
        options = look_up(named, data)

        replays = isinstance(propensity, Design) and propensity._needs_exog
        needs_table = replays and options.get("design_exog") is None
        if needs_table and propensity.covariates is not None:
            options["design_exog"], needs_table = data, False
        if sides.has_covariates:
            if isinstance(propensity, Design) and options.get("design_exog") is None:
                _require_stated_strata(propensity)
            if not (cls._takes_exog or needs_table):
                raise ValueError(
                    f"{cls.__name__} would not use the covariates in {formula!r}. "
                    "Write '~ 1', or use AIPW to adjust for them."
                )
            matrix, raw = sides.covariates(named)
            if cls._takes_exog:
                options["exog"] = matrix
            if needs_table:
                options["design_exog"] = raw
        return cls(endog, **options)

    def _predictions(self) -> FloatArray | None:
        return None

    def fit(
        self,
        contrast: Any = None,
        *,
        reference: Hashable | None = None,
        cov_type: str | None = None,
        use_t: bool = False,
    ) -> Results:
        """Estimate contrasts of the arm means.

        Parameters
        ----------
        contrast : {"means", "average", "pairwise"}, array_like or mapping, optional
            By default each arm against the reference. An array has a column for each arm;
            a mapping goes from a name to ``{arm: coefficient}``.
        reference : label, optional
            The arm that the default contrasts subtract. By default the first.
        cov_type : {"score", "residual", "score-b", "residual-b", "within"}, optional
            By default ``"score"`` for IPW and ``"residual"`` for AIPW.
        use_t : bool
            Use t and F distributions in place of normal and chi-square.

        Returns
        -------
        Results
        """
        cov_type = self._default_cov_type if cov_type is None else cov_type
        check_cov_type(cov_type)
        log = self._log
        contrasts = read_contrasts(contrast, reference, log.arms)
        predictions = self._predictions()
        results = Results(
            estimate(log, predictions, cov_type),
            contrasts,
            self._facts(cov_type),
            use_t=use_t,
            log=log,
            predictions=predictions,
        )
        if not use_t and cov_type != "within":
            check_group_count(results.ngroups, log.grouped, lambda: within_terms(log, None))
        counted_shares = cov_type == "within" or log.source == "shares"
        if predictions is None and log.weights is not None and counted_shares:
            first = contrasts.matrix[:1]
            check_origin(log, lambda x: estimate(x, None, cov_type).contrast_variances(first)[0])
        check_dominance(log, predictions, cov_type, contrasts, results._variances)
        return results

    def _facts(self, cov_type: str) -> Facts:
        log = self._log
        counts, adjusted = log.arm_counts(), self._predictions() is not None
        counted = slice(None) if log.weights is None else log.weights > 0
        population, about_units = describe_units(
            log.arms,
            log.dropped,
            None if log.weights is None else len(log.y) - int(counts.sum()),
            None if log.probabilities is None else log.probabilities[counted].min(),
        )
        notes = [f"Covariance: {COV_TYPES[cov_type]}.", *self._notes, *about_units]
        if log.grouped:
            ngroups = int(np.count_nonzero(log.group_weights()))
        else:
            ngroups = 1 if cov_type == "within" else int(counts.sum())
        return Facts(
            estimator=type(self).__name__,
            outcome=self.endog_names,
            arms=log.arms,
            arm_counts=tuple(counts.tolist()),
            ngroups=ngroups,
            cov_type=cov_type,
            min_propensity=float(log.propensity[counted].min()),
            population=population,
            notes=tuple(notes),
            backfilled=self._backfilled,
            constant_arms=constant_arms(outcome_extremes(log), len(log.y)) if adjusted else (),
        )


def read_start(start: Any, learner: Any, predictions: Any) -> bool:
    """Whether the first group is to be back-filled."""
    backfill = isinstance(start, str) and start == "backfill"
    if not (backfill or (isinstance(start, Real) and math.isfinite(start))):
        raise ValueError(f"start must be 'backfill' or a finite number, not {start!r}.")
    if predictions is not None and (learner is not None or not backfill):
        raise ValueError("predictions are used as given. Leave out learner and start.")
    return backfill


def describe_predictions(learner: Any, start: float | str) -> str:
    if learner is None:
        return "Predictions: as logged, assumed made before each assignment."
    first = "a back-filled start" if start == "backfill" else f"start={start}"
    return f"Predictions: {learner}, with {first}."


def describe_units(
    arms: Sequence[Hashable], dropped: Any, weightless: int | None, least: float | None
) -> tuple[str, list[str]]:
    """The population, and notes on it. ``weightless`` is ``None`` if units have no weights."""
    population, notes = "the units in the experiment", []
    if dropped is not None:
        population = "the units that have an outcome"
        by_arm = ", ".join(f"{a}: {n}" for a, n in zip(arms, dropped, strict=True))
        notes.append(
            f"Dropped {dropped.sum()} units without an outcome ({by_arm}). The estimate "
            "is unbiased only if treatment does not affect who has an outcome."
        )
    if weightless is not None:
        population += ", weighted"
    if weightless:
        notes.append(f"N leaves out {weightless} units of weight 0.")
    if least is not None:
        notes.append(f"The smallest probability of any arm, received or not, is {least:.4g}.")
    return population, notes


def _require_stated_strata(design: Any) -> None:
    """A design for which covariates are optional may or may not have used the model's."""
    if design._takes_exog and not design._needs_exog and design.covariates is None:
        raise ValueError(
            f"It is not clear whether {type(design).__name__} used the model's covariates. Name "
            "those that it used in the design, as covariates=[...], or pass them as "
            "design_exog=. If it used none, give the design covariates=()."
        )


def _design_exog(design: Any, design_exog: Any, exog: Any) -> Any:
    if design_exog is None and exog is not None:
        _require_stated_strata(design)
    if design_exog is not None or not design._needs_exog:
        return design_exog
    if exog is None:
        raise ValueError(
            f"Replaying {type(design).__name__} needs the covariates that it balanced. Pass them "
            "as design_exog=, or name them on the right of the formula."
        )
    return exog


def _describe_replay(design: Any, exog: Any) -> str:
    text = f"Propensities come from replaying {design._describe()}"
    if exog is None or not design._takes_exog or design.covariates == ():
        return f"{text}."
    columns = design.covariates or as_frame(exog, "design_exog").columns
    return f"{text} on {', '.join(map(str, columns))}."


class IPW(_Model):
    """Inverse-propensity weighting for an experiment with known, possibly adaptive, probabilities.

    Parameters
    ----------
    endog : array_like
        The outcomes.
    arm : array_like
        The label of the arm that each unit received.
    propensity : float, array_like, mapping or design
        A number or a column is the probability of **the arm received**. A mapping from arm to
        a number or a column gives those arms' probabilities, and one arm may be left to take the
        remainder. An N x K array or frame gives every arm's. A design is replayed on the data.
        ``"shares"`` takes each arm's share of its group, for complete randomization.
    groups : array_like, optional
        Labels of the blocks whose units were assigned jointly. Batches of independent draws are
        not groups.
    order : array_like or "random", optional
        Times of assignment. By default, row order. ``"random"`` suits a nonadaptive design.
    weights : array_like, optional
        Non-negative weights for a target population or subgroup. They must not depend on
        assignments or outcomes.
    arms : sequence, optional
        The arms in order. By default a design's or a categorical's own, else sorted.
    missing : {"raise", "drop"}
        What to do with units that have no outcome.
    rng : int or Generator, optional
        Draws the order when ``order="random"``.
    design_exog : table, optional
        The covariates on which a design is replayed.

    References
    ----------
    Li and Zhao (2026), arXiv:2602.21998.

    Examples
    --------
    >>> import adaptrand as ar
    >>> res = ar.IPW([1.0, 4.0, 2.0, 5.0], ["a", "b", "a", "b"], 0.5).fit()
    >>> res.params.round(6).to_dict()
    {'b vs a': 3.0}
    """

    _default_cov_type = "score"
    _takes_exog = False

    def __init__(
        self,
        endog: Any,
        arm: Any,
        propensity: Any,
        *,
        groups: Any = None,
        order: Any = None,
        weights: Any = None,
        arms: Sequence[Hashable] | None = None,
        missing: str = "raise",
        rng: Seed = None,
        design_exog: Any = None,
    ) -> None:
        super().__init__(
            endog,
            arm,
            propensity,
            exog=None,
            predictions=None,
            groups=groups,
            order=order,
            weights=weights,
            arms=arms,
            missing=missing,
            rng=rng,
            design_exog=design_exog,
        )


class AIPW(_Model):
    """Augmented IPW, with each group's outcomes predicted from earlier groups only.

    Parameters
    ----------
    endog, arm, propensity
        As in :class:`IPW`.
    exog : table, optional
        Covariates for the learner, measured before assignment.
    learner : str, scikit-learn estimator or learner, optional
        ``"linear"`` (the default with covariates), ``"mean"`` (the default without), a
        scikit-learn estimator or pipeline, or an object from :mod:`adaptrand.learners`.
    predictions : array_like or mapping, optional
        Logged predictions for every arm, used as given in place of a learner: an N x K array,
        a frame with columns ``b`` or ``m_b``, or a mapping from arm to a number or a column.
    start : "backfill" or float
        The first group's predictions: the later groups' estimated arm means, or this number.
        Both are unbiased; only the first makes contrasts independent of the outcome's origin.
    groups, order, weights, arms, missing, rng, design_exog
        As in :class:`IPW`. A design is replayed on ``exog`` if there is no ``design_exog``.
    missing_exog : {"raise", "fill"}
        ``"fill"`` gives a missing covariate the mean of its earlier values, and adds an indicator.

    Examples
    --------
    >>> import adaptrand as ar
    >>> res = ar.AIPW([1.0, 4.0, 2.0, 5.0], ["a", "b", "a", "b"], 0.5, start=0).fit()
    >>> res.predictions["b"].tolist()
    [0.0, 1.0, 4.0, 4.0]
    """

    _default_cov_type = "residual"
    _takes_exog = True

    def __init__(
        self,
        endog: Any,
        arm: Any,
        propensity: Any,
        exog: Any = None,
        *,
        learner: Any = None,
        predictions: Any = None,
        start: float | str = "backfill",
        groups: Any = None,
        order: Any = None,
        weights: Any = None,
        arms: Sequence[Hashable] | None = None,
        missing: str = "raise",
        rng: Seed = None,
        design_exog: Any = None,
        missing_exog: str = "raise",
    ) -> None:
        backfill = read_start(start, learner, predictions)
        super().__init__(
            endog,
            arm,
            propensity,
            exog=exog,
            predictions=predictions,
            groups=groups,
            order=order,
            weights=weights,
            arms=arms,
            missing=missing,
            rng=rng,
            design_exog=design_exog,
            missing_exog=missing_exog,
        )
        self._start = start
        self._predicted = self._log.predictions
        if predictions is not None:
            self._notes.append(describe_predictions(None, start))
            return
        self._learner = resolve(learner, self._log.exog is not None)
        if (
            isinstance(self._learner, Linear)
            and len(names := self._log.exog_names) > MAX_COVARIATES
        ):
            raise ValueError(
                f"learner='linear' takes at most {MAX_COVARIATES} covariates, not {len(names)}, "
                "and the column {!r} makes {} of them. ".format(*widest(names))
                + "Leave out any identifier, or pass a scikit-learn estimator as learner."
            )
        check_order(self._log, "The learner")
        self._backfilled = backfill
        self._frame = None
        if getattr(self._learner, "wants_frame", False) and self._log.exog is not None:
            filled = missing_exog == "fill"
            self._frame = self._log.exog_frame(None if filled else as_frame(exog, "exog"))
        self._notes.append(describe_predictions(self._learner, start))

    def _predictions(self) -> FloatArray | None:
        # Kept, so that another contrast or covariance does not run the learner again.
        if self._predicted is None:
            self._predicted = predict(self._log, self._learner, self._start, self._frame)
        return self._predicted
