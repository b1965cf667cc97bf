"""Any design, run on one row for each cluster."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._typing import Column, FloatArray, IntArray, Table
from adaptrand._validation import (
    as_floats,
    column,
    first_true,
    input_error,
    name_column,
    name_row,
    plain,
    require_finite,
    require_room,
    standardise,
)
from adaptrand.designs._base import Design
from adaptrand.designs._covariates import SHARES, factorize, is_categorical, plain_level
from adaptrand.designs._protocol import Histories, State, Traits, Uniforms, Units, widen
from adaptrand.designs._rerandomization.check import BlockCheck, check_block, earlier_arms
from adaptrand.designs._rerandomization.design import SequentialRerandomization
from adaptrand.designs._stepwise import StepwiseDesign
from adaptrand.exceptions import ImpossibleAssignmentError, InputError, TooManyPathsError

_CELLS_AT_ONCE = 2**23


class _Members(NamedTuple):
    """Units and their clusters, which are numbered in the order of their first rows."""

    cluster: IntArray
    first: IntArray  # each cluster's first row
    labels: pd.Index
    index: pd.Index

    def means(self, values: FloatArray) -> FloatArray:
        """Of the values that are there, in each column."""
        return np.asarray(pd.DataFrame(values).groupby(self.cluster).mean())

    def mean_outcomes(self, outcomes: FloatArray) -> FloatArray:
        """Of potential outcomes, which may have a leading axis of paths."""
        by_unit = np.moveaxis(outcomes, -2, 0)
        means = self.means(by_unit.reshape(len(by_unit), -1))
        return np.moveaxis(means.reshape(-1, *by_unit.shape[1:]), 0, -2)

    def shared(
        self, values: Any, what: str, remedy: str, kind: type[InputError] = InputError
    ) -> Any:
        """Each cluster's value, which must be that of all its units."""
        if (differs := values != values[self.first][self.cluster]).any():
            row = first_true(differs)
            label, first = plain(self.labels[self.cluster[row]]), self.first[self.cluster[row]]
            raise kind(
                f"Cluster {label!r} is split across {what}: see {name_row(self.index, first)} and "
                f"{name_row(self.index, row)}. {remedy}",
                str(self.labels.name),
                plain(self.index[row]),
            )
        return values[self.first]


@dataclass(frozen=True)
class Clustered(Design):
    r"""Assign whole clusters, such as schools or clinics, by any design.

    The design sees one row for each cluster: the mean of each numeric covariate, and the share of
    each level of a factor. A factor that is constant within clusters stays a factor. A bandit
    sees each cluster's mean outcome. Every unit gets its cluster's arm and probability, and so
    does one that joins the cluster later.

    Parameters
    ----------
    design : Design
        The design for the clusters. It sets the arms and the covariates.
    by : str
        The column of ``exog`` that names each unit's cluster.
    size : bool
        Add each cluster's number of units as the covariate ``"size"``.

    Notes
    -----
    If unit :math:`i` is in cluster :math:`c`, its arm and its probability of arm :math:`z` are

    .. math::

        Z_i = Z_c, \qquad e_i(z) = e_c(z).

    ``groups`` are blocks of whole clusters. The ``group`` that ``assign`` returns is the unit's
    block or, where clusters are drawn one by one, its cluster.

    Examples
    --------
    >>> import adaptrand as ar
    >>> design = ar.designs.Clustered(ar.designs.CompleteRandomization(), by="school")
    >>> plan = design.assign({"school": list("aabbbccd")}, rng=1)
    >>> plan.groupby(list("aabbbccd"))["arm"].nunique().tolist()
    [1, 1, 1, 1]
    """

    design: StepwiseDesign = field()
    by: Hashable = field()
    _: KW_ONLY
    size: bool = False
    arms: Sequence[Hashable] = field(init=False, repr=False)
    covariates: Sequence[Hashable] | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.design, StepwiseDesign):
            raise TypeError(f"design must be another kind of design object, not {self.design!r}.")
        if self.by is None or isinstance(self.by, tuple) or not isinstance(self.by, Hashable):
            raise input_error("by", f"must name one column, not {self.by!r}. Combine them first.")
        if not isinstance(self.size, bool):
            raise TypeError(f"size must be True or False, not {self.size!r}.")
        used = self.design.covariates if self.design._takes_exog else ()
        if self.size and not self.design._takes_exog:
            name = type(self.design).__name__
            raise input_error("size", f"is a covariate, and {name} takes none. Leave it out.")
        if used and self.by in used:
            raise input_error("by", "is among the design's covariates. Leave it out of those.")
        if used is not None:
            used = (plain(self.by), *(c for c in used if not (self.size and c == "size")))
        self._set(by=plain(self.by), arms=self.design.arms, covariates=used)

    @property
    def traits(self) -> Traits:
        """What an analysis needs to know of the design."""
        own: Any = {"joint": True, "needs_exog": True, "takes_exog": True, "cluster": self.by}
        return self.design.traits._replace(**own)

    def check(
        self, exog: Table, *, groups: Column | None = None, arm: Column | None = None
    ) -> BlockCheck:
        """See what a rerandomized block of clusters accepts, before it is drawn.

        Parameters
        ----------
        exog : table
            Covariates and the column ``by``, one row a unit.
        groups : column, optional
            The block of each unit. The last block is the one checked.
        arm : column, optional
            The arms of the units in earlier blocks, unless ``carry`` is false.

        Returns
        -------
        BlockCheck
        """
        if not isinstance(self.design, SequentialRerandomization):
            raise TypeError(f"check is for rerandomization, not {type(self.design).__name__}.")
        units = self._units(exog, groups)
        clusters, members = self._gather(units)
        earlier = earlier_arms(arm, self.arms, units, self.design.carry)
        return check_block(self.design, clusters, self._arms(members, earlier))

    @property
    def _needs_exog(self) -> bool:
        return True

    def _label_columns(self, names: Sequence[Hashable]) -> dict[Hashable, Sequence[Hashable]]:
        clusters: dict[Hashable, Sequence[Hashable]] = {self.by: ()} if self.by in names else {}
        return self.design._label_columns(names) | clusters

    def _begin(self, n_paths: int) -> State:
        paths: dict[str, Any] = {
            name: np.zeros((n_paths, 0), dtype=np.intp) for name in ("arm", "group")
        }
        paths["marginals"] = np.zeros((n_paths, 0, len(self.arms)))
        paths["outcomes"] = np.zeros((n_paths, 0, 2))  # each cluster's total and count
        shared = {"time": np.zeros(0, dtype=np.intp), "features": np.zeros((0, 0))}
        return State(n_paths, paths, shared, inner=self.design._begin(n_paths))

    def _gather(self, units: Units) -> tuple[Units, _Members]:
        """A row for each cluster."""
        frame = units.covariates
        codes, levels = factorize(column(frame, self.by, "exog"))
        labels = pd.Index(levels, name=self.by, tupleize_cols=False)
        members = _Members(codes, np.unique(codes, return_index=True)[1], labels, frame.index)
        columns: dict[Hashable, Any] = {}
        words: dict[Hashable, Any] = {}
        if self.size:
            if "size" in frame:
                raise input_error("size", "adds a column 'size', which exog has too. Rename it.")
            frame = frame.assign(size=np.bincount(codes)[codes])
        for label in dict.fromkeys([*(self.design.covariates or ()), *frame.columns]):
            if label != self.by:
                columns |= self._summarise(frame[label], members, words)
        if not columns and self.design._needs_exog:
            problem = f"has no column but {self.by!r}, and the design assigns by covariates"
            raise input_error("exog", f"{problem}. Add them.")
        table = pd.DataFrame(columns, index=labels)
        table.attrs = {SHARES: words} if words else {}
        if units.group is None:
            return Units(table, None, None), members
        block = members.shared(units.group, "blocks", "Put all its units in one block.")
        return Units(table, block, units.labels), members

    def _summarise(
        self, given: pd.Series, members: _Members, words: dict[Hashable, Any]
    ) -> dict[Hashable, Any]:
        codes, levels = factorize(given)
        series, name = standardise(given), name_column(given.name)
        if self.design._stratifies:
            remedy = f"{type(self.design).__name__} needs one value of it for each cluster."
            members.shared(codes, f"levels of {given.name!r}", remedy)
        if np.array_equal(codes, codes[members.first][members.cluster]):
            return {given.name: given.array.take(members.first)}
        if not is_categorical(series, name):
            require_finite(values := as_floats(series, name, series.index), name, series.index, "")
            return {given.name: members.means(values)[:, 0]}
        shape = len(members.first), len(levels)
        require_room(3 * shape[0] * shape[1], f"The shares of {name}", "Pool its levels.")
        counts = np.bincount(members.cluster * shape[1] + codes, minlength=shape[0] * shape[1])
        shares = counts.reshape(shape) / np.bincount(members.cluster)[:, None]
        own: dict[Hashable, Any] = {
            f"{given.name}[{level}]": (plain_level(given.name), level) for level in levels
        }
        words |= own
        return dict(zip(own, shares.T, strict=True))

    def _arms(self, members: _Members, arm: IntArray) -> Any:
        remedy = "The design gives all its units one arm: check the clusters' labels."
        return members.shared(arm, "arms", remedy, ImpossibleAssignmentError)

    def _numbers(self, state: State, units: Units) -> IntArray:
        codes, levels = factorize(column(units.covariates, self.by, "exog"))
        return np.array([state.number((level,)) for level in levels], dtype=np.intp)[codes]

    def _assign(
        self,
        state: State,
        units: Units,
        uniforms: Uniforms,
        outcomes: FloatArray | None,
        *,
        recorded: Sequence[list[float]] = (),
        **options: Any,
    ) -> Histories:
        known, inner = len(state.vocabulary), cast(State, state.inner)
        number = self._numbers(state, units)
        if len(new := np.flatnonzero(number >= known)):
            late = len(new) < len(number)  # only a live experiment has these, and it has no groups
            clusters, members = self._gather(
                Units(units.covariates.iloc[new], None, None) if late else units
            )
            means = None
            if outcomes is not None and self.design._learns:
                means = members.mean_outcomes(outcomes[..., new, :])
            recorded = recorded and [recorded[row] for row in new[members.first]]
            run = self.design._assign(
                inner, clusters, uniforms, means, recorded=recorded, **options
            )
            self._keep(state, run, known)
            if outcomes is None and self.design._learns:  # they come later, without covariates
                features = self.design._encode(inner, clusters.covariates)
                kept = widen(state.shared["features"], features.shape[1], 1)
                state.shared["features"] = np.vstack((kept, features))
        state.n_units += len(number)
        return self._spread(state, number)

    def _keep(self, state: State, run: Histories, known: int) -> None:
        time = known + np.argsort(run.order)
        group = np.broadcast_to(time, run.arm.shape) if run.group is None else run.group
        drawn = {"arm": run.arm, "group": group, "marginals": run.marginals}
        for name, array in (drawn | {"outcomes": np.zeros((*run.arm.shape, 2))}).items():
            state.paths[name] = np.concatenate((state.paths[name], array), axis=1)
        state.shared["time"] = np.append(state.shared["time"], time)

    def _spread(self, state: State, number: IntArray) -> Histories:
        arm, group, marginals = (state.paths[name] for name in ("arm", "group", "marginals"))
        if (group == group[0]).all():
            group = np.broadcast_to(group[0, number], (len(arm), len(number)))
        else:
            group = group.take(number, axis=1)
        order = np.argsort(state.shared["time"][number], kind="stable")
        return Histories(arm.take(number, axis=1), marginals.take(number, axis=1), group, order)

    def _replay_units(
        self, units: Units, arm: IntArray, y: FloatArray | None
    ) -> tuple[FloatArray, NDArray[Any]]:
        clusters, members = self._gather(units)
        means = None if y is None else members.means(y)[:, 0]
        table, groups = self.design._replay_units(clusters, self._arms(members, arm), means)
        groups = np.asarray(members.labels) if groups is None else groups
        return table[members.cluster], groups[members.cluster]

    def _enumerate(
        self, units: Units, outcomes: FloatArray | None, max_paths: int
    ) -> tuple[Histories, FloatArray]:
        clusters, members = self._gather(units)
        means = None if outcomes is None else members.means(outcomes)
        run, chances = self.design._enumerate(clusters, means, max_paths)
        try:
            cells = 2 * len(chances) * len(members.cluster) * (len(self.arms) + 1)
            require_room(cells, f"Listing {len(chances):,} paths", "Sample the paths instead.")
        except ValueError as error:
            raise TooManyPathsError(*error.args) from None
        self._keep(state := self._begin(len(chances)), run, 0)
        return self._spread(state, members.cluster), chances

    def _record(
        self,
        state: State,
        units: Units,
        times: IntArray,
        arm: IntArray,
        y: FloatArray,
        previous: FloatArray,
    ) -> None:
        """The design learns each cluster's new mean, in place of its old one."""
        number, totals = self._numbers(state, units), state.paths["outcomes"]
        touched = np.unique(number)

        def means() -> FloatArray:
            sums, counts = np.moveaxis(totals[:, touched], -1, 0)
            return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)

        before = means()
        for sign, values in (-1, previous), (1, y):
            change = np.stack((np.nan_to_num(values), ~np.isnan(values)), axis=-1)
            np.add.at(totals.swapaxes(0, 1), number, sign * change.swapaxes(0, 1))
        about = state.shared["time"][touched], state.shared["features"][touched]
        arms = state.paths["arm"][:, touched]
        self.design._learn(cast(State, state.inner), *about, arms, means(), before)

    def _step_numbers(self, units: Units) -> IntArray:
        clusters, members = self._gather(units)
        return self.design._step_numbers(clusters)[members.cluster]

    @property
    def _multiple(self) -> int:
        return self.design._multiple

    def _batch_size(self, units: Units) -> int:
        fitting = _CELLS_AT_ONCE // (len(units.covariates) * len(self.arms))
        return max(1, min(self.design._batch_size(self._gather(units)[0]), fitting))

    def _redrawn(self, units: Units) -> Units:
        return self.design._redrawn(units)

    def _group_labels(self, units: Units, run: Histories, path: int = 0) -> NDArray[Any]:
        # A bandit cannot be replayed without its batches.
        if units.labels is not None and (self.design._joint or self.design._needs_outcomes):
            return np.asarray(units.labels)[units.group]
        return np.array(cast(IntArray, run.group)[path])
