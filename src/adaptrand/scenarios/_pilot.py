"""A scenario that resamples real units."""

import copy
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from adaptrand._docstrings import borrows
from adaptrand._typing import FloatArray, IntArray, Table
from adaptrand._validation import (
    as_floats,
    as_frame,
    column,
    column_names,
    group_codes,
    input_error,
    is_number,
    number_in,
    require_finite,
    require_present,
)
from adaptrand._warn import warn
from adaptrand.exceptions import ScenarioWarning
from adaptrand.scenarios._base import (
    MANY_TIMES,
    Arms,
    ByArm,
    Drift,
    Sample,
    Scenario,
    arms_of,
    in_order,
    largest_scale_of_rates,
    read_by_arm,
    read_drift,
    require_rates,
    shifts,
    show,
    spread_out,
)
from adaptrand.scenarios._invented import Normal

# In a pilot, p covariates that are mere noise explain about p / rows of the variance.
_ROWS_FOR_A_COVARIATE = 20
_FEW_CLUSTERS = 10


@borrows(Normal)
class FromPilot(Scenario):
    """Units that are drawn with replacement from a pilot's rows, with an effect added.

    It keeps the outcome's real shape, and its real ties to the covariates. If the outcome is 0 or
    1, an effect is added to the rate, by turning some outcomes into the other at random.

    It also keeps the pilot's accidents, which overstates the power. So it warns of fewer than 20
    rows for each covariate or level, and of fewer than 10 clusters.

    Parameters
    ----------
    data : DataFrame
        One row for each unit, all untreated or all in one arm.
    outcome : str
        The outcome's column.
    effect : float, mapping or sequence
        What every arm but the first adds to the outcome, or what each arm does.
    covariates : sequence of str
        Columns to draw along with it.
    clusters : str, optional
        A column of labels. Whole clusters are then drawn, until there are enough units.
    drift
        As in :class:`Normal`.

    Examples
    --------
    >>> import adaptrand as ar
    >>> pilot = {"spend": [0.0, 0.0, 12.5, 40.0]}
    >>> ar.scenarios.FromPilot(pilot, "spend", 3).draw(2, rng=1)
        y_0   y_1
    0   0.0   3.0
    1  12.5  15.5
    """

    def __init__(
        self,
        data: Table,
        outcome: Hashable,
        effect: float | ByArm,
        *,
        covariates: Sequence[Hashable] = (),
        clusters: Hashable | None = None,
        drift: Drift = 0.0,
    ) -> None:
        frame = as_frame(data, "data")
        remedy = "Leave that row out of the pilot, or fill it."
        self._y = as_floats(column(frame, outcome, "outcome"), "outcome", frame.index).copy()
        require_finite(self._y, "outcome", frame.index, remedy)
        if len(np.unique(self._y)) < 2:
            raise input_error("outcome", "does not vary in the pilot. Pass more of its rows.")
        self._is_binary = bool(np.isin(self._y, [0, 1]).all())

        names = list(column_names(covariates, "covariates") or ())
        for name in names:
            require_present(column(frame, name, "covariates"), str(name), frame.index, remedy)
            if name in (outcome, clusters):
                raise input_error("covariates", f"has {name!r}, which has another role. Remove it.")
        self._covariates = frame[names].reset_index(drop=True)
        self._members: list[IntArray] | None = None
        if clusters is not None:
            codes, _ = group_codes(column(frame, clusters, "clusters"), frame.index, "clusters")
            self._members = np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1])
            self._cluster_size = round(len(frame) / len(self._members))
            _check_clusters(len(self._members))
        _check_covariates(self._covariates)

        self._drift = read_drift(drift)
        self._added: float | dict[Hashable, float] | list[float]
        if is_number(effect):
            self._added = number_in(effect, "effect", "(-inf, inf)")
        else:
            self._added = read_by_arm(effect, "effect", "(-inf, inf)")
            self._arms = arms_of(self._added)
        if self._is_binary:
            arms = self._arms or (0, 1)
            rates = require_rates(self._y.mean() + self._by_arm(arms)[None], arms, "effect")
            require_rates(rates + shifts(self._drift, MANY_TIMES)[:, None], arms, "drift")

    def __repr__(self) -> str:
        return (
            f"<FromPilot scenario of {len(self._y):,} units, with the effect {show(self._added)}>"
        )

    def _by_arm(self, arms: Arms) -> FloatArray:
        if isinstance(self._added, float):
            return np.where(np.arange(len(arms)) > 0, self._added, 0.0)
        return in_order(self._added, arms, "effect")

    def _effects(self, arms: Arms) -> FloatArray:
        added = self._by_arm(arms)
        return np.asarray(added - added[0])

    def _largest_scale(self, arms: Arms) -> float:
        if not self._is_binary:
            return np.inf
        return largest_scale_of_rates(self._y.mean() + self._by_arm(arms), self._drift)

    def _scaled(self, arms: Arms, scale: float) -> Scenario:
        scaled = copy.copy(self)
        scaled._added = spread_out(self._by_arm(arms), arms, scale)
        scaled._arms = tuple(arms)
        return scaled

    def _is_drawn_alone(self, example: Sample) -> bool:
        has_uneven_clusters = len(set(map(len, self._members or []))) > 1
        return has_uneven_clusters or not self._covariates.columns.empty

    def _sample(self, arms: Arms, n: int, count: int, generator: np.random.Generator) -> Sample:
        drawn = [self._resample(n, generator) for _ in range(count)]
        first_rows, clusters = drawn[0]
        y = self._y[np.stack([rows for rows, _ in drawn])][..., None]
        added = self._by_arm(arms) + shifts(self._drift, n)[:, None]
        outcomes = self._turned(y, added, generator) if self._is_binary else y + added
        return Sample(outcomes, self._covariates.iloc[first_rows].reset_index(drop=True), clusters)

    def _resample(self, n: int, generator: np.random.Generator) -> tuple[IntArray, IntArray | None]:
        """Rows of the pilot, and their clusters. One that is drawn twice counts as two."""
        if self._members is None:
            return generator.integers(len(self._y), size=n), None
        sizes = np.array([len(rows) for rows in self._members])
        picks = generator.integers(len(sizes), size=-(-n // sizes.min()))
        picks = picks[: sizes[picks].cumsum().searchsorted(n) + 1]
        rows = np.concatenate([self._members[pick] for pick in picks])
        return rows[:n], np.arange(len(picks)).repeat(sizes[picks])[:n]

    def _turned(
        self, y: FloatArray, added: FloatArray, generator: np.random.Generator
    ) -> FloatArray:
        """A rise turns its share of the noes into yeses, and a fall the reverse."""
        rate = self._y.mean()
        luck = generator.random(y.shape)
        return np.where(y == 0, luck < added / (1 - rate), luck >= -added / rate).astype(float)


def _check_clusters(count: int) -> None:
    if count < 2:
        raise input_error("clusters", "has one label, which cannot show how clusters differ.")
    if count < _FEW_CLUSTERS:
        warn(
            f"The pilot has only {count} clusters, which say little of how clusters differ, so the "
            "size may be far too small. Try a made-up scenario too, with a published icc.",
            ScenarioWarning,
        )


def _check_covariates(covariates: pd.DataFrame) -> None:
    factors = covariates.select_dtypes(exclude="number")
    n_numeric = covariates.shape[1] - factors.shape[1]
    slopes = n_numeric + int((factors.nunique() - 1).sum())
    if slopes * _ROWS_FOR_A_COVARIATE > len(covariates):
        share = min(slopes / len(covariates), 1)
        warn(
            f"The pilot has {len(covariates):,} rows for {slopes:,} covariates and levels. By "
            f"chance alone they explain about {share:.0%} of its variance, so the size will be too "
            "small by as much. Use fewer covariates.",
            ScenarioWarning,
        )
