"""An experiment that enrols units over time, from any number of processes."""

from __future__ import annotations

import logging
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, Self, SupportsFloat

import numpy as np
import pandas as pd

from adaptrand._typing import Column, FilePath, Label, Seed, Table
from adaptrand._validation import (
    at_row,
    either,
    plain,
    shared_index,
)
from adaptrand._version import __version__
from adaptrand.designs import Design, Runner
from adaptrand.exceptions import ExperimentFileError, InputError
from adaptrand.experiment._analysis import model_of_log
from adaptrand.experiment._arguments import is_single, read_next_unit, read_outcomes, read_units
from adaptrand.experiment._frames import assignments, event_times, require_free_names
from adaptrand.experiment._history import Course, Record
from adaptrand.experiment._json import build_design, dump_design, dump_state, load_state
from adaptrand.experiment._levels import Levels, Register, factors, read_confirmed, read_levels
from adaptrand.experiment._monitoring import report_on
from adaptrand.experiment._roster import Roster
from adaptrand.experiment._store import Change, Outcome, Store, Tables, Unit
from adaptrand.experiment._units import Id, Types, covariate_frame, read_covariates, read_ids
from adaptrand.experiment._verify import Verification, verify
from adaptrand.inference import InterimReport, Model
from adaptrand.monitoring import InterimPlan

_LOGGER = logging.getLogger("adaptrand.experiment")
_SEED_BYTES = 32


class Recorded(NamedTuple):
    """How many outcomes a call to :meth:`Experiment.record` added, changed, or found there.

    Attributes
    ----------
    new, corrected, unchanged : int
        The units that had no outcome before, a different one, and the same one.

    Examples
    --------
    >>> import adaptrand as ar
    >>> experiment = ar.Experiment.create(ar.designs.Efron())
    >>> plan = experiment.assign(["ann", "bob"])
    >>> experiment.record({"ann": 1.0})
    Recorded(new=1, corrected=0, unchanged=0)
    >>> experiment.record({"ann": 2.0, "bob": 3.0})
    Recorded(new=1, corrected=1, unchanged=0)
    """

    new: int
    corrected: int
    unchanged: int


class Experiment:
    """Run a live experiment: assign units as they arrive, record outcomes, and keep the log.

    It is held in memory or in one SQLite file. Get one from :meth:`create` or :meth:`open`.

    Attributes
    ----------
    design : Design
        How units are assigned, with the arms that it was created with.
    plan : InterimPlan or None
        The interim looks that it was created with.
    declared_levels : dict
        The ``levels`` that it was created with.
    check_spelling : bool
        Whether :meth:`assign` refuses what seems to be another id or level, mistyped.

    Examples
    --------
    >>> import adaptrand as ar
    >>> experiment = ar.Experiment.create(ar.designs.PermutedBlocks(block_size=2))
    >>> plan = experiment.assign(["ann", "bob"])
    >>> sorted(plan["arm"])
    [0, 1]
    >>> experiment.record({"bob": 3.5})
    Recorded(new=1, corrected=0, unchanged=0)
    >>> experiment.verify()
    All 2 units agree with a replay of the design.
    """

    def __init__(self, store: Store) -> None:
        if not isinstance(store, Store):
            raise TypeError("Use Experiment.create(design, path) or Experiment.open(path).")
        self._store = store
        with store.tables(write=False) as tables:
            design, seed, plan = map(tables.get, ("design", "seed", "plan"))
            self.declared_levels: Levels = tables.get("levels") or {}
            self.check_spelling: bool = tables.get("check_spelling") is not False
        try:
            self.design: Design = build_design(design["name"], design["settings"])
            self._seed = bytes.fromhex(seed)
            self.plan: InterimPlan | None = None if plan is None else InterimPlan(**plan)
        except (KeyError, TypeError, ValueError) as error:
            raise ExperimentFileError(
                f"Cannot read the design in {store.path}: {error} If a later release wrote the "
                "file, upgrade adaptrand."
            ) from error

    @classmethod
    def create(
        cls,
        design: Design,
        path: FilePath | None = None,
        *,
        rng: Seed = None,
        levels: Mapping[str, Iterable[Label]] | None = None,
        check_spelling: bool = True,
        plan: InterimPlan | None = None,
    ) -> Self:
        """Start an experiment.

        Parameters
        ----------
        design : Design
            Any built-in design that holds no function of your own.
        path : path, optional
            The file to create, which must not exist. By default the experiment is in memory.
            The file holds the seed, so only its owner may read it. Windows ignores that mode:
            there, choose a folder that others cannot read.
        rng : int or Generator, optional
            For tests and demonstrations only: whoever knows it can foresee the assignments. By
            default the seed is secret, and kept in the file alone.
        levels : mapping, optional
            The levels that some covariates may take, such as ``{"site": ["North", "South"]}``.
            :meth:`assign` then refuses any other, unless it is confirmed.
        check_spelling : bool, default True
            Refuse an id or level that is almost surely another one mistyped, such as ``north``
            after ``North``. Turn it off where a program makes them. ``levels`` still apply.
        plan : InterimPlan, optional
            The interim looks, for :meth:`monitor`. It cannot be changed later.
        """
        if not isinstance(plan, InterimPlan | None):
            raise TypeError(f"plan must be an adaptrand.InterimPlan, not {plan!r}.")
        if not isinstance(check_spelling, bool | np.bool_):
            raise TypeError(f"check_spelling must be True or False, not {check_spelling!r}.")
        seed = secrets.token_bytes if rng is None else np.random.default_rng(rng).bytes
        meta: dict[str, Any] = {
            "design": dump_design(design),
            "seed": seed(_SEED_BYTES).hex(),
            "state": dump_state(Runner(design).begin()),
            "created_by": __version__,
        }
        if levels is not None:
            meta["levels"] = read_levels(levels)
        if not check_spelling:
            meta["check_spelling"] = False
        if plan is not None:
            meta["plan"] = asdict(plan)
        return cls(Store.create(None if path is None else Path(path).resolve(), meta))

    @classmethod
    def open(cls, path: FilePath) -> Self:
        """Continue the experiment in a file. A foreign or newer file is refused, untouched.

        Parameters
        ----------
        path : path
            The file that :meth:`create` made.
        """
        return cls(Store.open(Path(path).resolve()))

    def close(self) -> None:
        """End this object's use. Every call has already been committed."""
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        if self._store.path is None:
            raise TypeError("An experiment in memory cannot be copied. Create it with a path.")
        return type(self).open, (self._store.path,)

    def __repr__(self) -> str:
        return f"<Experiment in {self._store.path or 'memory'}: {self.design.describe()}>"

    def covariate_types(self) -> Types:
        """Each covariate's type, as the first units fixed it.

        It is ``"number"``, ``"coded"`` (a categorical of numbers), ``"text"`` or ``"time"``, or
        ``None`` while the covariate has had no value.
        """
        with self._store.tables(write=False) as tables:
            return tables.get("types") or {}

    def _start(self, types: Types) -> Course:
        return Course(Roster.of(self.design), self._seed, types, Runner(self.design).begin())

    def _roster(self, tables: Tables) -> Roster:
        return Roster.of(self.design, tables.changes().values())

    def _resume(self, tables: Tables, types: Types) -> Course:
        if state := load_state(tables.get("state")):
            return Course(self._roster(tables), self._seed, types, state)
        course = self._start(types)
        if not (checked := verify(Record.read(tables), course, None)):
            raise ExperimentFileError(f"The experiment cannot be continued. {checked}")
        return course

    def assign(
        self,
        ids: Id | Table,
        exog: Table | Mapping[Any, object] | None = None,
        *,
        confirm: Label | Iterable[Label] = (),
        dry_run: bool = False,
    ) -> pd.DataFrame:
        """Assign units, and commit their arms before returning them.

        A design that assigns in blocks takes the new units of one call as a block. Units that
        were assigned before keep their arms, so a call that may have failed is safe to repeat.

        A new id, or a new level of a covariate that the design uses, is refused if it is almost
        surely another one mistyped, unless ``check_spelling`` is off. A stratum's or cluster's
        label that is blank is missing.

        Parameters
        ----------
        ids : str, int, sequence or DataFrame
            The units' ids, or a frame with a column ``id`` beside the covariates. Ids are
            compared as text: 7 and "7" are one unit, and "007" is another.
        exog : table or mapping, optional
            Covariates, the same ones in every call. All are stored, whether or not the design
            uses them. For a single id, a mapping from name to value.
        confirm : str or sequence, optional
            Ids and levels that are meant as they are written, though they resemble others or
            were not declared. Each needs confirming only once.
        dry_run : bool, default False
            Make every check, store nothing, and return the ``id`` and covariates of the units
            that would be stored, with their types in ``attrs["types"]``. No arm is shown.

        Returns
        -------
        DataFrame
            ``id``, ``group``, ``arm``, ``propensity`` and each ``p_<arm>``, in the input's order.
            After the first call, ``attrs["new_levels"]`` lists by covariate the levels that are
            new. They also go to the logger ``adaptrand.experiment``, at level INFO.
        """
        ids, frame = read_units(ids, exog)
        confirmed = read_confirmed(confirm)
        new_levels: Levels = {}
        with self._store.tables(write=True) as tables:
            arms = self._roster(tables).arms
            require_free_names(frame.columns, arms)
            if tables.find(ids[0]) is None:
                # The design would refuse too, but only after every unit had been looked up.
                Runner(self.design).require_affordable(frame)
            labelled = Runner(self.design).label_columns([str(label) for label in frame.columns])
            records, types = read_covariates(frame, tables.get("types"), labelled)
            units = {row: unit for row, i in enumerate(ids) if (unit := tables.find(i))}
            for row, unit in units.items():
                _require_same_covariates(unit, records[row], frame.index, row)
            if new := [row for row in range(len(ids)) if row not in units]:
                register = Register(
                    tables,
                    factors(self.design, types),
                    self.declared_levels,
                    labelled,
                    self.check_spelling,
                )
                new_levels = register.admit(ids, records, frame.index, new, confirmed)
                course, event = self._resume(tables, types), tables.add_event("assign", len(new))
                drawn = course.assign(event, [ids[r] for r in new], [records[r] for r in new])
                units.update(zip(new, drawn, strict=True))
                tables.add_units(drawn)
                tables.put("types", types)
                tables.put("state", dump_state(course.state))
            # A dry run goes this far, so that the design refuses what it would refuse.
            if dry_run:
                tables.roll_back()
        plan = assignments([units[row] for row in range(len(ids))], arms).set_axis(frame.index)
        if dry_run:
            stored = covariate_frame(records, types, frame.index)
            stored.insert(0, "id", plan["id"].array)
            plan = stored.iloc[new].copy()
            plan.attrs["types"] = types
        elif new_levels:
            _LOGGER.info("New levels: %s", new_levels)
        plan.attrs["new_levels"] = new_levels
        return plan

    def record(
        self,
        ids: Id | Column | Mapping[Any, SupportsFloat],
        outcomes: SupportsFloat | Column | None = None,
    ) -> Recorded:
        """Record outcomes, at any time and in any order.

        A different value for a unit corrects it, and the old one stays in :meth:`outcomes`.

        Parameters
        ----------
        ids : str, int, sequence, mapping or Series
            The units' ids; or, alone, a mapping or Series from id to outcome.
        outcomes : float or sequence, optional
            Their outcomes.
        """
        unit_ids, y, index = read_outcomes(ids, outcomes)
        return self._set_outcomes(unit_ids, y, index)

    def withdraw(self, ids: Id | Column) -> Recorded:
        """Take back outcomes that were recorded in error. They stay in :meth:`outcomes`.

        Parameters
        ----------
        ids : str, int or sequence
            The units' ids.
        """
        ids = [ids] if is_single(ids) else ids
        index = shared_index({"ids": ids})
        return self._set_outcomes(read_ids(ids, index), [None] * len(index), index)

    def _set_outcomes(
        self, ids: Sequence[str | int], values: Sequence[float | None], index: pd.Index
    ) -> Recorded:
        units, y, previous = [], [], []
        with self._store.tables(write=True) as tables:
            for row, (unit_id, value) in enumerate(zip(ids, values, strict=True)):
                if (unit := tables.find(unit_id)) is None:
                    raise InputError(
                        f"{either('ids', 'the id')} is {unit_id!r}{at_row(index, row)}, a "
                        "unit that was never assigned. Correct the id; no outcome of this call "
                        "was recorded.",
                        "ids",
                        plain(index[row]),
                    )
                if (old := tables.latest_outcome(unit.position)) != value:
                    units.append(unit)
                    y.append(value)
                    previous.append(old)
            if units and self.design.traits.reads_outcomes:
                course = self._resume(tables, tables.get("types"))
                course.learn(units, y, previous)
                tables.put("state", dump_state(course.state))
            if units:
                event = tables.add_event("record", len(units))
                rows = zip(units, y, strict=True)
                tables.add_outcomes(Outcome(unit.position, event, value) for unit, value in rows)
        new = previous.count(None)
        return Recorded(new, len(units) - new, len(ids) - len(units))

    @property
    def arms(self) -> tuple[Label, ...]:
        """Every arm, open or closed: the design's, and then those that were opened later."""
        with self._store.tables(write=False) as tables:
            return self._roster(tables).arms

    def close_arm(self, arm: Label) -> None:
        """Give no more units this arm. Its units stay, and their outcomes can still be recorded.

        Parameters
        ----------
        arm : label
            An open arm. Two others must stay open.
        """
        self._change(lambda roster, position: roster.closing(arm, position))

    def open_arm(self, arm: Label, *, like: Label | None = None) -> None:
        """Add an arm, or open a closed one again. The design knows nothing of it at first.

        Parameters
        ----------
        arm : str or int
            Its label.
        like : label, optional
            The arm whose share of the ratio, or whose prior, a new arm takes. It is needed only
            if the design's arms differ in those.
        """
        self._change(lambda roster, at: roster.opening(arm, like, at, self.check_spelling))

    def _change(self, read: Callable[[Roster, int], Change]) -> None:
        """``read`` checks the user's request, given the arms and the next unit's position."""
        Runner(self.design).require_changeable_arms()
        with self._store.tables(write=True) as tables:
            course = self._resume(tables, tables.get("types") or {})
            change = read(course.roster, course.state.n_units)
            try:
                course.change(change)
            except InputError as error:
                problem = f"The design's settings would not suit the open arms: {error}"
                raise InputError(f"{problem} Nothing was stored.", "arm") from None
            if (column := f"p_{change.arm}") in course.types:
                problem = f"The log needs the column {column!r} for that arm, and it is a covariate"
                raise InputError(f"{problem}. Choose another label.", "arm")
            tables.add_change(change)
            tables.put("state", dump_state(course.state))

    def changes(self) -> pd.DataFrame:
        """Each opening and closing: its ``arm``, the ``change``, ``n`` units before, and ``at``."""
        record = self._read()
        changes = record.changes.values()
        columns = {
            "arm": pd.Series([change.arm for change in changes], dtype=object),
            "change": ["open" if change.is_open else "close" for change in changes],
            "n": np.array([change.position for change in changes], dtype=np.intp),
            "at": event_times(record, record.changes),
        }
        return pd.DataFrame(columns)

    def probabilities(self, exog: Mapping[Any, object] | None = None) -> pd.Series:
        """Each arm's probability for the next unit, as the log would have it. Nothing is stored.

        A closed arm has 0. ``PermutedBlocks`` gives its ratio, which does not show what is left in
        a block. A design that draws whole blocks or clusters is refused.

        Parameters
        ----------
        exog : mapping, optional
            The unit's value of each covariate that the design uses.
        """
        traits = self.design.traits
        if traits.blocked or traits.cluster is not None:
            raise InputError(
                f"{type(self.design).__name__} draws several units at once, so a next unit has no "
                "probabilities of its own. The log has those of the units assigned.",
                "design",
            )
        _, frame = read_units("the next unit", exog if exog is None or len(exog) else None)
        with self._store.tables(write=False) as tables:
            stored = tables.get("types") or {}
            course = self._resume(tables, stored)
        records, course.types = read_next_unit(self.design, frame, stored)
        (unit,) = course.assign(0, ["the next unit"], records)
        arms = pd.Index(course.roster.arms, name="arm", tupleize_cols=False)
        return pd.Series(unit.probabilities, arms, name="probability")

    def _read(self) -> Record:
        with self._store.tables(write=False) as tables:
            return Record.read(tables)

    def log(self) -> pd.DataFrame:
        """A row for each unit, in order of assignment.

        The columns are those of :meth:`assign`, the latest outcome ``y`` (NaN until there is
        one), the covariates, and ``assigned_at`` in UTC.
        """
        record = self._read()
        log = assignments(record.units, Roster.of(self.design, record.changes.values()).arms)
        latest = {outcome.position: outcome.y for outcome in record.outcomes}
        log["y"] = np.array([latest.get(unit.position) for unit in record.units], dtype=float)
        covariates = covariate_frame([u.covariates for u in record.units], record.types, log.index)
        return log.join(covariates).assign(
            assigned_at=event_times(record, [u.event for u in record.units])
        )

    def outcomes(self) -> pd.DataFrame:
        """Every outcome ever recorded, oldest first: ``id``, ``y`` and ``recorded_at``.

        A withdrawal is a row whose ``y`` is NaN.
        """
        record = self._read()
        ids = {unit.position: unit.id for unit in record.units}
        columns = {
            "id": pd.Series([ids[o.position] for o in record.outcomes], dtype=object),
            "y": np.array([outcome.y for outcome in record.outcomes], dtype=float),
            "recorded_at": event_times(record, [outcome.event for outcome in record.outcomes]),
        }
        return pd.DataFrame(columns).infer_objects()

    def model(
        self, formula: str | None = None, *, estimator: str = "aipw", **options: Any
    ) -> Model:
        """The analysis of the log, with the design's probabilities, groups and order.

        Once an arm has opened or closed, it compares concurrent units.

        Parameters
        ----------
        formula : str, optional
            On the columns of :meth:`log`, such as ``"y ~ age"``. By default ``"auto"``,
            ``"aipw"`` and ``"lin"`` adjust for every covariate that is not a time.
        estimator : {"aipw", "auto", "ipw", "lin", "dim"}
            The model. ``"auto"`` is the one that :func:`adaptrand.model` chooses for the design,
            with its advised interval. ``"lin"`` is :class:`FullSampleAdjustment`, with HC2 as its
            default covariance unless there are strata or clusters, and ``"dim"`` is
            :class:`DifferenceInMeans`. These two are for designs that read no outcomes, and warn
            under others.
        **options
            For the model, such as ``learner=``, ``family=``, or ``missing="drop"`` while outcomes
            are pending. Strings in ``strata=``, ``by=``, ``per=``, ``policies=`` and ``weights=``
            name columns of the log.
        """
        log = self.log().set_index("id")
        return model_of_log(self.design, log, self.covariate_types(), formula, estimator, options)

    def monitor(
        self,
        formula: str | None = None,
        *,
        estimator: str = "auto",
        plan: InterimPlan | None = None,
        **options: Any,
    ) -> InterimReport:
        """Report on the plan: a verdict at each look whose units all have their outcomes.

        Parameters
        ----------
        formula : str, optional
            As for :meth:`model`. Keep it, and the other options, the same at every look.
        estimator : {"auto", "aipw", "ipw", "lin", "dim"}
            As for :meth:`model`, but the advised analysis by default.
        plan : InterimPlan, optional
            For an experiment that was created without one.
        **options
            For :meth:`model`, and for a model's :meth:`~adaptrand.AIPW.monitor`, such as
            ``effect=``, ``at=`` or ``final=``.
        """
        if plan is not None and self.plan not in (None, plan):
            problem = "differs from the one that the experiment was created with. Leave it out."
            raise InputError(f"{either('plan', 'The plan')} {problem}", "plan")
        if (plan := plan or self.plan) is None:
            remedy = f"Pass one as {either('plan=', '--looks')}."
            raise InputError(f"The experiment was created without a plan. {remedy}", "plan")
        log = self.log().set_index("id")
        types = self.covariate_types()

        def make_model(**options: Any) -> Model:
            return model_of_log(self.design, log, types, formula, estimator, options)

        return report_on(plan, log, make_model, options)

    def verify(self) -> Verification:
        """Run the design again from the seed, event by event, and compare every row."""
        with self._store.tables(write=False) as tables:
            record, state = Record.read(tables), load_state(tables.get("state"))
        return verify(record, self._start(record.types), state)


def _require_same_covariates(unit: Unit, given: dict[str, Any], index: pd.Index, row: int) -> None:
    for name, value in unit.covariates.items():
        if given[name] != value:
            raise InputError(
                f"The unit {unit.id!r}{at_row(index, row, ', at {},')} was assigned with {name} = "
                f"{value!r}, not {given[name]!r}. Check the id; an assignment cannot be changed.",
                name,
                plain(index[row]),
            )
