"""What every design shares: its public methods, and the protocol behind them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._typing import Column, FloatArray, IntArray, PerArm, Seed, Table
from adaptrand._validation import (
    arm_codes,
    arm_labels,
    as_floats,
    as_frame,
    as_series,
    column,
    column_names,
    either,
    group_codes,
    may_hold_text,
    name_column,
    read_table,
    require_finite,
    require_labels,
    require_room,
    row_inputs,
    shared_index,
    whole_number,
)
from adaptrand.designs._covariates import MISSING_REMEDY
from adaptrand.designs._protocol import (
    GeneratorUniforms,
    Histories,
    State,
    Traits,
    Uniforms,
    Units,
)
from adaptrand.exceptions import InputError


@dataclass(frozen=True, kw_only=True)
class Design(ABC):
    """The base of every design: an immutable description of how units are assigned to arms.

    :meth:`assign` draws the arms. :meth:`propensities` replays a finished experiment, and so does
    a model that is given the design as ``propensity``. For a rule of your own, use :class:`Custom`.

    Parameters
    ----------
    arms : sequence, default (0, 1)
        The arms' labels.
    covariates : sequence of str, optional
        The columns of ``exog`` that the design uses. By default, all of them. ``()`` says
        that a design which could stratify does not.

    Examples
    --------
    >>> import adaptrand as ar
    >>> design = ar.designs.Efron()
    >>> plan = design.assign(n=20, rng=1)
    >>> design.propensities(plan["arm"]).equals(plan[["p_0", "p_1"]])
    True
    """

    arms: Sequence[Hashable] = (0, 1)
    covariates: Sequence[Hashable] | None = None

    # Whether each step is a group of dependent draws, which the analysis must keep together.
    _joint: ClassVar[bool] = False
    # Whether such groups span steps instead, each draw saying which it joins.
    _groups_span_steps: ClassVar[bool] = False
    # Whether a unit's law can depend on the units before it, so that a replay needs their order.
    _reads_history: ClassVar[bool] = True
    # Whether its covariates are levels or laws, which cannot be averaged over a cluster.
    _stratifies: ClassVar[bool] = False
    # Whether outcomes go to _learn, and whether later steps cannot be taken without them.
    _learns: ClassVar[bool] = False
    _needs_outcomes: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(
            arms=arm_labels(self.arms), covariates=column_names(self.covariates, "covariates")
        )

    def settings(self) -> dict[str, Any]:
        """The arguments that make this design, without some that are at their defaults."""
        given = ((field, getattr(self, field.name)) for field in fields(self) if field.init)
        return {f.name: v for f, v in given if not (f.metadata.get("quiet") and v == f.default)}

    def describe(self) -> str:
        """The name, with the settings that are not left unset."""
        shown = [
            f"{name}={value.describe() if isinstance(value, Design) else repr(value)}"
            for name, value in self.settings().items()
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def traits(self) -> Traits:
        """What an analysis needs to know of the design."""
        return Traits(
            joint=self._joint or self._groups_span_steps,
            reads_history=self._reads_history,
            reads_outcomes=self._learns,
            needs_exog=self._needs_exog,
            takes_exog=self._takes_exog,
            balances=self._reads_history and not self._learns,
            blocked=self._joint,
            stratified=self._groups_span_steps,
        )

    @property
    def _ratio(self) -> tuple[float, ...]:
        """The checked allocation ratio: equal, in a design that has no such setting."""
        return getattr(self, "ratio", None) or (1.0,) * len(self.arms)

    def _per_arm_settings(self, like: Sequence[int]) -> dict[str, Any]:
        """Those of the same design for other arms, each treated as its own arm ``like`` is."""
        raise InputError(
            f"{type(self).__name__} cannot open or close an arm. Bandits, Bernoulli, Efron, "
            "PermutedBlocks, PocockSimon and HuHu can, for units that are assigned one by one.",
            "design",
        )

    def _carry_over(self, state: State, places: Sequence[int | None]) -> None:  # noqa: B027
        """Fit the state to this design's arms, which had these places in it, or none."""

    def _set(self, **checked: Any) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def assign(
        self,
        exog: Table | None = None,
        *,
        groups: Column | None = None,
        n: int | None = None,
        rng: Seed = None,
        outcomes: PerArm | None = None,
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
        outcomes : table, optional
            Potential outcomes, with a column for each arm, to simulate one run. A bandit needs
            them to go past its first batch.

        Returns
        -------
        pandas.DataFrame
            With the input's index: ``group``, ``arm``, ``propensity`` (of the arm assigned),
            each arm's probability as ``p_<arm>`` and, given ``outcomes``, the observed ``y``.
            Where units are drawn one by one or independently, each is its own group, except
            that a bandit returns the batches given as ``groups``.
        """
        units, table = self._units_with_outcomes(exog, groups, outcomes, n)
        state, generator = self._begin(1), np.random.default_rng(rng)
        wanted = "potential outcomes as outcomes="
        run = self._assign(state, units, GeneratorUniforms(generator), table, wanted=wanted)
        return self._plan(units, run, table)

    def propensities(
        self,
        arm: Column,
        exog: Table | None = None,
        *,
        groups: Column | None = None,
        endog: Column | None = None,
    ) -> pd.DataFrame:
        """Replay a recorded history, and return each unit's probability of each arm.

        Parameters
        ----------
        arm : column
            The arm that each unit was assigned.
        exog : table, optional
            The covariates that were given to :meth:`assign`, one row a unit.
        groups : column, optional
            The block of each unit, as it was given to :meth:`assign`.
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
        exog = as_frame(exog, "exog") if isinstance(exog, dict) else exog
        marginals, _ = self._replay_history(arm, exog, groups, endog)
        index = shared_index({"arm": arm, "exog": exog, "groups": groups, "endog": endog})
        return self._probability_frame(marginals, index)

    def _replay_history(
        self, arm: Any, exog: Any, groups: Any, endog: Any
    ) -> tuple[FloatArray, NDArray[Any] | None]:
        units = self._units(exog, groups, arm=arm, endog=endog)
        index, y = units.covariates.index, None
        codes = arm_codes(arm, self.arms, index)
        if endog is not None and self.traits.reads_outcomes:
            y = as_floats(as_series(endog, "endog"), "endog", index)
            require_finite(np.where(np.isnan(y), 0, y), "endog", index, "Correct it.")
        return self._replay_units(units, codes, y)

    def _group_labels(self, units: Units, run: Histories, path: int = 0) -> NDArray[Any]:
        if run.group is None:
            # A bandit cannot be replayed without its batches.
            if self._needs_outcomes and units.labels is not None:
                return np.asarray(units.labels)[units.group]
            return np.argsort(run.order)
        named = self._joint and units.labels is not None
        return np.asarray(units.labels)[run.group[path]] if named else run.group[path]

    def _plan(
        self, units: Units, run: Histories, outcomes: FloatArray | None, path: int = 0
    ) -> pd.DataFrame:
        """One path as the frame that ``assign`` returns."""
        arm, marginals = run.arm[path], run.marginals[path]
        received = np.arange(len(arm)), arm
        columns = {
            "group": self._group_labels(units, run, path),
            "arm": pd.Index(self.arms, tupleize_cols=False)[arm],
            "propensity": marginals[received],
            **{f"p_{label}": marginals[:, z] for z, label in enumerate(self.arms)},
            **({} if outcomes is None else {"y": outcomes[received]}),
        }
        return pd.DataFrame(columns, index=units.covariates.index)

    def _probability_frame(self, marginals: FloatArray, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(marginals, index=index, columns=[f"p_{arm}" for arm in self.arms])

    def _units_with_outcomes(
        self, exog: Any, groups: Any, outcomes: Any, n: int | None = None
    ) -> tuple[Units, FloatArray | None]:
        if outcomes is None:
            return self._units(exog, groups, n=n), None
        units = self._units(exog, groups, n=n, **row_inputs(outcomes, "outcomes"))
        index = units.covariates.index
        table = read_table(outcomes, "outcomes", self.arms, index)
        require_finite(table, "outcomes", index, "Give every unit an outcome under every arm.")
        return units, table

    def _units(self, exog: Any, groups: Any, *, n: int | None = None, **columns: Any) -> Units:
        units = self._gather_inputs(exog, groups, n=n, **columns)
        frame = units.covariates
        for label, declared in self._label_columns(list(frame.columns)).items():
            if may_hold_text(series := frame[label]):
                require_labels(series, name_column(label), frame.index, MISSING_REMEDY, declared)
        return units

    def _gather_inputs(
        self, exog: Any, groups: Any, *, n: int | None = None, **columns: Any
    ) -> Units:
        name = type(self).__name__
        if exog is None and self._needs_exog:
            remedy = either(
                "Pass them as exog", "Give them as columns of the units' file, or with --set"
            )
            raise InputError(f"{name} assigns by covariates. {remedy}.", "exog")
        if isinstance(exog, dict):
            exog = as_frame(exog, "exog")
        inputs = {**columns, "exog": exog, "groups": groups}
        if n is not None:
            n = min(whole_number(n, "n"), 10**18)
            require_room(2 * n * len(self.arms), f"Assigning {n:,} units", "Lower n.")
            inputs["n"] = range(n)
        if all(value is None for value in inputs.values()):
            raise InputError(f"{name} needs the number of units. Pass n, groups or exog.", "n")
        index = shared_index(inputs)
        if index.empty:
            raise ValueError("There are no units. Pass at least one row.")
        frame = pd.DataFrame(index=index)
        if exog is not None and self._takes_exog:
            frame = as_frame(exog, "exog").set_axis(index)
            if self.covariates is not None:
                frame = frame[[column(frame, c, "exog").name for c in self.covariates]]
            if frame.columns.empty and self._needs_exog:
                raise InputError(
                    f"{either('exog', 'The input')} has no columns to use, but {name} assigns by "
                    "covariates.",
                    "exog",
                )
        if groups is None:
            return Units(frame, None, None)
        return Units(frame, *group_codes(groups, index))

    # The protocol. Most designs meet it through StepwiseDesign.

    @property
    def _needs_exog(self) -> bool:
        return bool(self.covariates)

    @property
    def _takes_exog(self) -> bool:
        return self._needs_exog

    @property
    def _multiple(self) -> int:
        """As :meth:`Runner.multiple`."""
        return 1

    def _label_columns(self, names: Sequence[Hashable]) -> dict[Hashable, Sequence[Hashable]]:
        """Those of the covariates that name strata or clusters, each with its declared labels."""
        return dict.fromkeys(names, ()) if self._stratifies else {}

    def _begin(self, n_paths: int) -> State:
        """The state before the first unit."""
        return State(n_paths)

    def _redrawn(self, units: Units) -> Units:
        """A finished experiment's units, without anything that the design itself drew."""
        return units

    def _require_affordable(self, exog: pd.DataFrame) -> None:  # noqa: B027
        """Refuse, without encoding them, first covariates that have too many levels."""

    @abstractmethod
    def _assign(
        self,
        state: State,
        units: Units,
        uniforms: Uniforms,
        outcomes: FloatArray | None,
        *,
        recorded: Sequence[list[float]] = (),
        progress: bool | None = None,
        wanted: str = "",
    ) -> Histories:
        """As :meth:`Runner.assign`. If outcomes cannot come later, ``wanted`` asks for them."""

    @abstractmethod
    def _replay_units(
        self, units: Units, arm: IntArray, y: FloatArray | None
    ) -> tuple[FloatArray, NDArray[Any] | None]:
        """Every arm's probability, and the groups of dependent draws (None if there are none)."""

    @abstractmethod
    def _enumerate(
        self, units: Units, outcomes: FloatArray | None, max_paths: int
    ) -> tuple[Histories, FloatArray]:
        """As :meth:`Runner.enumerate`."""

    @abstractmethod
    def _record(
        self,
        state: State,
        units: Units,
        times: IntArray,
        arm: IntArray,
        y: FloatArray,
        previous: FloatArray,
    ) -> None:
        """As :meth:`Runner.learn`."""

    @abstractmethod
    def _step_numbers(self, units: Units) -> IntArray:
        """As :meth:`Runner.step_numbers`."""

    @abstractmethod
    def _batch_size(self, units: Units) -> int:
        """As :meth:`Runner.paths_at_once`."""
