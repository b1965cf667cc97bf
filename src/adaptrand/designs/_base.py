"""What every design shares: checking the units, and walking through them group by group."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._input import arm_codes, as_frame, column, group_codes, shared_index
from adaptrand._settings import arm_labels, column_names, whole_number
from adaptrand._typing import FloatArray, IntArray, Seed
from adaptrand.designs._protocol import Draw, State, Step


class Units(NamedTuple):
    """Checked units: their covariates, and the groups in which they are drawn."""

    covariates: pd.DataFrame
    group: IntArray
    labels: pd.Index


@dataclass(frozen=True, kw_only=True)
class Design(ABC):
    """An immutable description of how units are assigned to arms.

    Parameters
    ----------
    arms : sequence, default (0, 1)
        The arms' labels.
    covariates : sequence of str, optional
        The columns of ``exog`` that the design uses. By default, all of them.
    """

    arms: Sequence[Hashable] = (0, 1)
    covariates: Sequence[Hashable] | None = None

    def __post_init__(self) -> None:
        self._set(
            arms=arm_labels(self.arms), covariates=column_names(self.covariates, "covariates")
        )

    def _set(self, **checked: Any) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def assign(
        self, exog: Any = None, *, groups: Any = None, n: int | None = None, rng: Seed = None
    ) -> pd.DataFrame:
        """Draw every unit's arm.

        Parameters
        ----------
        exog : table, optional
            Covariates, one row a unit, in order of arrival.
        groups : column, optional
            The block of each unit. Blocks are taken in the order of their first rows.
        n : int, optional
            The number of units, where neither ``exog`` nor ``groups`` gives it.
        rng : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        pandas.DataFrame
            With the input's index: ``group``, ``arm``, ``propensity`` (of the arm received),
            and each arm's probability as ``p_<arm>``.
        """
        units = self._units(exog, groups, n=n)
        state, generator = self._begin(1), np.random.default_rng(rng)
        arm = np.empty(len(units.group), dtype=np.intp)
        marginals = np.empty((len(arm), len(self.arms)))
        for step in self._steps(state, units):
            draw = self._draw(state, step, generator)
            self._advance(state, step, draw)
            arm[step.rows], marginals[step.rows] = draw.arm[0], draw.marginals[0]
        plan = self._probability_frame(marginals, units.covariates.index)
        plan.insert(0, "group", units.labels[units.group])
        plan.insert(1, "arm", pd.Index(self.arms, tupleize_cols=False)[arm])
        plan.insert(2, "propensity", marginals[np.arange(len(arm)), arm])
        return plan

    def propensities(
        self, arm: Any, exog: Any = None, *, groups: Any = None, endog: Any = None
    ) -> pd.DataFrame:
        """Replay a recorded history, and return each unit's probability of each arm.

        Parameters
        ----------
        arm : column
            The arm that each unit received.
        exog, groups
            As they were given to :meth:`assign`.
        endog : column, optional
            Outcomes, for a design that adapts to them.

        Returns
        -------
        pandas.DataFrame
            With the input's index, and a column ``p_<arm>`` for each arm.

        Raises
        ------
        adaptrand.exceptions.ImpossibleAssignmentError
            If the design could not have drawn this history.
        """
        marginals, _ = self._replay_history(arm, exog, groups, endog)
        index = shared_index({"arm": arm, "exog": exog, "groups": groups, "endog": endog})
        return self._probability_frame(marginals, index)

    def _replay_history(
        self, arm: Any, exog: Any, groups: Any, endog: Any
    ) -> tuple[FloatArray, NDArray[Any] | None]:
        """Every arm's probability, and the groups of dependent draws (None if there are none)."""
        units = self._units(exog, groups, arm=arm, endog=endog)
        codes = arm_codes(arm, self.arms, units.covariates.index)
        state = self._begin(1)
        marginals = np.empty((len(codes), len(self.arms)))
        for step in self._steps(state, units):
            draw = self._replay(state, step, codes[step.rows])
            self._advance(state, step, draw)
            marginals[step.rows] = draw.marginals[0]
        return marginals, np.asarray(units.labels[units.group])

    def _probability_frame(self, marginals: FloatArray, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(marginals, index=index, columns=[f"p_{arm}" for arm in self.arms])

    def _units(self, exog: Any, groups: Any, *, n: int | None = None, **columns: Any) -> Units:
        name = type(self).__name__
        if exog is None and self._needs_exog:
            raise ValueError(f"{name} assigns by covariates. Pass them as exog.")
        if isinstance(exog, dict):
            exog = as_frame(exog, "exog")
        inputs = {**columns, "exog": exog, "groups": groups}
        if n is not None:
            inputs["n"] = range(whole_number(n, "n"))
        if all(value is None for value in inputs.values()):
            raise ValueError(f"{name} needs the number of units. Pass n, groups or exog.")
        index = shared_index(inputs)
        if index.empty:
            raise ValueError("There are no units. Pass at least one row.")
        frame = pd.DataFrame(index=index)
        if self._needs_exog:
            frame = as_frame(exog, "exog").set_axis(index)
            if self.covariates is not None:
                frame = pd.concat([column(frame, c, "exog") for c in self.covariates], axis=1)
            if frame.columns.empty:
                raise ValueError(f"exog has no columns, but {name} assigns by covariates.")
        if groups is None:
            return Units(frame, np.zeros(len(index), dtype=np.intp), pd.RangeIndex(1))
        return Units(frame, *group_codes(groups, index))

    def _steps(self, state: State, units: Units) -> list[Step]:
        features = self._encode(state, units.covariates)
        in_order = np.argsort(units.group, kind="stable")
        members = np.split(in_order, np.cumsum(np.bincount(units.group))[:-1])
        steps = [
            Step(number, label, rows, features[rows])
            for number, (label, rows) in enumerate(zip(units.labels, members, strict=True))
        ]
        self._check_steps(steps)
        return steps

    @property
    @abstractmethod
    def _needs_exog(self) -> bool: ...

    @abstractmethod
    def _begin(self, n_paths: int) -> State:
        """The state before the first unit."""

    @abstractmethod
    def _encode(self, state: State, covariates: pd.DataFrame) -> NDArray[Any]:
        """Each unit's features. Makes room in ``state`` for levels that are new to it."""

    @abstractmethod
    def _check_steps(self, steps: Sequence[Step]) -> None:
        """Refuse, before anything is drawn, steps that the design cannot take."""

    @abstractmethod
    def _draw(self, state: State, step: Step, rng: np.random.Generator) -> Draw:
        """Draw the step on every path."""

    @abstractmethod
    def _replay(self, state: State, step: Step, arm: IntArray) -> Draw:
        """The draw that gave ``arm`` on the state's one path."""

    @abstractmethod
    def _advance(self, state: State, step: Step, draw: Draw) -> None:
        """Add the draw to the state."""
