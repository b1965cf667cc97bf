"""The streaming estimators."""

from __future__ import annotations

import gc
import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Protocol, Self, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from adaptrand._typing import Label, Table
from adaptrand._validation import as_frame, called, input_error, read_arms, read_propensity
from adaptrand._warn import caller_names
from adaptrand.inference.core import AnyCovariance, Totals
from adaptrand.inference.data import (
    LABELS_REMEDY,
    ChunkColumns,
    Reader,
    names_used,
    read_names,
)
from adaptrand.inference.guards import GUARDS, Needs
from adaptrand.inference.models.backlog import Backlog
from adaptrand.inference.models.front import Front
from adaptrand.inference.models.old_streams import upgraded
from adaptrand.inference.results import Description, describe, describe_predictions
from adaptrand.learners import Learner, LearnerLike, ResumableLearner, resolve

_WEIGHT_RANGE = 1e-100, 1e100
_ROWS_PER_COLLECTION = 1_000_000


#: Where each chunk has a value for the arms: a number, a column's name, or one for each arm.
NamesByArm: TypeAlias = float | str | Sequence[str] | pd.Index | Mapping[Any, str | float]


class DaskFrame(Protocol):
    @property
    def columns(self) -> pd.Index: ...

    def to_delayed(self) -> list[Any]: ...


def is_dask(data: object) -> TypeGuard[DaskFrame]:
    return hasattr(type(data), "to_delayed")


def read_start(start: object, learner: object, predictions: object) -> bool:
    """Whether the first group is to be back-filled."""
    backfill = isinstance(start, str) and start == "backfill"
    if not (backfill or (isinstance(start, Real) and math.isfinite(start))):
        raise ValueError(f"{called('start')} must be 'backfill' or a finite number, not {start!r}.")
    if predictions is not None and (learner is not None or not backfill):
        raise ValueError("predictions are used as given. Leave out learner and start.")
    return backfill


def refuse_normalize(normalize: bool) -> None:
    if normalize is not False:
        problem = "is for IPW: AIPW's predictions already make its weights' sum immaterial"
        raise input_error("normalize", f"{problem}. Leave it out.")


def _require_resumable(learner: Learner) -> ResumableLearner:
    if not isinstance(learner, ResumableLearner):
        raise TypeError(
            f"The learner ({learner}) needs every earlier row, which a stream does not "
            "keep. Use 'mean', 'linear' or 'tracking', or log its predictions and pass "
            "predictions=."
        )
    return learner


class Stream(Front):
    """An estimator that takes its rows in chunks."""

    _adjusts: ClassVar[bool]

    def __init__(
        self,
        formula: str,
        arms: Sequence[Label],
        missing: str,
        columns: Mapping[str, Any],
        learner: LearnerLike | None = None,
        start: float | str = "backfill",
    ) -> None:
        required = {"arm": columns["arm"], "propensity": columns["propensity"], "arms": arms}
        for name, value in required.items():
            if value is None:
                raise TypeError(f"{name} is required, but it is None.")
        if missing not in ("raise", "drop"):
            raise ValueError(f"missing must be 'raise' or 'drop', not {missing!r}.")
        columns = {name: read_names(value, name) for name, value in columns.items()}
        read_start(start, learner, columns["predictions"])
        has_covariates = ChunkColumns(formula, pd.DataFrame(), {}).has_covariates
        if has_covariates and not self._adjusts:
            raise ValueError(
                f"IPW would not use the covariates in {formula!r}. "
                "Write '~ 1', or use AIPW to adjust for them."
            )
        resumable = None
        if self._adjusts and columns["predictions"] is None:
            resumable = _require_resumable(resolve(learner, has_covariates))
        labels = read_arms(pd.Series(), arms)
        self._reader = Reader(
            formula, columns, labels, missing, names_used(formula, caller_names())
        )
        self._backlog = Backlog(resumable, dropped=np.zeros(len(labels), dtype=np.intp))
        self._start = start
        # One for each stream whose rows are here, so that none is counted twice.
        self._sources: frozenset[int] = frozenset()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _backlog=upgraded(state["_backlog"]))

    @property
    def arms(self) -> tuple[Label, ...]:
        """The arms, in the order that contrast vectors follow."""
        return self._reader.arms

    def update(self, chunk: Table) -> Self:
        """Add the next rows. After an error the stream is as it was.

        Parameters
        ----------
        chunk : DataFrame
            Any number of rows, in their order of assignment. Its index is not used: errors count
            rows from 0 over the whole stream.

        Returns
        -------
        self
        """
        if is_dask(chunk):
            raise TypeError("Pass a Dask DataFrame to IPW.from_formula or AIPW.from_formula.")
        frame = as_frame(chunk, "chunk")
        if len(frame) == 0:
            return self
        log, reader = self._reader.read(frame)
        backlog = self._backlog.copy()
        backlog.push(log)
        # formulaic leaves each chunk in a reference cycle, which Python is slow to notice.
        if reader.next_row // _ROWS_PER_COLLECTION > self._reader.next_row // _ROWS_PER_COLLECTION:
            gc.collect()
        self._reader = reader
        self._backlog = backlog
        self._sources = self._sources or frozenset([uuid.uuid4().int])
        return self

    def merge(self, other: Self) -> Self:
        """Add the rows of another stream, which is left as it was.

        Parameters
        ----------
        other : stream
            One with the same settings and other units. With ``groups``, its labels must all lie
            on one side of this stream's; a group split at the boundary is joined.

        Returns
        -------
        self
        """
        self._check_mergeable(other)
        if not other._sources:
            return self
        early, late = (other, self) if self._follows(other) else (self, other)
        backlog = early._backlog.copy()
        backlog.extend(late._backlog)
        ranges = [s._reader.labels for s in (early, late) if s._reader.labels]
        # The encoding goes with the learner that carries on.
        carries_on = early if late._backlog.open is None and early._sources else late
        reader = replace(
            carries_on._reader,
            next_row=self._reader.next_row + other._reader.next_row,
            labels=(ranges[0][0], ranges[-1][1]) if ranges else None,
        )
        self._reader = reader
        self._backlog = backlog
        self._sources = self._sources | other._sources
        return self

    def _settings(self) -> dict[str, Any]:
        reader = self._reader
        return {
            "formula": reader.formula,
            "arms": reader.arms,
            **reader.columns,
            "missing": reader.missing,
            "learner": self._backlog.learner,
            "start": self._start,
        }

    def _check_mergeable(self, other: Self) -> None:
        if type(other) is not type(self):
            raise TypeError(f"other must be a {type(self).__name__}, not {type(other).__name__}.")
        if other is self or self._sources & other._sources:
            raise ValueError(
                "These streams share rows, which would count twice: one is the other, a copy of "
                "it, or already merged into it. Give each part of the data a new stream."
            )
        ours = self._settings()
        theirs = other._settings()
        if self._sources and other._sources:
            for name, value in self._reader.context.items():
                if isinstance(value, Real | str):
                    key = f"the formula's {name}"
                    ours[key] = value
                    theirs[key] = other._reader.context.get(name)
        for name, value in ours.items():
            if value != theirs[name]:
                raise ValueError(
                    f"Only streams with the same settings can be merged, but {name} is "
                    f"{value!r} in one and {theirs[name]!r} in the other."
                )

    def _follows(self, other: Self) -> bool:
        ours = self._reader.labels
        theirs = other._reader.labels
        if ours is None or theirs is None:
            return False
        our_first, our_last = ours
        their_first, their_last = theirs
        try:
            if our_last <= their_first:
                return False
            if their_last <= our_first:
                return True
        except TypeError:
            pass
        raise ValueError(
            f"groups runs from {our_first!r} to {our_last!r} in one part and from {their_first!r} "
            f"to {their_last!r} in another, so a group may be scattered over both. {LABELS_REMEDY} "
            "Merge neighbouring parts first."
        )

    def _totals(self) -> Totals:
        totals = self._backlog.finish(self._start)
        sums = totals.overall
        if not _WEIGHT_RANGE[0] < sums.weight < _WEIGHT_RANGE[1]:
            raise ValueError(
                f"weights sums to {sums.weight:g}. A stream cannot rescale them: multiply them "
                f"by a constant that brings the sum within {_WEIGHT_RANGE}."
            )
        if isinstance(constant := self._reader.columns["propensity"], float):
            # No one chunk need have held enough arms to show that the constant is too large.
            seen = np.flatnonzero(sums.counts + self._backlog.dropped)
            read_propensity(constant, seen, self.arms, pd.Index(seen), seen >= 0)
        return totals

    def _describe(self, totals: Totals, covariance: AnyCovariance) -> Description:
        backlog = self._backlog
        learns = backlog.learner is not None
        notes = [describe_predictions(backlog.learner, self._start)] if self._adjusts else []
        if learns and backlog.n_parts > 1:
            notes.append(
                f"The learner restarted in each of {backlog.n_parts} parts. That adds no bias, but "
                "the estimate depends on where the data were cut."
            )
        unchecked = "; ".join(guard.subject for guard in GUARDS if guard.needs is Needs.UNITS)
        notes.append(f"Not checked, since a stream does not keep its units: {unchecked}.")
        return describe(
            "AIPW" if self._adjusts else "IPW",
            self.arms,
            totals,
            covariance,
            dropped=backlog.dropped if backlog.dropped.any() else None,
            method=notes,
            backfilled=learns and self._start == "backfill",
            exog_names=() if backlog.open is None else backlog.open.exog_names,
        )


class StreamingIPW(Stream):
    r"""Inverse-propensity weighting (:class:`IPW`) for a log that is too large for memory.

    Pass the log to :meth:`update` in chunks, and call :meth:`fit` at any time. Memory does not
    grow with the log.

    Parameters
    ----------
    formula : str
        The outcome, as in ``"y ~ 1"``.
    arm : str
        The column of the arm that each unit was assigned.
    propensity : float, str, list or mapping
        A number or a column's name is the probability of **the arm assigned**. A list of names
        gives every arm's, and a mapping from arm to a number or a name gives those arms'. A design
        cannot be replayed on a stream.
    arms : sequence
        Every arm, in order. The first is the reference.
    groups : str, optional
        A column of labels that never decrease. A group may straddle chunks.
    weights, by, per : str, optional
        As in :class:`IPW`. Give the name of a column.
    missing, policies, normalize
        As in :class:`IPW`.

    Notes
    -----
    Unit :math:`i` has outcome :math:`Y_i`, arm :math:`Z_i`, and probability :math:`e_i(z)` of arm
    :math:`z` given the past. Its score, and the arm's mean over the :math:`N` units, are

    .. math::

        s_i(z) = \frac{1\{Z_i = z\} Y_i}{e_i(z)}, \qquad \hat\mu(z) = \frac{1}{N} \sum_i s_i(z).

    The stream keeps only sums, from which it gets these means and their covariance.

    Examples
    --------
    >>> import adaptrand as ar
    >>> stream = ar.StreamingIPW("y ~ 1", arm="arm", propensity=0.5, arms=["a", "b"])
    >>> for y in ([1.0, 4.0], [2.0, 5.0]):
    ...     _ = stream.update({"y": y, "arm": ["a", "b"]})
    >>> stream.fit(use_t=True).params.round(6).to_dict()
    {'b vs a': 3.0}
    """

    default_cov_type = "score"
    _adjusts = False

    def __init__(
        self,
        formula: str,
        *,
        arm: str,
        propensity: NamesByArm,
        arms: Sequence[Label],
        groups: str | None = None,
        weights: str | None = None,
        missing: str = "raise",
        by: str | None = None,
        per: str | None = None,
        policies: Mapping[Any, Label | NamesByArm] | None = None,
        normalize: bool = False,
    ) -> None:
        columns = {
            "arm": arm,
            "propensity": propensity,
            "predictions": None,
            "groups": groups,
            "weights": weights,
            "by": by,
            "per": per,
            "policies": policies,
            "normalize": normalize,
        }
        super().__init__(formula, arms, missing, columns)


class StreamingAIPW(Stream):
    r"""Augmented inverse-propensity weighting (:class:`AIPW`) for a log too large for memory.

    Pass the log to :meth:`update` in chunks, and call :meth:`fit` at any time. Memory does not
    grow with the log.

    Parameters
    ----------
    formula : str
        The outcome and covariates, such as ``"y ~ age + sex"``. The first chunk, with its
        categorical dtypes, fixes the levels, centres and knots. A new level later is an error.
    arm, propensity, arms, groups, weights, missing, by, per, policies
        As in :class:`StreamingIPW`.
    learner : {"linear", "mean", "tracking"}, Linear, RunningMean or Tracking, optional
        What predicts the outcomes: by default a running regression or, without covariates, a
        running mean. ``"tracking"`` follows a drift. Other learners need the earlier rows, and are
        refused.
    predictions : list or mapping, optional
        Logged predictions, used in place of a learner: a column's name for each arm, or a mapping
        from arm to a number or a name.
    start
        As in :class:`AIPW`. After ``merge``, it serves the first group of each part.
    normalize : bool
        Refused: the predictions already do what normalising does for :class:`IPW`.

    Notes
    -----
    Unit :math:`i` has outcome :math:`Y_i`, arm :math:`Z_i`, and probability :math:`e_i(z)` of arm
    :math:`z` given the past. Its prediction :math:`m_i(z)` uses earlier groups alone. Its score,
    and the arm's mean over the :math:`N` units, are

    .. math::

        s_i(z) = m_i(z) + 1\{Z_i = z\} \frac{Y_i - m_i(z)}{e_i(z)}, \qquad
        \hat\mu(z) = \frac{1}{N} \sum_i s_i(z).

    The stream keeps only sums, and the learner's state.

    Examples
    --------
    >>> import adaptrand as ar
    >>> stream = ar.StreamingAIPW("y ~ 1", arm="arm", propensity=0.5, arms=["a", "b"])
    >>> stream = stream.update({"y": [1.0, 4.0, 2.0], "arm": ["a", "b", "a"]})
    >>> stream = stream.update({"y": [5.0, 3.0, 6.0], "arm": ["b", "a", "b"]})
    >>> stream.fit(use_t=True).params.round(2).to_dict()
    {'b vs a': 3.87}
    """

    default_cov_type = "residual"
    _adjusts = True

    def __init__(
        self,
        formula: str,
        *,
        arm: str,
        propensity: NamesByArm,
        arms: Sequence[Label],
        learner: LearnerLike | None = None,
        predictions: NamesByArm | None = None,
        start: float | str = "backfill",
        groups: str | None = None,
        weights: str | None = None,
        missing: str = "raise",
        by: str | None = None,
        per: str | None = None,
        policies: Mapping[Any, Label | NamesByArm] | None = None,
        normalize: bool = False,
    ) -> None:
        refuse_normalize(normalize)
        columns = {
            "arm": arm,
            "propensity": propensity,
            "predictions": predictions,
            "groups": groups,
            "weights": weights,
            "by": by,
            "per": per,
            "policies": policies,
            "normalize": normalize,
        }
        super().__init__(formula, arms, missing, columns, learner, start)
