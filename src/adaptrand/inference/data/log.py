"""The checked record of an experiment, which everything behind the door trusts."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import compress
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from adaptrand._kernels.moments import received
from adaptrand._typing import BoolArray, FloatArray, IntArray, Label
from adaptrand._validation import (
    name_row,
    plain,
    require_room,
    standardise_frame,
    standardise_labels,
)
from adaptrand.inference.data.attrition import Attrition
from adaptrand.inference.data.layout import Layout, Population

#: What set the time order: the user's rows, a column of times, one shuffle or several, or chunks.
OrderSource: TypeAlias = Literal["rows", "column", "random", "several", "stream"]
#: What gave the propensity. A "table" has every arm's probability, and a "column" only the
#: assigned arm's. Arms' shares stand for it if the user asks for "shares", or gives "none".
PropensitySource: TypeAlias = Literal["table", "column", "number", "design", "shares", "none"]

# The fields that have a value for each unit, and those that have a row.
_COLUMNS = ("y", "arm", "propensity", "weights", "rows", "clusters", "subgroup", "stated")
_TABLES = ("exog", "probabilities", "predictions", "outcomes", "policies")
# Those that a simulation draws anew in each replication.
_DRAWN = ("y", "arm", "propensity", "stated", "probabilities", "predictions", "outcomes")


def in_first_run(values: NDArray[Any]) -> NDArray[Any]:
    """The first replication's vector, if there are several."""
    return values if values.ndim == 1 else values[0]


class Cells(NamedTuple):
    """A cell is one arm of one group. Its number is group * K + arm."""

    cell: IntArray  # of each unit
    counts: IntArray  # of the units in each cell


class Joint(NamedTuple):
    """Of predictions that come from one regression, fitted to all the arms at once."""

    interact: bool  # each arm has its own coefficients of the covariates
    derivatives: FloatArray  # N x K: of each prediction, in its linear predictor


class Spent(NamedTuple):
    """What fitting covariates within strata took from the degrees of freedom."""

    slopes: float  # p
    freedom: FloatArray | float  # f: what the strata and the arms had left


@dataclass(frozen=True, eq=False)
class Log:
    """Arrays in time order, with each group's rows adjacent.

    In a simulation, those that depend on the draw have a leading axis of replications.
    """

    y: FloatArray
    arm: IntArray  # positions in `arms`
    propensity: FloatArray  # of the arm assigned
    group_starts: IntArray  # T + 1 row offsets
    arms: tuple[Label, ...]
    grouped: bool = False
    weights: FloatArray | None = None
    exog: FloatArray | None = None
    probabilities: FloatArray | None = None  # N x K
    predictions: FloatArray | None = None  # N x K
    clusters: IntArray | None = None  # codes of the sets of units that were assigned as one
    stated: FloatArray | None = None  # the propensity as given, if shares are to take its place
    #: Rank x N, if the predictions are from a regression: an orthonormal basis of ``exog``.
    basis: FloatArray | None = None
    joint: Joint | None = None  # if that regression is not each arm's own least squares
    spent: Spent | None = None  # if it was fitted within strata

    # Where the order and the propensities came from.
    order: OrderSource = "rows"
    ties_by_arm: bool = False  # rows that share a time come sorted by arm
    interleaved: bool = False  # the groups overlap in the times that the user gave
    source: PropensitySource = "table"
    replay_needs_ties: bool = True  # a design's replay could depend on the order of tied rows
    concurrent: bool = False  # a probability of 0 is allowed, and means that the arm was closed

    # What the log splits into. A panel's log has one outcome, one subgroup and at most one policy.
    layout: Layout = Layout()  # noqa: RUF009
    outcomes: FloatArray | None = None  # N x C with NaN for gaps, if y is only the first of them
    subgroup: NDArray[Any] | None = None  # each row's label
    policies: FloatArray | None = None  # for each policy in turn, N x K chances
    opens: bool = True  # its first group is its outcome's first, which has no past
    compared: Population | None = None  # the arms that a panel is for, if some others were closed
    problem: str | None = None  # why a panel that had units is left without any

    # The way back to what the user passed.
    rows: IntArray | None = None  # each row's position there; None if nothing moved
    index: pd.Index | None = None  # of all the rows there, dropped ones too
    group_labels: pd.Index | None = None
    exog_names: tuple[str, ...] = ()
    dropped: IntArray | None = None  # rows without an outcome, by arm
    attrition: Attrition | None = None  # if rows may be dropped

    # Sizes and values.

    @property
    def n_arms(self) -> int:
        return len(self.arms)

    @property
    def n_units(self) -> int:
        return self.y.shape[-1]

    @property
    def runs(self) -> tuple[int, ...]:
        """The shape of the leading axis: empty, for one experiment."""
        return self.y.shape[:-1]

    @property
    def n_groups(self) -> int:
        return len(self.group_starts) - 1

    @property
    def n_clusters(self) -> int:
        return self.n_units if self.clusters is None else len(np.unique(self.clusters))

    @property
    def counts_shares(self) -> bool:
        """Whether the user gave no probabilities, so that arms' shares stand for them."""
        return self.source in ("shares", "none")

    def unit_weights(self) -> FloatArray:
        return np.ones(self.n_units) if self.weights is None else self.weights

    def weighted(self, values: NDArray[Any]) -> FloatArray:
        return values if self.weights is None else values * self.weights

    def group_sizes(self) -> IntArray:
        return np.diff(self.group_starts)

    def group_totals(self, values: NDArray[Any]) -> NDArray[Any]:
        """Sums over each group's rows; without groups, ``values`` itself."""
        if not self.grouped:
            return values
        return np.add.reduceat(values, self.group_starts[:-1], axis=-1)

    def group_weights(self) -> FloatArray:
        """Each group's total weight: its size, if units have no weights."""
        if self.weights is not None:
            return self.group_totals(self.weights)
        if not self.grouped:
            return np.broadcast_to(1.0, self.n_units)
        return self.group_sizes().astype(np.float64)

    def every_probability(self) -> FloatArray | None:
        """N x K, as logged or, with two arms, from the assigned arm's. Otherwise ``None``."""
        if self.probabilities is not None or self.n_arms != 2:
            return self.probabilities
        own = self.propensity[..., None]
        return np.where(self.arm[..., None] == [0, 1], own, 1 - own)

    def known_probabilities(self) -> FloatArray:
        """The same or, failing that, the one number that is every arm's. Check that it is."""
        table = self.every_probability()
        return self.propensity[..., None].repeat(self.n_arms, -1) if table is None else table

    @property
    def has_closed_arms(self) -> bool:
        return self.concurrent and not self.open_arms().all()

    def open_arms(self) -> BoolArray:
        """N x K: whether the unit had any chance of the arm."""
        return self.known_probabilities() > 0

    def policy_chances(self) -> FloatArray:
        """In a panel that has a policy, its chance of each unit's own arm."""
        return np.asarray(self.policies)[np.arange(self.n_units), self.arm]

    def own_arm_weights(self) -> FloatArray:
        """Each unit's weight in its arm's mean: under a policy, times its chance of that arm."""
        if self.policies is None:
            return self.unit_weights()
        return self.weighted(self.policy_chances())

    def column_values(self) -> list[FloatArray]:
        """Each outcome, followed by any denominator."""
        return [self.y] if self.outcomes is None else list(np.moveaxis(self.outcomes, -1, 0))

    def residuals(self) -> FloatArray:
        """Each outcome less its prediction for the arm assigned."""
        if self.predictions is None:
            return self.y
        return self.y - received(self.arm, self.predictions)

    # Arms within groups.

    def cells(self, at_least: int = 0) -> Cells:
        """No groups are one group. In a simulation, groups are counted on through replications.

        If the units cannot fill every cell ``at_least`` so far, only enough to show it are counted.
        """
        sizes = self.group_sizes() if self.grouped else np.array([self.n_units])
        if self.arm.ndim > 1:
            sizes = np.tile(sizes, len(self.arm))
        fillable = self.arm.size // (at_least * self.n_arms or 1)
        n_groups = min(len(sizes), fillable + 1)
        n_cells = n_groups * self.n_arms
        what = f"Counting {self.n_arms:,} arms in each of {len(sizes):,} groups"
        require_room(3 * n_cells, what, "Check that neither column is an identifier.")

        cell = self.arm.ravel()
        if len(sizes) > 1:
            first_cells = np.arange(len(sizes)) * self.n_arms
            cell = first_cells.repeat(sizes) + cell
        counted = cell if n_groups == len(sizes) else np.minimum(cell, n_cells)
        return Cells(cell, np.bincount(counted, minlength=n_cells)[:n_cells])

    def cell_of_each_unit(self) -> IntArray:
        """Numbered afresh in each replication."""
        if not self.grouped:
            return self.arm
        first_cells = np.arange(self.n_groups) * self.n_arms
        return first_cells.repeat(self.group_sizes()) + self.arm

    def draws(self) -> IntArray:
        """Blocks x arms: the number of units, or of clusters, that each was given."""
        cell, counts = self.cells()
        if self.clusters is not None:
            # A cluster counts once in each of its cells. A simulation never splits one.
            cell = cell.reshape(self.arm.shape)
            repeats = pd.Index(self.clusters * len(counts) + in_first_run(cell)).duplicated()
            counts = np.bincount(cell[..., ~repeats].ravel(), minlength=len(counts))
        n_blocks = self.n_groups if self.grouped else 1
        return counts.reshape(*self.runs, n_blocks, self.n_arms)

    def draw_of_each_unit(self) -> tuple[IntArray, IntArray]:
        """The first row of each unit or cluster, in order, and each row's place among those."""
        rows = np.arange(self.n_units)
        if self.clusters is None:
            return rows, rows
        draw, _ = pd.factorize(self.clusters)
        return np.unique(draw, return_index=True)[1], draw

    def has_mixed_groups(self) -> BoolArray:
        """For each replication, whether some group holds several arms."""
        firsts = self.arm[..., self.group_starts[:-1]]
        return np.asarray((firsts.repeat(self.group_sizes(), axis=-1) != self.arm).any(axis=-1))

    def is_clustered(self) -> bool:
        """Whether there are several groups, and each lies wholly in one arm."""
        return self.grouped and self.n_groups > 1 and not self.has_mixed_groups().any()

    # The same units, seen another way.

    def with_shares(self, by_weight: bool = False) -> "Log":
        """The log with each arm's share of its group as the propensity."""
        cell, counts = self.cells()
        if by_weight and self.weights is not None:
            weights = np.broadcast_to(self.weights, self.arm.shape)
            counts = np.bincount(cell, weights.ravel(), len(counts))
        sizes = counts.reshape(-1, self.n_arms).sum(axis=1).repeat(self.n_arms)
        shares = counts / sizes.clip(1e-300)
        return replace(self, propensity=shares[cell].reshape(self.arm.shape))

    def with_shares_of_draws(self) -> "Log":
        """The same, with each unit or cluster counted once."""
        draws = self.draws()
        shares = draws / draws.sum(axis=-1, keepdims=True)
        return replace(self, propensity=shares.take(self.cells().cell).reshape(self.arm.shape))

    def without_groups(self) -> "Log":
        starts = np.arange(self.n_units + 1)
        return replace(self, grouped=False, group_labels=None, group_starts=starts)

    def without_policies(self) -> "Log":
        if self.policies is None:
            return self
        return replace(self, policies=None, layout=replace(self.layout, policies=()))

    def as_drawn(self) -> "Log":
        """The log with the propensities that were given, and with its joint draws as its groups.

        Blocks of an estimator that uses shares are no such draws: they only make the arms' counts
        less variable than coins would.
        """
        log = self
        if self.stated is not None:
            log = replace(self, propensity=self.stated)
            if self.source != "design":
                log = log.without_groups()
        if log.clusters is None or log.grouped:
            return log
        rows = np.argsort(log.clusters, kind="stable")
        starts = np.flatnonzero(np.diff(log.clusters[rows], prepend=-1, append=-1))
        return replace(log.select(rows, slice(None), starts), grouped=True)

    # Some of the units.

    def select(
        self, rows: slice | IntArray, groups: slice | IntArray | BoolArray, starts: IntArray
    ) -> "Log":
        """Some rows, which form these groups at these offsets."""
        fields: dict[str, Any] = {}
        for name in _COLUMNS + _TABLES:
            values = getattr(self, name)
            if values is None:
                continue
            if isinstance(rows, slice):
                fields[name] = values[..., rows, :] if name in _TABLES else values[..., rows]
            else:
                fields[name] = values.take(rows, axis=-2 if name in _TABLES else -1)
        if self.rows is None and not isinstance(rows, slice):
            fields["rows"] = rows
        labels = None if self.group_labels is None else self.group_labels[groups]
        fields |= {"basis": None, "joint": None, "spent": None}  # these were of all the rows
        return replace(self, group_starts=starts, group_labels=labels, **fields)

    def of_run(self, run: int) -> "Log":
        """One replication's log."""
        drawn = {name: getattr(self, name) for name in _DRAWN}
        own: dict[str, Any] = {name: v[run] for name, v in drawn.items() if v is not None}
        return replace(self, **own)

    def span(self, first: int, end: int) -> "Log":
        """A view of consecutive groups."""
        starts = self.group_starts[first : end + 1]
        return self.select(slice(starts[0], starts[-1]), slice(first, end), starts - starts[0])

    def take(self, groups: IntArray | BoolArray) -> "Log":
        """A copy of some groups, which does not keep the rest in memory."""
        old_starts = self.group_starts[:-1][groups]
        sizes = self.group_starts[1:][groups] - old_starts
        starts = np.append(0, sizes.cumsum())
        rows = np.arange(starts[-1]) + (old_starts - starts[:-1]).repeat(sizes)
        return self.select(rows, groups, starts)

    def where(self, kept: BoolArray) -> "Log":
        """A copy of some rows, in the groups that still have any."""
        sizes = self.group_totals(kept.astype(np.intp))
        starts = np.append(0, sizes[sizes > 0].cumsum())
        return self.select(np.flatnonzero(kept), sizes > 0, starts)

    def with_groups_merged(self, merged: BoolArray) -> "Log":
        """A copy in which these groups are one. It has the place and the label of the first."""
        group = np.where(merged, merged.argmax(), np.arange(self.n_groups))
        of_rows = group.repeat(self.group_sizes())
        remaining, sizes = np.unique(of_rows, return_counts=True)
        starts = np.append(0, sizes.cumsum())
        return self.select(np.argsort(of_rows, kind="stable"), remaining, starts)

    def emptied(self, problem: str | None = None) -> "Log":
        return replace(self.where(np.zeros(self.n_units, dtype=bool)), problem=problem)

    def with_stand_ins(self) -> "Log":
        """With 1 as a closed arm's probability, so that sums which nobody uses stay finite."""
        if not self.concurrent:
            return self
        table = np.where(self.open_arms(), self.known_probabilities(), 1)
        return replace(self, probabilities=table, concurrent=False)

    def open_to(self, arms: Population) -> "Log":
        """A copy of the units to which these arms were all open."""
        if not self.n_units:
            return self.with_stand_ins()
        kept = np.asarray(self.open_arms()[:, arms].all(axis=1))
        opens = self.opens and bool(kept[: self.group_starts[1]].any())
        return replace(self.where(kept).with_stand_ins(), opens=opens, compared=arms)

    def eras(self) -> list["Log"]:
        """The units that had the same choice of arms, each as an experiment of those arms alone."""
        if not self.has_closed_arms:
            return [self]
        is_open = self.open_arms()
        found = []
        for offered in np.unique(is_open[is_open.sum(axis=1) > 1], axis=0):
            log = self.where((is_open == offered).all(axis=1))
            narrowed: dict[str, Any] = {
                "arms": tuple(compress(self.arms, offered)),
                "arm": (offered.cumsum() - 1)[log.arm],
                "probabilities": log.known_probabilities().compress(offered, axis=1),
            }
            found.append(replace(log, **narrowed, predictions=None))
        return found

    # Panels: these four, one within the other, give them in the layout's order.

    def columns(self) -> Iterator["Log"]:
        """A log for each outcome and denominator, on the rows that have it."""
        if self.outcomes is None:
            yield self
            return
        for column, y in enumerate(self.column_values()):
            predictions = self.predictions
            if predictions is not None and predictions.shape[1] > self.n_arms:  # a stream's
                first = column * self.n_arms
                predictions = np.ascontiguousarray(predictions[:, first : first + self.n_arms])
            log = replace(self, y=np.ascontiguousarray(y), predictions=predictions, outcomes=None)
            gaps = np.isnan(in_first_run(y))  # a simulation has none
            yield log.where(~gaps) if gaps.any() else log

    def subgroups(self) -> Iterator["Log"]:
        if self.subgroup is None:
            yield self
            return
        codes = self.subgroup_codes()
        in_first_group = codes[: self.group_starts[1]] if self.n_units else codes
        for level in range(len(self.layout.levels)):
            yield replace(self.where(codes == level), opens=level in in_first_group)

    def subgroup_codes(self) -> IntArray:
        """Each row's place among the layout's levels."""
        return pd.Index(self.layout.levels, tupleize_cols=False).get_indexer(self.subgroup)

    def populations(self) -> list["Log"]:
        return [self.open_to(arms) for arms in self.layout.populations] or [self]

    def under_each_policy(self) -> list["Log"]:
        if self.policies is None:
            return [self]
        tables = np.hsplit(self.policies, len(self.layout.policies))
        return [replace(self, policies=table) for table in tables]

    # Several logs.

    def continues(self, earlier: "Log") -> bool:
        """Whether one group runs across the boundary."""
        if earlier.group_labels is None or self.group_labels is None:
            return False
        return bool(earlier.group_labels[-1] == self.group_labels[0])

    @staticmethod
    def join(logs: Sequence["Log"]) -> "Log":
        """The logs end to end, with a group that runs across a boundary made whole."""
        logs = [log for log in logs if log.n_units] or logs[:1]
        fields: dict[str, Any] = {
            name: np.concatenate([getattr(log, name) for log in logs])
            for name in _COLUMNS + _TABLES
            if getattr(logs[0], name) is not None
        }
        starts = []
        labels = []
        offset = 0
        for i, log in enumerate(logs):
            first_new = 1 if i > 0 and log.continues(logs[i - 1]) else 0
            starts.append(log.group_starts[first_new:-1] + offset)
            if log.group_labels is not None and first_new < log.n_groups:
                labels.append(log.group_labels[first_new:])
            offset += log.n_units
        if labels:
            fields["group_labels"] = labels[0].append(labels[1:])
        fields["layout"] = reduce(operator.or_, (log.layout for log in logs))
        return replace(logs[0], group_starts=np.concatenate([*starts, [offset]]), **fields)

    def keys(self, rows: IntArray, of_groups: bool) -> pd.Index:
        """What identifies these rows, or their groups, in other logs of the same experiment."""
        if of_groups and self.group_labels is not None:
            return self.group_labels[self.group_starts.searchsorted(rows)]
        return pd.Index(rows if self.rows is None else self.rows[rows])

    def unit_keys(self) -> pd.Index:
        return self.keys(np.arange(self.n_units), of_groups=False)

    def shared_rows(self, other: "Log") -> tuple[IntArray, IntArray]:
        """The positions, here and there, of the units that two parts of one log both have."""
        rows = np.arange(self.n_units)
        if self.rows is other.rows:
            return rows, rows
        places = other.unit_keys().get_indexer(self.unit_keys())
        return rows[places >= 0], places[places >= 0]

    # The way back to the user.

    def name_row(self, row: int) -> str:
        position = row if self.rows is None else int(self.rows[row])
        return f"row {position}" if self.index is None else name_row(self.index, position)

    def name_group(self, group: int, kind: str = "group") -> str:
        """Groups are counted on through replications. Without groups, each unit is one."""
        group %= self.n_groups
        first = self.name_row(int(self.group_starts[group]))
        if self.group_labels is None:
            return f"the {kind} at {first}"
        return f"{kind} {plain(self.group_labels[group])!r} (first at {first})"

    def exog_frame(self, given: pd.DataFrame | None) -> pd.DataFrame:
        """The user's table of covariates in time order or, without it, ``exog`` with its names."""
        if given is None:
            return pd.DataFrame(self.exog, columns=list(self.exog_names))
        given = standardise_frame(given, standardise_labels)
        return (given if self.rows is None else given.iloc[self.rows]).reset_index(drop=True)

    def frame(self, values: FloatArray | IntArray, columns: pd.Index | None = None) -> pd.DataFrame:
        """A table, by default of arms, in the user's row order, under the user's index."""
        index = self.index
        if self.rows is not None:
            back = np.argsort(self.rows)
            values = values[back]
            index = None if index is None else index[self.rows[back]]
        columns = pd.Index(self.arms, tupleize_cols=False) if columns is None else columns
        return pd.DataFrame(values, index=index, columns=columns, copy=True)
